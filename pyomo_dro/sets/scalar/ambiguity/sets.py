"""The ambiguity set."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import NotANumberError, Random, language
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.compatibility import pickles
from pyomo_dro.sets.scalar import region
from pyomo_dro.sets.scalar.ambiguity.declared import KINDS, Declaration, family_of
from pyomo_dro.sets.scalar.ambiguity.envelope import Envelope
from pyomo_dro.sets.scalar.ambiguity.known_law import KnownLaw
from pyomo_dro.sets.scalar.ambiguity.moments import Moments
from pyomo_dro.sets.scalar.ambiguity.perturbed_draws import PerturbedDraws
from pyomo_dro.sets.scalar.ambiguity.samples import SampleBand
from pyomo_dro.sets.scalar.ambiguity.unimodal import Unimodal
from pyomo_dro.sets.scalar.ambiguity.wasserstein import WassersteinBall
from pyomo_dro.sets.scalar.worst_case.divergence import Divergence
from pyomo_dro.sets.scalar.worst_case.family import Family, Term
from pyomo_dro.sets.scalar.worst_case.moments.adversary import ProbabilityLimit

_ARGUMENTS = (
    "support", "mean", "variance", "envelope", "mean_pieces", "confidence_sets", "unimodal", "mode"
)  # fmt: skip

Support = Sequence[float | None]


class AmbiguitySet(Random):
    """All distributions of one uncertain number that agree with what is known. Immutable.

    It takes part in arithmetic as that number. To compare it, as in ``demand <= m.stock``, gives a
    condition for `probability`.

    Args:
        support: (low, high), between which all mass lies. None or an infinity is an open end.
        mean: A number, or an interval (low, high).
        variance: An upper limit, in the linear form E (t - m)^2 <= variance + h^2, where m and h
            are the midpoint and half-width of the mean interval.
        envelope: An upper limit on the density: a number, an `Envelope` or a function.
        mean_pieces: Cut the mean interval into so many parts, each with its own linear variance
            limit. More parts come closer to the exact limit.
        confidence_sets: Rows (lo, hi, p_min, p_max) for p_min <= P([lo, hi]) <= p_max.
        unimodal: Whether the density has one peak.
        mode: Where that peak is: a number, or an interval. It implies `unimodal`.
        **unknown: Any other keyword is refused, with the name that is closest to it.

    Raises:
        InputError: An argument is malformed.
        EmptySetError: The parts contradict each other.

    Example:
        >>> from pyomo_dro import AmbiguitySet
        >>> demand = AmbiguitySet(support=(0, None), mean=100, variance=64)
        >>> round(demand.value_at_risk(0.9), 3)
        124.0
    """

    def __init__(
        self,
        support: Support | None = None,
        mean: float | Sequence[float] | None = None,
        variance: float | None = None,
        envelope: float | Envelope | Callable[..., Any] | None = None,
        mean_pieces: int = 1,
        confidence_sets: Iterable[Sequence[float | None]] | None = None,
        unimodal: bool | None = None,
        mode: float | Sequence[float] | None = None,
        **unknown: Any,
    ) -> None:
        with blame("AmbiguitySet"):
            checks.known_keywords(unknown, _ARGUMENTS)
            known = Moments.read(support, mean, variance, envelope, mean_pieces, confidence_sets)
            if unimodal is not None:
                unimodal = checks.flag("unimodal", unimodal)
            if unimodal is False and mode is not None:
                raise refusal("mode", mode, "needs one peak; leave out unimodal=False")
            self._declare(Unimodal.read(known, mode) if unimodal or mode is not None else known)

    @classmethod
    def from_law(cls, law: Any) -> "AmbiguitySet":
        """Return the set that holds just one law. With it, a block is a plain chance constraint.

        Args:
            law: A law of `scipy.stats` with its parameters, continuous or discrete, such as
                ``stats.norm(100, 8)``; or one of its newer objects, such as ``stats.Normal()``.

        Example:
            >>> from scipy import stats
            >>> AmbiguitySet.from_law(stats.poisson(20)).value_at_risk(0.95)
            28.0
        """
        with blame("AmbiguitySet.from_law"):
            return cls._of(KnownLaw.read(law))

    @classmethod
    def from_samples(
        cls, data: ArrayLike, support: Support | None = None, confidence: float = 0.95
    ) -> "AmbiguitySet":
        """Return a set that holds the true law of some independent draws, with a given confidence.

        It is a band around their distribution function.

        Args:
            data: The draws.
            support: (low, high), as known beforehand and not read off the data. None is open.
            confidence: The probability, over the draws, that the true law is a member.

        Example:
            >>> AmbiguitySet.from_samples(range(1000)).value_at_risk(0.9)
            933.0
        """
        with blame("AmbiguitySet.from_samples"):
            return cls._of(SampleBand.of(data, support, confidence))

    @classmethod
    def wasserstein(
        cls,
        data: ArrayLike,
        radius: float,
        support: Support | None = None,
        weights: ArrayLike | None = None,
    ) -> "AmbiguitySet":
        """Return all laws into which some draws or scenarios can be moved over a given mean
        distance.

        Args:
            data: The draws or scenarios.
            radius: The greatest mean distance, in the unit of the data. With 0, the set holds only
                the scenarios' own law.
            support: (low, high), out of which no mass is moved. None is open.
            weights: The probability of each scenario; all are equal if it is left out. Labels,
                as a Series has, are matched to those of `data`, or if it has none, to its values.

        Example:
            >>> scenarios = AmbiguitySet.wasserstein([80, 100, 150], 0, weights=[0.3, 0.6, 0.1])
            >>> scenarios.value_at_risk(0.9)
            100.0
        """
        with blame("AmbiguitySet.wasserstein"):
            return cls._of(WassersteinBall.read(data, radius, support, weights))

    @classmethod
    def _of(cls, declared: Declaration) -> "AmbiguitySet":
        made = cls.__new__(cls)
        made._declare(declared)
        return made

    def _declare(self, declared: Declaration) -> None:
        self._declared, self._family = declared, family_of(declared)

    @property
    def support(self) -> tuple[float, float]:
        """The support as (low, high), with an infinity for an open end."""
        return self._declared.support

    @property
    def mean(self) -> tuple[float, float] | None:
        """The interval of the mean, if one was declared."""
        return getattr(self._declared, "mean", None)

    @property
    def variance(self) -> float | None:
        """The limit on the variance, if one was declared."""
        return getattr(self._declared, "variance", None)

    @property
    def envelope(self) -> Envelope | None:
        """The limit on the density, if one was declared."""
        return getattr(self._declared, "envelope", None)

    @property
    def mean_pieces(self) -> int:
        """The number of parts into which the interval of the mean is cut."""
        return getattr(self._declared, "mean_pieces", 1)

    @property
    def confidence_sets(self) -> tuple[tuple[float, float, float, float], ...]:
        """The confidence sets, as rows (lo, hi, p_min, p_max)."""
        return tuple(map(ProbabilityLimit._make, getattr(self._declared, "confidence_sets", ())))

    @property
    def unimodal(self) -> bool:
        """Whether the density has one peak."""
        return isinstance(self._declared, Unimodal)

    @property
    def mode(self) -> tuple[float, float] | None:
        """The interval of that peak, if one was declared."""
        return getattr(self._declared, "mode", None)

    @property
    def radius(self) -> float | None:
        """The radius of a Wasserstein ball; None for another set."""
        return getattr(self._declared, "radius", None)

    def probability_bounds(self, lo: float | None, hi: float | None) -> tuple[float, float]:
        """Return (low, high), which enclose P([lo, hi]) for every member.

        Args:
            lo: The lower end of a closed window. None is open.
            hi: Its upper end, likewise.

        Example:
            >>> AmbiguitySet(mean=0, variance=1).probability_bounds(-2, 2)
            (0.75, 1.0)
        """
        with blame("probability_bounds"):
            window = checks.window(("lo", "hi"), lo, hi)
        low, high = (self._family.worst_probability(sign, *window) for sign in (1, -1))
        return min(low, high), max(low, high)

    def value_at_risk(self, alpha: float) -> float:
        """Return the least x, rounded up, with P(t <= x) >= alpha for every member; else infinity.

        Args:
            alpha: A probability, such as 0.95.

        Example:
            >>> round(AmbiguitySet(mean=0, variance=1).value_at_risk(0.9), 3)
            3.0
        """
        with blame("value_at_risk"):
            alpha = checks.fraction("alpha", alpha)
        _warn_if_unbacked(self, "value_at_risk", alpha, tails=1)
        return region.value_at_risk(self._family, alpha)

    def shortest_interval(self, probability: float) -> tuple[float, float]:
        """Return the shortest (lo, hi), rounded outwards, that every member gives this probability.

        If no finite one will do, it is the support.

        Args:
            probability: Such as 0.95.

        Example:
            >>> lo, hi = AmbiguitySet(mean=0, variance=1).shortest_interval(0.75)
            >>> round(hi - lo, 2)
            4.0
        """
        with blame("shortest_interval"):
            probability = checks.fraction("probability", probability)
        _warn_if_unbacked(self, "shortest_interval", probability, tails=2)
        return region.shortest_interval(self._family, probability)

    def expected_shortage(self, x: float) -> float:
        """Return the greatest E (t - x)^+ of any member, rounded up: by how much t exceeds x on
        average.

        If it is infinite, a warning says why, and what to declare.

        Args:
            x: The stock or limit.

        Example:
            >>> AmbiguitySet(mean=100, variance=64).expected_shortage(106)
            2.0
        """
        with blame("expected_shortage"):
            y = np.array([checks.number("x", x)])
        found = float(region.shortage_of([Term(1.0, self._family)], 1, y)[1, 0])
        if math.isinf(found):
            checks.warn(f"expected_shortage is infinite: {why_unbounded(self, 1)}.")
        return found

    def conditional_value_at_risk(self, level: float) -> float:
        """Return the greatest mean of any member's top share 1 - level, rounded up.

        If it is infinite, a warning says why, and what to declare.

        Args:
            level: A probability, such as 0.95 for the mean of the worst 5 %.

        Example:
            >>> round(AmbiguitySet(mean=100, variance=64).conditional_value_at_risk(0.9), 6)
            124.0
        """
        with blame("conditional_value_at_risk"):
            level = checks.fraction("level", level)
        found = region.conditional_value_at_risk(self._family, level)
        if math.isinf(found):
            why = "the support is open; lower the level" if level == 1 else why_unbounded(self, 1)
            checks.warn(f"conditional_value_at_risk is infinite: {why}.")
        return found

    def a_priori_error(self, delta: float) -> float:
        """Return the paper's bound on what a grid of this step loses of any window's probability.

        It needs an envelope, a finite support, a mean interval and no confidence sets.

        Args:
            delta: The grid step.

        Example:
            >>> round(AmbiguitySet((0, 10), (4, 5), 1, 0.6).a_priori_error(0.001), 3)
            0.159
        """
        with blame("a_priori_error"):
            error = self._declared.a_priori_error(checks.positive("delta", delta))
            if error is None:
                needs = (
                    "an envelope, a finite support, a mean interval of some width and no "
                    "confidence sets"
                )
                raise refusal(
                    "set", self, f"is outside the theorem, which needs {needs}; use solve"
                )
        return error

    def _arithmetic(name: Any) -> Any:
        def operation(self: "AmbiguitySet", *other: Any) -> Any:
            return getattr(language("piecewise").as_outcome(self), name)(*other)

        return operation

    __add__, __radd__, __sub__, __rsub__ = map(
        _arithmetic, ("__add__", "__radd__", "__sub__", "__rsub__")
    )
    __mul__, __rmul__, __truediv__, __neg__ = map(
        _arithmetic, ("__mul__", "__rmul__", "__truediv__", "__neg__")
    )
    del _arithmetic

    def __eq__(self, other: object) -> Any:
        is_decision = checks.is_pyomo(other) and not getattr(other, "is_indexed", bool)()
        if is_decision or (isinstance(other, Random) and not isinstance(other, AmbiguitySet)):
            return super().__eq__(other)
        return isinstance(other, AmbiguitySet) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> Declaration:
        """Return what two sets are compared by.

        A sample's band is equal to the same confidence sets given by hand.
        """
        declared = self._declared
        if isinstance(declared, SampleBand):
            return Moments(declared.support, confidence_sets=declared.confidence_sets)
        return declared

    if not TYPE_CHECKING:  # else a type checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name == "is_numeric_type":  # what pyo.value asks first
                raise NotANumberError(
                    f"{self} has no one value; put it into probability(), expectation() or cvar() "
                    "in a block, or ask it for a number, as by its value_at_risk(0.95)."
                )
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __deepcopy__(self, memo: dict[int, Any]) -> "AmbiguitySet":
        return self

    def __getstate__(self) -> dict[str, Any]:
        declared = self._declared
        return {"format": pickles.FORMAT, "kind": declared.kind, "parts": declared.parts()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.current_set_state(state, Envelope)
        self._declare(KINDS[state["kind"]](**state["parts"]))

    def __repr__(self) -> str:
        if isinstance(self._declared, KnownLaw):
            return f"AmbiguitySet.from_law({self._declared})"
        parts = {name: getattr(self, name) for name in (*_ARGUMENTS[:4], "mode", "radius")}
        if self.mean_pieces > 1:
            parts["mean_pieces"] = self.mean_pieces
        if self.confidence_sets:
            parts["confidence_sets"] = f"<{len(self.confidence_sets)} limits>"
        if self.unimodal and self.mode is None:
            parts["unimodal"] = True
        return f"AmbiguitySet({', '.join(f'{k}={v}' for k, v in parts.items() if v is not None)})"


def family_in(ambiguity: AmbiguitySet) -> Family:
    return ambiguity._family


def term_of(weight: float, ambiguity: AmbiguitySet) -> Term:
    return Term(weight, ambiguity._family)


def with_mean_pieces(ambiguity: AmbiguitySet, pieces: int) -> AmbiguitySet:
    """Return the same set with its mean interval cut anew.

    Every other part stays, whatever it is.
    """
    changes: dict[str, Any] = {"mean_pieces": pieces}
    if ambiguity.mean is None or pieces == ambiguity.mean_pieces:
        return ambiguity
    return ambiguity._of(replace(ambiguity._declared, **changes))


def draws_of(ambiguity: AmbiguitySet) -> tuple[Floats, Floats] | None:
    """Return the draws of a Wasserstein ball, and their probabilities."""
    declared = ambiguity._declared
    return declared.draws() if isinstance(declared, WassersteinBall) else None


def moments_of(ambiguity: AmbiguitySet) -> tuple[float, float] | None:
    """Return the mean and the variance of a set that knows only those, and maybe a support."""
    declared = ambiguity._declared
    if type(declared) is not Moments or declared.envelope or declared.confidence_sets:
        return None
    if declared.mean is None or declared.mean[0] != declared.mean[1] or not declared.variance:
        return None
    return (declared.mean[0], declared.variance) if math.isfinite(declared.variance) else None


def set_of_perturbed(draws: Floats, mass: Floats, reach: float, ball: Divergence) -> AmbiguitySet:
    """Return the laws of draws that may each move by `reach`, and whose weights lie in a ball."""
    return AmbiguitySet._of(PerturbedDraws.of(draws, mass, reach, ball))


def is_one_law(ambiguity: AmbiguitySet) -> bool:
    return isinstance(ambiguity._declared, KnownLaw)


def mean_range(ambiguity: AmbiguitySet) -> tuple[float, float]:
    """Return the least and the greatest mean of a member, rounded outwards."""
    if isinstance(ambiguity._declared, KnownLaw):
        mean = ambiguity._family.worst_distribution(1, -math.inf, math.inf).mean
        return (-math.inf, math.inf) if math.isnan(mean) else (mean, mean)
    low, high = ambiguity.mean or (-math.inf, math.inf)
    if low == high:
        return low, high
    least, most = (region.greatest_mean(ambiguity._family, side) for side in (-1, 1))
    return max(low, -least), min(high, most)


def shortfall_of(ambiguity: AmbiguitySet, level: float, tails: int) -> str | None:
    """Return why a set's data cannot back this level for a window that cuts off so many tails."""
    return ambiguity._declared.shortfall(level, tails)


def why_unbounded(ambiguity: AmbiguitySet, side: int) -> str:
    """Return why a set's shortage on this side is infinite, with a hint."""
    way, end = ("up", "an upper") if side > 0 else ("down", "a lower")
    if isinstance(ambiguity._declared, KnownLaw):
        return f"the law's tail is too heavy to have a mean; truncate it at {end} end"
    hint = f"give the support {end} end"
    if isinstance(ambiguity._declared, SampleBand):
        return (
            f"no sample rules out rare values however far {way}; {hint}, or use a Wasserstein ball"
        )
    more = "a variance" if ambiguity.mean else "a mean and a variance"
    return f"a member can put some mass however far {way}; {hint}, or declare {more}"


def _warn_if_unbacked(ambiguity: AmbiguitySet, owner: str, level: float, tails: int) -> None:
    if reason := shortfall_of(ambiguity, level, tails):
        checks.warn(f"{owner}: {reason}.")
