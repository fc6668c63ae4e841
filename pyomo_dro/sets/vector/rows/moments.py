"""The rows of a vector of a known mean and covariance.

The rows of an outcome are those of the standard set, scaled by the outcome's deviation.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.reformulation.writer import Linear, length, total
from pyomo_dro.sets.scalar.ambiguity.sets import family_in, term_of
from pyomo_dro.sets.scalar.region import scalable_polygon, scale_of
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.base import LEFT_OUT
from pyomo_dro.sets.vector.kinds.by_shortages import ShortageRows
from pyomo_dro.sets.vector.moment_sets import standard_set, standard_tail_mean
from pyomo_dro.sets.vector.rows import moments_in_a_support as joined
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.chords import shortage_by_chords
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine
from pyomo_dro.tolerances import OUTCOME_TOLERANCE

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.moments import JointMoments

FAR = 1e4  # deviations; a bound past this gains little, and would spoil the rows' scale
_ROUNDING = 1e-12  # of what a column adds before anything cancels
_SCARF_FINER = 100  # far out, a shortage is a small difference of a length and a mean

_FAR_LEFT_OUT = f"a bound over {FAR:,.0f} deviations away is left out"
_BY_A_SPLIT = "the support and the moments each bound a share of the outcome"


class MomentRows(ShortageRows):
    law: "JointMoments"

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
