"""The worst shortage of one set. Its curve is convex, so chords are safe and need no integer."""

import math

import numpy as np

from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, term_of, why_unbounded
from pyomo_dro.sets.scalar.region import Chords, scale_of, shortage_chords, shortage_of
from pyomo_dro.sets.scalar.worst_case.family import Term

_LARGEST = 1e6  # shortage, in spreads; past it a solver's tolerance hides what the end does
_FLAT = 1e-9  # a chord that falls less is not worth a row


def shortage_by_chords(
    writer: Writer, terms: tuple[Term, ...], side: int, room: Linear, scale: Linear, usual: float
) -> Linear:
    """Return at least scale * curve(room / scale), with `usual` as the tolerance if none is asked.

    The room is measured from the centre of the terms. All is in their spread, per unit of weight.
    """
    found, tolerance = scale_of(terms), writer.accuracy.tolerance or usual
    writer.record_approximation(tolerance + found.precision)
    is_under = writer.is_relaxation
    y, value, steepest = shortage_chords(terms, side, tolerance, is_under)
    weight = sum(term.weight for term in terms)
    y, value = (y - side * found.centre) / found.spread, value / (weight * found.spread)
    last = int(np.sum(-np.diff(value) >= _FLAT * np.diff(y)))
    if is_under:  # the flat end must stay under the curve
        value = np.maximum(value - (value[last] - value[-1]), 0)
    chords = Chords(y[: last + 1], value[: last + 1], steepest / weight)
    if scale.terms or writer.in_disjunct:  # where the moves' long bounds would become big Ms
        return _by_rows(writer, chords, room, scale)
    if not scale.constant:
        return writer.epigraph("shortage", [-room, Linear()])
    return scale.constant * _by_moves(writer, chords, room / scale.constant)


def _by_rows(writer: Writer, chords: Chords, room: Linear, scale: Linear) -> Linear:
    y, value, steepest = chords
    slopes = np.r_[steepest, -np.diff(value) / np.diff(y), 0]
    heights = np.r_[value[0], value] + slopes * np.r_[y[0], y]
    heights[np.abs(heights) < _FLAT] = 0 if writer.accuracy.optimistic else 10 * _FLAT
    room, scale = writer.equal("room", room), writer.equal("scale", scale)
    lines = zip(heights.tolist(), slopes.tolist(), strict=True)
    return writer.epigraph(
        "shortage", [*(h * scale - slope * room for h, slope in lines), Linear()]
    )


def _by_moves(writer: Writer, chords: Chords, room: Linear) -> Linear:
    """Return the shortage by a variable for each chord.

    From the last corner, the end moves back some way along each chord, and then the ray.

    The simplex method passes a chord by flipping a bound, where a row per chord would cost it a
    pivot through every block that shares a row with this one.
    """
    y, value, steepest = chords
    moves = [writer.variable("along", 0.0, x) for x in (*np.diff(y).tolist(), math.inf)]
    writer.define(float(y[-1]) - room - total((1.0, move) for move in moves))
    slopes = [*(-np.diff(value) / np.diff(y)).tolist(), float(steepest)]
    along = total(zip(slopes, moves, strict=True)) + float(value[-1])
    # The ray is implied. Without it, presolve puts all chords of all blocks into a row that the
    # blocks share, which takes HiGHS quadratic time.
    ray = float(steepest) * (float(y[0]) - room) + float(value[0])
    return writer.epigraph("shortage", [along, ray, Linear()])


def require_finite(name: str, ambiguity: AmbiguitySet, side: int) -> None:
    terms = (term_of(1.0, ambiguity),)
    scale = scale_of(terms)
    found = shortage_of(terms, side, np.array([side * scale.centre]), precision=0.1)[1, 0]
    if math.isinf(found):
        raise InputError(f"the shortage of {name} is infinite: {why_unbounded(ambiguity, side)}.")
    if found > _LARGEST * max(scale.spread, scale.high - scale.low):
        raise InputError(
            f"the shortage of {name} is {found:.3g}, while most of its mass lies within "
            f"{scale.high - scale.low:.3g}; drop the far draws, or bring the support's end closer."
        )
