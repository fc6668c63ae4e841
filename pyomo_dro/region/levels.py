"""The region of a rhs that can change."""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_dro.region.feasibility import Inequality, only_sign, sum_range
from pyomo_dro.region.grid import default_grid
from pyomo_dro.region.polygons.constant import STEP_CELLS, polygon_region
from pyomo_dro.region.steps import boxes
from pyomo_dro.region.union import ANYWHERE, Range, Region
from pyomo_dro.worst_case.family import Term

_LEVELS = 48
_LEVEL_TOLERANCE = 2e-3
_LEAST_RISK = 1e-4
_USUAL_RISKS = (0.5, 0.25, 0.2, 0.1, 0.05, 0.025, 0.02, 0.01, 0.005, 0.001)


def stepped_region(terms: tuple[Term, ...], levels: Range, wanted: Sequence[float]) -> Region:
    """For two variable ends: the regions of some levels, among them those `wanted`."""
    floor, top = sum_range(terms)
    low, high = max(levels[0], floor), min(levels[1], top)
    if low > high:
        return polygon_region(Inequality(terms, min(levels)), ANYWHERE, ANYWHERE)
    size = top - floor
    if only_sign(terms) > 0:
        # A window grows with a power of the risk, so equal ratios lose equal shares.
        most, least = (max(top - x, _LEAST_RISK * size) for x in (low, high))
        risks = np.geomspace(most, least, _LEVELS)
        chosen = [*(top - risks), *(top - size * risk for risk in _USUAL_RISKS)]
    else:
        chosen = np.linspace(low, high, _LEVELS // 2).tolist()
    chosen = sorted({x for x in [*chosen, low, high, *wanted] if low <= x <= high})
    inequalities = [Inequality(terms, float(level)) for level in chosen]
    if only_sign(terms) > 0:
        # Low levels lie far apart, and are the dearest to trace.
        between = {x for x in (top - risks).tolist() if x < top - size / 4} - {low, high, *wanted}
        rough = _LEVEL_TOLERANCE + math.log(most / least) / _LEVELS / 12
        return Region.union(
            [
                polygon_region(
                    one, ANYWHERE, ANYWHERE, rough if one.rhs in between else _LEVEL_TOLERANCE
                )
                for one in inequalities
            ]
        )
    edges = default_grid(terms, STEP_CELLS // 4).edges
    return Region.union([boxes.stepped_region([one], edges) for one in inequalities])
