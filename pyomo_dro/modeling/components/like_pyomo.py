"""What lets a block be used as Pyomo's Constraint and Objective are, or refuse by name."""

from typing import Any

from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.objective import ScalarObjective

from pyomo_dro.common.algebra import NotANumber
from pyomo_dro.common.pyomo_tools.lookalikes import not_offered
from pyomo_dro.errors import InputError

_ARGUMENTS = {"expr", "rule", "sense", "formulation", "delta", "x_minus", "x_plus", "terms", "rhs"}
_PYOMOS = {name for kind in (ScalarConstraint, ScalarObjective) for name in dir(kind)}
_GUARDED = _ARGUMENTS | {name for name in _PYOMOS - set(dir(ScalarBlock)) if name[0] != "_"}


class RefusesByName:
    """A Block takes any attribute in silence. This one knows those that users expect to act."""

    def _hint(self, name: str) -> str:
        """Return what to do in place of using this attribute."""
        raise NotImplementedError

    def _assign(self, name: str, value: Any) -> None:
        raise self._refusal(name)

    def _refusal(self: Any, name: str) -> InputError:
        return not_offered(self.name, name, self._hint(name))

    def __getattr__(self, name: str) -> Any:
        if name in _GUARDED:
            raise self._refusal(name)
        inherited = getattr(super(), "__getattr__", None)
        if inherited is None:
            raise AttributeError(f"a {type(self).__name__} has no attribute {name!r}")
        return inherited(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _GUARDED or name in vars(self) or _is_new_component(value):
            super().__setattr__(name, value)
        else:
            self._assign(name, value)


class LikeAConstraint(RefusesByName, NotANumber, BlockData):
    """The methods of Pyomo's Constraint that have a meaning for one of our blocks."""

    def _restate(self, changed: dict[str, Any]) -> None:
        raise NotImplementedError

    @property
    def expr(self) -> Any:
        """What a `DROConstraint` or a `DROObjective` states. Assign to it as to `set_value`."""
        if not self.parent_component()._option_names:
            raise self._refusal("expr")
        return getattr(self._statement, "source_expr", None)

    def get_value(self) -> Any:
        return self.expr

    def set_value(self, expr: Any) -> None:
        """Replace what a `DROConstraint` or a `DROObjective` states, and write its rows anew.

        Args:
            expr: As for the block's constructor. Its other arguments stay as they are.

        Raises:
            InputError: The block cannot state this. It then keeps its old statement.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(initialize=120)
            >>> demand = dro.AmbiguitySet(mean=100, variance=64)
            >>> m.c = dro.DROConstraint(expr=dro.probability(demand <= m.stock) >= 0.9)
            >>> m.c.set_value(dro.probability(demand <= m.stock) >= 0.8)
            >>> m.c.certify().holds
            True
        """
        if not self.parent_component()._option_names:
            raise self._refusal("set_value")
        self._restate({"expr": expr})

    def _instead(self) -> str:
        return self._hint("body")

    # Pyomo asks for `as_numeric` in `x + block` and `x <= block`.
    __call__ = as_numeric = __le__ = __ge__ = __lt__ = __gt__ = NotANumber._refuse_number
    __add__ = __radd__ = __sub__ = __rsub__ = NotANumber._refuse_number
    __mul__ = __rmul__ = __truediv__ = NotANumber._refuse_number

    def _hint(self, name: str) -> str:
        if name in ("sense", "set_sense", "is_minimizing"):
            return "only a DROObjective has a sense"
        if not self.parent_component()._option_names:
            return (
                "certify() shows its ends, rhs and worst cases. To change those, use mutable "
                "Params, or delete the block and declare it anew"
            )
        return "read `expr` or certify(), and state something else with set_value()"

    def _assign(self, name: str, value: Any) -> None:
        options = self.parent_component()._option_names
        if not (options and name in ("expr", *options)):
            raise self._refusal(name)
        self._restate({name: value})


def _is_new_component(value: Any) -> bool:
    """Return whether the user declares something of their own on the block."""
    return isinstance(value, Component) and value.parent_block() is None
