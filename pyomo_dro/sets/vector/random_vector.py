"""The random vector."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import ForOurBlocks, answer_numpy
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame, is_pyomo, refusal, show
from pyomo_dro.common.labels import (
    Labels,
    is_table,
    labels_of,
    places_of,
    require_distinct,
    table_of,
)
from pyomo_dro.common.pyomo_tools.private import leave_operators_to
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.worst_case.divergence import DIVERGENCES
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.kinds.divergence import Reweighted
from pyomo_dro.sets.vector.kinds.moved_draws import MovedDraws
from pyomo_dro.sets.vector.kinds.support_only import AnyLaw
from pyomo_dro.sets.vector.outcome import Outcome, Summand
from pyomo_dro.sets.vector.reading import entries_for, read_draws, read_moments
from pyomo_dro.sets.vector.support import Support, labels_in, require_within, set_for


@leave_operators_to
class RandomVector(ForOurBlocks):
    """Several uncertain numbers, of which the means and the covariance are known. Immutable.

    ``xi[label]`` is one of its parts. Combine the parts with your variables into an `Outcome`.
    ``xi @ m.w`` is the sum of ``xi[i] * m.w[i]``, ``xi.sum()`` that of all parts, and ``matrix @
    xi`` has an outcome for each row. ``+``, ``-``, ``*`` and ``/`` act on each part. Whatever has
    labels is matched by label, and a plain list or array is taken in the order of `mean`.

    Args:
        mean: A Series, a dict, an indexed Param or a sequence. Its keys label the parts.
        covariance: A DataFrame, a matrix, or a dict or Param over pairs of labels; or just the
            variances, if the parts are uncorrelated. Unless the shape is "normal", it is an upper
            limit. It may be singular.
        shape: None for any law. "unimodal" if every outcome has one peak. "normal" for just the
            normal law.
        support: Where the vector can lie. Conditions that always hold need this.

    Raises:
        InputError: The labels differ, a number is missing, or the covariance is indefinite.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> loss = dro.RandomVector({"bonds": -1, "stocks": -3}, [[4, 0], [0, 36]])
        >>> m = pyo.ConcreteModel()
        >>> m.share, m.risk = pyo.Var(["bonds", "stocks"], bounds=(0, 1)), pyo.Var()
        >>> m.invested = pyo.Constraint(expr=sum(m.share.values()) == 1)
        >>> m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, loss @ m.share)], rhs=0.9)
        >>> m.least = pyo.Objective(expr=m.risk)
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> round(m.risk.value, 2), round(m.share["stocks"].value, 2)
        (4.46, 0.13)
    """

    __array_ufunc__ = answer_numpy
    __pandas_priority__ = 5000  # and so does pandas
    _computed: list[Outcome] | None = None  # the parts, if arithmetic has made this vector
    _places: dict[Any, int] | None = None  # of their labels, if a matrix has given them others

    def __init__(
        self, mean: Any, covariance: Any, shape: str | None = None, support: Support | None = None
    ) -> None:
        with blame("RandomVector"):
            law = read_moments(mean, covariance, shape)
            self._law: JointLaw = _with_support(law, support, "mean", law.centre[None])

    @classmethod
    def wasserstein(
        cls,
        data: Any,
        radius: float,
        norm: float = 1,
        weights: Any = None,
        support: Support | None = None,
        order: float = 1,
    ) -> "RandomVector":
        """Return all laws into which some draws of a vector can be moved over a given mean
        distance.

        Args:
            data: A row per draw. The columns of a DataFrame label the parts.
            radius: The greatest mean distance. With 0, only the draws' own law is left.
            norm: How the distance between two vectors is measured: 1, 2 or ``math.inf``.
            weights: The probability of each draw; all are equal if it is left out. A Series is
                matched to the rows of a DataFrame by label.
            support: Where the vector can lie. No mass is moved out of it.
            order: With 1, `radius` limits the mean distance, so a little mass may go far. With
                ``math.inf`` it limits the distance of each draw.

        Example:
            >>> RandomVector.wasserstein([[1, 2], [3, 1], [0, 4]], radius=0.1)
            RandomVector.wasserstein(3 draws of [0, 1], radius=0.1)
        """
        with blame("RandomVector.wasserstein"):
            if (
                isinstance(order, bool)
                or not np.isscalar(order)
                or order not in (1, math.inf, "inf")
            ):
                raise refusal("order", order, "must be 1 or math.inf")
            law = read_draws(data, radius, norm, weights)
            law = MovedDraws(**law.__getstate__()) if order != 1 and law.radius else law
            return cls._of(_with_support(law, support, "data", law.draws), None)

    @classmethod
    def divergence(
        cls, data: Any, radius: float, kind: str = "kl", weights: Any = None
    ) -> "RandomVector":
        """Return all laws on some draws whose weights p lie near the draws' own weights q.

        Args:
            data: A row per draw. The columns of a DataFrame label the parts.
            radius: The greatest divergence. It has no unit. With 0, only q is left.
            kind: "kl" for the sum of p log(p / q); "chi2" for that of (p - q)^2 / q; or "tv" for
                that of abs(p - q) / 2, which is the share of the weight that may move.
            weights: The weights q, as for `wasserstein`.

        Example:
            >>> RandomVector.divergence([[1, 2], [3, 1], [0, 4]], radius=0.05)
            RandomVector.divergence(3 draws of [0, 1], 0.05, 'kl')
        """
        with blame("RandomVector.divergence"):
            ball = checks.choice("kind", kind, DIVERGENCES), checks.non_negative("radius", radius)
            law = read_draws(data, 0, 1, weights)
            return cls._of(
                Reweighted(**law.__getstate__(), divergence=ball) if ball[1] else law, None
            )

    @classmethod
    def within(cls, support: Support) -> "RandomVector":
        """Return every law on a support. Its labels, or else its positions, name the parts.

        Args:
            support: Where the vector can lie.

        Example:
            >>> from pyomo_dro import Support
            >>> len(RandomVector.within(Support([0, 0, 0], 20, budget=1.5)))
            3
        """
        with blame("RandomVector.within"):
            labels = labels_in(support) if isinstance(support, Support) else []
            if labels is None:
                hint = "give a bound for each part, as in Support([0] * 5, 20)"
                raise refusal("support", support, f"does not tell how many parts there are; {hint}")
            found = set_for(support, labels, "the support")
            assert found.inner is not None
            return cls._of(AnyLaw(labels, found.inner, support=found), None)

    @classmethod
    def _of(
        cls, law: JointLaw, parts: list[Outcome] | None, labels: Labels | None = None
    ) -> "RandomVector":
        made = cls.__new__(cls)
        made._law, made._computed = law, parts
        made._places = None if labels is None else require_distinct("the matrix", labels)
        return made

    def keys(self) -> list[Any]:
        """Return the labels of the parts, in order.

        Example:
            >>> RandomVector({"sun": 3, "wind": 5}, [1, 4]).keys()
            ['sun', 'wind']
        """
        return list(self._place)

    def sum(self, axis: int | None = None, out: None = None) -> Outcome:
        """Return the sum of all parts. ``np.sum(xi)`` gives the same.

        Args:
            axis: None, or the only axis that a vector has.
            out: None. NumPy passes both.

        Example:
            >>> RandomVector({"sun": 3, "wind": 5}, [1, 4]).sum()
            Outcome((xi['sun'] + xi['wind']))
        """
        if axis not in (None, 0, -1) or out is not None:
            given = f"axis={show(axis)}" if out is None else f"out={show(out)}"
            raise InputError(f"{given} does not fit the sum of a RandomVector; leave it out.")
        return self @ np.ones(len(self))

    def __len__(self) -> int:
        return len(self._place)

    def __contains__(self, label: Any) -> bool:
        return label in self._place

    def __iter__(self) -> Iterator[Outcome]:
        """Yield the parts, as a Series gives its values."""
        return map(self._part, range(len(self)))

    def __getitem__(self, label: Any) -> Outcome:
        if isinstance(label, list | slice) or label not in self:
            hint = f"use one of xi.keys(), which are {show(self.keys())}"
            raise _NoSuchPart(f"the RandomVector has no part {show(label)}; {hint}.")
        return self._part(self._place[label])

    def __matmul__(self, other: Any) -> Any:
        if is_table(other):
            return self._mixed(other, by_rows=False)
        entries = self._matched(other)
        if self._computed is None and all(isinstance(x, float | int | np.number) for x in entries):
            numbers = checks.array("the other operand", entries).tolist()
            return Outcome(self._law, [Summand(1.0, None, dict(enumerate(numbers)))])
        first, *others = map(operator.mul, self, entries)
        return sum(others, first) * 1  # numbers alone are then merged into one summand

    def __rmatmul__(self, other: Any) -> Any:
        return self._mixed(other, by_rows=True) if is_table(other) else self @ other

    def _mixed(self, matrix: Any, by_rows: bool) -> "RandomVector":
        """Return an outcome for each row of a matrix, or for each column, under its label."""
        if getattr(matrix, "dtype", None) == np.dtype(object):  # of Pyomo's expressions
            table, rows, columns = matrix, None, None
        else:
            table, rows, columns = table_of(
                "the matrix", matrix.toarray() if hasattr(matrix, "toarray") else matrix
            )
        table, own, matched = (table, rows, columns) if by_rows else (table.T, columns, rows)
        if matched is not None:
            table = table[:, places_of("the matrix", matched, self.keys(), "the RandomVector")]
        return self._of(self._law, [self @ row for row in table], own or range(len(table)))

    def __add__(self, other: Any) -> "RandomVector":
        return self._each(operator.add, other)

    def __sub__(self, other: Any) -> "RandomVector":
        return self._each(operator.sub, other)

    def __rsub__(self, other: Any) -> "RandomVector":
        return -self + other

    def __mul__(self, other: Any) -> "RandomVector":
        return self._each(operator.mul, other)

    def __truediv__(self, other: Any) -> "RandomVector":
        return self._each(operator.truediv, other)

    def __neg__(self) -> "RandomVector":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def _refuse_comparison(self, _: Any) -> NoReturn:
        hint = "compare its parts, as in probability(xi[k] <= m.x[k] for k in xi.keys())"
        raise InputError(f"a RandomVector is not one number; {hint}.")

    __le__ = __lt__ = __ge__ = __gt__ = _refuse_comparison

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Outcome) or is_pyomo(other):
            self._refuse_comparison(other)
        return other is self

    __hash__ = object.__hash__

    def _instead(self) -> str:
        return "take one number of it, such as xi[label], xi.sum() or xi @ w"

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse `series @ xi` and `np.dot`, which come here, and would go by position."""
        raise InputError(
            "a RandomVector is no array, which would lose its labels; write xi @ w, or xi @ "
            "table.T."
        )

    def __repr__(self) -> str:
        return str(self._law)

    @property
    def _place(self) -> dict[Any, int]:
        return self._places or self._law.place

    def _part(self, place: int) -> Outcome:
        if self._computed is not None:
            return self._computed[place]
        return Outcome(self._law, [Summand(1.0, None, {place: 1.0})])

    def _each(self, operation: Callable[[Any, Any], Outcome], other: Any) -> "RandomVector":
        is_one = labels_of(other) is None and (is_pyomo(other) or not np.iterable(other))
        others = [other] * len(self) if is_one else self._matched(other)
        return self._of(
            self._law, list(map(operation, self, others)), self.keys() if self._places else None
        )

    def _matched(self, other: Any) -> list[Any]:
        if isinstance(other, RandomVector):
            other = dict(zip(other.keys(), other, strict=True))
        return entries_for(self.keys(), other)


def _with_support(law: JointLaw, support: Support | None, name: str, points: Floats) -> JointLaw:
    if support is None:
        return law
    found = set_for(support, law.labels, name)
    require_within(found, name, points, law.labels)
    return replace(law, support=found)


class _NoSuchPart(InputError, KeyError):
    __str__ = InputError.__str__
