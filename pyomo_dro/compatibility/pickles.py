"""All that it takes to open the pickles of earlier releases.

Format 1 stored each object's insides, and so names classes that have since moved or gone. Format 2
stores a set as what its user declared. Models, species and results still pickle by their classes'
names: whoever moves or renames such a class enters that in `places.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyomo_dro.errors import InputError

FORMAT = 2


class Record:
    """Takes in the attributes of a class that is gone."""


class OldTerm(NamedTuple):
    """Pyomo kept these inside an index set, where nothing reads them."""

    weight: float
    adversaries: Any


def current_set_state(state: dict[str, Any], envelope_of: Callable[[Any], Any]) -> dict[str, Any]:
    if (found := state.get("format", 1)) > FORMAT:
        raise InputError(
            f"this AmbiguitySet was pickled in format {found}, and this release reads up to "
            f"{FORMAT}; upgrade pyomo_dro."
        )
    if found == FORMAT:
        return state
    old = state["_declared"]
    parts = {
        "support": old.support,
        "mean": old.mean,
        "variance": old.variance,
        "envelope": old.density and envelope_of(old.density),
        "mean_pieces": old.pieces,
        "confidence_sets": tuple(map(tuple, old.limits)),
    }
    return {"format": FORMAT, "kind": "moments", "parts": parts}


def own_components(block: Any) -> list[Any]:
    """Return the components that a block has written. Format 1 lists them by name."""
    own = vars(block).get("_own", ())
    return [block.component(one) if isinstance(one, str) else one for one in own]


def renamed(state: dict[str, Any], **new_names: str) -> dict[str, Any]:
    """Return an object's attributes under the names that they have now."""
    return {new_names.get(name, name): value for name, value in state.items()}
