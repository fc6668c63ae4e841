"""Safe cut times for a chromatography column."""

from pyomo_dro.chromatography.files.reading import read_peaks, read_runs
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.fractionation import evaluate, fractionate, fractionate_each
from pyomo_dro.chromatography.peg import peg_species
from pyomo_dro.chromatography.search import NoWindowError
from pyomo_dro.chromatography.species import Species

__all__ = [
    "Fraction",
    "NoWindowError",
    "Species",
    "evaluate",
    "fractionate",
    "fractionate_each",
    "peg_species",
    "read_peaks",
    "read_runs",
]
