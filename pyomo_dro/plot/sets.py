"""An ambiguity set."""

import numpy as np
from matplotlib.axes import Axes

from pyomo_dro.common.checks import refusal
from pyomo_dro.plot.drawing import axes, outline, view
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet


def envelope(ambiguity: AmbiguitySet, ax: Axes | None = None) -> Axes:
    """Draw a set's support, envelope and mean; with no envelope, the band of its distributions.

    Args:
        ambiguity: The set.
        ax: The Axes to draw on; by default new ones.

    Example:
        >>> from pyomo_dro import AmbiguitySet, plot
        >>> plot.envelope(AmbiguitySet((0, 10), mean=4, envelope=0.3)).get_ylabel()
        'density'
    """
    if not isinstance(ambiguity, AmbiguitySet):
        raise refusal("ambiguity", ambiguity, "must be an AmbiguitySet")
    ax = axes(ax)
    if ambiguity.envelope is None:
        t = np.linspace(*view([ambiguity]), 120)
        low, high = np.transpose([ambiguity.probability_bounds(None, x) for x in t])
        ax.fill_between(t, low, high, alpha=0.3, label="possible values (no envelope)")
        ax.set_ylabel("P(outcome ≤ t)")
    else:
        t, height = outline(ambiguity)
        ax.plot(t, height, label="envelope")
        ax.fill_between(t, height, alpha=0.15)
        ax.set_ylabel("density")
    if ambiguity.mean is not None:
        ax.axvspan(*ambiguity.mean, color="0.3", alpha=0.3, linewidth=1.5, label="mean")
    ax.set(xlabel="t", ylim=(0, None))
    ax.legend()
    return ax
