"""Replace a fine staircase by a few convex arcs, all on one side of it.

Nothing is assumed of its shape. Where it strays from its convex hull by more than the tolerance,
one arc ends and the next begins.
"""

import itertools

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats, Indices

_BATCH = 1_000_000  # numbers in memory at once


def convex_arcs(
    edges: Floats,
    heights: Floats,
    unit: Floats,
    tolerance: float,
    below: bool = False,
    chord_share: float = 1.0,
) -> list[Floats]:
    """Convex polylines, as rows x and y, that lie on or above the steps; or `below` them.

    Step k has heights[k] from edges[k] to edges[k + 1]. `unit` has a row per axis and a column per
    edge. A point is off by t if it must move by t units along both axes. A chord may cut off
    `chord_share` times the tolerance.
    """
    x, y, unit = _outline(edges, heights, unit, tolerance, below)
    cuts = np.array([0, len(x) - 1])
    while True:
        knots, chord, error = _hull(x, y, unit, cuts, chord_share * tolerance)
        deepest = _extremes(-error, knots, chord)
        deepest = deepest[error[deepest] > 0.9 * tolerance]
        if not deepest.size:
            break
        cuts = np.union1d(cuts, deepest)
    run = np.diff(x[knots])
    slope = np.diff(y[knots]) / np.where(run > 0, run, 1)
    excess = y - (y[knots][chord] + slope[chord] * (x - x[knots][chord]))
    shift = (np.minimum if below else np.maximum).reduceat(excess, knots[:-1])
    arcs = []
    for first, last in itertools.pairwise(np.searchsorted(knots, cuts).tolist()):
        k = first + np.flatnonzero(run[first:last] > 0)
        if k.size:
            starts = knots[k]
            arcs.append(_highest(x[starts], y[starts] + shift[k], slope[k], x[knots[last]]))
    return arcs


def _outline(
    edges: Floats, heights: Floats, unit: Floats, tolerance: float, below: bool
) -> tuple[Floats, Floats, Floats]:
    """Return a polyline on the right side of the steps.

    It cuts only the corners that matter little.
    """
    before, after = np.concatenate([heights[:1], heights]), np.concatenate([heights, heights[-1:]])
    widths, rise = np.diff(edges), np.abs(after - before)
    # Cutting a corner tilts the step that it belongs to.
    belongs_before = (before > after) == below
    width = np.where(belongs_before, np.concatenate([[0], widths]), np.concatenate([widths, [0]]))
    matters = width * rise > 0.7 * tolerance * (width * unit[1] + rise * unit[0])
    keep = np.array([matters | ~belongs_before, matters | belongs_before]).T
    keep[rise == 0] = True, False
    index = np.repeat(np.arange(len(edges)), keep.sum(axis=1))
    return edges[index], np.array([before, after]).T[keep], unit[:, index]


def _hull(
    x: Floats, y: Floats, unit: Floats, cuts: Indices, tolerance: float
) -> tuple[Indices, Indices, Floats]:
    """Quickhull between each two cuts, stopped early: knots, and each point's chord and error."""
    knots = cuts
    while True:
        deadline.check()
        chord = np.repeat(np.arange(len(knots) - 1), np.diff(knots))
        chord = np.concatenate([chord, chord[-1:]])
        from_x, from_y = x[knots], y[knots]
        run, rise = np.diff(from_x)[chord], np.diff(from_y)[chord]
        area = (y - from_y[chord]) * run - (x - from_x[chord]) * rise
        error = area / (run * unit[1] + np.abs(rise) * unit[0] + 1e-300)
        too_far = np.minimum.reduceat(error, knots[:-1]) < -tolerance
        if not too_far.any():
            return knots, chord, error
        knots = np.sort(np.concatenate([knots, _extremes(area, knots, chord)[too_far]]))


def _extremes(values: Floats, knots: Indices, chord: Indices) -> Indices:
    """Return the point of least value for each chord."""
    hits = np.flatnonzero(values == np.minimum.reduceat(values, knots[:-1])[chord])
    return hits[np.searchsorted(chord[hits], np.arange(len(knots) - 1))]


def _highest(x: Floats, y: Floats, slope: Floats, end: float) -> Floats:
    """Return the vertices of the highest of the lines through (x, y), from x[0] to `end`."""
    gap = y[:-1] + slope[:-1] * np.diff(x) - y[1:]
    meets = x[1:] + gap / np.maximum(np.diff(slope), 1e-300 + 1e-12 * np.abs(gap / (end - x[0])))
    places = np.unique(np.concatenate([[x[0], end], np.clip(meets, x[0], end)]))
    heights = []
    for some in np.array_split(places, 1 + len(places) * len(x) // _BATCH):
        deadline.check()
        heights.append((y + slope * (some[:, None] - x)).max(axis=1))
    return np.array([places, np.concatenate(heights)])


def lower_hull(points: Floats) -> Floats:
    """Return the corners of the greatest convex function under some points, whose x rises."""
    hull: list[list[float]] = []
    for x, y in points.T.tolist():
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0):
                break
            hull.pop()
        hull.append([x, y])
    return np.reshape(hull, (-1, 2)).T
