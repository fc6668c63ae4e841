"""Windows that hold at once on a Wasserstein vector (Chen, Kuhn and Wiesemann, 2018).

Let d_i be the distance of draw i from the nearest end, or 0 if it is outside. The risk is at most e
just if some depth t >= 0 has e t - E (t - d_i)^+ >= the ball's transport. The binary `outside[i]`
says that d_i is 0, and such draws weigh at most e. With radius 0, only that is left.

With a radius, all outcomes must have the same transport.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.drawn import Drawn

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws

_ROUNDING = 1e-12  # five draws of a hundred must fit a risk of 1 - 0.95
_LIGHT = 1e-6  # of the risk; the lightest draws, up to this much in all, get no binary
_RISK_UNITS = 100.0  # the row `risk` counts in this part of the risk
_END_UNITS = 64.0  # a MIP solver uses up its tolerance, and a draw would then lie just outside
_WHY = 'to tell how far outside a draw can lie, unless the formulation is "cvar"'


class _End(NamedTuple):
    drawn: Drawn
    side: int
    room: Linear
    overshoots: Floats  # how far past the end each draw can lie


class _Reach(NamedTuple):
    """Over the decisions' bounds, a draw's deviation is middle + half @ u, with each |u| <= 1."""

    middle: Floats
    half: Floats
    transport: float  # the greatest

    def overshoots(self, side: int, mass: Floats, risk: float) -> Floats:
        """Return how far past the end each draw can lie.

        Of any draws that weigh more than the risk, one is inside. So a draw is past the end by no
        more than it can be past each of those that it is nearest to. That needs no bound on the
        end; with certain weights it is the distance to a quantile (Ho-Nguyen and others, 2022).
        """
        middle = side * self.middle
        if not self.half.size:
            return middle + _least_beyond(-middle, mass, risk)
        pasts = (
            x - middle + abs(y - self.half).sum(1) for x, y in zip(middle, self.half, strict=True)
        )
        return np.array([_least_beyond(past, mass, risk) for past in pasts]) * (1 + 1e-9)

    @property
    def width(self) -> float:
        """How far apart two draws can lie, or more."""
        swing = np.abs(self.half).sum(axis=1)
        return float((self.middle + swing).max() - (self.middle - swing).min())


def write_drawn_windows(
    writer: Writer, law: "JointDraws", windows: list[Limits], risk: float
) -> None:
    if writer.accuracy.draws == "penalty":
        _write_eased(writer, law, windows, risk)
        return
    if law.caveat:
        writer.record_approximation(caveat=law.caveat)
        law = replace(law, radius=0.0) if writer.is_relaxation else law
    mass, kept, risk = _without_light_draws(writer, law.mass, risk)
    can_leave, ends, deepest = kept & (mass <= risk + _ROUNDING), [], 0.0
    for limits in windows:
        drawn = Drawn(writer, law, limits.affine)
        reach = _reach_of(writer, law, drawn) if can_leave.any() or writer.in_disjunct else None
        if reach is None and (can_leave.any() or writer.in_disjunct):
            return  # nothing is proven with such bounds
        for side, room in limits.rooms():
            overshoots = 0 * mass if reach is None else reach.overshoots(side, mass, risk)
            ends.append(_End(drawn, side, room, overshoots))
        if law.radius:
            deepest = max(deepest, np.inf if reach is None else _deepest(reach, mass[kept], risk))
    can_leave &= np.max([end.overshoots for end in ends], axis=0) > 0
    outside = {k: writer.binary("outside", k) for k in np.flatnonzero(can_leave).tolist()}
    if outside:
        _limit_outside(writer, outside, mass, risk)
    depth, covered = Linear(), dict.fromkeys(np.flatnonzero(kept).tolist(), Linear())
    if law.radius:
        depth = writer.variable("depth", 0.0, deepest)
        # With certain weights, a draw that is past no quantile lies deep enough.
        is_certain = outside and not any(
            limits.affine.has_variable_coefficients for limits in windows
        )
        lacks = {
            k: writer.variable("lack", 0.0, deepest) for k in (outside if is_certain else covered)
        }
        covered = {k: depth - lacks[k] if k in lacks else depth for k in covered}
        for draw, binary in outside.items():
            writer.require(covered[draw] - deepest * (1 - binary))
        lack = total((float(mass[draw]), x) for draw, x in lacks.items())
        writer.require((lack + ends[0].drawn.transport()) / risk - depth)
    for end in ends:
        _write_end(writer, end, depth, covered, outside)


def _write_eased(writer: Writer, law: "JointDraws", windows: list[Limits], risk: float) -> None:
    """Let each draw pass the ends at a penalty. They lie inwards by what the ball could move it."""
    ends = []
    for limits in windows:
        drawn = Drawn(writer, law, limits.affine)
        inwards = drawn.transport() / risk if law.radius else Linear()
        ends += [(drawn, side, writer.equal("room", x - inwards)) for side, x in limits.rooms()]
    floors = [drawn.from_middle(side) - room for drawn, side, room in ends]
    writer.penalty += writer.excesses("excess", floors).total(law.mass * len(law.mass))


def _write_end(
    writer: Writer, end: _End, depth: Linear, covered: dict[int, Linear], outside: dict[int, Linear]
) -> None:
    drawn, side, room, overshoots = end
    room, draws = writer.equal("room", room), list(covered)
    if not any(form.terms for form in drawn.forms):
        # Of the draws that cannot be past the end, the outermost speaks for those that stay in.
        staying = [k for k in draws if k not in outside or overshoots[k] <= 0]
        if outside or len(set(map(id, covered.values()))) == 1:
            first = max(staying, key=lambda k: side * drawn.constants[k], default=None)
            draws = [k for k in draws if k == first or (k in outside and overshoots[k] > 0)]
            # It and those past it weigh more than the risk, so no greater depth would gain.
            if outside and first is not None:
                covered = {**covered, first: depth}
    for draw, deviation in zip(draws, drawn.from_middle(side, draws), strict=True):
        needed = deviation + covered[draw] - room
        if draw in outside and overshoots[draw] > 0:
            needed -= float(overshoots[draw]) * outside[draw]
        writer.require(_END_UNITS * needed)


def _without_light_draws(writer: Writer, mass: Floats, risk: float) -> tuple[Floats, Flags, float]:
    """Return the draws' masses, which of them are kept, and the risk that is left for those.

    A draw too light to matter counts as outside, or in optimistic rows not at all.
    """
    order, kept = np.argsort(mass), np.ones(len(mass), dtype=bool)
    kept[order[np.cumsum(mass[order]) <= _LIGHT * risk]] = False
    if not kept.all():
        writer.record_approximation(_LIGHT)
        risk -= 0.0 if writer.is_relaxation else float(mass[~kept].sum())
    return mass * kept, kept, risk


def _reach_of(writer: Writer, law: "JointDraws", drawn: Drawn) -> _Reach | None:
    columns = list({column: None for form in drawn.forms for column in form.terms})
    if (box := writer.box(columns, _WHY)) is None:
        return None
    place = {column: k for k, column in enumerate(columns)}
    low, high = np.reshape(box, (-1, 2)).T
    table = np.zeros((len(drawn.forms), len(columns)))
    for row, form in zip(table, drawn.forms, strict=True):
        row[[place[column] for column in form.terms]] = list(form.terms.values())
    middle = table @ (low + high) / 2 + [form.constant for form in drawn.forms]
    half = table * (high - low) / 2
    swing = np.abs(half).sum(axis=1)
    if len(columns) > len(
        drawn.forms
    ):  # each weight on its own, so that no array outgrows the rows
        half = np.diag(swing)
    transport = law.radius * law.size_of((np.abs(middle) + swing) / drawn.spreads)
    return _Reach(drawn.deviations @ middle, drawn.deviations @ half, transport)


def _least_beyond(values: Floats, mass: Floats, risk: float) -> float:
    """Return the least value up to which the draws weigh more than the risk."""
    order = np.argsort(values)
    enough = np.searchsorted(np.cumsum(mass[order]), risk + 2 * _ROUNDING, side="right")
    return float(values[order[min(int(enough), len(order) - 1)]])


def _deepest(reach: _Reach, mass: Floats, risk: float) -> float:
    """Return a depth that is enough whenever any is."""
    deepest = reach.width + reach.transport / risk
    if (
        np.ptp(mass) == 0
    ):  # each step of depth gains at least what no whole draw can use of the risk
        spare = risk - mass[0] * (np.ceil(risk / mass[0] - 1e-9) - 1)
        deepest = min(deepest, reach.transport / spare)
    return 1.01 * float(deepest)


def _limit_outside(writer: Writer, outside: dict[int, Linear], mass: Floats, risk: float) -> None:
    weights = mass[list(outside)]
    unit = float(weights[0]) if np.ptp(weights) == 0 else risk / _RISK_UNITS
    allowed = (risk + _ROUNDING) / unit
    used = total(zip((weights / unit).tolist(), outside.values(), strict=True))
    writer.require(used - float(np.floor(allowed) if np.ptp(weights) == 0 else allowed), "risk")
