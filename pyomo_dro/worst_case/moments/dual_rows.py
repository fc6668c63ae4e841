"""An adversary on a grid, as the arrays from which the dual rows of a MIP are written."""

from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Floats, Indices
from pyomo_dro.region.grid import Grid, atom_points
from pyomo_dro.worst_case.moments.adversary import Adversary

SMALLEST_COEFFICIENT = 2e-9  # solvers drop 1e-9 and less


class Cells(NamedTuple):
    """The places where mass may lie, one entry each.

    A positive term counts a place if x- <= edges[start] and x+ >= edges[stop]. A negative term
    counts it unless x+ <= edges[start] or x- >= edges[stop].
    """

    start: Indices
    stop: Indices
    cell: Indices  # the grid cell that the place lies in, or begins
    cap: Floats | None
    first: Floats  # d at each of the place's extreme points, as two columns
    second: Floats  # at most d^2 there
    zone: Indices


def safe_cells(adversary: Adversary, sign: int, grid: Grid) -> Cells:
    """Places whose mixtures cover every member of the family."""
    edges = grid.edges
    cell = np.arange(*np.searchsorted(edges, adversary.support))
    cap = None
    if adversary.envelope is not None:
        cap = adversary.mass_below(edges[cell + 1]) - adversary.mass_below(edges[cell])
        cell, cap = cell[cap > 0], np.clip(cap[cap > 0], SMALLEST_COEFFICIENT, 1)
    atoms = atom_points(adversary)
    at = np.searchsorted(edges, atoms)
    start = stop = at
    if sign < 0:
        # The windows that miss an atom form an open set, so an atom is given a width.
        start = np.searchsorted(edges, atoms - grid.guard, side="right") - 1
        stop = np.searchsorted(edges, atoms + grid.guard)
    ends = adversary.deviation(edges[np.column_stack([np.r_[cell, at], np.r_[cell + 1, at]])])
    sag = np.diff(ends, axis=1) ** 2 / 4  # how far d^2 dips under its chord
    zone = np.r_[adversary.zone_of_cell(edges[cell]), adversary.zone_of_point(atoms)]
    return Cells(
        np.r_[cell, start], np.r_[cell + 1, stop], np.r_[cell, at], cap, ends, ends**2 - sag, zone
    )
