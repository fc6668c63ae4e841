"""The grid that all terms of a block share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro._checks import refusal
from pyomo_dro.worst_case.moments.adversary import Adversary, Term

CELL_LIMIT = 2_000_000
_GUARD = 0.01  # in steps
_TAIL_GROWTH = 1.1


@dataclass(frozen=True, eq=False)
class Grid:
    edges: Floats
    step: float  # the usual width of a cell
    guard: float  # a window must stay this far from a possible atom to be rid of it


def round_step(step: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is at most `step`."""
    step *= 1 + 1e-6
    power = math.floor(math.log10(step))
    return max(value for m in (0.5, 1, 2, 5) if (value := float(f"{m}e{power}")) <= step)


def uniform_grid(terms: Sequence[Term], step: float, marks: Iterable[float], pad: int) -> Grid:
    """The multiples of `step` in each support and `pad` more beside it, the breaks, and `marks`."""
    supports = [term.adversaries[0].support for term in terms]
    cells = sum(
        (end - start) / step * len(term.adversaries)
        for term, (start, end) in zip(terms, supports, strict=True)
    )
    if cells > CELL_LIMIT:
        mend = f"use delta={round_step(2.5 * step * cells / CELL_LIMIT):g} or narrower supports"
        raise refusal(
            "delta", step, f"makes {cells:.3g} cells, past the limit of {CELL_LIMIT:,}; {mend}"
        )
    if step < (finest := _finest_step(terms)):
        mend = f"use delta={round_step(2.5 * finest):g} or shift the problem towards 0"
        raise refusal("delta", step, f"is finer than floats can resolve on these supports; {mend}")
    lattice = [_multiples(step, start - pad * step, end + pad * step) for start, end in supports]
    return _grid(terms, step, lattice, marks)


def default_grid(terms: Sequence[Term], cells: int, marks: Iterable[float], pad: int) -> Grid:
    """`cells` to 2.5 times as many over each term's core, and growing ones over its tails."""
    lattice, steps = [], []
    for term in terms:
        start, end = term.adversaries[0].support
        low = min(adversary.core[0] for adversary in term.adversaries)
        high = max(adversary.core[1] for adversary in term.adversaries)
        if low == high:
            continue
        step = round_step(max((high - low) / cells, 2.5 * _finest_step(terms)))
        steps.append(step)
        count = math.ceil(math.log((end - start) / step + 1, _TAIL_GROWTH))
        reach = step * np.cumsum(np.round(_TAIL_GROWTH ** np.arange(count)))
        core = _multiples(step, low - step, high + step)
        points = np.concatenate([core[0] - reach, core, core[-1] + reach])
        lattice.append(points[(start <= points) & (points <= end)])
    if not steps:  # nothing but point masses
        steps.append(round_step(max(2.5 * _finest_step(terms), 1e-4 * (_extent(terms) or 1.0))))
    beside = min(steps) * np.arange(1, pad + 1)
    for start, end in (term.adversaries[0].support for term in terms):
        lattice += [start - beside, end + beside]
    return _grid(terms, min(steps), lattice, marks)


def refined(grid: Grid, terms: Sequence[Term], near: Iterable[float], everywhere: bool) -> Grid:
    """The grid with finer cells around the given points, and with all cells halved on request."""
    edges, finest = grid.edges, _finest_step(terms)
    widths = np.diff(edges)
    parts = np.full(len(widths), 2 if everywhere else 1)
    for cell in np.searchsorted(edges, list(near)):
        parts[max(cell - 5, 0) : cell + 4] = 4
    covered = np.zeros(len(widths), dtype=bool)
    for term in terms:
        start, end = term.adversaries[0].support
        covered |= (start - grid.guard <= edges[:-1]) & (edges[1:] <= end + grid.guard)
    parts[~covered | (widths < 4 * max(finest, 1e-5 * grid.step))] = 1
    new = [(edges[:-1] + widths * k / parts)[parts > k] for k in (1, 2, 3)]
    step = grid.step / 2 if everywhere else grid.step
    guard = max(grid.guard / 4, finest / 4, 1e-4 * step)
    return _grid(terms, step, [edges, *new], (), guard)


def _extent(terms: Sequence[Term]) -> float:
    return max((abs(end) for term in terms for end in term.adversaries[0].support), default=0.0)


def _finest_step(terms: Sequence[Term]) -> float:
    return 64 * float(np.spacing(_extent(terms)))


def _multiples(step: float, start: float, end: float) -> Floats:
    first, last = math.ceil(start / step - 1e-9), math.floor(end / step + 1e-9)
    counts = np.arange(first, last + 1, dtype=np.float64)
    per_unit = round(1 / step)
    # 3381 / 1000 is 3.381, where 3381 * 0.001 is not.
    return counts / float(per_unit) if abs(per_unit * step - 1) < 1e-14 else counts * step


def atom_points(adversary: Adversary) -> Floats:
    """Where the worst probability can jump, because mass may sit on the very point."""
    return adversary.breaks if adversary.envelope is None else np.empty(0)


def _grid(
    terms: Sequence[Term],
    step: float,
    lattice: list[Floats],
    marks: Iterable[float],
    guard: float | None = None,
) -> Grid:
    guard = guard or max(_GUARD * step, _finest_step(terms) / 4)
    fixed = [np.array(list(marks), dtype=float)]
    for term in terms:
        for adversary in term.adversaries:
            fixed.append(adversary.breaks)
            if term.sign < 0:
                fixed += [atom_points(adversary) - guard, atom_points(adversary) + guard]
    exact = np.unique(np.concatenate(fixed))
    if not exact.size:
        exact = np.zeros(1)
    # Drop the lattice points that only rounding sets apart from a break or from each other.
    noise = max(1e-7 * step, _finest_step(terms) / 16)
    free = np.unique(np.concatenate([np.empty(0), *lattice]))
    free = free[np.diff(free, prepend=-np.inf) > noise]
    apart = np.searchsorted(exact, free - noise) == np.searchsorted(exact, free + noise, "right")
    return Grid(np.union1d(exact, free[apart]), step, guard)
