"""Refuse by name what a Pyomo component has, and the one of ours that resembles it lacks."""

from typing import Any

from pyomo_dro.errors import InputError


class NotOfferedError(InputError, AttributeError):
    """It is an AttributeError too, so that `hasattr` still answers."""


def is_public_in(kind: type, name: str) -> bool:
    return not name.startswith("_") and hasattr(kind, name)


def not_offered(owner: Any, name: str, hint: str) -> NotOfferedError:
    return NotOfferedError(f"{owner} does not offer `{name}`; {hint}.")
