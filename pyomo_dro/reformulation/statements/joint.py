"""Many windows that hold at once with a given probability."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_dro.certificates import Certificate
from pyomo_dro.common.arrays import Flags
from pyomo_dro.reformulation.statements.base import Balance, Change, Statement
from pyomo_dro.reformulation.statements.measures import JointProbability, Window, risk_of
from pyomo_dro.tolerances import ROW_TOLERANCE, SOLVER_MISS

_TIGHT = 0.98  # of its share; a window that uses more gets some of the others'
_KEPT = 0.25  # of the risk that a window does not use
_LEAST_SHARE = 1e-3  # of an even one


@dataclass(frozen=True, eq=False)
class JointStatement(Statement):
    """If its rows take each window alone, they split the risk by `shares`, or evenly."""

    event: JointProbability
    level: float
    formulation: str
    shares: tuple[float, ...] | None = None
    delta: float | None = None  # the grid of the dual rows of a union bound on sets

    @property
    def windows(self) -> tuple[Window, ...]:
        return self.event.windows

    @property
    def risks(self) -> list[float]:
        count = len(self.windows)
        return [(1 - self.level) * share for share in self.shares or [1 / count] * count]

    def mapped(self, change: Change) -> "JointStatement":
        return replace(self, event=self.event.mapped(change))

    def balances(self) -> Iterator[Balance]:
        return self.event.balances()

    def certificate(self, miss: float) -> Certificate:
        term, in_order = self.event.worst(1.0, True, miss)
        margin = term.value - self.level
        holds = in_order and margin >= -ROW_TOLERANCE
        return Certificate(-math.inf, math.inf, self.level, (term,), margin, holds)

    def draws_outside(self, miss: float) -> Flags:
        return self.event.draws_outside(miss)

    def adapted(self, point: "JointStatement") -> "JointStatement | None":
        """Move risk from slack windows to tight ones (Ono and Williams, 2008). If the point is not
        safe, each window gets a share in proportion to what it would need there."""
        used = np.array([risk_of(window, SOLVER_MISS) for window in point.windows])
        given, least = np.array(self.risks), _LEAST_SHARE * (1 - self.level) / len(used)
        is_tight = used >= _TIGHT * given
        if (used > given + ROW_TOLERANCE).any():
            risks = used + least
        elif is_tight.any():
            risks = np.where(is_tight, given, np.maximum(used + _KEPT * (given - used), least))
            risks[is_tight] *= 1 + (given - risks).sum() / given[is_tight].sum()
        else:
            return None
        shares = risks / risks.sum()
        is_same = np.allclose(shares, given / given.sum(), rtol=1e-3, atol=0)
        return None if is_same else replace(self, shares=tuple(shares.tolist()))
