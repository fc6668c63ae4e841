"""The worst law of a vector beside its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba

from pyomo_dro.common.checks import refusal, show
from pyomo_dro.plot.drawing import axes, legend_below
from pyomo_dro.sets.vector.worst_law import WorstLaw

_COLOUR, _GREY = "#d62728", "0.55"
_MOST_NAMED = 3


def worst_law(term_or_law: Any, ax: Axes | None = None, parts: Sequence[Any] | None = None) -> Axes:
    """Draw a worst law beside the data, and name the draws that move or gain most.

    For two parts, a point's area is its weight, and only those that move or gain are bold.
    For one part, the two distribution functions are drawn.

    Args:
        term_or_law: A term of a certificate, on a vector from draws; or its `worst_law`.
        ax: The Axes to draw on; by default new ones.
        parts: A list of one or two labels; by default those of the parts that change most.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> from pyomo_dro import plot
        >>> xi, m = dro.RandomVector.wasserstein([[1, 2], [3, 1], [0, 4]], 0.1), pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=5)
        >>> m.enough = dro.DROConstraint(expr=dro.cvar(xi.sum(), 0.5) <= m.stock)
        >>> plot.worst_law(m.enough.certify().terms[0], parts=[1]).get_ylabel()
        'probability of at most this'
    """
    law = getattr(term_or_law, "worst_law", term_or_law)
    if not isinstance(law, WorstLaw):
        hint = "must be one of certify().terms, on one vector from draws, or its worst_law"
        raise refusal("term_or_law", term_or_law, hint)
    columns, ax = _columns(law, parts), axes(ax)
    draws, points = law.draws[:, columns], law.points[:, columns]
    if len(columns) == 1:
        ax.ecdf(draws[:, 0], law.draw_weights, color=_GREY, label="data")
        ax.ecdf(points[:, 0], law.weights, color=_COLOUR, label="worst law")
        ax.set(xlabel=str(law.labels[columns[0]]), ylabel="probability of at most this")
    else:
        area = min(40 / law.draw_weights.max(), 4000, 600 / law.weights.max())
        starts = draws[law.origins]
        paths = np.stack([starts, points], axis=1)[(starts != points).any(axis=1)]
        ax.add_collection(LineCollection(list(paths), colors=_COLOUR, linewidths=0.6))
        ax.scatter(
            draws[:, 0], draws[:, 1], s=area * law.draw_weights, c=_GREY, linewidths=0, label="data"
        )
        changes = law.weights * np.abs(points - starts).sum(axis=1)
        changes = changes if changes.any() else law.weights - law.draw_weights[law.origins]
        is_changed = changes > 1e-12 * np.abs(changes).max()
        edges = [to_rgba(_COLOUR, 1 if x else 0.15) for x in is_changed]
        sizes = area * law.weights
        ax.scatter(points[:, 0], points[:, 1], sizes, "none", edgecolors=edges)
        ax.plot([], [], "o", color=_COLOUR, fillstyle="none", label="worst law")
        named = np.argsort(-changes)[: min(_MOST_NAMED, is_changed.sum())]
        for rank, k in enumerate(named[np.argsort(points[named, 1])]):  # so that none overlap
            name = str(law.draw_labels[law.origins[k]]).removesuffix(" 00:00:00")
            ax.annotate(
                name, points[k], (7, 10 * rank - 13), textcoords="offset points", fontsize="small"
            )
        ax.set(xlabel=str(law.labels[columns[0]]), ylabel=str(law.labels[columns[1]]))
    legend_below(ax, 2)
    return ax


def _columns(law: WorstLaw, parts: Sequence[Any] | None) -> list[int]:
    if parts is None:
        moved = law.weights @ np.abs(law.points - law.draws[law.origins])
        shifted = np.abs(law.weights @ law.points - law.draw_weights @ law.draws)
        spreads = law.draws.std(axis=0)
        changes = np.maximum(moved, shifted) / np.where(spreads > 0, spreads, 1)
        return sorted(np.argsort(-changes, kind="stable")[:2].tolist())
    is_short = isinstance(parts, list | tuple) and len(parts) in (1, 2)
    if not is_short or any(part not in law.labels for part in parts):
        raise refusal("parts", parts, f"must list one or two of {show(list(law.labels))}")
    return [list(law.labels).index(part) for part in parts]
