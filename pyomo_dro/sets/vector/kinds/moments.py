"""Vectors of a known mean and covariance: their worst cases, and their rows.

The rows of an outcome are those of the standard set, scaled by the outcome's deviation.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.reformulation.writer import Linear, Writer, length, total
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in, term_of
from pyomo_dro.sets.scalar.region import scalable_polygon, scale_of
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.base import LEFT_OUT, spanning
from pyomo_dro.sets.vector.kinds.by_shortages import ByShortages, ShortageRows
from pyomo_dro.sets.vector.rows import moments_in_a_support as joined
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.chords import shortage_by_chords
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine
from pyomo_dro.tolerances import OUTCOME_TOLERANCE

_ROUNDING = 1e-12  # of what a column adds before anything cancels
_SCARF_FINER = 100  # far out, a shortage is a small difference of a length and a mean

_MOST_KEPT_ROOTS = 64
_FAR = 1e4  # deviations; a bound past this gains little, and would spoil the rows' scale
_BY_ITS_RANGE = "the support counts only by the range of each outcome"
_FAR_LEFT_OUT = f"a bound over {_FAR:,.0f} deviations away is left out"
_BY_A_SPLIT = "the support and the moments each bound a share of the outcome"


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
        is_whole = self.shape == "normal" or self.support is None or len(self.labels) == 1
        return "" if is_whole else _BY_ITS_RANGE

    @property
    def is_separable(self) -> bool:
        """Whether what is known of some parts tells nothing of the others."""
        is_diagonal = self.factor.ndim == 1 or len(self.labels) == 1
        return self.support is None or (is_diagonal and self.support.is_box)

    @cached_property
    def unbounded(self) -> "JointMoments":
        return self if self.support is None else replace(self, support=None)

    @cached_property
    def bounded(self) -> "JointMoments":
        """The same laws with a support, which may be open on all sides."""
        return replace(self, support=self.hard_limits)

    @cached_property
    def standard(self) -> "JointMoments":
        """The laws of the parts' distances from their means, in deviations."""
        support, sizes = self.support, self.hard_limits.sizes
        units = np.where(self.spreads > 0, self.spreads, np.where(sizes > 0, sizes, 1))
        if support is not None:
            lower, upper = ((x - self.centre) / units for x in (support.lower, support.upper))
            if support.is_box:
                lower, upper = (
                    np.where(abs(x) > _FAR, np.copysign(np.inf, x), x) for x in (lower, upper)
                )
            matrix, limits = support.matrix * units, support.limits - support.matrix @ self.centre
            support = replace(support, lower=lower, upper=upper, matrix=matrix, limits=limits)
        factor = (self.factor.T / units).T
        return JointMoments(self.labels, 0 * self.centre, factor, None, support=support)

    @cached_property
    def has_far_bounds(self) -> bool:
        """Whether the `standard` vector lacks some bounds that this one has."""
        own, kept = (
            np.isfinite([x.hard_limits.lower, x.hard_limits.upper]) for x in (self, self.standard)
        )
        return bool((own & ~kept).any())

    def in_deviations(self, affine: UncertainAffine) -> UncertainAffine:
        """Return an outcome as one of the `standard` vector."""
        spreads = {part: float(self.spreads[part]) for part in affine.weights}
        weights = {k: x * spreads[k] for k, x in affine.weights.items() if spreads[k]}
        return UncertainAffine(weights, affine.middle)

    @property
    def covariance_factor(self) -> Floats | None:
        if self.shape is not None:
            return None
        return np.diag(self.factor) if self.factor.ndim == 1 else self.factor

    @property
    def is_continuous(self) -> bool:
        return self.shape == "normal"

    def deviation(self, parts: Indices, weights: Floats) -> float:
        factor = self.factor[parts]
        entries = weights * factor if factor.ndim == 1 else weights @ factor
        return math.sqrt(entries @ entries)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        mean = float(self.centre[parts] @ weights) + shift
        ends = -math.inf, math.inf
        if self.support is not None:
            every = np.bincount(parts, weights, len(self.labels)) * (1.0 * (self.spreads > 0))
            below, above = (self.support.farthest(side * every)[0] for side in (-1, 1))
            certain = shift + float(self.centre[parts] @ (weights - every[parts]))
            ends = min(certain - below, mean), max(certain + above, mean)
        return set_of_moments(self.shape, mean, self.deviation(parts, weights), ends)

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        found = self.tail_mean_by_shortages(parts, function, level)
        is_plain = self.support is None and function.piece_count + bool(level) <= 2
        if self.shape is not None or is_plain or not (function.maxima or level):
            return found
        unit = max(np.abs(x[:-1] * self.spreads[parts]).max(initial=0) for x in function.affines)
        if not unit:
            return found
        forms = function.mapped(lambda x: self._standard_outcome(parts, x / unit))
        # Far from 0, the constants would swamp the solver's precision.
        middle = forms.evaluate(lambda x: x.middle.constant, max)
        forms = replace(
            forms, root=forms.root._replace(affine=forms.root.affine - Linear(None, middle))
        )
        with suppress(SolverError):
            found = min(
                found, unit * (middle + joined.checked_tail_mean(self.standard, forms, level))
            )
        return found

    def risk_bound(self, parts: Indices, affine: Floats, low: float, high: float) -> float:
        unit = np.abs(affine[:-1] * self.spreads[parts]).max(initial=0)
        if self.shape is not None or not self.caveat or not unit:
            return 1.0
        law, outcome = self.standard, self._standard_outcome(parts, affine / unit)
        low, high = (end / unit - outcome.middle.constant for end in (low, high))
        outcome = UncertainAffine(outcome.weights, Linear())
        with suppress(SolverError):
            if math.isinf(low) != math.isinf(high):
                side, end = (1.0, high) if math.isinf(low) else (-1.0, low)
                return joined.risk_above(law, (outcome - Linear(None, end)) * side)
            if math.isfinite(high - low):
                deviation, low, high = joined.best_split(law, outcome, low, high)
                family = family_in(set_of_moments(None, 0.0, deviation))
                return 1 - family.worst_probability(1, low, high) if low <= high else 1.0
        return 1.0

    def _standard_outcome(self, parts: Indices, affine: Floats) -> UncertainAffine:
        return self.in_deviations(UncertainAffine.of_numbers(self, parts, affine))

    def range_at(self, parts: Indices, risk: float) -> Floats:
        """Return the range that the moments alone give, since some rows leave the support out."""
        return ByShortages.range_at(self.unbounded, parts, risk)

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


def set_of_moments(
    shape: str | None,
    mean: float,
    deviation: float,
    ends: tuple[float, float] = (-math.inf, math.inf),
) -> AmbiguitySet:
    """Return the laws that an outcome can have (Popescu, 2007), as far as they have this shape."""
    if deviation <= 64 * math.ulp(mean):
        return AmbiguitySet(mean=mean, variance=0)
    if shape == "normal":
        from scipy import stats

        return AmbiguitySet.from_law(stats.norm(mean, deviation))
    if mean in ends:
        return AmbiguitySet(mean=mean, variance=0)
    return AmbiguitySet(ends, mean, deviation**2, unimodal=shape == "unimodal")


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

    @property
    def left_out(self) -> str:
        return "" if self.law.support is None or self.law.shape == "normal" else LEFT_OUT

    def tail_mean(self, function: Convex, level: float) -> Linear:
        found = self.joined_tail_mean(function, level)
        return self.tail_mean_by_shortages(function, level) if found is None else found

    def joined_tail_mean(self, function: Convex, level: float) -> Linear | None:
        """Return a tighter bound than shortages give; None if there is none."""
        law, writer = self.law, self.writer
        # A Disjunct needs bounds on the rules' variables, and none are known.
        if law.shape is not None or writer.in_disjunct or not (function.maxima or level):
            return None
        if law.support is None and self.is_exact_by_shortages(function, level):
            return None
        summands = next(joined.ways_to_sum(law.standard, function.mapped(law.in_deviations), level))
        if not joined.is_worth_it(law.standard, summands):
            return None
        if law.has_far_bounds:
            writer.record_approximation(caveat=_FAR_LEFT_OUT)
            if writer.is_relaxation:
                return self.at_member(function)
        found = joined.tail_mean_rows(writer, law.standard, summands, level)
        return self.at_member(function) if found is None else found

    def _window_in_a_support(self, limits: Limits, level: float) -> None:
        law, writer = self.law, self.writer
        if len(ends := limits.ends()) == 1:  # two points are worst, so the tail mean is exact
            ((side, end),) = ends
            writer.require(
                self.tail_mean(Convex.greatest_of([limits.affine * float(side)]), level)
                - side * end
            )
            return
        writer.record_approximation(caveat=_BY_A_SPLIT)
        if writer.is_relaxation:
            self.member_within(limits)
            return
        outcome, own = law.in_deviations(limits.affine), [end for _, end in ends]
        split = Limits(*joined.split_window(writer, law.standard, outcome, own))
        law.standard.unbounded.rows(writer).window(split, level)

    def window(self, limits: Limits, level: float) -> None:
        writer, rooms, caveat = self.writer, limits.rooms(), self.left_out
        if (
            caveat
            and self.law.shape is None
            and not (writer.in_disjunct or writer.accuracy.is_sketch)
        ):
            self._window_in_a_support(limits, level)
            return
        if caveat and not writer.accuracy.is_sketch:
            writer.record_approximation(caveat=caveat)
        if writer.accuracy.is_sketch or (caveat and writer.is_relaxation):
            self.member_within(limits)
            return
        entries = self.entries(limits.affine)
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
        return affine.middle + factor * length(self.writer, self.entries(affine))

    def excess(self, excess: UncertainAffine) -> Linear:
        writer, entries = self.writer, self.entries(excess)
        if not entries:
            return writer.epigraph("shortage", [excess.middle, Linear()])
        if self.law.shape is None:  # Scarf
            mean = writer.equal("mean", excess.middle)
            return (length(writer, [*entries, mean], _SCARF_FINER) + mean) / 2
        terms = (term_of(1.0, standard_set(self.law.shape)),)
        found, deviation = scale_of(terms), length(writer, entries)
        room, scale = -excess.middle - found.centre * deviation, found.spread * deviation
        return shortage_by_chords(writer, terms, 1, room, scale, 2 * OUTCOME_TOLERANCE)

    def entries(self, affine: UncertainAffine) -> list[Linear]:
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
