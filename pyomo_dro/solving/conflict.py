"""Find the blocks that make a model infeasible, and how near each of them can come."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from pyomo_dro.common import deadline
from pyomo_dro.common.checks import is_pyomo, show
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.errors import DROError
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import JointProbability
from pyomo_dro.reformulation.writer import Accuracy
from pyomo_dro.solving.guarantees import Guarantee
from pyomo_dro.solving.trials import Trials

_LEAST_SECONDS, _SHARE_OF_THE_SOLVE = 5.0, 2.0  # the search may take the longer of these
_MOST_NAMED = 5
_BISECTIONS = 14
_MOST_DOUBLINGS = 12  # each by a factor of 8

Cause = Guarantee | tuple[str, int | None]  # a block, or a second stage at one draw


def why_infeasible(trials: Trials, seconds_spent: float) -> str:
    """Return in words what cannot hold together. It is empty if there is no time to find out."""
    until = monotonic() + max(_LEAST_SECONDS, _SHARE_OF_THE_SOLVE * seconds_spent)
    search, lines = _Conflict(trials), []
    with (
        suppress(deadline.OutOfTime, DROError, KeyboardInterrupt),
        deadline.limited_by(lambda: min(until - monotonic(), trials.seconds_left())),
        on_ctrl_c(trials.stop),
    ):
        causes = search.irreducible()
        names = ", ".join(map(search.name_of, causes[:_MOST_NAMED]))
        names += f" and {len(causes) - _MOST_NAMED:,} more" * (len(causes) > _MOST_NAMED)
        if not causes:
            return (
                "The model is infeasible even with no DRO block; look at its own rows and bounds."
            )
        lines.append(
            f"The model is infeasible because of {names}{' together' * (len(causes) > 1)}."
        )
        for cause in causes[:_MOST_NAMED]:
            with suppress(DROError):
                if isinstance(cause, Guarantee) and (nearest := search.nearest(cause, causes)):
                    lines.append(f"{search.name_of(cause)} {nearest}.")
    return "\n".join(lines)


class _Conflict:
    """It solves only optimistic rows, so that no block can come nearer than it says."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._copy = trials, trials.copy
        self._draws = self._copy.copied_rows()
        for guarantee in self._copy.guarantees:
            guarantee.is_waiting = False

    def irreducible(self) -> list[Cause]:
        """Return causes that are infeasible together, and of which none can be left out."""
        causes: list[Cause] = [*(x for x in self._copy.guarantees if x.pieces), *self._draws]
        return self._needed([], causes) if causes and self._is_feasible([]) else []

    def name_of(self, cause: Cause) -> str:
        if isinstance(cause, Guarantee):
            return repr(cause.internals.block.name)
        name, draw = cause
        stage = next(x for x in self._copy.second_stages if x.name == name)
        where = "" if draw is None else f" at {stage._name_of_draw(draw)}"
        return f"the second stage {name!r}{where}"

    def _needed(self, kept: list[Cause], causes: list[Cause]) -> list[Cause]:
        """Return the few of `causes` that are infeasible with those kept (Junker, 2004)."""
        if len(causes) == 1:
            return causes
        first, second = causes[: len(causes) // 2], causes[len(causes) // 2 :]
        if not self._is_feasible(kept + first):
            return self._needed(kept, first)
        second = self._needed(kept + first, second)
        if not self._is_feasible(kept + second):
            return second
        return self._needed(kept + second, first) + second

    def _is_feasible(self, causes: Sequence[Cause]) -> bool:
        copy = self._copy
        accuracy = Accuracy(optimistic=True, is_conic=copy.is_conic)
        blocks = [cause for cause in causes if isinstance(cause, Guarantee)]
        writers = [rows for x in blocks for rows in x.rows(copy.scaling, accuracy)]
        program = copy.program([*writers, *copy.added_rows(True, causes)])
        off = [k for draw, rows in self._draws.items() if draw not in causes for k in rows]
        low, high = program.row_low.copy(), program.row_high.copy()
        low[off], high[off] = -np.inf, np.inf
        return self._trials.is_feasible(replace(program, row_low=low, row_high=high))

    def nearest(self, cause: Guarantee, causes: list[Cause]) -> str:
        """Return in words how near one block can come while the other causes hold."""
        statement, others = cause.statement, [x for x in causes if x is not cause]
        if statement is None or self._copy.is_bounded_by_cuts(cause):
            return ""

        def holds(changed: Statement) -> bool:
            return self._is_feasible([*others, cause.restated(changed)])

        if (limit := statement.alone(HardLimit)) is not None:
            return _nearest_limit(statement, limit, holds)
        is_number, sense = isinstance(statement.rhs, float), statement.sense
        if is_number and all(isinstance(term, JointProbability) for _, term in statement.terms):
            ends = [sense * weight for weight, _ in statement.terms]
            step = sum(max(end, 0) for end in ends) - sense * statement.rhs
        else:
            step = abs(statement.rhs) / 16 if is_number and statement.rhs else 1.0
        miss = _least(lambda x: holds(replace(statement, rhs=statement.rhs + sense * x)), step)
        if math.isinf(miss):
            return ""
        if not is_number:
            return f"misses its limit by {miss:.3g} or more"
        digits = max(2, 2 - math.floor(math.log10(miss / max(abs(statement.rhs), miss))))
        return f"can reach {statement.rhs + sense * miss:.{digits}g} of the {statement.rhs:g} asked"


def _nearest_limit(statement: Statement, limit: HardLimit, holds: Callable[[Any], bool]) -> str:
    if limit.is_equality:
        parts = [part for part in statement.expressions() if is_pyomo(part)]
        variables = [x for part in parts for x in identify_variables(part)]
        names = [x.name for x in variables if not hasattr(x.parent_block(), "coefficients")]
        hint = "let a decision rule in it see more"
        if len(names) == len(variables):
            hint = f"one of {show(names)} must react to it, as a DecisionRule or in a Recourse"
        is_random = limit.windows[0].outcome.is_random
        return f"is an equality with something random in it; {hint}" * is_random

    def eased(miss: float) -> Statement:
        windows = tuple(window.widened(miss) for window in limit.windows)
        return replace(statement, terms=((1.0, replace(limit, windows=windows)),))

    miss = _least(lambda x: holds(eased(x)), 1.0)
    return f"is broken by {miss:.3g} or more at its worst" * math.isfinite(miss)


def _least(holds: Callable[[float], bool], step: float) -> float:
    """Return about the least easing at which it holds, starting from a guess; or infinity."""
    low, high = 0.0, step
    for _ in range(_MOST_DOUBLINGS):
        if holds(high):
            break
        low, high = high, 8 * high
    else:
        return math.inf
    for _ in range(_MOST_DOUBLINGS):
        if low or not holds(high / 8):
            low = low or high / 8
            break
        high /= 8
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
