"""What the pictures share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.ambiguity.envelope import density_of
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in

WINDOW_COLOUR = "#2ca02c"


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a display, which a caller with Axes may not have

    return pyplot.subplots(layout="constrained")[1]


def view(sets: list[AmbiguitySet], shown: Iterable[float] = ()) -> tuple[float, float]:
    """Return the supports, as far as they lie near the mass; and the finite points of `shown`."""
    points = [x for x in shown if np.isfinite(x)]
    for family in map(family_in, sets):
        (low, high), (start, end) = family.core, family.support
        points += [start if start > 2 * low - high else low, end if end < 2 * high - low else high]
    low, high = min(points), max(points)
    return (low, high) if low < high else (low - 1, high + 1)


def outline(ambiguity: AmbiguitySet) -> tuple[Floats, Floats]:
    assert ambiguity.envelope is not None
    density, (start, end) = density_of(ambiguity.envelope), view([ambiguity])
    knots = density.knots[(start < density.knots) & (density.knots < end)]
    t = np.unique(np.r_[np.linspace(start, end, 400), knots, np.nextafter(knots, -np.inf)])
    return np.r_[start, t, end], np.r_[0, density.height(t), 0]


def legend_below(ax: Axes, ncols: int = 1) -> None:
    """Put the legend under the axis label, where it hides nothing."""
    figure: Any = ax.get_figure()
    below = offset_copy(ax.transAxes, figure, y=-34, units="points")
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }
    ax.legend(**place, ncols=ncols, fontsize="small", frameon=False)
