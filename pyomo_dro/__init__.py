"""Distributionally robust constraints on an interval, for Pyomo.

Public are the names below, and those of `pyomo_dro.chromatography` and `pyomo_dro.plot`.
"""

from importlib.metadata import version

from pyomo_dro.ambiguity.envelope import Envelope
from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.block import DROIndicatorConstraint
from pyomo_dro.certificate import Certificate
from pyomo_dro.errors import DROError, EmptySetError, InputError, NoSolutionError, SolverError
from pyomo_dro.refine.search import Result, Status, solve

__version__ = version("pyomo_dro")

__all__ = [
    "AmbiguitySet",
    "Certificate",
    "DROError",
    "DROIndicatorConstraint",
    "EmptySetError",
    "Envelope",
    "InputError",
    "NoSolutionError",
    "Result",
    "SolverError",
    "Status",
    "solve",
]
