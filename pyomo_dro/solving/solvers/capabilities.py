"""Which solver takes each feature of a model, and what its bound is then worth."""

from collections.abc import Mapping
from enum import Enum

from pyomo_dro.errors import SolverError


class Feature(Enum):
    """Something in a model that is more than linear rows in continuous variables."""

    INTEGERS = "integers"
    SOS = "SOS constraints"
    CONVEX_SQUARES = "convex quadratic objective"
    NONCONVEX_SQUARES = "nonconvex quadratic objective"
    CONES = "cones or convex quadratic rows"
    NONCONVEX_ROWS = "nonconvex quadratic rows"
    CONVEX = "other convex functions"
    NONLINEAR = "other nonlinear functions"


class Proof(Enum):
    """What a solver's bound is worth, from the most to the least."""

    CHECKED = "checked"  # it is computed anew from duals
    TRUSTED = "trusted"  # it is the solver's own
    RELAXED = "relaxed"  # the solver ignores the feature, so its solution may break it
    UNPROVEN = "unproven"
    REFUSED = "refused"


_C, _T, _X, _U, _R = Proof
_ROWS = {  # a column for each Feature, in order
    "highs": (_T, _R, _C, _R, _R, _R, _R, _R),
    "clarabel": (_R, _R, _C, _R, _C, _R, _R, _R),
    "cplex": (_T, _T, _C, _T, _C, _T, _R, _R),
    "gurobi": (_T, _T, _C, _T, _C, _T, _R, _R),
    "scip": (_T, _T, _C, _T, _C, _T, _T, _T),
    "cbc": (_T, _T, _C, _R, _R, _R, _R, _R),
    "glpk": (_T, _R, _C, _R, _R, _R, _R, _R),
    "ipopt": (_X, _X, _C, _U, _C, _U, _T, _U),
    "other": (_U, _U, _C, _U, _C, _U, _U, _U),
}
TABLE = {name: dict(zip(Feature, row, strict=True)) for name, row in _ROWS.items()}
LINEAR_ONLY = ("highs", "cbc", "glpk")  # they get tangents in place of a quadratic objective
CHECKABLE = frozenset({Feature.CONVEX_SQUARES, Feature.CONES})


def row_of(solver_name: str) -> str:
    """Return the name of the table's row for one of Pyomo's names, such as "cplex_persistent"."""
    name = solver_name.lower()
    # Gurobi's interface for nonlinear models takes more than the one that is tested.
    return next((row for row in TABLE if row in name and "minlp" not in name), "other")


def proof_of(solver_name: str, features: Mapping[Feature, str]) -> Proof:
    """Return what a solver proves of a model, given an example of each feature that it has."""
    cells = TABLE[row_of(solver_name)]
    for feature, example in features.items():
        if cells[feature] is Proof.REFUSED:
            raise SolverError(
                f"solver={solver_name!r} takes no {feature.value}, such as {example}; "
                f"use {alternatives(features)}."
            )
    order = list(Proof)
    return max((cells[feature] for feature in features), key=order.index, default=Proof.CHECKED)


def alternatives(features: Mapping[Feature, str]) -> str:
    """Name the solvers that prove a bound with these features, and a local one if it applies."""
    worst = {
        name: {TABLE[name][feature] for feature in features} for name in TABLE if name != "other"
    }
    names = [repr(name) for name, cells in worst.items() if cells <= {_C, _T}]
    if Feature.NONCONVEX_ROWS in features:  # it takes only products of binaries
        names = [name for name in names if name != "'cplex'"]
    local = ", or 'ipopt' for a local optimum" * (worst["ipopt"] - {_C, _T} == {_U})
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]])) + local
