"""The case study of Dienstbier, Liers, Rösel and Rolfes (arXiv 2301.11185).

The figures are the areas and means of the authors' elution curves, which they publish under the
MIT licence as DiscreteOptimizer/univariate_dro.
"""

from pyomo_dro.chromatography.species import Species

_PLATES = 120_000
_PEAKS = {  # amount, and the early, nominal and late retention time in minutes
    "30": (0.223696, (2.865058, 2.929877, 2.997757)),
    "31": (0.247986, (3.029568, 3.102703, 3.179381)),
    "32": (0.262625, (3.208504, 3.290918, 3.377428)),
    "33": (0.265693, (3.403130, 3.495892, 3.593381)),
}


def peg_species() -> list[Species]:
    """Return the polyethylene glycols of 30 to 33 units, as in the paper.

    Example:
        >>> from pyomo_dro.chromatography import peg_species
        >>> [one.name for one in peg_species()]
        ['30', '31', '32', '33']
    """
    return [Species.gaussian(name, *peak, plates=_PLATES) for name, peak in _PEAKS.items()]
