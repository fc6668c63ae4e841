"""Distributionally robust chance constraints and expected shortages, for Pyomo.

Public are the names below, and those of `pyomo_dro.chromatography` and `pyomo_dro.plot`. Each is
loaded at its first use, so that the command answers at once and a set needs no Pyomo.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pyomo_dro.common.registration import register_with_pyomo
from pyomo_dro.compatibility import pickles
from pyomo_dro.errors import DROError, EmptySetError, InputError, NoSolutionError, SolverError

if TYPE_CHECKING:
    from pyomo_dro.ambiguity.envelope import Envelope
    from pyomo_dro.ambiguity.sets import AmbiguitySet
    from pyomo_dro.blocks.constraint import DROConstraint
    from pyomo_dro.blocks.decision_rule import DecisionRule
    from pyomo_dro.blocks.indicator import DROIndicatorConstraint
    from pyomo_dro.blocks.objective import DROObjective
    from pyomo_dro.blocks.shortage import DROShortageConstraint
    from pyomo_dro.certificates import Certificate
    from pyomo_dro.language.measures import cvar, expectation, probability
    from pyomo_dro.language.piecewise import maximum, minimum
    from pyomo_dro.refine.result import Result, Status
    from pyomo_dro.refine.search import solve
    from pyomo_dro.validation.backtesting import backtest
    from pyomo_dro.validation.radius import choose_radius
    from pyomo_dro.vectors.outcome import Outcome
    from pyomo_dro.vectors.random_vector import RandomVector
    from pyomo_dro.vectors.support import Support

__all__ = [
    "AmbiguitySet",
    "Certificate",
    "DROConstraint",
    "DROError",
    "DROIndicatorConstraint",
    "DROObjective",
    "DROShortageConstraint",
    "DecisionRule",
    "EmptySetError",
    "Envelope",
    "InputError",
    "NoSolutionError",
    "Outcome",
    "RandomVector",
    "Result",
    "SolverError",
    "Status",
    "Support",
    "backtest",
    "choose_radius",
    "cvar",
    "expectation",
    "maximum",
    "minimum",
    "probability",
    "solve",
]

_HOMES = {
    "DROConstraint": "blocks.constraint",
    "DROObjective": "blocks.objective",
    "DecisionRule": "blocks.decision_rule",
    "Support": "vectors.support",
    "cvar": "language.measures",
    "expectation": "language.measures",
    "probability": "language.measures",
    "maximum": "language.piecewise",
    "minimum": "language.piecewise",
    "AmbiguitySet": "ambiguity.sets",
    "Certificate": "certificates",
    "DROIndicatorConstraint": "blocks.indicator",
    "DROShortageConstraint": "blocks.shortage",
    "Envelope": "ambiguity.envelope",
    "Outcome": "vectors.outcome",
    "RandomVector": "vectors.random_vector",
    "Result": "refine.result",
    "Status": "refine.result",
    "solve": "refine.search",
    "backtest": "validation.backtesting",
    "choose_radius": "validation.radius",
}

pickles.install()
register_with_pyomo([name for name, home in _HOMES.items() if home.startswith("blocks.")])


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("pyomo_dro")
    if name not in _HOMES:
        raise AttributeError(f"module 'pyomo_dro' has no attribute {name!r}")
    found = globals()[name] = getattr(importlib.import_module(f"pyomo_dro.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
