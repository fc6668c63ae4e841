"""What a block states, as data, after its arguments have been checked. A file per kind."""

from pyomo_dro.reformulation.statements.base import Statement
from pyomo_dro.reformulation.statements.shortage import ShortageStatement
from pyomo_dro.reformulation.statements.window import WindowStatement

__all__ = ["ShortageStatement", "Statement", "WindowStatement"]
