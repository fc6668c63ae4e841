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
from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.block import DROIndicatorConstraintData
from pyomo_dro.certificate import Certificate
from pyomo_dro.chromatography.mixture import Fraction, Mixture
from pyomo_dro.chromatography.species import Species
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.formulations.build import grid_of
from pyomo_dro.formulations.frontier import region_of
from pyomo_dro.region.boxes import point_windows_hold

__all__ = ["chromatogram", "envelope", "region", "window"]

_WINDOW_COLOUR = "#2ca02c"


def envelope(ambiguity: AmbiguitySet, ax: Axes | None = None) -> Axes:
    """A set's support, envelope and mean. Without an envelope, the band of its distributions."""
    if not isinstance(ambiguity, AmbiguitySet):
        raise refusal("ambiguity", ambiguity, "must be an AmbiguitySet")
    ax = _axes(ax)
    if ambiguity.envelope is None:
        t = np.linspace(*ambiguity.support, 120)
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
            ax.vlines(law.left, 0, law.mass, color=colour)
            ax.plot(law.left, law.mass, "o", color=colour, label=label)
            continue
        ax.plot(*_outline(term.ambiguity), color=colour, linestyle="--", linewidth=1)
        t = np.linspace(law.left, law.right, 9, axis=1)
        shape = limit(np.clip(t, np.nextafter(t[:, :1], np.inf), np.nextafter(t[:, -1:], -np.inf)))
        area = (shape[:, 1:] + shape[:, :-1]).mean(axis=1) / 2 * (law.right - law.left)
        density = shape * (law.mass / (area + 1e-300))[:, None]
        t, density = np.pad(t, ((0, 0), (1, 1)), "edge"), np.pad(density, ((0, 0), (1, 1)))
        ax.fill_between(t.ravel(), density.ravel(), color=colour, alpha=0.5, lw=0, label=label)
    ends = [end for term in certificate.terms for end in term.ambiguity.support]
    span = np.clip([certificate.x_minus, certificate.x_plus], min(ends), max(ends))
    ax.axvspan(*span, color=_WINDOW_COLOUR, alpha=0.15, zorder=0, label="window")
    ax.set(xlabel="t", ylabel="density (areas) or mass (stems)")
    _legend_above(ax, len(certificate.terms) + 1)
    return ax


def region(block: DROIndicatorConstraintData, ax: Axes | None = None) -> Axes:
    """The windows that meet a block's constraint at its present rhs, and its solution if any."""
    statement = replace(_member(block)._statement, formulation="frontier")
    rhs = pyo.value(statement.rhs, exception=False)
    if rhs is None:
        raise NoSolutionError(f"{block.name}: rhs={statement.rhs} has no value; solve first.")
    grid = grid_of(statement)
    low, high = grid.edges[[0, -1]] + 0.05 * (np.ptp(grid.edges) or 1) * np.array([-1, 1])
    rectangles = np.clip(region_of(statement, float(rhs), grid), low, high)
    ax = _axes(ax)
    corners = np.stack([rectangles[:, [0, 1, 1, 0]], rectangles[:, [2, 2, 3, 3]]], axis=-1)
    ax.add_collection(PolyCollection(list(corners), color="#9ecae1", lw=0.5, label="feasible"))
    reversed_ends = [(low, low), (high, low), (high, high)]
    ax.add_patch(Polygon(reversed_ends, color="0.92", linewidth=0, zorder=2, label="x⁺ < x⁻"))
    if point_windows_hold(list(statement.terms.values()), rhs):
        ax.plot([low, high], [low, high], color="#9ecae1", zorder=3)
    if None not in block._values():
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


def _outline(ambiguity: AmbiguitySet) -> tuple[Floats, Floats]:
    density, (start, end) = ambiguity._declared.density, ambiguity.support
    assert density is not None
    knots = density.knots[(start < density.knots) & (density.knots < end)]
    t = np.unique(np.r_[np.linspace(start, end, 400), knots, np.nextafter(knots, -np.inf)])
    return np.r_[start, t, end], np.r_[0, density.height(t), 0]


def _legend_above(ax: Axes, rows: int, ncols: int = 1) -> None:
    ax.set_ylim(0, ax.dataLim.y1 * (1.08 + 0.09 * rows))
    ax.legend(loc="upper center", ncols=ncols, fontsize="small")
