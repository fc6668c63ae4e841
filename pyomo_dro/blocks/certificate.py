"""Check a solution against the true constraint, with no use of the MIP."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dro.ambiguity.sets import AmbiguitySet, family_in, term_of
from pyomo_dro.region import scale_of, shortage_of
from pyomo_dro.statements import ShortageStatement, Statement
from pyomo_dro.tolerances import ROW_TOLERANCE, SOLVER_MISS
from pyomo_dro.vectors.affine import AffineOutcome
from pyomo_dro.worst_case.family import Distribution, Family

_MOST_LINES = 10


@dataclass(frozen=True)
class TermCertificate:
    """A term's worst case.

    Attributes:
        weight: The term's weight.
        ambiguity: Its set. For an outcome, the laws that it can have at the solution.
        probability: The least P(window), or the greatest for a negative weight.
    """

    weight: float
    ambiguity: AmbiguitySet
    probability: float
    _window: tuple[float, float] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def distribution(self) -> Distribution:
        """A worst distribution, with `mean`, `variance` and the arrays `left`, `right`, `mass`."""
        assert self._window is not None  # earlier releases stored the distribution itself
        return family_in(self.ambiguity).worst_distribution(_sign(self.weight), *self._window)

    @property
    def attained(self) -> bool:
        """Whether a member has this probability. If not, members only come ever closer to it."""
        return self.distribution.attained


@dataclass(frozen=True, repr=False)
class Certificate:
    """What a window guarantees. It prints as a table, and is true if the constraint holds.

    Attributes:
        x_minus: The lower end that was checked; minus infinity if it is open.
        x_plus: The upper end, likewise.
        rhs: The value of the rhs.
        terms: Each term's `weight`, `ambiguity`, worst `probability` and worst `distribution`,
            and whether a member has `attained` that probability.
        margin: The terms' worst sum minus the rhs.
        holds: Whether the margin is at least 0, to a solver's tolerance.
    """

    x_minus: float
    x_plus: float
    rhs: float
    terms: tuple[TermCertificate, ...]
    margin: float
    holds: bool

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        lines = [
            f"window [{self.x_minus:.12g}, {self.x_plus:.12g}]",
            f"{'term':>4} {'weight':>12} {'worst P':>10} {'its mean':>14} {'its variance':>13}",
        ]
        for k, term in enumerate(self.terms):
            law = term.distribution
            lines.append(
                f"{k:>4} {term.weight:>12.6g} {term.probability:>10.6f} "
                f"{law.mean:>14.6g} {law.variance:>13.6g}"
                + ("" if term.attained else "  (only approached)")
            )
        return "\n".join([*lines, _verdict(self.rhs + self.margin, self)])


@dataclass(frozen=True)
class TermShortage:
    """A term's worst case.

    Attributes:
        weight: The term's weight.
        ambiguity: Its set. For an outcome, the laws that it can have at the solution.
        shortage: Its greatest expected shortage, rounded up.
    """

    weight: float
    ambiguity: AmbiguitySet
    shortage: float


@dataclass(frozen=True, repr=False)
class ShortageCertificate:
    """What an end guarantees of a shortage. It prints as a table, and is true if that is enough.

    Attributes:
        x_minus: The lower end that was checked; minus infinity if it is open.
        x_plus: The upper end, likewise.
        rhs: The value of the rhs.
        terms: Each term's `weight`, `ambiguity` and worst `shortage`.
        margin: The rhs minus the terms' worst sum.
        holds: Whether the margin is at least 0, to a solver's tolerance.
    """

    x_minus: float
    x_plus: float
    rhs: float
    terms: tuple[TermShortage, ...]
    margin: float
    holds: bool

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        end = (
            f"above {self.x_plus:.12g}" if self.x_plus < math.inf else f"below {self.x_minus:.12g}"
        )
        lines = [f"shortage {end}", f"{'term':>4} {'weight':>12} {'worst shortage':>16}"]
        lines += [f"{k:>4} {t.weight:>12.6g} {t.shortage:>16.6g}" for k, t in enumerate(self.terms)]
        return "\n".join([*lines, _verdict(self.rhs - self.margin, self)])


def _verdict(total: float, checked: Certificate | ShortageCertificate) -> str:
    numbers = f"sum {total:.6g}, rhs {checked.rhs:.6g}, margin {checked.margin:.3g}"
    return f"{numbers}: the constraint {'holds' if checked.holds else 'is violated'}"


class Certificates(dict[Any, Any]):
    """The certificates of an indexed block's members. It is true only if every one holds."""

    @property
    def holds(self) -> bool:
        return all(self.values())

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        worst_first = sorted(self, key=lambda index: (self[index].holds, self[index].margin))
        lines = [f"{sum(map(bool, self.values())):,} of {len(self):,} members hold"]
        for index in worst_first[:_MOST_LINES]:
            verdict = "holds" if self[index] else "is violated"
            lines.append(f"  [{index!r}] {verdict}, margin {self[index].margin:.3g}")
        if len(self) > _MOST_LINES:
            lines.append(f"  and {len(self) - _MOST_LINES:,} more, with no smaller margin")
        return "\n".join(lines)


def certify_window(point: Statement, miss: float) -> Certificate:
    """For a statement of numbers. An end within `miss` of an atom is read as lying on it."""
    (x_minus, x_plus), terms, in_order = point.window(), [], True
    for weight, ambiguity in point.pairs:
        if isinstance(ambiguity, AffineOutcome):  # its atoms move with the solver's error too
            noise, ambiguity = ambiguity.noise(miss), ambiguity.whole_set()
            family, lo, hi = family_in(ambiguity), x_minus - noise, x_plus + noise
            lo, hi = (x_minus, x_plus) if weight < 0 else (lo, hi)
        else:
            family = family_in(ambiguity)
            lo, hi = (_snapped(x, family, miss) for x in (x_minus, x_plus))
        in_order &= lo <= hi or lo <= hi + 100 * _noise(hi, family, SOLVER_MISS)
        window = min(lo, hi), hi
        probability = family.worst_probability(_sign(weight), *window)
        terms.append(TermCertificate(weight, ambiguity, probability, window))
    margin = sum(term.weight * term.probability for term in terms) - point.rhs
    is_enough = margin >= -ROW_TOLERANCE * (sum(abs(term.weight) for term in terms) or 1)
    return Certificate(x_minus, x_plus, point.rhs, tuple(terms), margin, in_order and is_enough)


def certify_shortage(point: ShortageStatement) -> ShortageCertificate:
    """For a statement of numbers. The allowance is a share of the terms' usual deviations."""
    terms, size = [], 0.0
    for weight, term in point.pairs:
        ambiguity = term.whole_set() if isinstance(term, AffineOutcome) else term
        worst = (term_of(1.0, ambiguity),)
        shortage = shortage_of(worst, point.side, np.array([point.side * point.end]))[1, 0]
        terms.append(TermShortage(weight, ambiguity, float(shortage)))
        usual = term.size if isinstance(term, AffineOutcome) else scale_of(worst).spread
        size += weight * (usual + 16 * math.ulp(point.end) / ROW_TOLERANCE)
    margin = point.rhs - sum(term.weight * term.shortage for term in terms if term.weight)
    holds = margin >= -ROW_TOLERANCE * (size or 1)
    return ShortageCertificate(*point.window(), point.rhs, tuple(terms), margin, holds)


def _sign(weight: float) -> int:
    return -1 if weight < 0 else 1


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
