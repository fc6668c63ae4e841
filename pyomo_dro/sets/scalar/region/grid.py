"""The grid that all terms of a block share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.region.scale import round_step, scale_of
from pyomo_dro.sets.scalar.worst_case.family import Family, Term
from pyomo_dro.tolerances import GUARD

CELL_LIMIT = 2_000_000  # summed over terms and pieces; a region takes seconds for so many
DUAL_CELL_LIMIT = 200_000  # each has several rows, which take about half a minute to write
DUAL_CELLS = 60  # over a core, for dual rows with no delta
STEP_CELLS = 400  # likewise for the step that stands in for a grid's, where there is none
_TAIL_STEPS = 8000  # how far growing cells go; the last is still narrow enough for a solver
_FARTHEST_STEPS = 1e9  # no solver can place an end beyond


@dataclass(frozen=True, eq=False)
class Grid:
    edges: Floats
    step: float  # the usual width of a cell
    guard: float  # a window must stay this far from a possible atom to be rid of it


def uniform_grid(
    terms: Sequence[Term], step: float, marks: Iterable[float], pad: int, most: int = CELL_LIMIT
) -> Grid:
    """Return the multiples of `step` in each support, with the breaks and `marks`.

    There are `pad` more multiples beside each support.

    If that is too many, only the stretch around each core is even, and the cells grow past it.
    """

    def cells(spans: list[tuple[float, float]]) -> float:
        sizes = zip(spans, terms, strict=True)
        return sum((end - start) / step * term.family.convex_sets for (start, end), term in sizes)

    spans = [term.family.support for term in terms]
    if cells(spans) > most:
        spans = [_around_core(term.family) for term in terms]
    if (count := cells(spans)) > most:
        hint = f"use delta={round_step(2.5 * step * count / most):g} or more, or none"
        raise refusal("delta", step, f"makes {count:.3g} cells, past the limit of {most:,}; {hint}")
    if step < (finest := scale_of(terms).finest):
        hint = f"use delta={round_step(2.5 * finest):g} or shift the problem towards 0"
        raise refusal("delta", step, f"is finer than floats can resolve on these supports; {hint}")
    lattice = []
    for (start, end), (_, family) in zip(spans, terms, strict=True):
        even = multiples(step, start - pad * step, end + pad * step)
        lattice.append(even)
        if (start, end) != family.support and even.size:
            lattice.append(_tails(family, even, step, 1.02, max(_TAIL_STEPS, 30 * len(even))))
    return grid_through(terms, step, lattice, marks)


def default_step(terms: Sequence[Term], cells: int) -> float:
    """Return a round step that gives the narrowest core `cells` to 2.5 times as many cells."""
    scale = scale_of(terms)
    widths = [family.core[1] - family.core[0] for _, family in terms]
    step = min(filter(None, widths), default=1e-2 * scale.spread * cells) / cells
    return round_step(max(step, 2.5 * scale.finest))


def default_grid(
    terms: Sequence[Term],
    cells: int,
    marks: Iterable[float] = (),
    pad: int = 0,
) -> Grid:
    """Return a round step of its own over each term's core, and growing cells over its tails."""
    lattice, least = [], default_step(terms, cells)
    for term in terms:
        (start, end), (low, high) = term.family.support, term.family.core
        if low < high:
            step = max(default_step([term], cells), least)
            core = multiples(step, low - step, high + step)
            tails = _tails(term.family, core, step, 1.1, _TAIL_STEPS)
            lattice += [core[(start <= core) & (core <= end)], tails]
        beside = least * np.arange(1, pad + 1)
        ends = _within(term.family, _FARTHEST_STEPS * least, np.array([start, end]))
        lattice += [t + (beside if t == end else -beside) for t in ends]
        lattice += [start - beside] * (start == end)  # a point mass
    return grid_through(terms, least, lattice, marks)


def evenly_finer(grid: Grid, terms: Sequence[Term], step: float) -> Grid:
    """Return the grid with one round step, of at most this size, over all cores."""
    step = round_step(max(step, 2.5 * scale_of(terms).finest))
    lattice = [multiples(step, *family.core) for _, family in terms]
    return grid_through(terms, step, lattice, grid.edges, grid.guard)


def refined(grid: Grid, terms: Sequence[Term], near: Iterable[float], everywhere: bool) -> Grid:
    """Return the grid with finer cells around these points, and all cells halved on request."""
    edges, finest = grid.edges, scale_of(terms).finest
    widths = np.diff(edges)
    parts = np.full(len(widths), 2 if everywhere else 1)
    for cell in np.searchsorted(edges, list(near)):
        parts[max(cell - 5, 0) : cell + 4] = 4
    covered = np.zeros(len(widths), dtype=bool)
    for term in terms:
        start, end = term.family.support
        covered |= (start - grid.guard <= edges[:-1]) & (edges[1:] <= end + grid.guard)
    parts[~covered | (widths < 4 * max(finest, 1e-5 * grid.step))] = 1
    new = [(edges[:-1] + widths * k / parts)[parts > k] for k in (1, 2, 3)]
    step = grid.step / 2 if everywhere else grid.step
    guard = max(grid.guard / 4, finest / 4, 1e-4 * step)
    return grid_through(terms, step, [edges, *new], (), guard)


def multiples(step: float, start: float, end: float) -> Floats:
    first, last = math.ceil(start / step - 1e-9), math.floor(end / step + 1e-9)
    counts = np.arange(first, last + 1, dtype=np.float64)
    per_unit = round(1 / step)
    # 3381 / 1000 is 3.381, where 3381 * 0.001 is not.
    return counts / float(per_unit) if abs(per_unit * step - 1) < 1e-14 else counts * step


def grid_through(
    terms: Sequence[Term],
    step: float,
    lattice: list[Floats],
    marks: Iterable[float],
    guard: float | None = None,
    open_beyond: float = _FARTHEST_STEPS,
) -> Grid:
    """Return the breaks, the `marks`, and the points of `lattice` that differ from those.

    A support that ends more than `open_beyond` steps from its core counts as open.
    """
    finest = scale_of(terms).finest
    guard = guard or max(GUARD * step, finest / 4)
    fixed = [np.array(list(marks), dtype=float)]
    for term in terms:
        breaks = _within(term.family, open_beyond * step, term.family.breaks)
        fixed.append(breaks)
        if term.sign < 0:
            atoms = np.intersect1d(term.family.jumps, breaks)
            fixed += [atoms - guard, atoms + guard]
    exact = np.unique(np.concatenate(fixed))
    noise = max(1e-7 * step, finest / 16)
    free = np.unique(np.concatenate([np.empty(0), *lattice]))
    free = free[np.diff(free, prepend=-np.inf) > noise]
    apart = np.searchsorted(exact, free - noise) == np.searchsorted(exact, free + noise, "right")
    edges = np.union1d(exact, free[apart])
    for term in terms if guard > step else ():  # a finer grid must not come closer to an atom
        if term.sign < 0 and (atoms := np.intersect1d(term.family.jumps, exact)).size:
            inside = np.searchsorted(atoms - guard, edges) > np.searchsorted(
                atoms + guard, edges, "right"
            )
            edges = edges[~inside | np.isin(edges, exact)]
    return Grid(edges if edges.size else np.zeros(1), step, guard)


def _around_core(family: Family) -> tuple[float, float]:
    low, high = family.core
    return max(family.support[0], 2 * low - high), min(family.support[1], 2 * high - low)


def _tails(family: Family, even: Floats, step: float, growth: float, steps: float) -> Floats:
    count = math.ceil(math.log(steps * (growth - 1) + 1, growth))
    distance = step * np.cumsum(np.round(growth ** np.arange(count)))
    points = np.r_[even[0] - distance, even[-1] + distance]
    return points[(family.support[0] <= points) & (points <= family.support[1])]


def _within(family: Family, farthest: float, points: Floats) -> Floats:
    """Leave out the ends of the support that lie farther than this from the core."""
    distance = np.maximum(family.core[0] - points, points - family.core[1])
    return points[(distance <= farthest) | ~np.isin(points, family.support)]
