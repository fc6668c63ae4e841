"""The boundary of the region of positive terms, as a fine staircase.

Here a window is (u, v) = (-x-, x+), so that it stays feasible as either grows. Errors are measured
as shares of `unit_of`, which makes a tolerance a bound on the relative error of a linear cost.
"""

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.region.polygons.rays import Crossings, RaySearch
from pyomo_dro.sets.scalar.region.scale import Scale

_MOST_POINTS = 200_000
_MOST_JUMPS = 2000


def unit_of(points: Floats, scale: Scale) -> Floats:
    """Half the window's length, or each end's distance from the centre if that is less."""
    distance = np.maximum(np.abs(points - [[-scale.centre], [scale.centre]]), scale.spread)
    half_length = np.maximum((points[0] + points[1]) / 2, 0.02 * scale.spread)
    return np.minimum(distance, half_length)


def staircase(
    search: RaySearch, tolerance: float, optimistic: bool, shortest_only: bool = False
) -> Floats:
    """Corners as rows u (rising) and v (falling). All windows past a corner are feasible.

    If `optimistic`, every feasible window lies past a corner instead. With `shortest_only`, the
    steps stay coarse where no window can be shorter than one that is known.
    """
    near = search.without_far_breaks()
    corners = _staircase(near, tolerance, optimistic, shortest_only)
    if optimistic and near is not search:  # a window that reaches farther may have a better end
        (least_u, least_v), (far_u, far_v) = _least_ends(search, tolerance).bad, near.farthest
        beyond = np.array([[least_u, -far_u], [far_v, least_v]])
        corners = undominated(np.hstack([corners, beyond[:, np.isfinite(beyond).all(axis=0)]]))
    return corners


def _least_ends(search: RaySearch, tolerance: float) -> Crossings:
    """Return the least u, and the least v.

    The other end is far, and not open: a sample's band leaves mass beyond every finite end.
    """
    crossings = search.along_axes(
        np.array([False, True]), search.farthest[::-1], _fine(search, tolerance)
    )
    return Crossings(*(np.array(crossings) * [-1, 1]))


def _fine(search: RaySearch, tolerance: float) -> float:
    return max(0.02 * tolerance, search.scale.precision / 4) * search.scale.spread


def _staircase(
    search: RaySearch, tolerance: float, optimistic: bool, shortest_only: bool
) -> Floats:
    scale, least = search.scale, _least_ends(search, tolerance)
    if np.isinf(least.good).any():
        return np.empty((2, 0))
    bad, good = _outermost(search, least, tolerance, _fine(search, tolerance))
    if not good.size:
        return least.bad[:, None] if optimistic else good
    for round_ in range(12):
        order = np.argsort(good[0] - good[1])
        bad, good = bad[:, order], good[:, order]
        sides = np.abs(np.diff(good, axis=1))
        unit = unit_of(good, scale)
        unit = np.minimum(unit[:, :-1], unit[:, 1:])
        loss = sides[0] * sides[1] / (sides[0] * unit[1] + sides[1] * unit[0] + 1e-300)
        parts = np.ceil(np.minimum(1.2 * loss / tolerance, 48 if round_ else 64)).astype(np.intp)
        parts[(loss <= tolerance) | (sides.min(axis=0) <= scale.finest / 16)] = 1
        if shortest_only:
            at_best = np.minimum(good[:, :-1], good[:, 1:]).sum(axis=0)
            parts[at_best >= good.sum(axis=0).min()] = 1
        if parts.sum() == len(parts) or parts.sum() > _MOST_POINTS:
            break
        # In a long thin box a ray may meet a side at right angles, so each axis counts by itself.
        share = tolerance / np.maximum(loss, (sides / unit).max(axis=0) / 8 + 1e-300)
        new = _between(search, good, parts, share, is_smooth=round_ > 0)
        bad, good = np.hstack([bad, new.bad]), np.hstack([good, new.good])
    if not optimistic:
        return undominated(good)
    # What no failed window contains lies past the corners between those windows.
    failed = np.hstack([bad, [[least.bad[0], np.inf], [np.inf, least.bad[1]]]])
    failed = -undominated(-failed)[:, ::-1]
    return np.array([failed[0, :-1], failed[1, 1:]])


def undominated(points: Floats) -> Floats:
    """Return the points that no other is below in both rows, with the first row rising."""
    points = points[:, np.lexsort(points[::-1])]
    keep = np.ones(points.shape[1], dtype=bool)
    keep[1:] = points[1, 1:] < np.minimum.accumulate(points[1, :-1])
    return points[:, keep]


def on_axes(search: RaySearch, u: Floats, v: Floats, precision: float) -> Crossings:
    """Return the least v for each given u, and then the least u for each given v, as points."""
    moving, given = np.arange(len(u) + len(v)) < len(u), np.concatenate([u, v])
    crossings = search.along_axes(moving, np.where(moving, -given, given), precision)
    return Crossings(*(np.where(moving, [given, x], [-x, given]) for x in crossings))


def _outermost(search: RaySearch, least: Crossings, tolerance: float, fine: float) -> Crossings:
    """Return the windows where the boundary turns along an axis, and those that end on a jump."""
    scale, jumps = search.scale, search.jumps
    # The boundary may only approach its limit, so look just inside it too.
    inset = tolerance * unit_of(least.good[:, None], scale)[:, 0]
    u, v = np.array([least.good, least.good + inset, least.good + 16 * inset]).T
    inner = jumps[(search.support[0] < jumps) & (jumps < search.support[1])]
    inner = inner if len(inner) <= _MOST_JUMPS // (1 if scale.is_exact else 10) else inner[:0]
    u, v = np.concatenate([u, -inner[-inner > u[0]]]), np.concatenate([v, inner[inner > v[0]]])
    bad, good = on_axes(search, u, v, 4 * fine)
    keep = np.isfinite(good[0]) & np.isfinite(good[1])
    for exact in (0, len(u)):
        distance = np.abs(good[:, exact] - good[:, exact + 1]).max() if keep[exact + 1] else 0
        keep[exact] &= distance <= max(scale.high - scale.low, scale.spread)
    return Crossings(bad[:, keep], good[:, keep])


def _between(
    search: RaySearch, known: Floats, parts: Indices, share: Floats, is_smooth: bool
) -> Crossings:
    """Cut each step into parts. Two neighbours span a box, whose diagonal gives the rays.

    `share` is the part of that diagonal's half that the tolerance allows.
    """
    step = np.repeat(np.arange(len(parts)), parts - 1)
    along = (np.arange(len(step)) - np.searchsorted(step, step) + 1) / parts[step]
    sides = np.diff(known, axis=1)[:, step]
    base, direction = known[:, step] + along * sides, np.abs(sides)

    def windows(rays: Indices, t: Floats) -> tuple[Floats, Floats]:
        u, v = base[:, rays, None] + direction[:, rays, None] * t
        return -u, v

    # A ray leaves the box beside a known window, so it holds there and fails on the far side.
    limit, precision = np.minimum(along, 1 - along), share[step] / 8
    crossings = Crossings(-limit, limit.copy())
    if is_smooth:  # the boundary then lies next to the chord, which one round confirms
        t = np.minimum(precision, limit)[:, None] * [-1.0, 1.0]
        crossings = search.cross(t, search.holds(*windows(np.arange(len(step)), t)), crossings)
        precision = 2.01 * precision
    bad, good = search.narrow(windows, crossings, precision)
    points = Crossings(base + direction * bad, base + direction * good)
    # A side of the box was never tested. Fall back on what is known there.
    beside = known[:, step + (along > 0.5)]
    points.good[:, good == limit] = np.maximum(points.good, beside)[:, good == limit]
    untested = np.flatnonzero(bad == -limit)
    if untested.size:
        u, v = points.bad[:, untested]
        points.bad[:, untested[search.holds(-u, v)]] = -np.inf
    return points
