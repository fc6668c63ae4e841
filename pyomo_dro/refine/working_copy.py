"""Solve copies of a model, with its DRO blocks written on other grids."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction

from pyomo_dro import solvers
from pyomo_dro._checks import blame, refusal
from pyomo_dro.block import DROIndicatorConstraintData
from pyomo_dro.certificate import certify
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.formulations.frontier import build_levels
from pyomo_dro.formulations.overhang import disjuncts_around
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.refine.approximations import Mesh, Point, Room

_EVERYWHERE = (pyo.Block, Disjunct)


@dataclass(frozen=True)
class Trial:
    outcome: solvers.Outcome
    objective: float | None = None  # only of a certified solution
    values: tuple[Any, ...] = ()
    points: tuple[Point | None, ...] = ()  # None for a block in a Disjunct that is off


class Workbench:
    """Holds a copy of the user's model, so that theirs changes only in `load`."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, pyo.Model) or not model.is_constructed():
            raise refusal("model", model, "must be a ConcreteModel, or what create_instance gives")
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = [objective.name for objective in objectives]
            raise refusal("objectives", names, "are all active; deactivate all but one")
        self.sense = 1 if not objectives or objectives[0].sense == pyo.minimize else -1
        all_blocks = _dro_blocks(model, active=None)
        self._blocks = _dro_blocks(model, active=True)
        for block in all_blocks:
            if any(
                disjunct.transformation_block is not None for disjunct in disjuncts_around(block)
            ):
                raise InputError(
                    f"{block.name} has been through a GDP transformation, which fixed its grid; "
                    "pass the model as it was before."
                )
        own = {id(variable) for block in all_blocks for variable in block._own_variables()}
        found = model.component_data_objects((pyo.Var, pyo.BooleanVar), descend_into=_EVERYWHERE)
        self._variables = [v for v in found if id(v) not in own and not v.fixed]

        self._copy, self._copied = _clone(model, [self._blocks, self._variables])
        self._copy.solutions = ModelSolutions(self._copy)  # old ones refer to what goes next
        for block in _dro_blocks(self._copy, active=None):
            block._empty()
        for block in self._copied[0]:
            block._statement = _as_of_now(block._statement)
        if not objectives:
            self._copy.add_component("_no_objective", pyo.Objective(expr=0))
        self._meshes = [Mesh(block._statement) for block in self._copied[0]]

    @property
    def cells(self) -> int:
        return sum(len(mesh.grid.edges) - 1 for mesh in self._meshes)

    def run(
        self, optimistic: bool, solver: str, seconds_left: Callable[[], float], gap: float
    ) -> Trial:
        model, (blocks, variables) = _clone(self._copy, self._copied)
        for block, mesh in zip(blocks, self._meshes, strict=True):
            with blame(f"DROIndicatorConstraint '{block.name}'"):
                levels = list(takewhile(lambda _: seconds_left() > 0, mesh.levels(optimistic)))
                if seconds_left() <= 0:
                    return Trial(solvers.Outcome(solvers.Verdict.STOPPED_WITHOUT_SOLUTION))
                build_levels(block, block._statement, levels)
        switches = [[d.binary_indicator_var for d in disjuncts_around(block)] for block in blocks]
        _make_linear(model)
        # The safe model goes first, and leaves some time for a bound.
        seconds = seconds_left() * (1.0 if optimistic else 0.7)
        outcome = solvers.run(model, solver, None if math.isinf(seconds) else seconds, gap)
        if not outcome.has_solution:
            return Trial(outcome)

        points = tuple(
            _point(block._statement) if all(round(pyo.value(s)) for s in on) else None
            for block, on in zip(blocks, switches, strict=True)
        )
        safe = not optimistic and all(
            certify(block._statement.pairs, *point).holds
            for block, point in zip(blocks, points, strict=True)
            if point
        )
        objective = float(pyo.value(solvers.objective_of(model))) if safe else None
        return Trial(outcome, objective, tuple(map(_reading, variables)), points)

    def refine(self, trials: list[Trial], stalled: bool) -> bool:
        """Refine around the trials' solutions. False if no mesh can get any finer."""
        changed = [
            mesh.refine([point for t in trials if t.points and (point := t.points[k])], stalled)
            for k, mesh in enumerate(self._meshes)
        ]
        return any(changed)

    def narrow(self, solver: str, to_beat: float | None, time_limit: float) -> None:
        """Bound each variable rhs and its window by the model without its blocks.

        Levels relax weakly, and most of them are of no use; this leaves those out.
        """
        wanted = [
            k
            for k, block in enumerate(self._copied[0])
            if not isinstance(block._statement.rhs, float)
        ]
        if not wanted:
            return
        model, (blocks, _) = _clone(self._copy, self._copied)
        _make_linear(model)
        objective = solvers.objective_of(model)
        if to_beat is not None and pyo.is_potentially_variable(objective.expr):
            cutoff = self.sense * (objective.expr - to_beat) <= 1e-6 * abs(to_beat)
            model.add_component("_to_beat", pyo.Constraint(expr=cutoff))
        objective.sense = pyo.minimize

        def least(expression: Any) -> float:
            if not pyo.is_potentially_variable(expression):
                return -math.inf
            objective.expr = expression
            try:
                bound = solvers.run(model, solver, time_limit / (4 * len(wanted))).bound
            except SolverError:  # unbounded
                return -math.inf
            return -math.inf if bound is None else bound

        for k in wanted:
            statement = blocks[k]._statement
            minus, plus = statement.x_minus, statement.x_plus
            self._meshes[k].room = Room(
                least(statement.rhs) - 1e-6 * statement.scale,
                -math.inf if minus is None else least(minus),
                math.inf if plus is None else -least(-plus),
                math.inf if len(statement.ends) < 2 else -least(minus - plus),
            )

    def load(self, best: Trial | None) -> None:
        for variable, value in zip(self._variables, best.values if best else (), strict=False):
            if value is not None:
                variable.set_value(value, skip_validation=True)
        for block in self._blocks:
            block._start_anew(solved=best is not None)


def _dro_blocks(model: Any, active: bool | None) -> list[Any]:
    blocks = model.block_data_objects(active=active, descend_into=_EVERYWHERE)
    return [block for block in blocks if isinstance(block, DROIndicatorConstraintData)]


def _clone(model: Any, groups: list[list[Any]]) -> tuple[Any, list[list[Any]]]:
    memo: dict[Any, Any] = {}
    return model.clone(memo), [[memo[id(part)] for part in group] for group in groups]


def _as_of_now(statement: Statement) -> Statement:
    """Nothing changes during a solve, so Params and fixed variables count as numbers."""
    x_minus, x_plus, rhs = (
        float(pyo.value(part)) if part is not None and pyo.is_fixed(part) else part
        for part in (statement.x_minus, statement.x_plus, statement.rhs)
    )
    return replace(statement, x_minus=x_minus, x_plus=x_plus, rhs=rhs)


def _make_linear(model: Any) -> None:
    def has(ctype: Any) -> bool:
        return any(
            True for _ in model.component_data_objects(ctype, True, descend_into=_EVERYWHERE)
        )

    if has(pyo.LogicalConstraint):
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
    if has(Disjunction):
        pyo.TransformationFactory("gdp.bigm").apply_to(model)


def _point(statement: Statement) -> Point:
    """An end that is in no row has no value, and any will do."""
    for end in statement.ends.values():
        for variable in identify_variables(end):
            if variable.value is None:
                variable.set_value(next((b for b in variable.bounds if b is not None), 0))
    return Point(*statement.window(), float(pyo.value(statement.rhs)))


def _reading(variable: Any) -> Any:
    if variable.ctype is pyo.Var:
        return variable.value
    binary = variable.get_associated_binary()
    return None if binary is None or binary.value is None else binary.value > 0.5
