"""The classes of statements and measures in formats 3 and 4. Each turns into today's as it loads.

What they hold may be only half loaded then, so they rearrange it and never look inside.
"""

from typing import Any

from pyomo_dro.compatibility.pickles import renamed
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import JointProbability
from pyomo_dro.reformulation.statements.tail_mean import TailMean


class _Old:
    """A subclass derives first from the class that it becomes, since Python asks for that."""

    __slots__ = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        current = self._current(renamed(state, spoken="source_expr"))
        vars(self).update(vars(current))
        object.__setattr__(self, "__class__", type(current))

    def _current(self, state: dict[str, Any]) -> Any:
        raise NotImplementedError


class OldComparison(Statement, _Old):
    def _current(self, state: dict[str, Any]) -> Statement:
        return Statement(**state)


class OldHardLimit(Statement, _Old):
    def _current(self, state: dict[str, Any]) -> Statement:
        limit = HardLimit(state["windows"], state["is_equality"], state["is_ordinary"])
        return Statement.always(limit, state["formulation"], state["source_expr"])


class OldJointStatement(Statement, _Old):
    def _current(self, state: dict[str, Any]) -> Statement:
        return Statement(((1.0, state["event"]),), -1, state["level"], state["formulation"])


class OldShortageStatement(Statement, _Old):
    def _current(self, state: dict[str, Any]) -> Statement:
        names = "x_minus", "x_plus", "pairs", "rhs", "formulation"
        return Statement.of_shortages(*(state[name] for name in names))


class OldAtOnce(JointProbability, _Old):
    def _current(self, state: dict[str, Any]) -> JointProbability:
        source = state["source_expr"]
        conditions = source.conditions if isinstance(source, JointProbability) else (source,)
        return JointProbability(state["windows"], conditions)


class OldTailMean(TailMean, _Old):
    def _current(self, state: dict[str, Any]) -> TailMean:
        source = state["source_expr"].source_expr
        return TailMean(source, state["level"], state["functions"], state["sign"])


class OldChance:
    def __new__(cls, conditions: Any, scales: Any) -> Any:
        return JointProbability((), conditions, scales)


class OldTopMean:
    def __new__(cls, function: Any, level: float) -> Any:
        return TailMean(function, level)
