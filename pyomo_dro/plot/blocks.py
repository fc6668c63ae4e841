"""A block's window with its worst distributions, and its region."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Polygon

from pyomo_dro.certificates import Certificate, TermCertificate
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.modeling.components.base import DROConstraintData, Internals
from pyomo_dro.plot.drawing import WINDOW_COLOUR, axes, legend_below, outline, view
from pyomo_dro.reformulation.routes import region_of
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.sets.scalar.worst_case.family import Distribution
from pyomo_dro.tolerances import SOLVER_MISS

_MOST_STEMS = 200
_NEAR = 1e-3  # in standard deviations


def window(solved: DROConstraintData | Certificate, ax: Axes | None = None) -> Axes:
    """Draw the window of a solved block or of a certificate, and each term's worst distribution.

    Args:
        solved: A block on one window, whose variables have values, or its certificate.
        ax: The Axes to draw on; by default new ones.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> from pyomo_dro import plot
        >>> m = pyo.ConcreteModel()
        >>> m.lo, m.hi = pyo.Var(initialize=-2), pyo.Var(initialize=2)
        >>> error = dro.AmbiguitySet(mean=0, variance=1)
        >>> m.c = dro.DROIndicatorConstraint(
        ...     x_minus=m.lo, x_plus=m.hi, terms=[(1, error)], rhs=0.75, formulation="frontier"
        ... )
        >>> plot.window(m.c).figure.savefig("window.png")
    """
    certificate = solved if isinstance(solved, Certificate) else _member(solved).certify()
    if not all(isinstance(term, TermCertificate) for term in certificate.terms):
        raise refusal(
            "solved", "a certificate", "has no window to draw; pass that of a probability"
        )
    ax = axes(ax)
    for k, term in enumerate(certificate.terms):
        law, colour, limit = term.distribution, f"C{k}", term.ambiguity.envelope
        label = f"term {k}: weight {term.weight:.3g}, worst P = {term.probability:.3f}"
        if limit is None:
            _draw_plain(ax, law, colour, label)
            continue
        ax.plot(*outline(term.ambiguity), color=colour, linestyle="--", linewidth=1)
        t = np.linspace(law.left, law.right, 9, axis=1)
        shape = limit(np.clip(t, np.nextafter(t[:, :1], np.inf), np.nextafter(t[:, -1:], -np.inf)))
        area = (shape[:, 1:] + shape[:, :-1]).mean(axis=1) / 2 * (law.right - law.left)
        density = shape * (law.mass / (area + 1e-300))[:, None]
        t, density = np.pad(t, ((0, 0), (1, 1)), "edge"), np.pad(density, ((0, 0), (1, 1)))
        ax.fill_between(t.ravel(), density.ravel(), color=colour, alpha=0.5, lw=0, label=label)
    ends = [certificate.x_minus, certificate.x_plus]
    low, high = view([term.ambiguity for term in certificate.terms], ends)
    span = np.clip(ends, low, high)
    ax.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    ax.axvspan(*span, color=WINDOW_COLOUR, alpha=0.15, zorder=0, label="window")
    ax.set(xlabel="t", ylabel="density (areas) or mass (stems)")
    ax.set_ylim(bottom=0)
    legend_below(ax, ncols=2)
    return ax


def region(block: DROConstraintData, ax: Axes | None = None) -> Axes:
    """Draw the windows that meet a block's constraint at its present rhs, and its solution if any.

    Args:
        block: A block on one window, or one member of an indexed one.
        ax: The Axes to draw on; by default new ones.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> from pyomo_dro import plot
        >>> m = pyo.ConcreteModel()
        >>> m.lo, m.hi = pyo.Var(initialize=-2), pyo.Var(initialize=2)
        >>> error = dro.AmbiguitySet(mean=0, variance=1)
        >>> m.c = dro.DROIndicatorConstraint(
        ...     x_minus=m.lo, x_plus=m.hi, terms=[(1, error)], rhs=0.75, formulation="frontier"
        ... )
        >>> plot.region(m.c).figure.savefig("region.png")
    """
    internals = Internals(_member(block))
    statement = _window_of(internals)
    rhs = pyo.value(statement.rhs, exception=False)
    if rhs is None:
        raise NoSolutionError(f"{block.name}: rhs={statement.rhs} has no value; solve first.")
    if not isinstance(statement, WindowStatement):  # the outcome counts as it is at the solution
        block.certify()  # it refuses a model with no solution
        (term,), window = (
            statement.at_present().certificate(SOLVER_MISS).terms,
            statement.lone_window,
        )
        pairs = ((term.weight, term.ambiguity),)
        statement = WindowStatement(window.low, window.high, pairs, rhs, None, "frontier")
        free = pyo.Var()
        free.construct()
        found = region_of(replace(statement, rhs=float(rhs), **dict.fromkeys(statement.ends, free)))
    else:
        found = region_of(replace(statement, rhs=float(rhs)))
    is_solved = all(variable.value is not None for variable in internals.user_variables())
    start, end = view([u for _, u in statement.pairs], statement.window() if is_solved else ())
    low, high = start - 0.05 * (end - start), end + 0.05 * (end - start)
    ax = axes(ax)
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


def _window_of(internals: Internals) -> Any:
    """Return the block's window on sets, or its probability of one outcome's window, or None."""
    form, declared = internals.expanded()[0].statement, internals.statement
    if isinstance(form, WindowStatement) or form.lone_window:
        return form
    return declared if declared.source_expr is None and declared.lone_window else None


def _member(block: Block) -> Any:
    """Return the block, or refuse it if its rows are not those of one window."""
    pieces = Internals(block).expanded() if isinstance(block, DROConstraintData) else ()
    if len(pieces) != 1 or _window_of(Internals(block)) is None:
        hint = "must be one block on one window, as m.c or m.c[i]"
        raise refusal("block", str(block), hint)
    return block


def _draw_plain(ax: Axes, law: Distribution, colour: str, label: str) -> None:
    """Draw a distribution's atoms as stems, and its uniform stretches as their summed density."""
    is_atom = law.right - law.left <= 1e-6 * np.sqrt(law.variance)
    places, mass = law.left[is_atom], law.mass[is_atom]
    # A grid splits one atom over its neighbours, whose stems would hide each other.
    firsts = np.flatnonzero(
        np.diff(np.sort(places), prepend=-np.inf) > _NEAR * np.sqrt(law.variance)
    )
    if 0 < len(firsts) < len(places) <= _MOST_STEMS:
        order = np.argsort(places)
        places, mass = places[order][firsts], np.add.reduceat(mass[order], firsts)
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
    """Return the corners of the convex hull of some boxes: along its bottom, and back along its
    top.
    """
    corners = np.stack([boxes[:, [0, 1, 1, 0]].ravel(), boxes[:, [2, 2, 3, 3]].ravel()], axis=1)
    if len(boxes) == 1:
        return corners
    from scipy.spatial import ConvexHull

    return corners[ConvexHull(corners - corners.mean(axis=0), qhull_options="QJ QbB").vertices]
