"""All that it takes to open the pickles of earlier releases.

Format 1 stored each object's insides, and so names classes that have since moved or gone. Format 2
stores a set as what its user declared. Models, species and results still pickle by their classes'
names: whoever moves such a class adds its old place here.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from pyomo_dro.errors import InputError

FORMAT = 2


class Record:
    """Takes in the attributes of a class that is gone."""


class OldTerm(NamedTuple):
    """Pyomo kept these inside an index set, where nothing reads them."""

    weight: float
    adversaries: Any


def _moved(module: str, name: str) -> Callable[[], Any]:
    return lambda: getattr(importlib.import_module(f"pyomo_dro.{module}"), name)


_OLD_MODULES: dict[str, dict[str, Callable[[], Any]]] = {
    "ambiguity.declaration": {"Declaration": lambda: Record},
    "worst_case.adversary": {
        "Adversary": lambda: Record,
        "Term": lambda: OldTerm,
        "ProbabilityLimit": _moved("worst_case.moments.adversary", "ProbabilityLimit"),
    },
    "worst_case.density": {"MomentTable": lambda: Record},
    "worst_case.exact": {"Distribution": _moved("worst_case.family", "Distribution")},
    "formulations.reach": {"Reach": _moved("formulations.overhang", "Overhang")},
}
_LEFT_MODULES = {
    "ambiguity.shapes": {"Swept": _moved("ambiguity.laws", "Swept")},
    "refine": {name: _moved("refine.result", name) for name in ("Result", "Status")},
}


def old_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module, which finds the classes that once stood in it."""
    names = {**_OLD_MODULES, **_LEFT_MODULES}[module.removeprefix("pyomo_dro.")]

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return names[name]()

    return find


def install() -> None:
    """Make the modules that are gone importable. Nothing is loaded until a pickle asks for it."""
    for name in _OLD_MODULES:
        module = sys.modules[f"pyomo_dro.{name}"] = ModuleType(f"pyomo_dro.{name}")
        vars(module)["__getattr__"] = old_names(module.__name__)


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


def factors_of(overhang: Any) -> Any:
    """Format 1 has another name for them."""
    return vars(overhang).get("_factors", vars(overhang).get("gears"))


def own_components(block: Any) -> list[Any]:
    """Format 1 lists a block's components by name."""
    own = vars(block).get("_own", ())
    return [block.component(one) if isinstance(one, str) else one for one in own]
