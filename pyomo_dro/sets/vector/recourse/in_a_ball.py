"""The law in a Wasserstein ball of order 1 under which a second stage costs most.

At a price for transport, each draw moves to the point of the greatest cost less that price. Such
points are gathered as they are found, and the best law on them sets the next price. In the norm 1
and a box, each part moves to a bound or not at all, so a MIP for each draw can prove the end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common import deadline, workers
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.errors import SolverError
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws
from pyomo_dro.sets.vector.moves import unit_steps, within
from pyomo_dro.sets.vector.recourse.laws import Tail, tail_weights
from pyomo_dro.sets.vector.recourse.on_a_support import CLOSE, UNSETTLED
from pyomo_dro.sets.vector.recourse.polytope import Polytope
from pyomo_dro.sets.vector.recourse.program import StageProgram
from pyomo_dro.sets.vector.recourse.reactions import FixedStage
from pyomo_dro.sets.vector.recourse.vertex_search import Vertex, gain_ranges, worst_vertex

_BISECTIONS, _MOST_STEPS = 60, 40
_MOST_SLOPES = 500  # that are tried at each draw
_SEARCHES_PER_TASK = 4


class _Points(NamedTuple):
    origins: Indices
    points: Floats
    values: Floats
    slopes: Floats
    distances: Floats


def worst_in_ball(
    stage: FixedStage,
    ball: JointDraws,
    level: float,
    earlier: Tail | None,
    enough: float,
    gap: float,
) -> Tail:
    """Return the worst law that a climb from the draws and from an earlier law finds.

    While its value is under `enough`, MIPs look for a worse one, or prove it within the `gap`.
    """
    direction, slope = steepest_direction(stage, ball)
    if slope == math.inf:
        return Tail.failing(direction[None] * ball.spreads.max(), is_far=True)
    search = _Search(stage, ball, level, direction, slope)
    search.add(np.arange(len(ball.mass)), ball.draws)
    search.add_corners()
    if earlier is not None and earlier.value < math.inf:
        search.add(earlier.origins, earlier.points)
    while (tail := search.climb(gap)).value < enough:
        bound, has_gained = search.prove(gap)
        if bound <= tail.value + gap * search.size or (bound < math.inf and not has_gained):
            return tail._replace(
                bound=bound if bound > tail.value + 10 * CLOSE * search.size else tail.value
            )
        if not has_gained:
            raise SolverError(UNSETTLED)
    return tail


def steepest_direction(stage: FixedStage, ball: JointDraws) -> tuple[Floats, float]:
    """Return a step of length 1 that never leaves the support, and the slope far out along it.

    In the norm 1 it is the steepest, and else the end of a climb.
    """
    box = ball.hard_limits
    is_open = np.isinf([box.lower, box.upper]) & box.is_box
    slopes = np.where(is_open, stage.far_slopes, 0)
    is_up, part = np.unravel_index(np.argmax(slopes), slopes.shape)
    best = (2.0 * is_up - 1) * (np.arange(slopes.shape[1]) == part), float(slopes.max())
    if ball.is_of_norm_one or not 0 < best[1] < math.inf:
        return best
    slopes = np.array([best[0], -slopes[0], slopes[1], np.where(*_up_or_down(slopes))])
    for _ in range(_MOST_STEPS):
        steps = unit_steps(slopes * np.where(slopes > 0, is_open[1], is_open[0]), ball.norm)
        values, slopes, _ = stage.recession.with_slopes(steps * (length := ball.spreads.max()))
        if not values.max() / length > best[1] * (1 + CLOSE):
            break
        best = steps[np.argmax(values)], float(values.max() / length)
    return best


def _up_or_down(far_slopes: Floats) -> tuple[Any, Floats, Floats]:
    return far_slopes[1] >= far_slopes[0], far_slopes[1], -far_slopes[0]


class _Search:
    def __init__(
        self, stage: FixedStage, ball: JointDraws, level: float, direction: Floats, slope: float
    ) -> None:
        self._stage, self._ball, self._level = stage, ball, level
        self._direction, self._slope, self._budget = direction, slope, ball.radius / (1 - level)
        box, no_points = ball.hard_limits, ball.draws[:0]
        rooms = np.array([ball.draws - box.lower, box.upper - ball.draws]).clip(0)
        self._rooms = np.where(np.isfinite(rooms), rooms, 0)  # an open side has the direction
        self._known = _Points(np.zeros(0, int), no_points, np.zeros(0), no_points, np.zeros(0))
        self._price, self.size = slope, stage.units.cost

    def add(self, origins: Indices, points: Floats) -> None:
        ball, is_first = self._ball, not self._known.values.size
        points = points.clip(ball.hard_limits.lower, ball.hard_limits.upper)
        distances = np.linalg.norm(points - ball.draws[origins], ball.norm, axis=1)
        if not (is_new := (distances > 0) | is_first).any():
            return
        deadline.check()
        values, slopes, size = self._stage.with_slopes(None if is_first else points[is_new])
        new = origins[is_new], points[is_new], values, slopes, distances[is_new]
        self._known = _Points._make(map(np.concatenate, zip(self._known, new, strict=True)))
        self.size = max(self.size, size) if is_first else self.size

    def add_corners(self) -> None:
        """Move one draw far in a few ways, to meet slopes that no draw has."""
        ball, rooms = self._ball, self._rooms[:, 0]
        is_up = _up_or_down(self._stage.far_slopes)[0]
        corners = [-rooms[0], rooms[1], np.where(is_up, rooms[1], -rooms[0])]
        for step in corners:
            self.add(np.zeros(1, int), ball.draws[:1] + self._inside(step + 0 * ball.draws)[:1])

    def climb(self, gap: float) -> Tail:
        """Add the points that the known slopes lead to, until none gains."""
        for step in range(_MOST_STEPS + 1):
            known = self._known
            if (has_failed := np.isinf(known.values)).any():
                tail = Tail.failing(known.points[has_failed])
                return tail._replace(origins=known.origins[has_failed])
            tail, (best, values) = self._best_law(), self._best_points(self._price)
            steps, gains = self._steps(best)
            is_better = gains > self._floors(values) + max(CLOSE, gap / 10) * self.size
            if step == _MOST_STEPS or not is_better.any():
                break
            self.add(np.flatnonzero(is_better), (self._ball.draws + steps)[is_better])
        return tail

    def prove(self, gap: float) -> tuple[float, bool]:
        """Return a bound on the measure, and whether the search for it found better points."""
        stage, ball, price = self._stage, self._ball, self._price
        values = self._best_points(price)[1]
        floors, bounds = self._floors(values), self._known.values[: len(values)].copy()
        moves = [Polytope.around(x, ball.hard_limits, stage.program.parts) for x in ball.draws]
        bounds += [gain_ranges(stage, own, price)[1].clip(0).sum() for own in moves]
        unsure = np.flatnonzero(bounds > floors + max(CLOSE, gap / 10) * self.size)
        searches = [(moves[k], float(floors[k]), price) for k in unsure]
        starts = range(0, len(searches), _SEARCHES_PER_TASK)
        tasks = [(stage.inputs, searches[k : k + _SEARCHES_PER_TASK]) for k in starts]
        found = [x for own in workers.spread(_search, stage.program, tasks) for x in own]
        if found:
            bounds[unsure] = np.minimum(bounds[unsure], [vertex.bound for vertex in found])
            self.add(unsure, np.array([vertex.point for vertex in found]))
        reached = self._best_points(price)[1]
        has_gained = bool((reached > floors + CLOSE * self.size).any())
        if not np.isfinite(bounds := np.maximum(bounds, reached)).all():
            return math.inf, has_gained
        weights = tail_weights(bounds, ball.mass, self._level)
        return price * self._budget + float(weights @ bounds), has_gained

    def _floors(self, values: Floats) -> Floats:
        """Return what each draw must beat to matter: its own value, and the tail's least."""
        in_tail = tail_weights(values, self._ball.mass, self._level) > 0
        return np.asarray(np.maximum(values, values[in_tail].min()))

    def _best_points(self, price: float) -> tuple[Indices, Floats]:
        """Return each draw's best known point at a price, and its value less that price."""
        known = self._known
        gains = known.values - price * known.distances
        order = np.lexsort((-gains, known.origins))
        best = order[np.flatnonzero(np.diff(known.origins[order], prepend=-1))]
        return best, gains[best]

    def _best_law(self) -> Tail:
        """Mix the laws at two prices next to each other, which spend too much and too little."""
        known, budget = self._known, self._budget

        def law_at(price: float) -> Floats:
            best, gains = self._best_points(price)
            weights = tail_weights(gains, self._ball.mass, self._level)
            return np.bincount(best, weights, len(known.values)).astype(float)

        low = high = self._slope
        weights, directions = law_at(low), known.points[:0]
        if weights @ known.distances > budget:
            is_moved = known.distances > 0
            gains = known.values - known.values[known.origins]
            high = 2 * max((gains[is_moved] / known.distances[is_moved]).max(), low)
            for _ in range(_BISECTIONS):
                is_much = law_at(middle := (low + high) / 2) @ known.distances > budget
                low, high = (middle, high) if is_much else (low, middle)
            much, little = law_at(low), law_at(high)
            share = (budget - little @ known.distances) / ((much - little) @ known.distances)
            weights = share * much + (1 - share) * little
        value, self._price = float(weights @ known.values), high
        if low == self._slope > 0 and (left := budget - float(weights @ known.distances)) > 0:
            directions, value = left * self._direction[None], value + left * self._slope
        used = weights > 0
        return Tail(known.points[used], weights[used], known.origins[used], directions, value)

    def _steps(self, best: Indices) -> tuple[Floats, Floats]:
        """Return a step for each draw, and at least its value there less the price.

        The slope at each known point gives a plane under the cost, and a draw climbs the best.
        """
        known, draws, (down, up) = self._known, self._ball.draws, self._rooms
        heights = known.values - (known.slopes * known.points).sum(axis=1)
        some = np.unique(known.slopes.astype(np.float32), return_index=True, axis=0)[1]
        some = np.sort(some)[-_MOST_SLOPES:]
        slopes, price = known.slopes[some].T, self._price / self._ball.size_of(1 + 0 * draws[0])
        tops = draws @ slopes + up @ (slopes - price).clip(0) + down @ (-slopes - price).clip(0)
        found = []
        for planes in (best, some[np.argmax(tops + heights[some], axis=1)]):
            steps = self._inside(self._uphill(known.slopes[planes]))
            fees = self._price * np.linalg.norm(steps, self._ball.norm, axis=1)
            values = heights[planes] + (known.slopes[planes] * (draws + steps)).sum(axis=1)
            found.append((steps, values - fees))
        is_own = found[0][1] >= found[1][1]
        return np.where(is_own[:, None], found[0][0], found[1][0]), np.maximum(
            found[0][1], found[1][1]
        )

    def _uphill(self, slopes: Floats) -> Floats:
        """Return for each draw the step within the bounds that gains about most at its slopes."""
        room, norm = np.where(slopes > 0, self._rooms[1], self._rooms[0]), self._ball.norm
        if self._ball.is_of_norm_one:
            return np.asarray(np.sign(slopes) * room * (abs(slopes) > self._price))
        units = unit_steps(slopes * (room > 0), norm)
        farthest = (room / np.where(units, abs(units), np.inf)).max(axis=1, keepdims=True)
        tried = np.array([(0.7**k * farthest * units).clip(-room, room) for k in range(16)])
        gains = (tried * slopes).sum(axis=2) - self._price * np.linalg.norm(tried, norm, axis=2)
        return np.asarray(tried[gains.argmax(axis=0), np.arange(len(room))])

    def _inside(self, steps: Floats) -> Floats:
        return within(self._ball, np.arange(steps.shape[1]), steps)


def _search(program: StageProgram, task: Any) -> list[Vertex]:
    stage = FixedStage(program, task[0])
    return [worst_vertex(stage, *search) for search in task[1]]
