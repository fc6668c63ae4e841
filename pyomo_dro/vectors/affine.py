"""An outcome as arrays: (weights @ v) @ xi + certain @ v, with v = (decisions, 1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn

from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import is_pyomo
from pyomo_dro.errors import InputError
from pyomo_dro.pyomo_tools.expressions import bounds_of
from pyomo_dro.tolerances import ROW_TOLERANCE, SMALLEST_COEFFICIENT
from pyomo_dro.vectors.joint import JointDraws, JointLaw, JointMoments, set_of_moments, usual_size
from pyomo_dro.vectors.outcome import Outcome, law_of, summands_of

_ROUNDING = 1e-13  # a coefficient under this share of the usual one is the noise of the user's sums


@dataclass(frozen=True, eq=False)
class Projection:
    """The numbers of an outcome. Each array has a column per decision, and a last one for 1."""

    law: JointLaw
    parts: Indices  # of the vector; those that the outcome uses
    weights: Any  # sparse, with a row for each of them
    certain: Floats

    def __deepcopy__(self, memo: dict[int, Any]) -> "Projection":
        return self

    @property
    def is_decided(self) -> bool:
        """Whether a decision stands in the weights, and so changes more than the mean."""
        return bool((self.weights.indices < len(self.certain) - 1).any())

    @cached_property
    def centre(self) -> Floats:
        return self.law.centre[self.parts] @ self.weights + self.certain

    @cached_property
    def deviations(self) -> Any:
        """For draws, each one's distance from the centre. For moments, rows whose length at v is
        the standard deviation; they are sparse if the parts are uncorrelated."""
        law = self.law
        if isinstance(law, JointDraws):
            return (law.draws[:, self.parts] - law.centre[self.parts]) @ self.weights
        assert isinstance(law, JointMoments)
        factor = law.factor[self.parts]
        return (
            (self.weights * factor[:, None]).tocsr()
            if factor.ndim == 1
            else factor.T @ self.weights
        )

    @cached_property
    def unit(self) -> float:
        """The usual deviation per unit of a decision; 0 if nothing is random."""
        sizes = self.usual_deviation(self.deviations)
        if isinstance(self.law, JointDraws):
            sizes += self.law.radius * np.sqrt((self.weights**2).sum(axis=0))
        sizes = sizes[sizes > 1e-12 * sizes.max()]
        return float(np.median(sizes)) if sizes.size else 0.0

    def usual_deviation(self, deviations: Any) -> Floats:
        """The size of each column of some `deviations`."""
        if isinstance(self.law, JointDraws):
            return usual_size(deviations)
        return np.sqrt((deviations**2).sum(axis=0))


@dataclass(frozen=True, eq=False, repr=False)
class AffineOutcome:
    """A decision is a variable, or a whole coefficient that can change, as one with Params can."""

    projection: Projection
    decisions: tuple[Any, ...]

    @classmethod
    def of(cls, outcome: Outcome) -> "AffineOutcome":
        from scipy.sparse import csr_array

        decisions: list[Any] = []
        columns: dict[int, int] = {}

        def column_of(decision: Any) -> int:
            if (column := columns.setdefault(id(decision), len(decisions))) == len(decisions):
                decisions.append(decision)
            return column

        entries = []  # (part, column, value), with -1 for the certain part and for the constant
        for number, factor, direction in summands_of(outcome):
            for decision, coefficient in _linear_form(factor):
                column = -1 if decision is None else column_of(decision)
                size = number * coefficient
                entries += [(k, column, size * x) for k, x in (direction or {-1: 1.0}).items()]
        table, width = np.reshape(entries, (-1, 3)), len(decisions) + 1
        if not np.isfinite(table).all():
            raise InputError(f"{outcome} holds NaN or infinity; its numbers must be finite.")
        rows, cols, values = table[:, 0].astype(int), table[:, 1].astype(int) % width, table[:, 2]
        is_random = (rows >= 0) & (values != 0)
        parts, used = np.unique(rows[is_random], return_inverse=True)
        weights = csr_array((values[is_random], (used, cols[is_random])), (len(parts), width))
        weights.eliminate_zeros()
        certain = np.bincount(cols[rows < 0], values[rows < 0], width).astype(float)
        return cls(Projection(law_of(outcome), parts, weights, certain), tuple(decisions)).folded()

    def __repr__(self) -> str:
        return "an outcome" + " that depends on decisions" * self.projection.is_decided

    def folded(self) -> "AffineOutcome":
        """Without the decisions that are numbers, or whose coefficients are all 0."""
        from scipy.sparse import csr_array

        found, size = self.projection, len(self.decisions)
        is_used = (found.certain != 0) | (np.bincount(found.weights.indices, None, size + 1) > 0)
        kept = [k for k in range(size) if is_used[k] and not isinstance(self.decisions[k], float)]
        if len(kept) == size:
            return self
        columns, factors = np.full(size + 1, len(kept)), self._values()
        columns[kept], factors[kept] = range(len(kept)), 1
        merge = csr_array((factors, (np.arange(size + 1), columns)), (size + 1, len(kept) + 1))
        weights = found.weights @ merge
        weights.eliminate_zeros()
        projection = Projection(found.law, found.parts, weights, found.certain @ merge)
        return AffineOutcome(projection, tuple(self.decisions[k] for k in kept))

    def mapped(self, change: Callable[[Any], Any]) -> "AffineOutcome":
        return AffineOutcome(self.projection, tuple(map(change, self.decisions)))

    def combination(self, numbers: Floats, columns: Indices | None = None) -> Any:
        """numbers @ v, as a float or a Pyomo expression. `columns` are theirs, if not all."""
        if columns is None:
            columns = np.flatnonzero(numbers)
            numbers = numbers[columns]
        constant, simple, others = 0.0, [], []
        for number, column in zip(numbers.tolist(), columns.tolist(), strict=True):
            decision = self.decisions[column] if column < len(self.decisions) else 1.0
            if isinstance(decision, float):
                constant += number * decision
            elif decision.is_variable_type():
                simple.append(MonomialTermExpression((number, decision)))
            else:
                others.append(number * decision)
        if not simple and not others:
            return constant
        return sum(others, LinearExpression([*simple, constant]))

    def box(self) -> Floats:
        """Rows of the least and the greatest v, by the present bounds."""
        return np.array([*map(bounds_of, self.decisions), (1.0, 1.0)], dtype=float).T

    @property
    def has_ordinary_decisions(self) -> bool:
        """Whether their bounds show them to be of about size 1, so that `unit` is the outcome's."""
        sizes = np.abs(self.box()).max(axis=0)
        return bool(((sizes >= 1e-2) & (sizes <= 1e2)).all())

    def random_set(self, shift: float) -> AmbiguitySet:
        """The laws of the random part plus `shift`. The decisions in its weights are numbers."""
        v, found = self._values(), self.projection
        w, law = found.weights @ v, found.law
        if isinstance(law, JointDraws):
            radius = law.radius * float(np.linalg.norm(np.r_[w, 0], law.dual_norm))
            draws = law.draws[:, found.parts] @ w + shift
            return AmbiguitySet.wasserstein(draws, radius, weights=law.mass)
        assert isinstance(law, JointMoments)
        mean = float(law.centre[found.parts] @ w) + shift
        return set_of_moments(law.shape, mean, float(np.linalg.norm(found.deviations @ v)))

    def draws(self) -> Floats:
        """The outcome of each draw, at decisions that are numbers."""
        v, found = self._values(), self.projection
        return found.deviations @ v + found.centre @ v

    def whole_set(self) -> AmbiguitySet:
        """The laws of the outcome, at decisions that are numbers."""
        return self.random_set(float(self.projection.certain @ self._values()))

    @property
    def size(self) -> float:
        """What a solver's error is a share of, at decisions that are numbers."""
        found = self.projection
        deviations = (found.deviations @ self._values())[:, None]
        return max(found.unit, float(found.usual_deviation(deviations)[0]))

    def faint_decisions(self) -> list[tuple[Any, float]]:
        """Those whose coefficients are so small that a solver would drop what they may add."""
        found = self.projection
        sizes = np.maximum(found.usual_deviation(found.deviations), abs(found.centre)) / (
            found.unit or 1
        )
        faint = np.flatnonzero((sizes[:-1] > _ROUNDING) & (sizes[:-1] < 10 * SMALLEST_COEFFICIENT))
        pairs = ((self.decisions[k], float(sizes[k])) for k in faint)
        return [
            (x, size) for x, size in pairs if size * max(map(abs, bounds_of(x))) > ROW_TOLERANCE
        ]

    def noise(self, miss: float) -> float:
        """How far a solver that misses an end by this share may be off."""
        rounding = 16 * math.ulp(abs(self.projection.centre) @ abs(self._values()))
        return 10 * miss * self.size + rounding

    def _values(self) -> Floats:
        return np.array([x if isinstance(x, float) else 0.0 for x in self.decisions] + [1.0])


def _linear_form(factor: Any) -> list[tuple[Any, float]]:
    """Pairs of a decision and its coefficient, with None for the constant."""
    if factor is None or factor.is_variable_type():
        return [(factor, 1.0)]
    if factor.is_constant():
        return [(None, float(factor()))]
    if _has_name(factor):
        return [(factor, 1.0)]
    form = generate_standard_repn(factor, quadratic=False, compute_values=False)
    numbers = [form.constant, *form.linear_coefs]
    if not form.is_linear() or not all(isinstance(x, int | float | np.number) for x in numbers):
        return [(factor, 1.0)]
    return list(zip([None, *form.linear_vars], map(float, numbers), strict=True))


def _has_name(part: Any) -> bool:
    """Whether a Pyomo Expression stands in it, which its user may later set anew."""
    if not (is_pyomo(part) and part.is_expression_type()) or isinstance(part, LinearExpression):
        return False
    return bool(part.is_named_expression_type()) or any(map(_has_name, part.args))
