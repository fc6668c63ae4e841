"""A weighted sum of the probabilities of one window."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_dro.certificates import Certificate, TermCertificate
from pyomo_dro.common.arrays import Flags
from pyomo_dro.common.pyomo_tools.expressions import is_whole
from pyomo_dro.reformulation.statements.base import Balance
from pyomo_dro.reformulation.statements.ends import EndsStatement
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in
from pyomo_dro.sets.scalar.region import ANYWHERE, Inequality, Range
from pyomo_dro.sets.scalar.worst_case.family import Family
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.tolerances import ROW_TOLERANCE, SOLVER_MISS

_NEAR = 0.1  # a window that is this near to being broken may well be so after the next solve


@dataclass(frozen=True, eq=False)
class WindowStatement(EndsStatement):
    """The sum of weight * P([x_minus, x_plus]), each at its worst, is at least `rhs`."""

    is_open: bool = False  # whether an outcome that is certain must stay off the ends

    def certificate(self, miss: float) -> Certificate:
        window = self.window()
        found = [worst_probability(weight, term, *window, miss) for weight, term in self.pairs]
        terms = tuple(term for term, _ in found)
        margin = sum(term.weight * term.probability for term in terms) - self.rhs
        is_enough = margin >= -ROW_TOLERANCE * (sum(abs(term.weight) for term in terms) or 1)
        holds = is_enough and all(in_order for _, in_order in found)
        return Certificate(*window, self.rhs, terms, margin, holds)

    def balances(self) -> Iterator[Balance]:
        yield from super().balances()
        if not isinstance(self.rhs, float):
            yield [(self.rhs, 1.0), (self.scale, 1.0)]

    def is_slack(self) -> bool:
        """For one outcome of two moments. Each end gets an equal part of the risk."""
        ((weight, outcome),), (lo, hi) = self.pairs, self.window()
        fixed = outcome.fixed()
        needed = fixed.law.reach(
            fixed.parts, fixed.weights, (1 - self.rhs / weight) / len(self.ends)
        )
        spare = _NEAR * ((hi - lo) / 2 if math.isfinite(hi - lo) else needed)
        spare += self.is_open * fixed.allowance
        room = min(hi - fixed.middle, fixed.middle - lo)
        return bool(room > needed + spare if self.is_open else room >= needed + spare)

    def draws_outside(self, miss: float) -> Flags:
        """For a point whose one term is an outcome of draws."""
        fixed, (lo, hi) = self.pairs[0][1].fixed(), self.window()
        values = fixed.at(fixed.law.draws)
        return np.maximum(lo - values, values - hi) > fixed.noise(miss)

    def switched_off(self) -> "WindowStatement":
        """The order of the ends."""
        return WindowStatement(self.x_minus, self.x_plus, (), 0.0, None, "frontier")

    @property
    def inequality(self) -> Inequality:
        """The terms with the present value of the rhs."""
        return Inequality(self.terms, float(value(self.rhs)))

    @property
    def ranges(self) -> tuple[Range, Range]:
        """Where x- and x+ may lie: anywhere, or at one place if the end is a number or open."""
        minus = -math.inf if self.x_minus is None else self.x_minus
        plus = math.inf if self.x_plus is None else self.x_plus
        return _range(minus), _range(plus)

    @property
    def given_ends(self) -> list[float]:
        """The ends that are numbers."""
        return [end for end in self.ends.values() if isinstance(end, float)]

    @property
    def whole(self) -> tuple[bool, bool]:
        """Whether each end takes only whole numbers, by the present domains."""
        return is_whole(self.x_minus), is_whole(self.x_plus)

    @property
    def scale(self) -> float:
        """What the row of the rhs is divided by, short of making its coefficients too small."""
        size = sum(abs(weight) for weight, _ in self.pairs) or 1.0
        return size if isinstance(self.rhs, float) else min(size, 1e6)


def worst_probability(
    weight: float, term: AmbiguitySet | AffineOutcome, lo: float, hi: float, miss: float
) -> tuple[TermCertificate, bool]:
    """The least probability, or the greatest for a negative weight; and whether lo <= hi."""
    noise = 0.0
    if isinstance(term, AffineOutcome):
        fixed = term.fixed()
        term, scale, offset = fixed.law.standardised(fixed.parts, fixed.weights, fixed.shift)
        lo, hi = ((x - offset) / scale for x in ((lo, hi) if scale > 0 else (hi, lo)))
        if term is not fixed.law.as_set or (scale, offset) != (1, 0):
            noise = fixed.noise(miss) / abs(scale)  # its atoms move with the solver's error too
    ambiguity, family = term, family_in(term)
    if not noise:
        lo, hi = (_snapped(x, family, miss) for x in (lo, hi))
    elif weight >= 0:
        lo, hi = lo - noise, hi + noise
    in_order = lo <= hi or lo <= hi + 100 * _noise(hi, family, SOLVER_MISS)
    window = min(lo, hi), hi
    probability = family.worst_probability(-1 if weight < 0 else 1, *window)
    return TermCertificate(weight, ambiguity, probability, window), in_order


def _range(end: Any) -> Range:
    return (end, end) if isinstance(end, float) else ANYWHERE


def _noise(x: float, family: Family, miss: float) -> float:
    """How far a solver may miss a point: a share of the core or of x, or the last digits."""
    width = family.core[1] - family.core[0] or abs(x)
    return max(miss * min(max(width, 2 * abs(x)), 100 * width), 4 * math.ulp(x))


def _snapped(x: float, family: Family, miss: float) -> float:
    """A solver returns 9.999999999999998 for 10, which matters where an atom may sit on 10."""
    jumps = family.jumps
    if not (jumps.size and math.isfinite(x)):
        return x
    after = int(np.searchsorted(jumps, x))
    near = sorted(jumps[max(after - 2, 0) : after + 2].tolist(), key=lambda jump: abs(jump - x))
    # However wide the core, x must be far nearer to this jump than to the next.
    room = 1e-3 * abs(near[1] - x) if len(near) > 1 else math.inf
    allowed = max(min(_noise(x, family, miss), room), 4 * math.ulp(x))
    return near[0] if abs(near[0] - x) <= allowed else x
