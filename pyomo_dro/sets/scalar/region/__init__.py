"""The feasible windows of a sum of terms, as polygons or steps. Private, and free of Pyomo.

Other layers take what they need of regions from here. Only the dual formulations and `solve`,
which choose their own grids, also look into `grid` and `steps`.
"""

from pyomo_dro.sets.scalar.region.feasibility import (
    Inequality,
    best_sum,
    only_sign,
    sum_range,
    worst_sum,
)
from pyomo_dro.sets.scalar.region.levels import (
    level_loss,
    leveled_region,
    spaced_levels,
    union_of_levels,
)
from pyomo_dro.sets.scalar.region.polygons.constant import is_monotone, polygon_region
from pyomo_dro.sets.scalar.region.polygons.curve import curve_region
from pyomo_dro.sets.scalar.region.polygons.limit_curve import limit_curve
from pyomo_dro.sets.scalar.region.polygons.scalable import Scalable, scalable_polygon
from pyomo_dro.sets.scalar.region.quantiles import shortest_interval, value_at_risk
from pyomo_dro.sets.scalar.region.scale import Scale, longest_lever, scale_of
from pyomo_dro.sets.scalar.region.shortage import (
    Chords,
    conditional_value_at_risk,
    greatest_mean,
    shortage_chords,
    shortage_limit,
    shortage_of,
)
from pyomo_dro.sets.scalar.region.steps.boxes import stepped_region
from pyomo_dro.sets.scalar.region.union import ANYWHERE, Range, Region

__all__ = [
    "ANYWHERE",
    "Chords",
    "Inequality",
    "Range",
    "Region",
    "Scalable",
    "Scale",
    "best_sum",
    "conditional_value_at_risk",
    "curve_region",
    "greatest_mean",
    "is_monotone",
    "level_loss",
    "leveled_region",
    "limit_curve",
    "longest_lever",
    "only_sign",
    "polygon_region",
    "scalable_polygon",
    "scale_of",
    "shortage_chords",
    "shortage_limit",
    "shortage_of",
    "shortest_interval",
    "spaced_levels",
    "stepped_region",
    "sum_range",
    "union_of_levels",
    "value_at_risk",
    "worst_sum",
]
