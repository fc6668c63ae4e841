"""The random vector."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.checks import blame, is_pyomo, show
from pyomo_dro.common.labels import labels_of
from pyomo_dro.errors import InputError
from pyomo_dro.vectors.joint import JointLaw
from pyomo_dro.vectors.outcome import Outcome, Summand
from pyomo_dro.vectors.reading import entries_for, read_draws, read_moments


class RandomVector:
    """Several uncertain numbers, of which the means and the covariance are known. Immutable.

    ``xi[label]`` is one of its parts. Combine the parts with your variables into an `Outcome`, and
    pass that to a block. ``xi @ m.w`` is the sum of ``xi[i] * m.w[i]``, and ``xi.sum()`` that of
    all parts. ``+``, ``-``, ``*`` and ``/`` act on each part. Whatever has labels is matched by
    label, and a plain list or array is taken in the order of `mean`.

    Args:
        mean: A Series, a dict, an indexed Param or a sequence. Its keys label the parts.
        covariance: A DataFrame, a matrix, or a dict or Param over pairs of labels; or just the
            variances, if the parts are uncorrelated. Unless the shape is "normal", it is an upper
            limit. It may be singular.
        shape: None for any law. "unimodal" if every outcome has one peak. "normal" for just the
            normal law.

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

    __array_ufunc__ = None  # NumPy then hands its operators to ours
    __pandas_priority__ = 5000  # and so does pandas
    _computed: list[Outcome] | None = None  # the parts, if arithmetic has made this vector

    def __init__(self, mean: Any, covariance: Any, shape: str | None = None) -> None:
        with blame("RandomVector"):
            self._law: JointLaw = read_moments(mean, covariance, shape)

    @classmethod
    def wasserstein(
        cls, data: Any, radius: float, norm: float = 1, weights: Any = None
    ) -> "RandomVector":
        """All laws into which some draws of a vector can be moved over a given mean distance.

        Args:
            data: A row per draw. The columns of a DataFrame label the parts.
            radius: The greatest mean distance. With 0, only the draws' own law is left.
            norm: How the distance between two vectors is measured: 1, 2 or ``math.inf``.
            weights: The probability of each draw; all are equal if it is left out. A Series is
                matched to the rows of a DataFrame by label.

        Example:
            >>> RandomVector.wasserstein([[1, 2], [3, 1], [0, 4]], radius=0.1)
            RandomVector.wasserstein(3 draws of [0, 1], radius=0.1)
        """
        with blame("RandomVector.wasserstein"):
            return cls._of(read_draws(data, radius, norm, weights), None)

    @classmethod
    def _of(cls, law: JointLaw, parts: list[Outcome] | None) -> "RandomVector":
        made = cls.__new__(cls)
        made._law, made._computed = law, parts
        return made

    def keys(self) -> list[Any]:
        """The labels of the parts, in order.

        Example:
            >>> RandomVector({"sun": 3, "wind": 5}, [1, 4]).keys()
            ['sun', 'wind']
        """
        return list(self._law.labels)

    def sum(self, axis: int | None = None, out: None = None) -> Outcome:
        """The sum of all parts. ``np.sum(xi)`` gives the same.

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
        return len(self._law.labels)

    def __contains__(self, label: Any) -> bool:
        return label in self._law.place

    def __iter__(self) -> Iterator[Outcome]:
        """The parts, as a Series gives its values."""
        return map(self._part, range(len(self)))

    def __getitem__(self, label: Any) -> Outcome:
        if isinstance(label, list | slice) or label not in self:
            mend = f"use one of xi.keys(), which are {show(self.keys())}"
            raise _NoSuchPart(f"the RandomVector has no part {show(label)}; {mend}.")
        return self._part(self._law.place[label])

    def __matmul__(self, other: Any) -> Outcome:
        entries = self._matched(other)
        if self._computed is None and all(isinstance(x, float | int | np.number) for x in entries):
            numbers = checks.array("the other operand", entries).tolist()
            return Outcome(self._law, [Summand(1.0, None, dict(enumerate(numbers)))])
        first, *others = map(operator.mul, self, entries)
        return sum(others, first) * 1  # numbers alone are then merged into one summand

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

    __rmatmul__, __radd__, __rmul__ = __matmul__, __add__, __mul__

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        """`series @ xi` and `np.dot` come here, and would go by position."""
        raise InputError("a RandomVector is no array, which would lose its labels; write xi @ w.")

    def __repr__(self) -> str:
        return str(self._law)

    def _part(self, place: int) -> Outcome:
        if self._computed is not None:
            return self._computed[place]
        return Outcome(self._law, [Summand(1.0, None, {place: 1.0})])

    def _each(self, operation: Callable[[Any, Any], Outcome], other: Any) -> "RandomVector":
        is_one = labels_of(other) is None and (is_pyomo(other) or not np.iterable(other))
        others = [other] * len(self) if is_one else self._matched(other)
        return self._of(self._law, list(map(operation, self, others)))

    def _matched(self, other: Any) -> list[Any]:
        if isinstance(other, RandomVector):
            other = dict(zip(other.keys(), other, strict=True))
        return entries_for(self._law.labels, other)


class _NoSuchPart(InputError, KeyError):
    __str__ = InputError.__str__
