"""The rows of an outcome of a Wasserstein vector."""

from pyomo_dro.errors import InputError
from pyomo_dro.formulations.laws.base import LawRows, Limits
from pyomo_dro.formulations.laws.drawn import Drawn
from pyomo_dro.formulations.laws.drawn_windows import write_drawn_windows
from pyomo_dro.formulations.laws.exposure import Exposure
from pyomo_dro.formulations.writer import Linear, total
from pyomo_dro.vectors.joint import JointDraws

MOST_DRAWS = 5000


class DrawRows(LawRows):
    law: JointDraws

    @staticmethod
    def window_route(law: JointDraws, level: float, formulation: str) -> tuple[str, str]:
        if len(law.mass) > MOST_DRAWS:
            raise InputError(
                f"the vector has {len(law.mass):,} draws, past the limit of {MOST_DRAWS:,} for a "
                "binary each; use fewer, or DROShortageConstraint, which needs no binary."
            )
        return "draws", (
            f"The term is an outcome of {len(law.mass):,} draws. Each that can fall outside the "
            "window takes a binary. DROShortageConstraint is the LP alternative: it bounds the "
            "conditional value-at-risk, which is more cautious."
        )

    def window(self, limits: Limits, level: float) -> None:
        write_drawn_windows(self.rows, self.law, [limits], 1 - level)

    def shortage(self, excess: Exposure) -> Linear:
        rows, zero = self.rows, Linear()
        drawn, middle = Drawn(rows, self.law, excess), rows.equal("middle", excess.middle)
        masses = enumerate(self.law.mass.tolist())
        each = ((x, rows.above("excess", [drawn.deviation(k) + middle, zero])) for k, x in masses)
        return total(each) + drawn.transport()
