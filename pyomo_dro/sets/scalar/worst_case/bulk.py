"""Where the mass of a sample lies, whatever its tails and fill values do."""

import numpy as np

from pyomo_dro.common.arrays import Floats

_NEAR = 30  # in spreads; a draw farther from the densest half does not count for the core


def bulk_of(points: Floats, mass_below: Floats | None = None) -> tuple[tuple[float, float], float]:
    """Return the range of the sorted points that lie near their densest half, and that half's
    width.

    `mass_below` is the share of the mass before each point, and then 1; by default all weigh the
    same. If one value holds half of the mass, the width is that to its nearest neighbour.
    """
    below = np.linspace(0, 1, len(points) + 1) if mass_below is None else mass_below
    last = np.searchsorted(below, below[:-1] + 0.5 + 1e-12) - 1
    last = last[last < len(points)]
    first = int(np.argmin(points[last] - points[: len(last)]))
    low, high = float(points[first]), float(points[last[first]])
    spread = high - low
    if not spread:
        others = np.abs(points[points != low] - low)
        # Beside a constant, a fill value is the only neighbour, and no measure of anything.
        spread = (
            float(others.min()) if others.size and others.min() < 1e6 * (abs(low) or 1) else 0.0
        )
    near = points[(points >= low - _NEAR * spread) & (points <= high + _NEAR * spread)]
    return (float(near[0]), float(near[-1])), spread
