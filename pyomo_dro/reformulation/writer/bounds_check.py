"""The row that refuses to be read once the bounds that other rows rest on have changed."""

from typing import Any, Protocol

from pyomo.core.base.constraint import ScalarConstraint


class Reliance(Protocol):
    """Bounds of the user's variables on which some rows rest."""

    def require_within(self, allowed: float, owner: Any) -> None: ...


class BoundsCheck(ScalarConstraint):
    """A row that always holds, and that cannot be read once the bounds outgrow the allowance.

    The other rows would then cut off feasible windows without a word.
    """

    def __init__(self, row: Any, overhang: Reliance, allowed: float) -> None:
        self._overhang, self._allowed = overhang, allowed
        super().__init__(expr=row)

    @property
    def expr(self) -> Any:
        self._overhang.require_within(self._allowed, self)
        return super().expr

    def to_bounded_expression(self, *arguments: Any, **keywords: Any) -> Any:
        self._overhang.require_within(self._allowed, self)
        return super().to_bounded_expression(*arguments, **keywords)
