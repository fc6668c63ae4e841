"""The row `guarantee`, which switches a block on and has its price.

It holds a variable `slack` at 0, by which every limit on an end, and the rhs, would give way. So
its dual is the price of moving the ends, and without it the block asks only for their order. If
the rhs has mutable Params, `guarantee` is the row that holds them instead, since that is the row
to refresh in a persistent solver; the block then asks nothing of the lowest level.
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import has_params, unshared
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression

PRICED_UNITS = 1e-5, 1e9  # the least and greatest coefficient of `slack` in `guarantee`
_RHS_SHARE = 1e-7  # so small that the price of the rhs does not show in that of the ends
_MOST_SLACK = 1e9  # a Disjunct needs a bound


class Guarantee:
    """`unit` is how far the ends move, in their own unit, per unit of `slack`."""

    def __init__(self, block: Block, rhs: Expression, unit: float, is_upper: bool) -> None:
        """Add the switch. With `is_upper`, its dual has the sign of an upper limit on an end."""
        self._block, self._in_disjunct = block, bool(disjuncts_around(block))
        self.slack: Any = 0
        if has_params(rhs):
            return
        bounds = (0, _MOST_SLACK) if self._in_disjunct else None
        self.slack = block.slack = pyo.Var(bounds=bounds)
        moved = min(max(unit, PRICED_UNITS[0]), PRICED_UNITS[1]) * self.slack
        block.guarantee = pyo.Constraint(expr=moved <= 0 if is_upper else -moved >= 0)
        if self._in_disjunct:
            never_relax(block, block.guarantee)

    def require(self, surplus: Expression) -> None:
        """Add the row surplus >= 0, in which the rhs stands."""
        if isinstance(self.slack, int):
            self._block.guarantee = pyo.Constraint(expr=surplus >= 0)
        else:
            share = 1.0 if self._in_disjunct else _RHS_SHARE
            self._block.level = pyo.Constraint(expr=surplus + share * self.slack >= 0)


def share_switch(block: Block, parts: list[Block]) -> None:
    """Let the block's `guarantee` switch its parts off too, by easing the `guarantee` of each."""
    in_disjunct = bool(disjuncts_around(block))
    shares = [(part.guarantee, 1.0 if in_disjunct else _RHS_SHARE) for part in parts]
    if block.component("slack") is None:  # its one limit is the row `guarantee` itself
        limit = block.guarantee
        block.del_component(limit)
        block.limit = limit
        Guarantee(block, 0.0, 1.0, limit.has_ub())
        shares.append((limit, 1.0))
    for row, share in shares:
        small, large = row.expr.args
        row.set_value(unshared(small) - share * block.slack <= large)


def never_relax(block: Block, rows: Component) -> None:
    """Tell gdp.bigm not to relax these rows, which can be met for any x.

    Relaxed by a large M, they would leak through the integrality tolerance of the indicator.
    """
    if block.component("BigM") is None:
        block.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    block.BigM.set_value(rows, 0, expand=False)
