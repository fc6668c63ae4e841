"""An outcome at each draw of a Wasserstein vector."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Forms, Linear, Writer, length, total
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws

MOST_ENTRIES = 5_000_000  # Pyomo takes about a gigabyte for them
_ROUNDOFF = 1e-12  # of a part's spread


class Drawn:
    """Gives each part's coefficient a variable, so that a draw's row has one entry per part."""

    def __init__(self, writer: Writer, law: "JointDraws", affine: UncertainAffine) -> None:
        parts = [part for part in affine.weights if law.spreads[part]]
        require_few_entries(law, len(parts))
        spreads = law.spreads[parts]
        self._writer, self._law, self.spreads, self.affine = writer, law, spreads.tolist(), affine
        self.parts = {part: k for k, part in enumerate(parts)}
        self.deviations = (law.draws[:, parts] - law.centre[parts]) / spreads
        self.deviations[np.abs(self.deviations) < _ROUNDOFF] = 0
        self.forms = [affine.weights[k] * x for k, x in zip(parts, self.spreads, strict=True)]
        self._short = [writer.equal("coefficient", form) for form in self.forms]
        columns = list({k: None for form in self._short for k in form.terms})
        self._columns = np.array(columns, dtype=int)
        self.constants = self.deviations @ np.array([form.constant for form in self._short])
        self._table: Any = np.zeros((len(law.mass), len(self._columns)))
        place = {column: k for k, column in enumerate(columns)}
        for k, form in enumerate(self._short):
            for column, number in form.terms.items():
                self._table[:, place[column]] += number * self.deviations[:, k]

    @cached_property
    def middle(self) -> Linear:
        return self._writer.equal("middle", self.affine.middle, short=2)

    def slope(self, part: int) -> Linear:
        """Return the outcome's coefficient on a part, per spread of that part."""
        return self._short[self.parts[part]] if part in self.parts else Linear()

    def at_draws(self) -> Forms:
        return self.from_middle(1) + self.middle

    def from_middle(self, side: int, draws: list[int] | slice = slice(None)) -> Forms:
        """Return how far the outcome lies from the middle at these draws, towards one side."""
        table = self._table[draws]
        places, own = np.nonzero(table)
        return Forms(places, self._columns[own], table[places, own], self.constants[draws]) * side

    def transport(self) -> Linear:
        """Return at least the mean distance over which the ball can move the outcome."""
        radius = self._law.radius
        pairs = zip(self.spreads, self._short, strict=True)
        return dual_norm(
            self._writer, self._law, [form * (radius / x) for x, form in pairs if radius]
        )


def floors_of_sum(writer: Writer, maxima: list[list[Forms]]) -> list[Forms]:
    """Return forms whose greatest is, at each draw, at least the sum of these maxima."""
    if len(maxima) == 1:
        return maxima[0]
    first, *others = (writer.epigraphs("maximum", pieces) for pieces in maxima)
    return [sum(others, first)]


def require_few_entries(law: "JointDraws", parts: int) -> None:
    if parts * len(law.mass) > MOST_ENTRIES:
        raise InputError(
            f"the rows would hold {len(law.mass):,} draws times {parts:,} parts, past the limit of "
            f"{MOST_ENTRIES:,}; use fewer draws, or their mean and covariance."
        )


def dual_norm(writer: Writer, law: "JointDraws", entries: list[Linear]) -> Linear:
    """Return at least the size of these weights, as the ball measures it."""
    if not entries:
        return Linear()
    # A small radius would leave the rows of the norm under a solver's tolerance.
    size = min(max(abs(x) for one in entries for x in (*one.terms.values(), one.constant)), 1) or 1
    entries = [entry / size for entry in entries]
    if law.dual_norm == 1:
        return total((size, writer.size(entry)) for entry in entries)
    if law.dual_norm == 2:
        return size * length(writer, entries)
    return size * writer.epigraph("size", [*entries, *(-entry for entry in entries), Linear()])
