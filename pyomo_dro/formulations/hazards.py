"""Warn of models that a solver's tolerances can make unsafe, whatever rows we write."""

import importlib.util
import shutil
from functools import cache
from typing import Any

from pyomo_dro._checks import show, warn
from pyomo_dro.formulations.overhang import WIDE, disjuncts_around
from pyomo_dro.region.scale import scale_of
from pyomo_dro.statements import Statement, bounds_of, coefficient_sizes

_FAR = 1e4  # in spreads; times a tolerance of 1e-6, this moves an end by 1 % of one
# Past these, HiGHS stops at its absolute gap, and CPLEX and Gurobi return wrong answers.
_SMALLEST_UNIT, _LARGEST_UNIT = 3e-6, 3e10


def warn_of_hazards(block: Any, statement: Statement) -> None:
    if statement.terms and (hazard := _hazard(block, statement)):
        warn(f"DROIndicatorConstraint '{block.parent_component().name}': {hazard}.")


def _hazard(block: Any, statement: Statement) -> str | None:
    scale = scale_of(statement.terms)
    far = _FAR * max(scale.spread, (scale.high - scale.low) / 100)
    ends = {name: end for name, end in statement.ends.items() if not isinstance(end, float)}
    if disjuncts_around(block):
        sizes = {name: (scale.centre, far) for name in ends} | {"rhs": (0, 100 * statement.scale)}
        for name, (centre, limit) in sizes.items():
            bounds = bounds_of(getattr(statement, name))
            if bounds[0] < bounds[1] and any(limit < abs(x - centre) < 1e300 for x in bounds):
                return (
                    f"in a Disjunct, the bounds {show(bounds)} of {name} are so wide that gdp.bigm "
                    "lets a solver's integrality tolerance break the guarantee; keep them within "
                    f"{limit:.3g} of {centre:.6g}, or call pyomo_dro.solve, which checks its answer"
                )
    for name, end in ends.items():
        units = [scale.spread / size for size in coefficient_sizes(end)]
        if units and not _SMALLEST_UNIT <= max(units) <= _LARGEST_UNIT:
            return (
                f"the variables of {name} vary by about {max(units):.1g}, where solvers' own "
                "tolerances fail; measure them in a unit that brings this nearer to 1, or call "
                "pyomo_dro.solve, which does so"
            )
    is_long = any(link.ub > WIDE for link in getattr(block, "chain", {}).values())
    if ends and (abs(scale.centre) > far or is_long) and _has_scip():
        return (
            "SCIP's tolerances are relative, and with values this far from 0 it can return a "
            f"window that is not safe; measure the ends from {scale.centre:.9g} and keep their "
            "bounds near, or use another solver or pyomo_dro.solve"
        )
    return None


@cache
def _has_scip() -> bool:
    return bool(importlib.util.find_spec("pyscipopt") or shutil.which("scip"))
