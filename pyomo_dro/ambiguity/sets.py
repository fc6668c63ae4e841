"""The ambiguity set."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from pyomo_dro import _checks
from pyomo_dro._checks import blame, refusal
from pyomo_dro.ambiguity.declaration import adversaries_of, declare
from pyomo_dro.ambiguity.envelope import Envelope
from pyomo_dro.ambiguity.samples import dkw_limits
from pyomo_dro.region import quantiles
from pyomo_dro.worst_case.moments.a_priori import convergence_bound
from pyomo_dro.worst_case.moments.adversary import Term
from pyomo_dro.worst_case.moments.exact import worst_probability

_ARGUMENTS = ("support", "mean", "variance", "envelope", "mean_pieces", "confidence_sets")


class AmbiguitySet:
    """All distributions of one uncertain number that agree with what is known. Immutable.

    Args:
        support: (low, high), between which all mass lies.
        mean: A number, or an interval (low, high).
        variance: An upper limit, in the linear form E (t - m)^2 <= variance + h^2, where m and h
            are the midpoint and half-width of the mean interval.
        envelope: An upper limit on the density: a number, an `Envelope` or a function.
        mean_pieces: Cut the mean interval into so many parts, each with its own linear variance
            limit. More parts come closer to the exact limit.
        confidence_sets: Rows (lo, hi, p_min, p_max) for p_min <= P([lo, hi]) <= p_max.

    Raises:
        InputError: An argument is malformed.
        EmptySetError: The parts contradict each other.
    """

    def __init__(
        self,
        support: Sequence[float] | None = None,
        mean: float | Sequence[float] | None = None,
        variance: float | None = None,
        envelope: float | Envelope | Callable[..., Any] | None = None,
        mean_pieces: int = 1,
        confidence_sets: Iterable[Sequence[float | None]] | None = None,
        **unknown: Any,
    ) -> None:
        with blame("AmbiguitySet"):
            _checks.known_keywords(unknown, _ARGUMENTS)
            self._declared = declare(
                support, mean, variance, envelope, mean_pieces, confidence_sets
            )
            self._adversaries = adversaries_of(self._declared)

    @classmethod
    def from_samples(
        cls, data: ArrayLike, support: Sequence[float] | None = None, confidence: float = 0.95
    ) -> "AmbiguitySet":
        """A set that holds the law of an i.i.d. sample with probability `confidence`.

        The support must be known beforehand, not read off the data.
        """
        with blame("AmbiguitySet.from_samples"):
            ends = _checks.interval("support", support)
            limits = dkw_limits(data, ends, _checks.fraction("confidence", confidence, one=False))
        return cls(ends, confidence_sets=limits)

    @property
    def support(self) -> tuple[float, float]:
        return self._declared.support

    @property
    def mean(self) -> tuple[float, float] | None:
        return self._declared.mean

    @property
    def variance(self) -> float | None:
        return self._declared.variance

    @property
    def envelope(self) -> Envelope | None:
        return None if self._declared.density is None else Envelope(self._declared.density)

    @property
    def mean_pieces(self) -> int:
        return self._declared.pieces

    @property
    def confidence_sets(self) -> tuple[tuple[float, float, float, float], ...]:
        return self._declared.limits

    def probability_bounds(self, lo: float | None, hi: float | None) -> tuple[float, float]:
        """(low, high), which enclose P([lo, hi]) for every member. None is an open end."""
        with blame("probability_bounds"):
            window = _checks.window(("lo", "hi"), lo, hi)
        low, high = (worst_probability(self._adversaries, sign, *window) for sign in (1, -1))
        return min(low, high), max(low, high)

    def value_at_risk(self, alpha: float) -> float:
        """The least x, rounded up, with P(t <= x) >= alpha for every member."""
        with blame("value_at_risk"):
            alpha = _checks.fraction("alpha", alpha)
        return quantiles.quantile_bound(self._adversaries, alpha, upper=True)

    def shortest_interval(self, probability: float) -> tuple[float, float]:
        """The shortest (lo, hi), rounded outwards, that every member gives this probability."""
        with blame("shortest_interval"):
            probability = _checks.fraction("probability", probability)
        return quantiles.shortest_interval(self._adversaries, probability)

    def a_priori_error(self, delta: float) -> float:
        """The paper's bound on what a grid of this step loses of any window's probability."""
        declared = self._declared
        with blame("a_priori_error"):
            delta = _checks.positive("delta", delta)
            mean, density = declared.mean, declared.density
            if density is None or mean is None or mean[0] == mean[1] or declared.limits:
                needs = "an envelope, a mean interval of some width and no confidence sets"
                raise refusal(
                    "set", self, f"is outside the theorem, which needs {needs}; use solve"
                )
            errors = []
            for piece in self._adversaries:
                centred = (piece.centre, piece.centre)
                with blame("the theorem needs a member with its mean in the middle, but"):
                    AmbiguitySet(self.support, centred, self.variance, self.envelope)
                length = self.support[1] - self.support[0]
                half_width = (piece.mean_limit or 0) * piece.scale
                errors.append(convergence_bound(length, half_width, density.peak, delta))
        return max(errors)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AmbiguitySet) and self._declared == other._declared

    def __hash__(self) -> int:
        return hash(self._declared)

    def __deepcopy__(self, memo: dict[int, Any]) -> "AmbiguitySet":
        return self

    def __repr__(self) -> str:
        parts = {name: getattr(self, name) for name in _ARGUMENTS[:4]}
        if self.mean_pieces > 1:
            parts["mean_pieces"] = self.mean_pieces
        if self.confidence_sets:
            parts["confidence_sets"] = f"<{len(self.confidence_sets)} limits>"
        return f"AmbiguitySet({', '.join(f'{k}={v}' for k, v in parts.items() if v is not None)})"


def term_of(weight: float, ambiguity: AmbiguitySet) -> Term:
    return Term(weight, ambiguity._adversaries)
