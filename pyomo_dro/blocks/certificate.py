"""Check a window against the true constraint, with no use of the MIP."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_dro.ambiguity.sets import AmbiguitySet, family_in
from pyomo_dro.worst_case.family import Distribution, Family

TOLERANCE = 1e-6  # of the sum of the weights' sizes; MIP solvers keep their rows to this

Pairs = Sequence[tuple[float, AmbiguitySet]]


@dataclass(frozen=True)
class TermCertificate:
    """A term's worst case: the least probability, or the greatest for a negative weight."""

    weight: float
    ambiguity: AmbiguitySet
    probability: float
    distribution: Distribution

    @property
    def attained(self) -> bool:
        """Whether a member has this probability. If not, members only come ever closer to it."""
        return self.distribution.attained


@dataclass(frozen=True, repr=False)
class Certificate:
    """What a window guarantees. `margin` is the terms' worst sum minus `rhs`."""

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
        verdict = "holds" if self.holds else "is violated"
        total = f"sum {self.rhs + self.margin:.6g}, rhs {self.rhs:.6g}, margin {self.margin:.3g}"
        return "\n".join([*lines, f"{total}: the constraint {verdict}"])


def certify(pairs: Pairs, x_minus: float, x_plus: float, rhs: float) -> Certificate:
    windows, probabilities, margin, holds = _check(pairs, x_minus, x_plus, rhs)
    terms = tuple(
        TermCertificate(weight, u, p, family_in(u).worst_distribution(_sign(weight), *window))
        for (weight, u), window, p in zip(pairs, windows, probabilities, strict=True)
    )
    return Certificate(x_minus, x_plus, rhs, terms, margin, holds)


def holds(pairs: Pairs, x_minus: float, x_plus: float, rhs: float) -> bool:
    """The verdict alone, which needs no distribution."""
    return _check(pairs, x_minus, x_plus, rhs)[3]


def _check(
    pairs: Pairs, x_minus: float, x_plus: float, rhs: float
) -> tuple[list[tuple[float, float]], list[float], float, bool]:
    windows, probabilities, in_order = [], [], True
    for weight, ambiguity in pairs:
        family = family_in(ambiguity)
        lo, hi = _snapped(x_minus, family), _snapped(x_plus, family)
        in_order &= lo <= hi or lo <= hi + 100 * _noise(hi, family)
        windows.append((min(lo, hi), hi))
        probabilities.append(family.worst_probability(_sign(weight), *windows[-1]))
    weights = [weight for weight, _ in pairs]
    margin = float(np.dot(weights, probabilities)) - rhs
    is_enough = margin >= -TOLERANCE * (sum(map(abs, weights)) or 1)
    return windows, probabilities, margin, in_order and is_enough


def _sign(weight: float) -> int:
    return -1 if weight < 0 else 1


def _noise(x: float, family: Family) -> float:
    """How far a solver may miss a point: a share of where the mass lies, or the last digits."""
    return max(1e-8 * (family.core[1] - family.core[0]), 4 * math.ulp(x))


def _snapped(x: float, family: Family) -> float:
    """A solver returns 9.999999999999998 for 10, which matters where an atom may sit on 10."""
    jumps = family.jumps
    if not (jumps.size and math.isfinite(x)):
        return x
    after = int(np.searchsorted(jumps, x))
    near = sorted(jumps[max(after - 2, 0) : after + 2].tolist(), key=lambda jump: abs(jump - x))
    # However wide the core, x must be far nearer to this jump than to the next.
    room = 1e-3 * abs(near[1] - x) if len(near) > 1 else math.inf
    return near[0] if abs(near[0] - x) <= max(min(_noise(x, family), room), 4 * math.ulp(x)) else x
