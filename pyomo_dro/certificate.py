"""Check a window against the true constraint, with no use of the MIP."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_dro.ambiguity.sets import AmbiguitySet, term_of
from pyomo_dro.region.grid import atom_points
from pyomo_dro.worst_case.moments.exact import Distribution, worst_case

TOLERANCE = 1e-6  # of the sum of the weights' sizes; MIP solvers keep their rows to this


@dataclass(frozen=True)
class TermCertificate:
    """A term's worst case: the least probability, or the greatest for a negative weight."""

    weight: float
    ambiguity: AmbiguitySet
    probability: float
    distribution: Distribution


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
            )
        verdict = "holds" if self.holds else "is violated"
        total = f"sum {self.rhs + self.margin:.6g}, rhs {self.rhs:.6g}, margin {self.margin:.3g}"
        return "\n".join([*lines, f"{total}: the constraint {verdict}"])


def certify(
    pairs: Sequence[tuple[float, AmbiguitySet]], x_minus: float, x_plus: float, rhs: float
) -> Certificate:
    terms = []
    in_order = True
    for weight, ambiguity in pairs:
        adversaries = term_of(weight, ambiguity).adversaries
        start, end = ambiguity.support
        noise = max(1e-8 * (end - start), 4 * float(np.spacing(max(-start, end))))
        jumps = np.concatenate([atom_points(adversary) for adversary in adversaries])
        lo, hi = (_snapped(x, jumps, noise) for x in (x_minus, x_plus))
        in_order &= lo <= hi + 100 * noise
        sign = -1 if weight < 0 else 1
        worst = worst_case(adversaries, sign, min(lo, hi), hi)
        terms.append(TermCertificate(weight, ambiguity, *worst))
    margin = sum(term.weight * term.probability for term in terms) - rhs
    holds = in_order and margin >= -TOLERANCE * (sum(abs(term.weight) for term in terms) or 1)
    return Certificate(x_minus, x_plus, rhs, tuple(terms), margin, holds)


def _snapped(x: float, jumps: np.ndarray, noise: float) -> float:
    """A solver returns 9.999999999999998 for 10, which matters where an atom may sit on 10."""
    distance = np.abs(jumps - x)
    return float(jumps[np.argmin(distance)]) if distance.min(initial=np.inf) <= noise else x
