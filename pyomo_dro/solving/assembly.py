"""Put a scaled problem and the rows of its statements together into one program."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Block, Expression, Variable
from pyomo_dro.reformulation.writer import Linear
from pyomo_dro.solving.problem import Problem, matrix_of
from pyomo_dro.solving.rows import ArrayWriter
from pyomo_dro.solving.scaling import Scaling
from pyomo_dro.solving.solvers.cones import Cones
from pyomo_dro.solving.solvers.program import Program


def program_of(
    problem: Problem, scaling: Scaling, writers: Sequence[ArrayWriter], start: Floats | None = None
) -> Program:
    """Return the program, in which the problem's columns and rows come first."""
    from scipy.sparse import csr_array, vstack

    firsts = np.cumsum([0, *(len(writer.columns) for writer in writers)])
    width = problem.size + int(firsts[-1])

    def stacked(groups: list[list[Linear]]) -> tuple[Any, Floats]:
        matrix, constants = matrix_of([form for group in groups for form in group], width)
        shifts = np.repeat(firsts[:-1], [len(group) for group in groups]).astype(int)
        shifts = np.repeat(shifts, np.diff(matrix.indptr))
        matrix.indices += (shifts * (matrix.indices >= problem.size)).astype(matrix.indices.dtype)
        return matrix, constants

    parts, families, known = [], [np.zeros(len(problem.rows), dtype=int)], 0
    for writer, first in zip(writers, firsts.tolist(), strict=False):
        for forms, own in writer.arrays:
            columns = forms.columns + first * (forms.columns >= problem.size)
            matrix = csr_array((forms.numbers, columns, forms.starts), shape=(len(forms), width))
            parts.append((matrix, forms.constants))
            families.append(np.where(own > 0, known + own, 0))
        known += max((own.max() for _, own in writer.arrays), default=0)
    done = sum(len(constants) for _, constants in parts)
    parts.append(stacked([writer.forms for writer in writers]))
    families.append(np.zeros(len(parts[-1][1]), dtype=int))
    constants = np.concatenate([constants for _, constants in parts])
    is_equality = np.zeros(len(constants), dtype=bool)
    for writer in writers:
        is_equality[[done + k for k in writer.equalities]] = True
        done += len(writer.forms)
    cones, curved = None, _Curved(problem, scaling)
    of_users = list(curved.cones())
    if sizes := [
        len(cone) for cone in (*of_users, *(x for writer in writers for x in writer.cones))
    ]:
        first = matrix_of([x for cone in of_users for x in cone], width)
        rest = stacked([[x for cone in writer.cones for x in cone] for writer in writers])
        types = [False] * len(of_users) + [x for one in writers for x in one.is_exponential]
        entries = vstack([first[0], rest[0]], format="csr"), np.r_[first[1], rest[1]]
        cones = Cones(*entries, sizes, np.array(types))
    own, factors, shift = problem.matrix, scaling.row_factors, problem.matrix @ scaling.origin
    numbers = own.data * scaling.scale[own.indices] * np.repeat(factors, np.diff(own.indptr))
    own = csr_array((numbers, own.indices, own.indptr), shape=(len(factors), width))
    low, high, is_integer = np.reshape([x for writer in writers for x in writer.columns], (-1, 3)).T
    factor, quadratic = scaling.objective_factor, None
    if problem.nonlinear.has_convex_squares and any(problem.objective.quadratic_coefs):
        quadratic = factor * scaling.quadratic()
        quadratic.resize((width, width))
    return Program(
        low=np.r_[scaling.in_columns(problem.low), low],
        high=np.r_[scaling.in_columns(problem.high), high],
        is_integer=np.r_[problem.is_integer, is_integer > 0],
        cost=np.r_[factor * scaling.slopes * scaling.scale, np.zeros(len(low))],
        offset=factor * scaling.offset,
        matrix=vstack([own, *(matrix for matrix, _ in parts)], format="csr"),
        row_low=np.r_[
            factors * (problem.row_low - shift), np.where(is_equality, -constants, -np.inf)
        ],
        row_high=np.r_[factors * (problem.row_high - shift), -constants],
        families=np.concatenate(families),
        cones=cones,
        quadratic=quadratic,
        special_sets=tuple(problem.special_sets),
        extend=curved.extend if problem.nonlinear.features else None,
        nonlinear=problem.nonlinear.features,
        start=None if start is None else scaling.in_columns(start),
        name_of=lambda k: (
            problem.variables[k].name if k < problem.size else f"a block's binary {k}"
        ),
    )


def penalty_of(problem: Problem, writers: Sequence[ArrayWriter]) -> Floats:
    """Return the writers' penalties, as a cost for each column of their program."""
    costs = [np.zeros(problem.size)]
    for writer in writers:
        own = matrix_of([writer.penalty], problem.size + len(writer.columns))[0].toarray()[0]
        costs[0] += own[: problem.size]
        costs.append(own[problem.size :])
    return np.concatenate(costs)


class _Curved:
    """What is not linear goes to the solver as the user wrote it, in the scaled columns."""

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        self._problem, self._scaling = problem, scaling

    def cones(self) -> Iterator[list[Linear]]:
        """Yield the entries of each cone that is one of the user's rows."""
        scaling = self._scaling
        for cone in self._problem.nonlinear.cones:
            factor = float(scaling.curved_factors[cone.row])
            entries = [scaling.scaled(x) * math.sqrt(factor) for x in cone.entries]
            if cone.is_squared:
                room = scaling.scaled(cone.limit) * factor
                yield [(room + 1.0) / 2, (room - 1.0) / 2, *entries]
            else:
                yield [scaling.scaled(cone.limit) * math.sqrt(factor), *entries]

    def extend(self, model: Block, columns: list[Variable]) -> Expression:
        problem, scaling = self._problem, self._scaling
        changes = zip(scaling.origin.tolist(), scaling.scale.tolist(), columns, strict=False)
        variables = [origin + scale * column for origin, scale, column in changes]
        substitutes = {key: variables[column] for key, column in problem.substitutes.items()}
        model.curved = pyo.ConstraintList()
        for row, factor in zip(problem.curved_rows, scaling.curved_factors.tolist(), strict=True):
            linear = sum(x * variables[k] for k, x in row.form.terms.items()) + row.form.constant
            body = factor * (linear + replace_expressions(row.rest, substitutes))
            low, high = (factor * x if np.isfinite(x) else None for x in (row.low, row.high))
            model.curved.add(body == high if low == high else (low, body, high))
        if problem.nonlinear.has_convex_squares:
            return 0.0
        rest = replace_expressions(problem.curved_objective, substitutes)
        return problem.sense * scaling.objective_factor * rest
