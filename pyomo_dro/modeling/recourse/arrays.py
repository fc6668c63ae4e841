"""Read a second stage's expressions into arrays, at the present values of the Params."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Component, Expression, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.recourse.program import Program
from pyomo_dro.modeling.recourse.walks import NotLinear, components_in, evaluated, split
from pyomo_dro.sets.vector.recourse.program import StageProgram, Terms, features_of
from pyomo_dro.sets.vector.recourse.reactions import FixedStage


def read_arrays(
    program: Program,
    inputs: list[Variable],
    known: Mapping[int, float],
    points: Floats,
    spreads: Floats,
) -> StageProgram:
    """Return the program for these points, with limits that are linear in the `inputs`.

    `known` has values by id for all variables of the first stage that stand anywhere else. If there
    are such, the arrays hold only at those values. `spreads` are those of the vector.
    """
    reader, rows, costs = _Reader(program, inputs, known, points), program.rows, program.costs
    names, matrix = [row.source.name for row in rows], [row.terms for row in rows]
    bounds, is_integer = list(program.bounds), [x.is_integer() for x in program.variables]
    ends = [
        (k, side, end)
        for k, row in enumerate(rows)
        if all(evaluated(switch, known) > 0.5 for switch in row.switches)
        for side, end in ((1, row.low), (-1, row.high))
        if end is not None
    ]
    if type(program.constant) not in native_types or program.constant:  # it gets a last column
        ends.append((len(rows), 1, program.constant))
        names, matrix = [*names, "the cost"], [*matrix, {len(bounds): 1.0}]
        costs = costs | {len(bounds): 1.0}
        bounds, is_integer = [*bounds, (None, None)], [*is_integer, False]
    low, high = (
        np.array([far if end is None else checked_value(end, known, far) for end in own], float)
        for far, own in zip((-math.inf, math.inf), zip(*bounds, strict=True), strict=True)
    )
    limits = [(k, side, x) for k, side, end in ends if (x := reader.limit(end, side)) is not None]
    return StageProgram(
        low=low,
        high=high,
        is_integer=np.array(is_integer, dtype=bool),
        row_names=names,
        rows=np.repeat(np.arange(len(matrix)), list(map(len, matrix))).astype(int),
        columns=np.array([k for row in matrix for k in row], dtype=int),
        entries=reader.table(dict(enumerate(x for row in matrix for x in row.values()))),
        costs=reader.table(costs),
        end_rows=np.array([k for k, _, _ in limits], dtype=int),
        sides=np.array([side for _, side, _ in limits], dtype=float),
        limits=Terms.of([(k, *x) for k, (_, _, terms) in enumerate(limits) for x in terms]),
        features=(features := np.column_stack(reader.features)),
        spreads=np.r_[0, spreads, np.ptp(features[:, 1 + len(spreads) :], axis=0)],
    )


def fixed_stage(
    program: Program, inputs: list[Variable], values: Any, points: Floats, spreads: Floats
) -> FixedStage:
    """Return the program for these points, at these values of its inputs."""
    known = dict(zip(map(id, inputs), values, strict=True))
    return FixedStage(
        read_arrays(program, inputs, known, points, spreads), np.array([*known.values(), 1.0])
    )


class _Reader:
    def __init__(
        self, program: Program, inputs: list[Variable], known: Mapping[int, float], points: Floats
    ) -> None:
        self._inputs, self._parts = {id(x): k for k, x in enumerate(inputs)}, program.part_ids
        self._known = {**known, **{key: points[:, k] for key, k in self._parts.items()}}
        self.features = list(features_of(points).T)

    def table(self, numbers: Mapping[int, Expression]) -> Terms:
        """Return the terms of numbers that are given by their places."""
        return Terms.of([(k, f, 0, y) for k, x in numbers.items() for f, y in self._in_features(x)])

    def limit(self, end: Expression, side: int) -> list[tuple[int, int, float]] | None:
        """Return the feature, input and value of each term of side * end. None if it is open."""
        try:
            terms, rest = split(end, self._inputs)
        except NotLinear:
            terms, rest = {}, end
        found = [(f, k, side * y) for k, x in terms.items() for f, y in self._in_features(x)]
        found += [
            (f, len(self._inputs), side * y) for f, y in self._in_features(rest, -side * math.inf)
        ]
        return found if all(math.isfinite(value) for _, _, value in found) else None

    def _in_features(self, number: Expression, allowed: float = 0.0) -> list[tuple[int, float]]:
        if type(number) in native_types and math.isfinite(number):
            return [(0, float(number))]
        try:
            slopes, rest = split(number, self._parts)
        except NotLinear:
            self.features.append(checked_value(number, self._known))
            return [(len(self.features) - 1, 1.0)]
        found = [(k + 1, float(checked_value(x, self._known))) for k, x in slopes.items()]
        return [*found, (0, float(checked_value(rest, self._known, allowed)))]


def is_linear(program: Program) -> bool:
    """Return whether it is an LP, of which only the limits move with the first stage, linearly."""
    free = {
        id(x): k for k, x in enumerate(program.leaves()) if x.is_variable_type() and not x.fixed
    }
    others = [x for row in program.rows for x in (*row.terms.values(), *row.switches)]
    if any(id(x) in free for y in (*others, *program.costs.values()) for x in components_in(y)):
        return False
    try:
        for limit in (program.constant, *(x for row in program.rows for x in row.limits)):
            split(limit, free)
    except NotLinear:
        return False
    return all(variable.is_continuous() for variable in program.variables)


def checked_value(number: Expression, known: Mapping[int, Any], allowed: float = 0.0) -> Any:
    """Return the value for each row of data, which must be finite or the `allowed` infinity."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(evaluated(number, known), dtype=float)
    except (ArithmeticError, ValueError, TypeError):
        values = np.array(math.nan)
    if not (is_fine := np.isfinite(values) | (values == allowed)).all():
        row, leaves = int(np.argmin(is_fine)), {id(x): x for x in components_in(number)}
        varying = (key for key in leaves if np.ndim(known.get(key, 0.0)))
        raise no_finite_value(number, [(leaves[key], known[key][row]) for key in varying])
    return values


def no_finite_value(number: Expression, point: list[tuple[Component, float]]) -> InputError:
    where = ", ".join(f"{part} = {value:.12g}" for part, value in point)
    where = f" at {where}" * bool(point)
    return InputError(f"{number} has no finite value{where}; mend the data or the Params.")
