"""An upper limit on a density."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.common.labels import labels_of, places_of
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.shapes import Constant, Polyline, Sampled
from pyomo_dro.sets.scalar.ambiguity.shifted_law import ShiftedLaw
from pyomo_dro.sets.scalar.worst_case.moments.core import Range
from pyomo_dro.sets.scalar.worst_case.moments.density import Density


class Envelope:
    """A function that no density of an ambiguity set exceeds. Make one with a class method.

    Calling it gives its height.

    Example:
        >>> from pyomo_dro import AmbiguitySet, Envelope
        >>> roof = Envelope.tabulated([0, 5, 10], [0, 0.4, 0])
        >>> float(roof(2.5)), round(AmbiguitySet(envelope=roof).value_at_risk(0.96), 3)
        (0.2, 9.0)
    """

    def __init__(self, shape: Density | Constant | Sampled) -> None:
        if not hasattr(shape, "height"):
            raise InputError(
                f"Envelope({checks.show(shape)}) is not how to make one; use Envelope.constant, "
                ".steps, .tabulated, .shifted or .function."
            )
        self._shape = shape

    @classmethod
    def constant(cls, height: float) -> "Envelope":
        """Return the envelope that has the same height over the whole support.

        Args:
            height: The greatest density.

        Example:
            >>> float(Envelope.constant(0.2)(7))
            0.2
        """
        with blame("Envelope.constant"):
            return cls(Constant(checks.non_negative("height", height)))

    @classmethod
    def steps(cls, edges: ArrayLike, heights: ArrayLike) -> "Envelope":
        """Return the envelope of a histogram, which is zero outside its edges.

        Args:
            edges: Rising numbers.
            heights: The height from each edge to the next.

        Example:
            >>> Envelope.steps([0, 4, 10], [0.3, 0.1])([2, 5, 11]).tolist()
            [0.3, 0.1, 0.0]
        """
        with blame("Envelope.steps"):
            knots = checks.increasing("edges", edges)
            values = _heights(heights, len(knots) - 1, "one fewer than edges")
        return cls(Polyline(knots, values, values))

    @classmethod
    def tabulated(cls, points: ArrayLike, heights: ArrayLike) -> "Envelope":
        """Return the envelope of straight lines between some points, which is zero outside them.

        Args:
            points: Rising numbers.
            heights: The height at each.

        Example:
            >>> float(Envelope.tabulated([0, 10], [0, 0.5])(4))
            0.2
        """
        with blame("Envelope.tabulated"):
            knots = checks.increasing("points", points)
            values = _heights(heights, len(knots), "one per point")
            given, wanted = labels_of(heights), labels_of(points)
            if given is not None and wanted is not None:
                values = values[places_of("heights", given, wanted, "points")]
        return cls(Polyline(knots, values[:-1], values[1:]))

    @classmethod
    def shifted(cls, law: Any, shift: tuple[float, float]) -> "Envelope":
        """Return the highest density of `law` + s over all s in `shift`.

        Args:
            law: A continuous law of `scipy.stats` with one peak, such as ``stats.norm(0, 1)``.
            shift: (low, high).

        Example:
            >>> from scipy import stats
            >>> Envelope.shifted(stats.norm(0, 1), (4, 6))([4, 5, 7]).round(3).tolist()
            [0.399, 0.399, 0.242]
        """
        with blame("Envelope.shifted"):
            return cls(ShiftedLaw(law, checks.interval("shift", shift)))

    @classmethod
    def function(
        cls, function: Callable[..., Any], samples: int = 16384, lipschitz: float = 0.0
    ) -> "Envelope":
        """Return steps above `function`, which is read at the ends and middle of `samples` cells.

        Args:
            function: The height at a number, or at an array of them.
            samples: Into how many equal cells the set's support is cut.
            lipschitz: A bound on the function's slope. The steps are raised to cover any spike
                that it allows. With 0, a spike between two readings is missed.

        Example:
            >>> from pyomo_dro import AmbiguitySet
            >>> ramp = Envelope.function(lambda t: 4 * t)
            >>> round(AmbiguitySet((0, 1), envelope=ramp).probability_bounds(0, 0.5)[1], 3)
            0.5
        """
        with blame("Envelope.function"):
            if not callable(function):
                raise refusal("function", function, "must be callable")
            cells = checks.count("samples", samples, 1_000_000)
            return cls(Sampled(function, cells, checks.non_negative("lipschitz", lipschitz)))

    def __call__(self, t: ArrayLike) -> Floats:
        """Return the height at t."""
        points = np.asarray(t, dtype=float)
        return self._shape.height(np.atleast_1d(points)).reshape(points.shape)[()]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Envelope) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> Any:
        return getattr(self._shape, "key", self._shape)

    def __repr__(self) -> str:
        return f"<Envelope: {getattr(self._shape, 'label', type(self._shape).__name__.lower())}>"


def density_of(envelope: Envelope) -> Density:
    """Return the density of an envelope that `envelope_on` has given its support."""
    assert not isinstance(envelope._shape, Constant | Sampled)
    return envelope._shape


def envelope_on(envelope: Any, support: Range, core: Range | None) -> Envelope:
    """Return what the `envelope` argument of a set stands for.

    `core` is where the mean puts the mass.
    """
    if isinstance(envelope, Envelope):
        shape = envelope._shape
    elif callable(envelope) and not checks.is_pyomo(envelope):
        shape = Envelope.function(envelope)._shape
    elif hasattr(envelope, "pdf"):
        raise refusal("envelope", envelope, "is a law; pass Envelope.shifted(law, (low, high))")
    else:
        shape = Constant(checks.non_negative("envelope", envelope))
    if not isinstance(shape, Constant | Sampled):
        return Envelope(shape)
    if math.isinf(support[1] - support[0]):
        if core is None:
            hint = "give a mean or a finite support, or use Envelope.steps, .tabulated or .shifted"
            raise refusal("envelope", envelope, f"has no end on support={support}; {hint}")
        far = 1e12 * (core[1] - core[0])  # the moments leave no mass worth counting past this
        support = max(support[0], core[0] - far), min(support[1], core[1] + far)
    return Envelope(shape.over(support, core or support))


def _heights(heights: ArrayLike, size: int, rule: str) -> Floats:
    values = checks.array("heights", heights)
    if len(values) != size:
        raise refusal("heights", heights, f"has {len(values)} values; give {size}, {rule}")
    checks.require_all("heights", values, values >= 0, "is negative; an envelope is 0 or more")
    return values
