"""A Wasserstein ball whose draws cannot leave a box (Mohajerin Esfahani and Kuhn, 2018).

Each slope of each piece is split. Its *gain* is charged for the whole way to the box's bound, and
the rest is charged per unit moved. In the norm 1 that is exact. In the others it is safe, since all
draws share the split; and it is no worse than the ball alone or the box alone.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.reformulation.writer import Forms, Linear, Writer
from pyomo_dro.sets.vector.rows.drawn import Drawn, dual_norm, floors_of_sum
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws

Gains = dict[tuple[int, int], Linear]  # per spread, by the part and the side


class InABox:
    """The rows of flat maxima that share no part."""

    def __init__(
        self, writer: Writer, law: "JointDraws", groups: list[list[UncertainAffine]]
    ) -> None:
        self._writer, self._law = writer, law
        self._groups = [[Drawn(writer, law, piece) for piece in pieces] for pieces in groups]
        pieces = [piece for own in self._groups for piece in own]
        self.transport, rests = self._priced(pieces)
        self.gains = [
            [self._gains(piece, rests[id(piece)]) for piece in own] for own in self._groups
        ]
        keys = {key for own in self.gains for gains in own for key in gains}
        self._rooms = {key: room_to_bound(law, *key) / law.spreads[key[0]] for key in keys}

    def floors(self) -> list[Forms]:
        """Return forms whose greatest is the worst that each draw can reach, less its transport."""

        def reached(piece: Drawn, gains: Gains) -> Forms:
            gained = (Forms.scaled(gain, self._rooms[key]) for key, gain in gains.items())
            return sum(gained, piece.at_draws())

        pairs = zip(self._groups, self.gains, strict=True)
        return floors_of_sum(self._writer, [list(map(reached, *own)) for own in pairs])

    def _priced(self, pieces: list[Drawn]) -> tuple[Linear, dict[int, dict[int, Linear]]]:
        """Return the transport's cost, and what it covers of each piece's slope on each part."""
        writer, law, spreads = self._writer, self._law, self._law.spreads.tolist()
        most = max((writer.most(x.slope(part)) for x in pieces for part in x.parts), default=0)
        parts = list({part: None for piece in pieces for part in piece.parts})
        if law.is_of_norm_one:
            usual, price = (
                min((spreads[k] for k in parts), default=1.0),
                writer.variable("price", 0.0, most),
            )
            prices = {part: spreads[part] / usual * price for part in parts}
            return law.radius / usual * price, {id(piece): prices for piece in pieces}
        # One draw can make the pieces of several maxima worst at once, so those share their prices.
        sharing = [[piece] for piece in pieces] if len(self._groups) == 1 else [pieces]
        lengths = []
        rests: dict[int, dict[int, Linear]] = {}
        for own in sharing:
            used = {part: None for piece in own for part in piece.parts}
            prices = {part: writer.variable("price", 0.0, most) for part in used}
            entries = [price * (law.radius / spreads[part]) for part, price in prices.items()]
            lengths.append(dual_norm(writer, law, entries))
            rests |= {id(piece): prices for piece in own}
        return writer.epigraph("maximum", lengths), rests

    def _gains(self, piece: Drawn, prices: dict[int, Linear]) -> Gains:
        writer, limits, gains = self._writer, self._law.hard_limits, {}
        for part in piece.parts:
            for side, bound in ((-1, limits.lower), (1, limits.upper)):
                slope = side * piece.slope(part)
                if math.isinf(bound[part]):
                    writer.define(slope - prices[part])
                elif writer.sign_of(slope, is_lasting=False) != -1:
                    gains[part, side] = writer.epigraph("gain", [slope - prices[part], Linear()])
        return gains


def room_to_bound(law: "JointDraws", part: int, side: int) -> Floats:
    """Return how far each draw lies from the box's bound on one side of a part."""
    bound = law.hard_limits.upper if side > 0 else law.hard_limits.lower
    return np.asarray(side * (bound[part] - law.draws[:, part]))


def values_at_prices(
    law: "JointDraws",
    parts: Indices,
    groups: list[list[Floats]],
    prices: Callable[[int, int], Floats],
) -> Floats:
    """Return the worst that each draw can reach, less its transport.

    `prices(group, piece)` is what a unit of each part costs to move. Any prices give a safe bound.
    """
    draws, box = law.draws[:, parts], law.hard_limits
    rooms = box.upper[parts] - draws, draws - box.lower[parts]

    def moved(piece: Floats, price: Floats) -> Floats:
        gains = (piece[:-1] - price).clip(0), (-piece[:-1] - price).clip(0)
        gained = sum(x[:, y > 0] @ y[y > 0] for x, y in zip(rooms, gains, strict=True))
        return np.asarray(draws @ piece[:-1] + piece[-1] + gained)

    each = ([moved(x, prices(g, k)) for k, x in enumerate(own)] for g, own in enumerate(groups))
    return np.sum([np.max(values, axis=0) for values in each], axis=0)
