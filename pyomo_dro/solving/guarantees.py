"""One DRO block during a solve: its statement, and the rows that stand for it at present."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.types import Block, Expression, Row
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.components.base import Internals
from pyomo_dro.reformulation import routes
from pyomo_dro.reformulation.routes.brackets import Bracket, Tolerance
from pyomo_dro.reformulation.rows.probability import write_joint_cvar
from pyomo_dro.reformulation.statements import CanonicalForm, Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import JointProbability
from pyomo_dro.reformulation.statements.rewrites import rewritten
from pyomo_dro.reformulation.writer import Accuracy, Linear, total
from pyomo_dro.sets.vector.kinds.base import LEFT_OUT
from pyomo_dro.solving.problem import Problem
from pyomo_dro.solving.rows import ArrayWriter
from pyomo_dro.solving.scaling import Scaling
from pyomo_dro.tolerances import ROUNDING_MISS, SOLVER_MISS

_ROUGH_GAP = 1e-3


class Piece:
    """A canonical form, with its rows. They are kept until something changes them."""

    def __init__(self, statement: Any, gap: float) -> None:
        self.statement, self.reformulation = statement, routes.reformulation_to_solve(statement)
        make = self.reformulation.bracket
        self.bracket: Bracket | None = None if make is None else make(statement, gap)
        self._tolerance, self.written = Tolerance(gap), dict[Accuracy, ArrayWriter]()
        self.has_binary_per_draw = self.reformulation is routes.REFORMULATIONS["draws"]
        self._is_split = self.is_union = False  # whether its windows each get a share of the risk
        self.can_wait, self._worst_points = self.reformulation.can_wait, dict[Any, list[Any]]()
        if isinstance(statement, Statement):
            event, limit = statement.alone(JointProbability), statement.alone(HardLimit)
            if event is not None and statement.lone_window is None:
                self._is_split = not event.windows[0].outcome.law.takes_windows_together
            self.can_wait &= not statement.second_stages()
            self.is_union = self._is_split or statement.is_union_bound
            self.can_wait &= not (self._is_split or (limit is not None and limit.is_equality))

    def rows(self, new_writer: Any, accuracy: Accuracy) -> ArrayWriter:
        draws = accuracy.draws if self.has_binary_per_draw else "binaries"
        accuracy = accuracy._replace(tolerance=self._tolerance.tolerance, draws=draws)
        safe = self.written.get(accuracy._replace(optimistic=False))
        if safe is not None and safe.is_exact and not accuracy.is_sketch:
            return safe
        if accuracy not in self.written:
            rows = new_writer(accuracy)
            rows.worst_points = self._worst_points
            if self.statement.caveat:
                rows.record_approximation(caveat=self.statement.caveat)
            if self.statement.caveat and rows.is_relaxation:
                pass  # no row of it is known to hold for the true constraint
            elif draws == "cvar" and self.statement.rhs < 1:
                write_joint_cvar(rows, replace(self.statement, formulation="cvar"))
            elif self.bracket is None:
                assert self.reformulation.rows is not None
                self.reformulation.rows(rows, self.statement)
            else:
                self.bracket.write_for_solve(rows, self.statement, self._tolerance.tolerance)
            self.written[accuracy] = rows
        return self.written[accuracy]

    def refine(self, points: list[Statement], stalled: bool, excess: float, is_rough: bool) -> bool:
        """Make the rows finer near these points, and return whether they have changed.

        If `is_rough`, other rows lose far more than any tolerance does.
        """
        if points and self._is_split and (adapted := self._with_new_shares(points[-1])):
            self.statement = adapted
            self.written = {key: x for key, x in self.written.items() if key.optimistic}
            return True
        if any(rows.caveats for rows in self.written.values()) and self._adds_worst_points(points):
            self.written = {key: x for key, x in self.written.items() if not key.optimistic}
            return True
        if not any(rows.has_tolerance for rows in self.written.values()):
            return False
        if is_rough and isinstance(self.bracket or self._tolerance, Tolerance):
            return False
        if is_finer := (self.bracket or self._tolerance).refine(points, stalled, excess):
            self.written.clear()
        return is_finer

    def _adds_worst_points(self, solutions: list[Statement]) -> bool:
        """Keep what is worst for these solutions, for the optimistic rows; False if none is new."""
        measures = (x for one in solutions if isinstance(one, Statement) for _, x in one.terms)
        is_new = False
        for law, point in (pair for measure in measures for pair in measure.worst_points()):
            known = self._worst_points.setdefault(law, [])
            if not any(np.array_equal(point, other) for other in known):
                known.append(point)
                is_new = True
        return is_new

    def _with_new_shares(self, point: Statement) -> Statement | None:
        event, level = self.statement.alone(JointProbability), self.statement.rhs
        uses_support = not any(LEFT_OUT in rows.caveats for rows in self.written.values())
        adapted = event.adapted(point.alone(JointProbability), level, uses_support)
        return adapted and replace(self.statement, terms=((1.0, adapted),))


class Guarantee:
    def __init__(
        self,
        internals: Internals,
        problem: Problem,
        gap: float,
        restate: Callable[[Statement], Statement] = Statement.without_search,
    ) -> None:
        """Read a block. `restate` tells what stands for the second stages in a statement."""
        self.internals, self.margin, self._problem = internals, 0.0, problem
        known: dict[Any, Any] = {}

        def frozen(statement: Any) -> Any:
            """Apply `_as_of_now` once, since most statements are their own canonical form."""
            if statement not in known:
                own = restate(statement) if isinstance(statement, Statement) else statement
                mapped = own.mapped(self._as_of_now)
                known[statement] = known[mapped] = mapped
            return known[statement]

        stated, is_on = [x.statement for x in internals.expanded()], _is_guaranteed(internals)
        left = stated if is_on else [one.switched_off() for one in stated]
        with blame(internals.title):
            self._checked = frozen(internals.statement) if is_on and stated else None
            forms = [form for x in left if x for form in rewritten(frozen(x))]
            self.pieces = [Piece(frozen(form), gap) for form in forms]
        self.can_wait = bool(self.pieces) and all(piece.can_wait for piece in self.pieces)
        self.is_waiting = False  # whether only a sketch stands for it, until it is nearly broken
        switches = [one.binary_indicator_var for one in disjuncts_around(internals.block)]
        self._off = total((1.0, 1 - problem.form(x)) for x in switches) if switches else None

    def _as_of_now(self, part: Expression) -> Any:
        """Return a part with no free variable as a number, since nothing changes in a solve."""
        form = self._problem.form(part)
        return part if form.terms else form.constant

    def with_rows_for(self, statement: Statement, gap: float) -> "Guarantee":
        """Return a copy that writes the rows of another statement, and checks nothing."""
        other = copy.copy(self)
        other.pieces, other.can_wait = [Piece(statement.mapped(self._as_of_now), gap)], False
        other._checked = None
        return other

    def rows(self, scaling: Scaling, accuracy: Accuracy) -> list[ArrayWriter]:
        if self.is_waiting:
            accuracy = Accuracy(optimistic=True, is_sketch=True)
        elif not accuracy.optimistic:
            accuracy = accuracy._replace(margin=self.margin)
        default = math.inf if self._off is None else _default_big_m(self.internals.block)
        new = partial(ArrayWriter, self._problem, scaling, off=self._off, default_m=default)
        deadline.check()
        try:
            return [piece.rows(new, accuracy) for piece in self.pieces]
        except InputError:
            with blame(self.internals.title):
                raise

    @property
    def statement(self) -> Statement | None:
        """What the block states, with Params as numbers; None if it is switched off."""
        return self._checked

    def restated(self, statement: Statement) -> "Guarantee":
        """Return a copy with optimistic rows for another statement on the same variables."""
        other = copy.copy(self)
        other.pieces = [Piece(form, _ROUGH_GAP) for form in _relaxed_forms(statement)]
        return other

    def is_slack(self, read: Any) -> bool:
        return all(piece.statement.mapped(read).is_slack() for piece in self.pieces)

    def is_on(self, values: Any) -> bool:
        """Return whether the block's Disjuncts are on at these values."""
        off = self._off or Linear()
        return bool(off.constant + sum(x * values[k] for k, x in off.terms.items()) < 0.5)

    def holds(self, read: Any) -> bool:
        """Return whether the true constraint holds.

        `read` gives the value of an expression. No atom may be missed, unless it is the one to
        which a cone's deviation has shrunk: an interior point method never quite gets there.
        """
        miss = SOLVER_MISS / 10 if self.can_wait else ROUNDING_MISS
        return self._checked is None or self._checked.mapped(read).certificate(miss).holds

    def derived_columns(self) -> list[int]:
        """Return the columns of the block's own variables, which follow from the user's."""
        names, columns = ("worst", "probability"), self._problem.substitutes
        own = (self.internals.block.component(name) for name in names)
        members = (x for one in own if isinstance(one, pyo.Var) for x in one.values())
        return [columns[id(x)] for x in members if id(x) in columns]

    def set_objective(self, values: Floats) -> None:
        """If the block is a DROObjective, set its value to what its certificate finds."""
        checked: Any = self._checked
        column = self._problem.substitutes.get(id(worst := self.internals.block.component("worst")))
        if column is not None and getattr(checked, "rhs", None) is worst:
            point = checked.mapped(self._problem.reader(values))
            values[column] -= checked.sense * point.certificate(ROUNDING_MISS).margin

    def forget_rows(self) -> None:
        for piece in self.pieces:
            piece.written.clear()


def _relaxed_forms(statement: Statement) -> list[CanonicalForm]:
    """Return canonical forms with no new variable, which a sum of probabilities may need."""

    def refuse(low: float, high: float) -> NoReturn:
        raise InputError("a sum of probabilities needs variables of its own.")

    event = statement.alone(JointProbability)
    return rewritten(statement, None if event and len(event.windows) > 1 else refuse)


def _default_big_m(block: Block) -> float:
    """Return what the user has told gdp.bigm to take where it has no bounds."""
    while block is not None:
        suffix = block.component("BigM")
        if isinstance(suffix, pyo.Suffix) and isinstance(suffix.get(None), int | float):
            return float(suffix[None])
        block = block.parent_block()
    return math.inf


def _is_guaranteed(one: Internals) -> bool:
    guarantee = one.block.component("guarantee")
    if not (off := [row for row in one.members(pyo.Constraint) if not row.active]):
        return True
    switch = [] if guarantee is None else list(guarantee.values())
    if len(off) != len(switch) or any(row.parent_component() is not guarantee for row in off):
        first = next((row for row in off if row.parent_component() is not guarantee), off[0])
        raise InputError(
            f"{first.name} is deactivated, so the block no longer states its constraint; "
            f"activate it, or deactivate all of {one.block.name}."
        )
    return all(map(_is_in_the_bounds, off))


def _is_in_the_bounds(row: Row) -> bool:
    """Return whether a row's bounds imply it, as after a transformation has moved it there."""
    low, high = compute_bounds_on_expr(row.body)
    noise = 1e-9 * max(abs(x) for x in (row.lb, row.ub, low, high, 0) if x is not None)
    holds_below = row.lb is None or (low is not None and low >= row.lb - noise)
    return holds_below and (row.ub is None or (high is not None and high <= row.ub + noise))
