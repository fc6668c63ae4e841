"""A route as data that prints in words, and what its name stands for."""

import textwrap
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_dro.reformulation.regions.expansion import Expansion
from pyomo_dro.reformulation.routes.brackets import Bracket
from pyomo_dro.sets.scalar.region import Region

USE_SOLVE = "pyomo_dro.solve refines the rows to a gap that you choose."


@dataclass(frozen=True, repr=False)
class Route:
    """How a block was written. Print it to read that in words.

    Attributes:
        name: The name of the route, as the manual lists them.
        reason: What in the statement led to it.
        loss: About the largest share by which the rows are more cautious than the true constraint.
            It is measured on the ends' distance from the mass, or on a shortage.
        mend: How to lose less.
        form: What kind of rows the route writes.
        variables: How many variables the block added.
        integers: How many of those are integer or binary.
        rows: How many rows it added.
        caveats: Why the rows are only safe, and can lose more than `loss`. Empty if they cannot.
        method: For a second stage, how `solve` takes it.
    """

    name: str
    reason: str
    loss: float = 0.0
    mend: str = USE_SOLVE
    form: str = ""
    variables: int = 0
    integers: int = 0
    rows: int = 0
    caveats: tuple[str, ...] = ()
    method: str = ""

    @property
    def accuracy(self) -> str:
        """The loss in words."""
        if self.caveats:
            return f"an amount that is not known, since {' and '.join(self.caveats)}"
        if not self.loss:
            return "nothing but rounding"
        return f"up to about {float(f'{100 * self.loss:.1g}'):g} %"

    def __repr__(self) -> str:
        lines = {
            "route": f"{self.name}: {self.form}" if self.form else self.name,
            "size": f"rows {self.rows:,}, variables {self.variables:,}, of which integer "
            f"{self.integers:,}",
            "accuracy": f"safe, and loses {self.accuracy}." + f" {self.mend}" * (self.loss > 0.003),
            "why": self.reason,
        } | ({"solve": self.method} if self.method else {})
        return "\n".join(
            textwrap.fill(text, 96, initial_indent=f"{label:10}", subsequent_indent=" " * 10)
            for label, text in lines.items()
        )


class Routes(dict[Any, Route]):
    """The routes of an indexed block's members. It prints the least accurate one of each kind."""

    def __repr__(self) -> str:
        worst = {self[key].name: key for key in sorted(self, key=lambda key: self[key].loss)}
        counts = Counter(route.name for route in self.values())
        return "\n\n".join(
            f"{counts[name]:,} of {len(self):,} members, such as [{key!r}]:\n{self[key]}"
            for name, key in worst.items()
        )


class Reformulation(NamedTuple):
    """What a route's name stands for. A block stores only the name, and so can be pickled.

    `rows` writes a statement. It returns what the block keeps of a region or a grid, if it has one.
    """

    form: str
    rows: Callable[[Any, Any], Expansion | None]
    bracket: Callable[[Any, float], Bracket] | None = None  # of the regions that `solve` takes
    region: Callable[[Any], Region] | None = None
    can_wait: bool = False  # whether its rows have a sketch, with which `solve` may start
