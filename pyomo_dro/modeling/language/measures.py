"""Probabilities, means and tail means, each at its worst; their sums, and limits on those."""

from collections.abc import Iterable
from typing import Any, NoReturn

from pyomo.core.expr import ExpressionType

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import ForOurBlocks, Random, answer_numpy, language
from pyomo_dro.common.checks import blame, is_pyomo, refusal
from pyomo_dro.common.pyomo_tools.private import leave_operators_to
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.language.conditions import Condition, Relation, opposite_of
from pyomo_dro.modeling.language.piecewise import Piecewise, required, sum_text, text_of, weight_of
from pyomo_dro.reformulation.statements.probability import JointProbability
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.sets.vector.outcome import certain_parts

_MOST_SHOWN = 4


@leave_operators_to
class Measure(ForOurBlocks):
    """What `probability`, `expectation` and `cvar` give, and sums of those.

    Each call is at its own worst. A measure adds to others, to numbers and to Pyomo expressions,
    and is scaled by numbers and Params. Give it to a `DROObjective`, or compare it with ``<=`` or
    ``>=`` for a `DROConstraint`. The ratio of two means can be limited too, and has one law.
    """

    __array_ufunc__ = answer_numpy

    def __init__(
        self, terms: Iterable[tuple[Any, JointProbability | TailMean]], certain: Any = 0.0
    ) -> None:
        self._terms, self._certain = tuple(terms), certain

    def __add__(self, other: Any) -> "Measure":
        if (more := as_measure(other)) is None:
            return NotImplemented
        return Measure(self._terms + more._terms, self._certain + more._certain)

    def __mul__(self, other: Any) -> "Measure":
        if isinstance(other, Measure):
            self._refuse_nonlinear()
        if (factor := weight_of(other, self)) is None:
            return NotImplemented
        return Measure(((weight * factor, x) for weight, x in self._terms), self._certain * factor)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Measure):
            return language("ratios").Ratio.of(self, other)
        return NotImplemented if (factor := weight_of(other, self)) is None else self * (1 / factor)

    def __neg__(self) -> "Measure":
        return self * -1.0

    def __pos__(self) -> "Measure":
        return self

    def __sub__(self, other: Any) -> "Measure":
        return NotImplemented if (more := as_measure(other)) is None else self + -more

    def __rsub__(self, other: Any) -> "Measure":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __le__(self, other: Any) -> "Limit":
        return NotImplemented if (right := as_measure(other)) is None else Limit(self, 1, right)

    def __ge__(self, other: Any) -> "Limit":
        return NotImplemented if (right := as_measure(other)) is None else Limit(self, -1, right)

    def _refuse_sign(self, other: Any) -> Any:
        if as_measure(other) is None:
            return NotImplemented
        raise InputError(f"{self} is a worst case, so it can only be limited; use <= or >=.")

    __lt__ = __gt__ = __eq__ = _refuse_sign
    __hash__ = object.__hash__

    def _refuse_nonlinear(self, *_: Any) -> NoReturn:
        raise InputError(f"{self} can only be added, and scaled by a number or a Param.")

    __rtruediv__ = __pow__ = __rpow__ = __abs__ = _refuse_nonlinear

    def __bool__(self) -> NoReturn:
        raise InputError(f"{self} is not yet a number; compare it, in a DROConstraint.")

    def __repr__(self) -> str:
        pairs = [(weight, str(term)) for weight, term in self._terms[:_MOST_SHOWN]]
        text = sum_text(pairs, len(self._terms))
        if isinstance(self._certain, float) and not self._certain:
            return text
        return " + ".join([text] * bool(pairs) + [text_of(self._certain)]).replace("+ -", "- ")


class Limit(Relation):
    """left <= right, or for `sense` -1 left >= right."""

    def __init__(self, left: Measure, sense: int, right: Measure) -> None:
        self.left, self.sense, self.right = left, sense, right

    def only_if(self, binary: Any) -> NoReturn:
        raise InputError(
            f"only_if is for a condition, and {self} limits a measure; call it inside "
            "probability(), or put the block into a Disjunct."
        )

    def __repr__(self) -> str:
        return f"{self.left} {'<=' if self.sense > 0 else '>='} {self.right}"


def probability(*conditions: Any, scales: Any = None) -> Measure:
    """Return the probability that all of some conditions hold at once, at its worst.

    Args:
        *conditions: One or more, or one iterable of them. A condition compares a set or an outcome
            by ``<=`` or ``>=``, or is its ``between(low, high)``.
        scales: For ``formulation="cvar"``, a number for each condition, by which its excess is
            divided. By default it is the largest coefficient of a random part in it, with each
            decision at its bound, or at 1.

    Example:
        >>> import pyomo_dro as dro
        >>> xi = dro.RandomVector({"north": 100, "south": 50}, [64, 25])
        >>> dro.probability(xi["north"] <= 130, xi["south"] <= 70) >= 0.8
        probability(xi['north'] <= 130, xi['south'] <= 70) >= 0.8
    """
    with blame("probability"):
        listed = [x for one in conditions for x in (one if checks.is_sequence(one) else [one])]
        for k, one in enumerate(listed):
            if not isinstance(one, Condition) and not (
                is_pyomo(one) and one.is_expression_type(ExpressionType.RELATIONAL)
            ):
                hint = "pass a comparison of something random, such as demand <= m.stock"
                raise refusal(f"conditions[{k}]", one, f"is no condition; {hint}")
        if not listed:
            raise InputError("it has no condition; pass one, such as demand <= m.stock.")
        if scales is not None:
            given = scales if checks.is_sequence(scales) else [scales] * len(listed)
            form = f"one number, or one for each of the {len(listed):,} conditions"
            given = checks.items("scales", given, form, len(listed))
            scales = tuple(checks.positive(f"scales[{k}]", x) for k, x in enumerate(given))
    is_one = len(listed) == 1 and isinstance(listed[0], Condition)
    if is_one and (opposite := opposite_of(listed[0])) is not None:  # an atom may sit on the end
        return Measure([(-1.0, JointProbability((), (opposite,), scales))], 1.0)
    return Measure([(1.0, JointProbability((), tuple(listed), scales))])


def expectation(value: Any) -> Measure:
    """Return the mean of something random, at its worst. One law holds for all that is inside.

    Args:
        value: A set, an outcome, or a sum of those and of maxima and minima.

    Example:
        >>> import pyomo_dro as dro
        >>> demand = dro.RandomVector({"demand": 100}, [64])["demand"]
        >>> dro.expectation(dro.maximum(demand - 106, 0)) <= 2
        expectation(maximum(xi['demand'] - 106, 0)) <= 2
    """
    with blame("expectation"):
        return Measure([(1.0, TailMean(_inside(value), 0.0))])


def cvar(value: Any, level: float) -> Measure:
    """Return the conditional value-at-risk, at its worst: the mean of the highest share 1 - level.

    It can only be kept low. For the lower tail of a profit, take that of minus the profit.

    Args:
        value: As for `expectation`.
        level: A probability, such as 0.95 for the mean of the highest 5 %.

    Example:
        >>> import pyomo_dro as dro
        >>> dro.cvar(dro.RandomVector({"loss": 0}, [1])["loss"], 0.95) <= 5
        cvar(xi['loss'], 0.95) <= 5
    """
    with blame("cvar"):
        level = checks.fraction("level", level, zero=True, one=False)
        return Measure([(1.0, TailMean(_inside(value), level))])


def _inside(value: Any) -> Piecewise:
    if isinstance(value, ForOurBlocks) and not isinstance(value, Random):
        hint = "use probability() for a condition, and add measures outside of each other"
        raise refusal("value", value, f"is not a random number; {hint}")
    return required("value", value)


def as_measure(given: Any) -> Measure | None:
    """Return a number, an expression or something random as a measure; None for anything else.

    Something random that stands alone counts at its worst. None if it is no one number.
    """
    if isinstance(given, Measure):
        return given
    if isinstance(given, Random):
        return Measure([(1.0, TailMean(required("it", given), 1.0))])
    if (found := certain_parts(given)) is None:
        return None
    return Measure((), found[0] if found[1] is None else given)


def parts_of(measure: Measure) -> tuple[tuple[tuple[Any, JointProbability | TailMean], ...], Any]:
    """Return a measure's weighted terms, and what is certain in it."""
    return measure._terms, measure._certain
