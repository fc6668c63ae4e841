"""Names for the Pyomo objects that the package passes around. Pyomo itself has no type hints."""

from typing import Any, TypeAlias

Expression: TypeAlias = Any
"""A float, or a numeric Pyomo expression, which may be a single variable or Param."""
Variable: TypeAlias = Any
"""One member of a Var."""
Row: TypeAlias = Any
"""One member of a Constraint."""
Block: TypeAlias = Any
"""A model, or one member of a Block or a Disjunct."""
Component: TypeAlias = Any
"""Any Pyomo component, or one of its members."""
