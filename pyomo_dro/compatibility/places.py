"""Where the classes that the pickles of earlier releases name are now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old module or package, with its new name. The longest match counts.
_MODULES = {
    "_old_params": "compatibility.old_params",
    "_pickles": "compatibility.pickles",
    "ambiguity": "sets.scalar.ambiguity",
    "block": "modeling.components.indicator",
    "blocks": "modeling.components",
    "blocks.certificate": "certificates",
    "certificate": "certificates",
    "chromatography.mixture": "chromatography.fraction",
    "cli": "chromatography.cli",
    "formulations": "reformulation.regions",
    "formulations.dual": "reformulation.paper",
    "formulations.paper": "reformulation.paper.paper",
    "formulations.rows": "reformulation.regions",
    "formulations.writer": "reformulation.writer",
    "language": "modeling.language",
    "refine": "solving",
    "region": "sets.scalar.region",
    "region.parts": "sets.scalar.region.union",
    "routes": "reformulation.routes",
    "statements": "reformulation.statements",
    "vectors": "sets.vector",
    "vectors.laws": "sets.vector.kinds",
    "vectors.laws.draws": "sets.vector.kinds.wasserstein",
    "worst_case": "sets.scalar.worst_case",
}
# By its old name, each class that has not simply followed its module: "module:name" of today.
_CLASSES = {
    "Adversary": "compatibility.pickles:Record",
    "AnyLaw": "sets.vector.kinds.support_only:AnyLaw",
    "AtOnce": "compatibility.old_statements:OldAtOnce",
    "BoundsCheck": "reformulation.writer.bounds_check:BoundsCheck",
    "Chance": "compatibility.old_statements:OldChance",
    "Comparison": "compatibility.old_statements:OldComparison",
    "HardLimit": "compatibility.old_statements:OldHardLimit",
    "JointStatement": "compatibility.old_statements:OldJointStatement",
    "ShortageStatement": "compatibility.old_statements:OldShortageStatement",
    "TopMean": "compatibility.old_statements:OldTopMean",
    "Window": "reformulation.statements.probability:Window",
    "WindowStatement": "reformulation.statements:WindowStatement",
    "Declaration": "compatibility.pickles:Record",
    "Drawn": "reformulation.regions.expansion:Written",
    "JointDraws": "sets.vector.kinds.wasserstein:JointDraws",
    "JointMoments": "sets.vector.kinds.moments:JointMoments",
    "Ladders": "reformulation.paper.tight:CumulativeBinaries",
    "MomentTable": "compatibility.pickles:Record",
    "Overhang": "compatibility.old_params:Overhang",
    "Parts": "reformulation.regions.mixture:Mixture",
    "ProbabilityLimit": "sets.scalar.worst_case.moments.adversary:ProbabilityLimit",
    "Reach": "compatibility.old_params:Overhang",
    "Result": "solving.result:Result",
    "RowNumber": "compatibility.old_params:RowNumber",
    "ShortageCertificate": "certificates:Certificate",
    "Status": "solving.result:Status",
    "TailMean": "compatibility.old_statements:OldTailMean",
    "Swept": "sets.scalar.ambiguity.shifted_law:ShiftedLaw",
    "Distribution": "sets.scalar.worst_case.family:Distribution",
    "DROShortageConstraintData": "modeling.components.base:DROConstraintData",
    "_BoundsAsRead": "compatibility.old_params:BoundsAsRead",
    # These names meant something else in another module.
    "ambiguity.declared.Declaration": "sets.scalar.ambiguity.declared:Declaration",
    "block._build": "modeling.components.base:_build",
    "formulations.statement.Statement": "reformulation.statements:WindowStatement",
    "worst_case.adversary.Term": "compatibility.pickles:OldTerm",
}


def install() -> None:
    """Make the modules that are gone importable. Nothing is loaded until a pickle asks for it."""
    sys.meta_path.insert(0, _OldModules())


class _OldModules:
    """A finder and loader, whose modules look up each of their names at its present place."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "pyomo_dro" or _new_name(module) is None:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("pyomo_dro.")
        vars(module)["__getattr__"] = lambda name: _find(old, name)


def _new_name(module: str) -> str | None:
    parts = module.split(".")
    for length in range(len(parts), 0, -1):
        if (new := _MODULES.get(".".join(parts[:length]))) is not None:
            return ".".join([new, *parts[length:]])
    return None


def _find(module: str, name: str) -> object:
    place = _CLASSES.get(f"{module}.{name}") or _CLASSES.get(name) or f"{_new_name(module)}:{name}"
    home, _, new_name = place.partition(":")
    try:
        if not name.startswith("__"):
            return getattr(importlib.import_module(f"pyomo_dro.{home}"), new_name)
    except ModuleNotFoundError as error:
        if not (error.name or "").startswith("pyomo_dro."):
            raise
    raise AttributeError(f"module 'pyomo_dro.{module}' has no attribute {name!r}")
