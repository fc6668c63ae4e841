"""The rows of an outcome of a Wasserstein vector."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, total
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.kinds.base import LEFT_OUT
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws
from pyomo_dro.sets.vector.rows.base import LawRows, Limits
from pyomo_dro.sets.vector.rows.drawn import Drawn, dual_norm, require_few_entries
from pyomo_dro.sets.vector.rows.drawn_windows import write_drawn_windows
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

MOST_DRAWS = 5000
Floors = Callable[[int], list[Linear]]  # for a draw, forms whose greatest is the function there


class DrawRows(LawRows):
    law: JointDraws

    @staticmethod
    def window_route(law: JointDraws, level: float, formulation: str) -> tuple[str, str]:
        if len(law.mass) > MOST_DRAWS:
            raise InputError(
                f"the vector has {len(law.mass):,} draws, past the limit of {MOST_DRAWS:,} for a "
                'binary each; use fewer, or a DROConstraint with formulation="cvar", which has '
                "none."
            )
        return "draws", (
            f"The vector has {len(law.mass):,} draws. Each that can fall outside takes a binary. "
            'A DROConstraint with formulation="cvar" or a DROShortageConstraint is the LP '
            "alternative: it bounds the conditional value-at-risk, which is more cautious."
        )

    def window(self, limits: Limits, level: float) -> None:
        write_drawn_windows(self.writer, self.law, [limits], 1 - level)

    def tail_mean(self, function: Convex, level: float) -> Linear:
        """One law holds for the whole function: the draws' own, and the ball's transport."""
        law, writer = self.law, self.writer
        require_few_entries(law, sum(len(one.weights) for one in function.affines))
        groups = law.separate_groups(function, lambda one: one.weights, UncertainAffine.masked)
        is_exact = not law.caveat or (groups is not None and law.hard_limits.is_box)
        if not is_exact:
            writer.record_approximation(caveat=LEFT_OUT)
        has_ball = law.radius and (is_exact or not writer.is_relaxation)
        if has_ball and groups is not None:
            floors, transport = self._in_the_box(groups)
            return self._top_mean(floors, transport, level, function)
        is_listed = bool(level) and function.is_flat and function.is_one_maximum
        function = Convex.greatest_of(function.pieces()) if is_listed else function
        drawn = function.mapped(lambda one: Drawn(writer, law, one))
        transport = self._transport(drawn) if has_ball else Linear()
        if is_listed:
            pieces = [piece.affine for piece in drawn.maxima[0]]
            return self._top_mean(lambda k: [x.at(k) for x in pieces], transport, level, function)
        if level:
            return self._top_mean(lambda k: [self._at(drawn, k)], transport, level, function)
        # The affine part needs no row per draw.
        maxima = Convex(
            drawn.maxima, Piece(Drawn(writer, law, function.root.affine * 0.0), drawn.root.maxima)
        )
        found = self._top_mean(lambda k: [self._at(maxima, k)], transport, level, function)
        return found + function.root.affine.at(law.mean - law.centre)

    def worst(self, function: Convex) -> Linear:
        if not self.law.lies_on_draws or function.is_one_maximum:
            return super().worst(function)
        drawn = function.mapped(lambda one: Drawn(self.writer, self.law, one))
        return self._greatest([self._at(drawn, k) for k in range(len(self.law.mass))])

    def _worst(self, affine: UncertainAffine, sides: Any) -> list[Linear]:
        if not self.law.lies_on_draws:
            return super()._worst(affine, sides)
        drawn, each = Drawn(self.writer, self.law, affine), range(len(self.law.mass))
        farthest = (self._greatest([drawn.deviation(k, side) for k in each]) for side in sides)
        return [side * drawn.middle + one for side, one in zip(sides, farthest, strict=True)]

    def _at(self, drawn: Convex, draw: int) -> Linear:
        return drawn.evaluate(lambda one: one.at(draw), self._greatest)

    def _top_mean(
        self, floors: Floors, transport: Linear, level: float, function: Convex
    ) -> Linear:
        writer, masses = self.writer, list(enumerate(self.law.mass.tolist()))
        if not level:
            return total((mass, self._greatest(floors(k))) for k, mass in masses) + transport
        each = [floors(k) for k, _ in masses]
        reach = max(writer.most(x) for own in each for x in own) if writer.in_disjunct else math.inf
        threshold, zero = writer.variable("threshold", -reach, reach), Linear()
        excesses = (
            writer.epigraph("excess", [*(x - threshold for x in own), zero], is_rare=True)
            for own in each
        )
        excess = writer.equal(
            "tail", total(zip(self.law.mass.tolist(), excesses, strict=True)) / (1 - level)
        )
        if writer.holds_back_rows:  # this is implied, and keeps the threshold from falling for ever
            writer.define(self.at_member(function) - threshold - (1 - level) * excess)
        return threshold + excess + transport / (1 - level)

    def _transport(self, drawn: Convex) -> Linear:
        """The radius times the function's steepest slope."""
        law, writer = self.law, self.writer
        if (
            drawn.is_one_maximum
            and not (drawn.maxima and drawn.root.affine.parts)
            and drawn.is_flat
        ):
            ((weight, _),) = drawn.root.maxima or ((1.0, 0),)
            pieces = drawn.maxima[0] if drawn.maxima else [drawn.root]
            return self._greatest([piece.affine.transport() for piece in pieces]) * weight
        if drawn.is_one_maximum and law.dual_norm != math.inf:
            merged = drawn.mapped(lambda one: one.affine).pieces()
            return self._greatest([Drawn(writer, law, piece).transport() for piece in merged])
        slopes = []
        for part in {part: None for one in drawn.affines for part in one.parts}:
            both = [self._slope(drawn, part, side) for side in (-1, 1)]
            slopes.append(self._greatest(both) * float(law.radius / law.spreads[part]))
        if law.dual_norm != math.inf and len(slopes) > 1:
            why = "in this norm, a sum of maxima has its slope bounded part by part"
            writer.record_approximation(caveat=why)
            if writer.is_relaxation:
                return self._greatest(slopes)
        return dual_norm(writer, law, slopes)

    def _slope(self, drawn: Convex, part: int, side: int) -> Linear:
        """Far out along one part, it is the function's value with all that is certain left out."""
        return drawn.evaluate(lambda one: side * one.slope(part), self._greatest)

    def _in_the_box(self, groups: list[list[UncertainAffine]]) -> tuple[Floors, Linear]:
        """At a price per unit moved, each part of each draw stays, or goes to its bound
        (Mohajerin Esfahani and Kuhn, 2018)."""
        law, writer = self.law, self.writer
        drawn = [[Drawn(writer, law, piece) for piece in pieces] for pieces in groups]
        pairs = [(part, one) for own in drawn for one in own for part in one.parts]
        usual = min((float(law.spreads[part]) for part, _ in pairs), default=1.0)
        price = writer.variable(
            "price", 0.0, max((writer.most(x.slope(k)) for k, x in pairs), default=0)
        )
        gains: dict[int, list[tuple[list[float], Linear]]] = {
            id(x): [] for own in drawn for x in own
        }
        for part, one in pairs:
            spread = float(law.spreads[part])
            for side, bound in ((-1, law.hard_limits.lower), (1, law.hard_limits.upper)):
                gain = side * one.slope(part) - spread / usual * price
                if np.isinf(bound[part]):
                    writer.define(gain)
                elif writer.sign_of(side * one.slope(part), is_lasting=False) != -1:
                    rooms = (side * (bound[part] - law.draws[:, part]) / spread).tolist()
                    gains[id(one)].append((rooms, writer.epigraph("gain", [gain, Linear()])))

        def floors(draw: int) -> list[Linear]:
            found = [
                [x.at(draw) + total((y[draw], z) for y, z in gains[id(x)]) for x in own]
                for own in drawn
            ]
            return found[0] if len(found) == 1 else [total((1.0, self._greatest(x)) for x in found)]

        return floors, law.radius / usual * price
