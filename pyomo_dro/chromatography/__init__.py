"""Safe cut times for a chromatography column."""

from pyomo_dro.chromatography.mixture import Fraction, evaluate
from pyomo_dro.chromatography.peg import peg_species
from pyomo_dro.chromatography.search import NoWindowError, fractionate
from pyomo_dro.chromatography.species import Species

__all__ = ["Fraction", "NoWindowError", "Species", "evaluate", "fractionate", "peg_species"]
