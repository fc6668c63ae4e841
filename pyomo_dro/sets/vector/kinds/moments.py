"""Vectors of a known mean and covariance: their worst cases, and their rows.

The rows of an outcome are those of the standard set, scaled by the outcome's deviation.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, Writer, length, total
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in, term_of
from pyomo_dro.sets.scalar.region import scalable_polygon, scale_of
from pyomo_dro.sets.vector.kinds.base import spanning
from pyomo_dro.sets.vector.kinds.by_shortages import ByShortages, ShortageRows
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.chords import shortage_by_chords
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine
from pyomo_dro.tolerances import OUTCOME_TOLERANCE

_ROUNDING = 1e-12  # of what a column adds before anything cancels
_SCARF_FINER = 100  # far out, a shortage is a small difference of a length and a mean

_MOST_KEPT_ROOTS = 64


@dataclass(frozen=True, eq=False)
class JointMoments(ByShortages):
    """The covariance is at most `factor` @ `factor`.T; a flat `factor` stands for a diagonal."""

    factor: Floats
    shape: str | None

    @cached_property
    def spreads(self) -> Floats:
        return self.factor if self.factor.ndim == 1 else np.linalg.norm(self.factor, axis=1)

    @property
    def caveat(self) -> str:
        """The normal law is one law, whatever the support."""
        return "" if self.shape == "normal" else super().caveat

    @property
    def is_continuous(self) -> bool:
        return self.shape == "normal"

    def deviation(self, parts: Indices, weights: Floats) -> float:
        factor = self.factor[parts]
        entries = weights * factor if factor.ndim == 1 else weights @ factor
        return math.sqrt(entries @ entries)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        mean = float(self.centre[parts] @ weights) + shift
        return set_of_moments(self.shape, mean, self.deviation(parts, weights))

    def reach(self, parts: Indices, weights: Floats, risk: float) -> float:
        """Return a distance from the mean that an outcome passes, on one side, with at most this
        risk.
        """
        return standard_tail_mean(self.shape, 1 - risk) * self.deviation(parts, weights)

    def linear_tail_mean(self, parts: Indices, affine: Floats, level: float) -> float:
        mean = float(self.centre[parts] @ affine[:-1] + affine[-1])
        return mean + standard_tail_mean(self.shape, level) * self.deviation(parts, affine[:-1])

    def shortage(self, parts: Indices, affine: Floats, ends: Floats) -> Floats:
        rooms = ends - (self.centre[parts] @ affine[:-1] + affine[-1])
        deviation = self.deviation(parts, affine[:-1])
        if self.shape is None or deviation <= 1e-12 * np.abs(rooms).min():
            return (np.hypot(deviation, rooms) - rooms) / 2  # Scarf
        family = family_in(standard_set(self.shape))
        return deviation * family.shortage(1, rooms / deviation, 1e-7)[1]

    def directions(self, parts: Indices) -> Floats:
        if self.support is not None or self.factor.ndim == 1:
            return super().directions(parts)
        spreads = self.spreads[parts, None]
        return spreads * spanning((self.factor[parts] / np.where(spreads, spreads, 1)).T).T

    def root(self, parts: tuple[int, ...]) -> Floats:
        """Return a triangle R for which |R w| is the deviation of w @ xi[parts].

        Outcomes share it.
        """
        if parts not in self._roots:
            if len(self._roots) >= _MOST_KEPT_ROOTS:
                self._roots.clear()
            self._roots[parts] = np.asarray(np.linalg.qr(self.factor[list(parts)].T, mode="r"))
        return self._roots[parts]

    @cached_property
    def _roots(self) -> dict[tuple[int, ...], Floats]:
        return {}

    def rows(self, writer: Writer) -> "MomentRows":
        return MomentRows(self, writer)

    def window_route(self, level: float, formulation: str) -> tuple[str, str]:
        if self.shape == "normal" and level < 0.5:
            raise InputError(
                f"the level is {level:g}, and under 0.5 a normal outcome gains by varying more, "
                "which is not convex; raise it."
            )
        reason = "The term is an outcome of a mean and a covariance, and the level is a number."
        how = "It is a second-order cone" if formulation == "conic" else "Linear rows bound it"
        return "cone", f"{reason} {how}."

    def __str__(self) -> str:
        return f"RandomVector({show(list(self.labels))}, shape={self.shape!r})"


NOTHING_RANDOM = JointMoments((), np.zeros(0), np.zeros(0), None)


def set_of_moments(shape: str | None, mean: float, deviation: float) -> AmbiguitySet:
    """Return the laws that an outcome can have (Popescu, 2007), as far as they have this shape."""
    if deviation <= 64 * math.ulp(mean):
        return AmbiguitySet(mean=mean, variance=0)
    if shape == "normal":
        from scipy import stats

        return AmbiguitySet.from_law(stats.norm(mean, deviation))
    return AmbiguitySet(mean=mean, variance=deviation**2, unimodal=shape == "unimodal")


@cache
def standard_set(shape: str | None) -> AmbiguitySet:
    """Return the set of mean 0 and variance 1.

    It is kept for good, so its regions are found once.
    """
    return set_of_moments(shape, 0.0, 1.0)


@lru_cache(256)
def standard_tail_mean(shape: str | None, level: float) -> float:
    if shape is None or not level:
        return math.sqrt(level / (1 - level))
    return standard_set(shape).conditional_value_at_risk(level)


class MomentRows(ShortageRows):
    law: JointMoments

    def window(self, limits: Limits, level: float) -> None:
        writer, rooms, caveat = self.writer, limits.rooms(), self.law.caveat
        if caveat and not writer.accuracy.is_sketch:
            writer.record_approximation(caveat=caveat)
        if writer.accuracy.is_sketch or (caveat and writer.is_relaxation):
            self.member_within(limits)
            return
        entries = self._entries(limits.affine)
        # As linear rows, the exact cone is twice as long as the polygon. But the polygon's corners
        # grow fast in number as the tolerance shrinks.
        takes_cone = writer.accuracy.is_conic or writer.accuracy.tolerance is not None
        if len(rooms) == 2 and self.law.shape is None and takes_cone and not writer.in_disjunct:
            self._two_ends_of_any_law(rooms[0][1], rooms[1][1], entries, 1 - level)
            return
        # Each end reaches past a mixture of the corners, whose weights sum to the deviation.
        deviation, corners = length(writer, entries), self._corners(limits, level)
        weights = [deviation]
        if corners.shape[1] > 1:
            weights = [writer.variable("weight", 0.0, writer.most(deviation)) for _ in corners.T]
            writer.define(total((1.0, weight) for weight in weights) - deviation, is_equality=True)
        for (_, room), reaches in zip(rooms, corners.tolist(), strict=True):
            writer.require(total(zip(reaches, weights, strict=True)) - room)

    def _corners(self, limits: Limits, level: float) -> Floats:
        accuracy, family = self.writer.accuracy, family_in(standard_set(self.law.shape))
        ends = limits.low is not None, limits.high is not None
        tolerance = (accuracy.tolerance or OUTCOME_TOLERANCE) / (5 if accuracy.is_conic else 2)
        found = scalable_polygon(family, level, ends, tolerance, accuracy.optimistic)
        if found.loss:
            self.writer.record_approximation(found.loss + self.writer.loss)
        return found.reaches

    def _two_ends_of_any_law(
        self, below: Linear, above: Linear, entries: list[Linear], risk: float
    ) -> None:
        """Write one exact cone (Xie and Ahmed, 2018). The mean's offset is split into two parts."""
        writer, half, offset = self.writer, (above + below) / 2, (below - above) / 2
        near, far = writer.variable("offset"), writer.variable("offset")
        for side in (offset, -offset):
            writer.define(side - near - far)
        writer.require(length(writer, [near, *entries]) / math.sqrt(risk) + far - half)

    @property
    def has_one_mean(self) -> bool:
        return True

    @property
    def has_one_law(self) -> bool:
        return self.law.shape == "normal"

    def linear_tail_mean(self, affine: UncertainAffine, level: float) -> Linear:
        if not (level and affine.weights):
            return affine.middle
        factor = standard_tail_mean(self.law.shape, level)
        if precision := family_in(standard_set(self.law.shape)).precision:
            self.writer.record_approximation(precision)
            factor *= 1 - precision * self.writer.is_relaxation
        return affine.middle + factor * length(self.writer, self._entries(affine))

    def excess(self, excess: UncertainAffine) -> Linear:
        writer, entries = self.writer, self._entries(excess)
        if not entries:
            return writer.epigraph("shortage", [excess.middle, Linear()])
        if self.law.shape is None:  # Scarf
            mean = writer.equal("mean", excess.middle)
            return (length(writer, [*entries, mean], _SCARF_FINER) + mean) / 2
        terms = (term_of(1.0, standard_set(self.law.shape)),)
        found, deviation = scale_of(terms), length(writer, entries)
        room, scale = -excess.middle - found.centre * deviation, found.spread * deviation
        return shortage_by_chords(writer, terms, 1, room, scale, 2 * OUTCOME_TOLERANCE)

    def _entries(self, affine: UncertainAffine) -> list[Linear]:
        """Return few forms, with few terms, whose length is the standard deviation."""
        law, weights = self.law, affine.weights
        # The weights that vary come first, so that the root's last rows are numbers.
        parts = [k for k in sorted(weights, key=lambda k: not weights[k].terms) if law.spreads[k]]
        forms = [weights[part] for part in parts]
        columns = list({column: None for form in forms for column in form.terms})
        if _are_dependent(forms, columns):
            return self._rotated(parts, forms, columns)
        forms = [x * float(law.spreads[part]) for part, x in zip(parts, forms, strict=True)]
        if law.factor.ndim == 1 or not parts:
            return forms
        root = law.root(tuple(parts)) / law.spreads[parts]
        root[np.abs(root) < _ROUNDING] = 0
        forms = [self.writer.equal("coefficient", form) for form in forms]
        return [total(zip(row, forms, strict=True)) for row in root.tolist() if any(row)]

    def _rotated(self, parts: list[int], forms: list[Linear], columns: list[int]) -> list[Linear]:
        """Rotate the weights so that only as many entries vary as the weights have rank."""
        factor = self.law.factor[parts]
        table = np.c_[_coefficients(forms, columns), [form.constant for form in forms]]
        sizes = self.law.spreads[parts] @ np.abs(table)
        rest = table * factor[:, None] if factor.ndim == 1 else factor.T @ table
        entries = []
        for k, size in enumerate(sizes.tolist()):
            if (norm := math.sqrt(rest[:, k] @ rest[:, k])) > _ROUNDING * size:
                direction = rest[:, k] / norm
                along = direction @ rest
                rest -= direction[:, None] * along
                *numbers, constant = np.where(abs(along) > _ROUNDING * sizes, along, 0).tolist()
                terms = {column: x for column, x in zip(columns, numbers, strict=True) if x}
                entries.append(Linear(terms, constant))
        return entries


def _are_dependent(forms: list[Linear], columns: list[int]) -> bool:
    """Return whether a rotation leaves fewer forms that vary, and adds no coefficients.

    That is so with fewer decisions than forms, or if the same long sums stand in many of them.
    """
    varying = [form for form in forms if form.terms]
    if len(columns) < len(varying):
        return True
    if len(varying) < 2:
        return False
    # Each rotated form may hold every column.
    most = min(sum(len(form.terms) for form in varying) // len(columns), len(varying) - 1)
    return all(_rank(some) <= most for some in (varying[: most + 1], varying))


def _rank(forms: list[Linear]) -> int:
    table = _coefficients(forms, list({column: None for form in forms for column in form.terms}))
    sizes = np.abs(table).max(axis=0)
    return int(np.linalg.matrix_rank(table / np.where(sizes, sizes, 1), _ROUNDING))


def _coefficients(forms: list[Linear], columns: list[int]) -> Floats:
    return np.array([[form.terms.get(column, 0.0) for column in columns] for form in forms])
