"""What a block states, as data, after its arguments have been checked. A file per measure."""

from pyomo_dro.reformulation.statements.base import CanonicalForm
from pyomo_dro.reformulation.statements.statement import Statement
from pyomo_dro.reformulation.statements.window import WindowStatement

__all__ = ["CanonicalForm", "Statement", "WindowStatement"]
