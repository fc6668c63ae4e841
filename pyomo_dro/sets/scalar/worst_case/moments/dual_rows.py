"""An adversary on a grid, as the arrays from which the dual rows of a MIP are written."""

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.family import DualRows
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary
from pyomo_dro.tolerances import SMALLEST_COEFFICIENT

_LARGEST_COEFFICIENT = 4e6


def dual_rows(
    adversary: Adversary, sign: int, edges: Floats, guard: float, tangents: bool
) -> DualRows:
    """Return rows that keep the dual's parabola q from going negative anywhere.

    The paper's rows lift q by w^2 / 4 at both ends of a cell of width w, the most that it can dip
    under its chord. With `tangents`, q's three Bernstein coefficients are kept from going negative
    instead, which gives away nothing unless q has its vertex or a root inside the cell.

    A place too far out for a solver's coefficients is pulled in, and a ray keeps q rising there.
    """
    start, end = adversary.support
    padded = np.r_[min(start, edges[0]), edges, max(end, edges[-1])]
    cell = np.flatnonzero((padded[1:] > start) & (padded[:-1] < end) & (np.diff(padded) > 0)) - 1
    left, right = np.maximum(padded[cell + 1], start), np.minimum(padded[cell + 2], end)
    mass = None
    if adversary.envelope is not None:
        mass = adversary.mass_below(right) - adversary.mass_below(left)
        some = mass > 0
        cell, left, right, mass = cell[some], left[some], right[some], mass[some]
    atoms = np.intersect1d(adversary.jumps, edges)
    first = last = at = np.searchsorted(edges, atoms)
    if sign < 0:
        # The windows that miss an atom form an open set, so an atom is given a width.
        first = np.searchsorted(edges, atoms - guard, side="right") - 1
        last = np.searchsorted(edges, atoms + guard)
    true_ends = adversary.deviation(np.column_stack([np.r_[left, atoms], np.r_[right, atoms]]))
    ends, rays = _pulled_in(adversary, true_ends, tangents)

    cap = None if mass is None else mass[:, None]
    if tangents and adversary.second_limit is not None:
        d = np.column_stack([ends[:, 0], ends.mean(axis=1), ends[:, 1]])
        squares = np.column_stack([ends[:, 0] ** 2, ends.prod(axis=1), ends[:, 1] ** 2])
    else:
        d, squares = ends, ends**2 - np.diff(ends, axis=1) ** 2 / 4
    if cap is not None and tangents and adversary.mean is not None:
        shares = _bernstein_shares(adversary, left, right, d.shape[1])
        cap = cap * np.where(ends == true_ends, 0, 1).max(axis=1, keepdims=True).clip(shares, 1)
    limits = zip(
        *(part.tolist() for part in (*adversary.limit_zones, *adversary.limit_range)), strict=True
    )
    return DualRows(
        np.r_[cell, first],
        np.r_[cell + 1, last],
        np.r_[cell, at],
        None if cap is None else np.clip(cap, SMALLEST_COEFFICIENT, 1),
        d,
        squares,
        np.r_[adversary.zone_of_cell(left), adversary.zone_of_point(atoms)],
        rays,
        adversary.mean_limit,
        adversary.second_limit,
        list(limits),
    )


def _pulled_in(
    adversary: Adversary, ends: Floats, tangents: bool
) -> tuple[Floats, list[tuple[float, float]]]:
    """Return the places' ends with no large d, and q' >= 0 outwards on each side where one was
    moved.
    """
    if adversary.mean is None or not ends.size:
        return ends, []
    curved = adversary.second_limit is not None
    farthest = _LARGEST_COEFFICIENT ** (0.5 if curved else 1)
    ends, rays = ends.copy(), []
    for side in (-1, 1):
        outwards = side * ends
        near, far = outwards.min(axis=1), outwards.max(axis=1)
        is_swamped = (
            (near > 16) & (far > 2 * near) & curved & (not tangents)
        )  # w^2 / 4 would swamp d^2
        last = near[is_swamped].min(initial=farthest)
        if far.max() > last:
            limit = float(outwards[outwards <= last].max(initial=0.0))
            ends[outwards > last] = side * limit
            rays.append((float(side), 2 * limit))
    return ends, rays


def _bernstein_shares(adversary: Adversary, left: Floats, right: Floats, count: int) -> Floats:
    """Return the mean of each Bernstein polynomial under the envelope, per cell; 1 if that is
    noise.
    """
    columns = adversary.filled_cells(left, right)
    start, width = adversary.deviation(left), (right - left) / adversary.scale
    s = (columns.first - start) / width
    s2 = (columns.second - start * (2 * columns.first - start)) / width**2
    shares = [1 - s, s] if count == 2 else [1 - 2 * s + s2, 2 * (s - s2), s2]
    is_clear = (width > 1e-4 * (1 + np.abs(start))) & (columns.cap > 1e-7)
    return np.where(is_clear[:, None], np.clip(np.column_stack(shares), 0, 1), 1.0)
