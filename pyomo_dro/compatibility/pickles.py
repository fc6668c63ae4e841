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


# Per old module and name, where that class is now. Without a colon, it has kept its name.
_GONE_MODULES: dict[str, dict[str, str]] = {
    "_old_params": dict.fromkeys(["Overhang", "RowNumber"], "compatibility.old_params"),
    "_pickles": dict.fromkeys(["OldTerm", "Record"], "compatibility.pickles"),
    "ambiguity.declaration": {"Declaration": "compatibility.pickles:Record"},
    "ambiguity.laws": {"Swept": "ambiguity.shifted_law:ShiftedLaw"},
    "block": {
        "DROIndicatorConstraint": "blocks.indicator",
        "DROIndicatorConstraintData": "blocks.indicator",
        "_IndexedConstraint": "blocks.indicator",
        "_ScalarConstraint": "blocks.indicator",
        "_build": "blocks.base",
    },
    "blocks.certificate": {
        **dict.fromkeys(["Certificate", "Certificates"], "certificates"),
        **dict.fromkeys(["TermCertificate", "TermShortage"], "certificates"),
        "ShortageCertificate": "certificates:Certificate",
    },
    "certificate": dict.fromkeys(["Certificate", "TermCertificate"], "certificates"),
    "chromatography.mixture": {"Fraction": "chromatography.fraction"},
    "formulations.outcomes": {},
    "formulations.outcomes.drawn_window": {"Drawn": "formulations.expansion:Written"},
    "formulations.paper": {"Cells": "formulations.dual.paper"},
    "formulations.parts": {"Parts": "formulations.rows.mixture:Mixture"},
    "formulations.plain_rows": {"RowNumber": "compatibility.old_params"},
    "formulations.reach": {"Reach": "compatibility.old_params:Overhang"},
    "formulations.rows.auxiliary": {"_BoundsAsRead": "formulations.writer.block"},
    "formulations.statement": {"Statement": "statements:WindowStatement"},
    "formulations.tight": {"Ladders": "formulations.dual.tight:CumulativeBinaries"},
    "region.parts": {"Region": "region.union"},
    "vectors.joint": {"JointDraws": "vectors.laws.draws", "JointMoments": "vectors.laws.moments"},
    "worst_case.adversary": {
        "Adversary": "compatibility.pickles:Record",
        "Term": "compatibility.pickles:OldTerm",
        "ProbabilityLimit": "worst_case.moments.adversary",
    },
    "worst_case.density": {"MomentTable": "compatibility.pickles:Record"},
    "worst_case.exact": {"Distribution": "worst_case.family"},
}
_LEFT_MODULES: dict[str, dict[str, str]] = {
    "ambiguity.shapes": _GONE_MODULES["ambiguity.laws"],
    "blocks.shortage": {"DROShortageConstraintData": "blocks.base:DROConstraintData"},
    "formulations.overhang": {"Overhang": "compatibility.old_params"},
    "refine": dict.fromkeys(["Result", "Status"], "refine.result"),
}


def old_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module, which finds the classes that once stood in it."""
    names = {**_GONE_MODULES, **_LEFT_MODULES}[module.removeprefix("pyomo_dro.")]

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = names[name].partition(":")
        return getattr(importlib.import_module(f"pyomo_dro.{home}"), new_name or name)

    return find


def install() -> None:
    """Make the modules that are gone importable. Nothing is loaded until a pickle asks for it."""
    for name in _GONE_MODULES:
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


def own_components(block: Any) -> list[Any]:
    """Format 1 lists a block's components by name."""
    own = vars(block).get("_own", ())
    return [block.component(one) if isinstance(one, str) else one for one in own]


def renamed(state: dict[str, Any], **new_names: str) -> dict[str, Any]:
    """An object's attributes under the names that they have now."""
    return {new_names.get(name, name): value for name, value in state.items()}
