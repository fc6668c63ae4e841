"""The ratio of two means under one law, such as a fill rate."""

import math
from typing import Any, NoReturn

import numpy as np

from pyomo_dro.common.algebra import ForOurBlocks, answer_numpy
from pyomo_dro.common.pyomo_tools.expressions import bounds_of
from pyomo_dro.common.pyomo_tools.private import leave_operators_to
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.language.measures import Limit, Measure, parts_of
from pyomo_dro.modeling.language.piecewise import Extremum, Piecewise, pairs_of, text_of, weight_of
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.evaluation import present
from pyomo_dro.sets.vector.outcome import Outcome
from pyomo_dro.sets.vector.second_stage import SecondStage


@leave_operators_to
class Ratio(ForOurBlocks):
    """The mean of `numerator` over that of `divisor`. It can be limited by a number or a Param."""

    __array_ufunc__ = answer_numpy

    def __init__(self, numerator: Piecewise, divisor: Piecewise) -> None:
        self.numerator, self.divisor = numerator, divisor

    @classmethod
    def of(cls, numerator: Measure, divisor: Measure) -> "Ratio":
        return cls(_inside_of_means(numerator), _inside_of_means(divisor))

    def _number(self, other: Any) -> Any:
        if isinstance(other, ForOurBlocks) or (number := weight_of(other, self)) is None:
            self._refuse()
        return number

    def __add__(self, other: Any) -> "Ratio":
        return Ratio(self.numerator + self.divisor * self._number(other), self.divisor)

    def __mul__(self, other: Any) -> "Ratio":
        return Ratio(self.numerator * self._number(other), self.divisor)

    def __truediv__(self, other: Any) -> "Ratio":
        return self * (1 / self._number(other))

    def __neg__(self) -> "Ratio":
        return self * -1.0

    def __sub__(self, other: Any) -> "Ratio":
        return self + -self._number(other)

    def __rsub__(self, other: Any) -> "Ratio":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __le__(self, other: Any) -> "RatioLimit":
        return RatioLimit(self, 1, self._number(other))

    def __ge__(self, other: Any) -> "RatioLimit":
        return RatioLimit(self, -1, self._number(other))

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError(
            f"{self} is a ratio, so it can only be limited, with <= or >=, by a number or a Param."
        )

    __lt__ = __gt__ = __eq__ = __bool__ = __abs__ = __pow__ = __rpow__ = __rtruediv__ = _refuse
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"expectation({self.numerator}) / expectation({self.divisor})"


class RatioLimit(Limit):
    """With a positive divisor, E a / E b <= c says that E (a - c b) <= 0, law by law."""

    def __init__(self, ratio: Ratio, sense: int, level: Any) -> None:
        mean = Measure([(1.0, TailMean((ratio - level).numerator, 0.0))])
        super().__init__(mean, sense, Measure(()))
        self.ratio, self.level = ratio, level

    def require_positive_divisor(self) -> None:
        """Check it for every law, and for the present bounds and Params."""
        if not (least := _least_mean(self.ratio.divisor)) > 0:
            found = f"can be {least:.6g}" if math.isfinite(least) else "has no known lower bound"
            raise InputError(
                f"in {self}, the divisor must surely be positive, and it {found}; bound its "
                f"variables, or if you know that it is, write {super().__repr__()}."
            )

    def __repr__(self) -> str:
        return f"{self.ratio} {'<=' if self.sense > 0 else '>='} {text_of(self.level)}"


def _inside_of_means(measure: Measure) -> Piecewise:
    """Return the function whose mean is this sum of means, if one law holds for all."""
    terms, certain = parts_of(measure)
    found = Piecewise(()) + certain
    for weight, term in terms:
        if not isinstance(term, TailMean) or term.level:
            raise InputError(
                f"{term} stands in a ratio, where only an expectation can; multiply the limit by "
                "the divisor, which takes each measure at its own worst."
            )
        found += term.source_expr * weight
    return found


def _least_mean(function: Piecewise) -> float:
    """Return a lower bound on the mean. That of a maximum is at least that of each argument."""
    least = 0.0
    for weight, atom in pairs_of(function):
        if not (weight := present(weight)):
            continue
        if isinstance(atom, Outcome):
            least += _least_mean_of_outcome(AffineOutcome.of(atom * weight))
        elif isinstance(atom, SecondStage):
            return -math.inf
        elif not isinstance(atom, Extremum):
            least += min(weight * end for end in bounds_of(atom))
        elif weight * atom.side > 0:
            least += max(_least_mean(argument * weight) for argument in atom.arguments)
        else:
            return -math.inf
    return least


def _least_mean_of_outcome(outcome: AffineOutcome) -> float:
    """Return a lower bound, from the range of the mean of what each decision multiplies."""
    projection, least = outcome.projection, 0.0
    for column, decision in enumerate([*outcome.decisions, 1.0]):
        own = projection.columns == column
        parts = projection.parts[projection.rows[own]]
        factor = np.r_[projection.values[own], projection.certain[column]]
        means = [factor[-1]] * 2
        if parts.size:
            functions = {side: Convex((), Piece(side * factor)) for side in (-1, 1)}
            means = [side * outcome.law.tail_mean(parts, x, 0.0) for side, x in functions.items()]
        least += min(x * y if x and y else 0.0 for x in means for y in bounds_of(decision))
    return float(least)
