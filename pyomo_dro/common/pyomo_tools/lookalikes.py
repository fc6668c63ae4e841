"""Refuse by name what a Pyomo component has, and the one of ours that resembles it lacks."""

from typing import Any

from pyomo_dro.common.algebra import NotOfferedError


def is_public_in(kind: type, name: str) -> bool:
    return not name.startswith("_") and hasattr(kind, name)


def not_offered(owner: Any, name: str, hint: str) -> NotOfferedError:
    return NotOfferedError(f"{owner} does not offer `{name}`; {hint}.")


def can_grow(index_set: Any) -> bool:
    """Return whether members may be asked for later: it is infinite, or yet to be discretized."""
    continuous = (one for one in index_set.subsets() if hasattr(one, "get_discretization_info"))
    return not index_set.isfinite() or not all(x.get_discretization_info() for x in continuous)
