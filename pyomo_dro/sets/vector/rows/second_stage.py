"""A second stage in a writer's columns."""

from typing import NamedTuple

from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.second_stage import SecondStage


class SecondStageForms(NamedTuple):
    """The variables of a second stage's copies, in `unit`s."""

    writer: Writer
    stage: SecondStage
    unit: float

    def at(self, draw: int) -> Linear:
        return self.writer.linear(self.stage.cost_variables()[draw]) / self.unit

    def slope(self, part: int, side: int) -> Linear:
        """Return how much it grows far out, per spread of the part."""
        return self.writer.linear(self.stage.slope_variable(part, side)) / self.unit

    def mean(self) -> Linear:
        """Return its mean over the draws, or with a rule its value at the vector's mean."""
        ball = None if self.stage.rule is not None else self.stage.law.as_draws
        masses = [1.0] if ball is None else ball.mass.tolist()
        return total((mass, self.at(draw)) for draw, mass in enumerate(masses))
