"""The questions that every kind of vector answers. Only a kind's own file knows more of it.

A *function* here is a `Convex` whose affine parts are arrays: a weight for each of some `parts` of
the vector, and then a constant.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.common.labels import Labels
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.support import count_outside
from pyomo_dro.sets.vector.support_set import SupportSet
from pyomo_dro.sets.vector.worst_point import worst_point

if TYPE_CHECKING:
    from pyomo_dro.reformulation.writer import Writer
    from pyomo_dro.sets.vector.rows.base import LawRows

LEFT_OUT = "the support is left out"


@dataclass(frozen=True, eq=False)
class JointLaw(ABC):
    labels: Labels
    centre: Floats  # the mean; of draws, the median, which a far one does not move
    support: SupportSet | None = field(default=None, kw_only=True)
    worst_law_is_a_point = False  # whether one law can put all mass on any point of the support
    takes_windows_together = False  # whether its rows take several windows with no union bound
    joined_by = "their covariance"  # what the user declares to make two such vectors one

    @property
    @abstractmethod
    def spreads(self) -> Floats:
        """How far each part usually lies from the centre."""

    @abstractmethod
    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        """Return the laws of weights @ xi[parts] + shift; or more, if there is a `caveat`."""

    @abstractmethod
    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        """Return at least the worst mean of the function's top share 1 - level.

        The level is under 1.
        """

    @abstractmethod
    def rows(self, writer: "Writer") -> "LawRows":
        """Return what writes the rows of this vector's outcomes."""

    @abstractmethod
    def window_route(self, level: float, formulation: str) -> tuple[str, str]:
        """Return the name of a window's route and the reason for it, or refuse the window."""

    def joint_route(
        self, level: float, formulation: str, has_variable_coefficients: bool
    ) -> tuple[str, str]:
        """Return the same for several windows, if the kind `takes_windows_together`."""
        raise NotImplementedError

    def draws_outside(self, parts: Indices, excesses: Sequence[Floats]) -> Flags:
        """Return, for each draw, whether some affine part is over 0 there."""
        return np.zeros(0, dtype=bool)

    def count_outside(self, points: Floats) -> int:
        """Return how many of the points lie outside what the user declared."""
        return 0 if self.support is None else count_outside(self.support, points)

    @property
    def can_be_certain(self) -> bool:
        """Whether a window with finite ends can have the probability 1."""
        return self.worst_law_is_a_point

    @property
    def fitted_draws(self) -> int:
        """At how many draws hard limits hold, if they hold nowhere else; and else 0."""
        return 0

    def standardised(
        self, parts: Indices, weights: Floats, shift: float
    ) -> tuple[AmbiguitySet, float, float]:
        """Return a set of t, with the scale and the offset for which the outcome is scale * t +
        offset.
        """
        return self.set_of(parts, weights, shift), 1.0, 0.0

    def risk_at_once(self, parts: Indices, excesses: Sequence[Floats]) -> float | None:
        """Return the greatest probability that some affine part is over 0.

        None if only the union of their own risks bounds it.
        """
        return None

    def risk_bound(self, parts: Indices, affine: Floats, low: float, high: float) -> float:
        """Return at least the risk that an outcome leaves a window, where `set_of` tells less."""
        return 1.0

    def range_at(self, parts: Indices, risk: float) -> Floats:
        """Return a lower and an upper end for each part. With all parts between them, an outcome
        takes each value that its rows must allow for at this risk."""
        ends = np.zeros((2, len(parts)))
        for k, side in itertools.product(range(len(parts)), (-1, 1)):
            part = Convex((), Piece(np.array([float(side), 0.0])))
            ends[int(side > 0), k] = side * self.tail_mean(parts[k : k + 1], part, 1 - risk / 2)
        return ends

    def worst(self, parts: Indices, function: Convex) -> tuple[float, Floats | None]:
        """Return the function's greatest value wherever the vector can lie, and a point that has
        it.
        """

        def widened(numbers: Floats) -> Any:
            return np.bincount(np.r_[parts, len(self.labels)], numbers)

        return worst_point(function.mapped(widened), self.hard_limits)

    @cached_property
    def hard_limits(self) -> SupportSet:
        """The support; with none, each part that varies is free."""
        if self.support is not None:
            return self.support
        room = np.where(self.spreads > 0, np.inf, 0)
        return SupportSet.box(self.centre - room, self.centre + room)

    @cached_property
    def centred_limits(self) -> tuple[Floats, SupportSet]:
        """The `hard_limits`, `seen_from` the centre, where a rule's slopes add nothing."""
        return self.hard_limits.seen_from(self.centre)

    def directions(self, parts: Indices) -> Floats:
        """Return columns that span the moves of these parts.

        Each is about as long as a usual move.
        """
        limits = self.hard_limits
        sizes = np.where(np.isinf(limits.upper - limits.lower), self.spreads, limits.sizes)
        if not limits.equalities.size:
            return np.diag(sizes[parts])[:, sizes[parts] > 0]
        from scipy.linalg import null_space

        moves = null_space(limits.equalities, 1e-9)[parts] * (limits.sizes[parts] > 0)[:, None]
        return limits.sizes[parts, None] * spanning(moves.T).T

    @property
    def mean(self) -> Floats:
        return self.centre

    @property
    def member(self) -> Floats:
        """The mean of some law in it."""
        return self.centre

    @property
    def unbounded(self) -> "JointLaw":
        """The same with no support, if `set_of` would use that."""
        return self

    @property
    def as_set(self) -> AmbiguitySet | None:
        """The set that the user declared, if it is one."""
        return None

    @property
    def as_draws(self) -> Any:
        """The draws that it is built on, as a law with `draws`, `mass` and `radius`; or None."""
        return None

    @property
    def is_only_a_support(self) -> bool:
        """Whether it holds every law on its `hard_limits`."""
        return self.worst_law_is_a_point

    @property
    def covariance_factor(self) -> Floats | None:
        """F, if it holds each law on its support with its mean and a covariance up to F @ F.T."""
        return None

    @property
    def is_continuous(self) -> bool:
        """Whether an outcome that varies at all puts no mass on any one value."""
        return False

    @property
    def is_bounded(self) -> bool:
        """Whether it tells where the vector can lie."""
        return self.support is not None

    @property
    def caveat(self) -> str:
        """Why `set_of` holds more laws than an outcome can have, if it does."""
        return "" if self.support is None else LEFT_OUT

    @cached_property
    def place(self) -> dict[Any, int]:
        return {label: k for k, label in enumerate(self.labels)}

    def name_of(self, part: int) -> str:
        return f"xi[{self.labels[part]!r}]"

    def by_label(self, point: Floats | None) -> dict[Any, float]:
        return {} if point is None else dict(zip(self.labels, point.tolist(), strict=True))

    def __deepcopy__(self, memo: dict[int, Any]) -> "JointLaw":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}


def spanning(rows: Floats) -> Floats:
    """Return orthonormal rows with the same span.

    The given ones are of about length 1, or rounding.
    """
    _, lengths, found = np.linalg.svd(rows, full_matrices=False)
    return np.where(np.abs(found) > 1e-13, found, 0)[lengths > 1e-9]
