"""Pictures. Each function draws on the Axes that it is given, or on a new one, and returns it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Polygon

from pyomo_dro._arrays import Floats
from pyomo_dro._checks import blame, refusal
from pyomo_dro.ambiguity.envelope import density_of
from pyomo_dro.ambiguity.sets import AmbiguitySet, family_in
from pyomo_dro.block import DROIndicatorConstraintData, Internals
from pyomo_dro.certificate import Certificate
from pyomo_dro.chromatography.mixture import Fraction, Mixture
from pyomo_dro.chromatography.species import Species
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.formulations.frontier import region_of
from pyomo_dro.worst_case.family import Distribution

__all__ = ["chromatogram", "envelope", "region", "window"]

_WINDOW_COLOUR = "#2ca02c"
_MOST_STEMS = 200


def envelope(ambiguity: AmbiguitySet, ax: Axes | None = None) -> Axes:
    """A set's support, envelope and mean. Without an envelope, the band of its distributions."""
    if not isinstance(ambiguity, AmbiguitySet):
        raise refusal("ambiguity", ambiguity, "must be an AmbiguitySet")
    ax = _axes(ax)
    if ambiguity.envelope is None:
        t = np.linspace(*_view([ambiguity]), 120)
        low, high = np.transpose([ambiguity.probability_bounds(None, x) for x in t])
        ax.fill_between(t, low, high, alpha=0.3, label="possible values (no envelope)")
        ax.set_ylabel("P(outcome ≤ t)")
    else:
        t, height = _outline(ambiguity)
        ax.plot(t, height, label="envelope")
        ax.fill_between(t, height, alpha=0.15)
        ax.set_ylabel("density")
    if ambiguity.mean is not None:
        ax.axvspan(*ambiguity.mean, color="0.3", alpha=0.3, linewidth=1.5, label="mean")
    ax.set(xlabel="t", ylim=(0, None))
    ax.legend()
    return ax


def window(solved: DROIndicatorConstraintData | Certificate, ax: Axes | None = None) -> Axes:
    """The window of a solved block or of a certificate, and each term's worst distribution."""
    certificate = solved if isinstance(solved, Certificate) else _member(solved).certify()
    ax = _axes(ax)
    for k, term in enumerate(certificate.terms):
        law, colour, limit = term.distribution, f"C{k}", term.ambiguity.envelope
        label = f"term {k}: weight {term.weight:.3g}, worst P = {term.probability:.3f}"
        if limit is None:
            _draw_plain(ax, law, colour, label)
            continue
        ax.plot(*_outline(term.ambiguity), color=colour, linestyle="--", linewidth=1)
        t = np.linspace(law.left, law.right, 9, axis=1)
        shape = limit(np.clip(t, np.nextafter(t[:, :1], np.inf), np.nextafter(t[:, -1:], -np.inf)))
        area = (shape[:, 1:] + shape[:, :-1]).mean(axis=1) / 2 * (law.right - law.left)
        density = shape * (law.mass / (area + 1e-300))[:, None]
        t, density = np.pad(t, ((0, 0), (1, 1)), "edge"), np.pad(density, ((0, 0), (1, 1)))
        ax.fill_between(t.ravel(), density.ravel(), color=colour, alpha=0.5, lw=0, label=label)
    ends = [certificate.x_minus, certificate.x_plus]
    low, high = _view([term.ambiguity for term in certificate.terms], ends)
    span = np.clip(ends, low, high)
    ax.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    ax.axvspan(*span, color=_WINDOW_COLOUR, alpha=0.15, zorder=0, label="window")
    ax.set(xlabel="t", ylabel="density (areas) or mass (stems)")
    _legend_above(ax, len(certificate.terms) + 1)
    return ax


def region(block: DROIndicatorConstraintData, ax: Axes | None = None) -> Axes:
    """The windows that meet a block's constraint at its present rhs, and its solution if any."""
    internals = Internals(_member(block))
    statement = internals.statement
    rhs = pyo.value(statement.rhs, exception=False)
    if rhs is None:
        raise NoSolutionError(f"{block.name}: rhs={statement.rhs} has no value; solve first.")
    found = region_of(replace(statement, rhs=float(rhs)))
    is_solved = all(variable.value is not None for variable in internals.user_variables())
    start, end = _view([u for _, u in statement.pairs], statement.window() if is_solved else ())
    low, high = start - 0.05 * (end - start), end + 0.05 * (end - start)
    ax = _axes(ax)
    # Open sides end well outside the picture, so that no slanted edge is bent.
    finite = found.boxes[np.isfinite(found.boxes)]
    far = finite.min(initial=low) - (high - low), finite.max(initial=high) + (high - low)
    outlines = [_outline_of_part(np.clip(boxes, *far)) for boxes in found.parts()]
    ax.add_collection(PolyCollection(outlines, color="#9ecae1", lw=0.5, label="feasible"))
    reversed_ends = [(low, low), (high, low), (high, high)]
    ax.add_patch(Polygon(reversed_ends, color="0.92", linewidth=0, zorder=2, label="x⁺ < x⁻"))
    if found.diagonal is not None:
        ax.plot([low, high], [low, high], color="#9ecae1", zorder=3)
    if is_solved:
        ax.plot(*np.clip(statement.window(), low, high), "o", color="C3", zorder=4, label="window")
    ax.set(xlabel="x⁻", ylabel="x⁺", xlim=(low, high), ylim=(low, high))
    ax.legend(loc="lower right")
    return ax


def chromatogram(
    species: Iterable[Species], want: Iterable[str], fraction: Fraction, ax: Axes | None = None
) -> Axes:
    """Each species' nominal peak under its envelope, both times its amount, and the window."""
    with blame("chromatogram"):
        mixture = Mixture(species, want, 1)
    ax = _axes(ax)
    for one in mixture.species:
        colour = "C3" if one.name in mixture.want else "0.35"
        if one.nominal is not None and one.nominal.envelope is not None:
            t, height = _outline(one.nominal)
            ax.fill_between(t, one.amount * height, color=colour, alpha=0.6, linewidth=0)
        if one.ambiguity.envelope is not None:
            t, height = _outline(one.ambiguity)
            ax.plot(t, one.amount * height, color=colour, linewidth=1)
            top = np.mean(t[height > 0.9 * height.max()]), one.amount * height.max()
            style: dict[str, Any] = {"ha": "center", "color": colour, "parse_math": False}
            ax.annotate(one.name, top, (0, 3), textcoords="offset points", **style)
    label = f"collect from {fraction.start} to {fraction.end}"  # rounded, they could be unsafe
    ax.axvspan(fraction.start, fraction.end, color=_WINDOW_COLOUR, alpha=0.2, zorder=0, label=label)
    ax.fill_between([], [], color="0.35", alpha=0.6, label="nominal peak")
    ax.plot([], [], color="0.35", linewidth=1, label="envelope")
    ax.set(xlabel="time", ylabel="amount per time")
    _legend_above(ax, 2, ncols=3)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a display, which a caller with Axes may not have

    return pyplot.subplots(layout="constrained")[1]


def _member(block: Any) -> DROIndicatorConstraintData:
    if not isinstance(block, DROIndicatorConstraintData):
        raise refusal("block", str(block), "must be one DROIndicatorConstraint, as m.c or m.c[i]")
    return block


def _view(sets: list[AmbiguitySet], shown: Iterable[float] = ()) -> tuple[float, float]:
    """The supports, as far as they lie near the mass; and the finite points of `shown`."""
    points = [x for x in shown if np.isfinite(x)]
    for family in map(family_in, sets):
        (low, high), (start, end) = family.core, family.support
        points += [start if start > 2 * low - high else low, end if end < 2 * high - low else high]
    low, high = min(points), max(points)
    return (low, high) if low < high else (low - 1, high + 1)


def _draw_plain(ax: Axes, law: Distribution, colour: str, label: str) -> None:
    """A distribution of atoms, as stems, and of uniform stretches, as their summed density."""
    is_atom = law.right - law.left <= 1e-6 * np.sqrt(law.variance)
    places, mass = law.left[is_atom], law.mass[is_atom]
    if len(places) > _MOST_STEMS:
        mass, edges = np.histogram(places, _MOST_STEMS, weights=mass)
        places = (edges[1:] + edges[:-1]) / 2
    ax.vlines(places, 0, mass, color=colour)
    ax.plot(places, mass, "o", color=colour, label=label)
    if not is_atom.all():
        left, right, mass = law.left[~is_atom], law.right[~is_atom], law.mass[~is_atom]
        edges = np.union1d(left, right)
        covers = (left <= edges[:-1, None]) & (edges[1:, None] <= right)
        ax.stairs(covers @ (mass / (right - left)), edges, fill=True, color=colour, alpha=0.5)


def _outline_of_part(boxes: Floats) -> Floats:
    """The corners of the convex hull of some boxes: along its bottom, and back along its top."""
    corners = np.stack([boxes[:, [0, 1, 1, 0]].ravel(), boxes[:, [2, 2, 3, 3]].ravel()], axis=1)
    if len(boxes) == 1:
        return corners
    from scipy.spatial import ConvexHull

    return corners[ConvexHull(corners - corners.mean(axis=0), qhull_options="QJ QbB").vertices]


def _outline(ambiguity: AmbiguitySet) -> tuple[Floats, Floats]:
    assert ambiguity.envelope is not None
    density, (start, end) = density_of(ambiguity.envelope), _view([ambiguity])
    knots = density.knots[(start < density.knots) & (density.knots < end)]
    t = np.unique(np.r_[np.linspace(start, end, 400), knots, np.nextafter(knots, -np.inf)])
    return np.r_[start, t, end], np.r_[0, density.height(t), 0]


def _legend_above(ax: Axes, rows: int, ncols: int = 1) -> None:
    ax.set_ylim(0, ax.dataLim.y1 * (1.08 + 0.09 * rows))
    ax.legend(loc="upper center", ncols=ncols, fontsize="small")
