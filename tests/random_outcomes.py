"""Random models of outcomes on every route, each with a judge that shares no code with the package.

A case minimises limit + cost @ x. Its judge gives the least limit that x needs, in ordinary units.
`Units` restates the same model in others, and a habit changes what stands around its block.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy import optimize, spatial, stats
from vector_models import deviations_needed

import pyomo_dro as dro

DUAL = {1: np.inf, 2: 2, np.inf: 1}
OFFSET = 20  # of the objective, which keeps a relative gap from asking too much near 0
HABITS = "none", "squares", "disjunct", "objective"
WIDEST = 300  # of a limit in a Disjunct


class Units(NamedTuple):
    decisions: np.ndarray  # each variable is this times the ordinary one
    outcome: float
    is_loose: bool  # whether rows hold the variables, far inside their bounds

    @classmethod
    def ordinary(cls, case):
        return cls(np.ones(case.size), 1.0, False)

    @classmethod
    def random(cls, case):
        decisions, rng = 10 ** case.rng.uniform(-6, 8, case.size), case.rng
        decisions[0] = 1 if case.has_binary else decisions[0]
        return cls(decisions, 10 ** rng.uniform(-6, 9), rng.random() < 0.4)


class Case:
    """Three outcomes, of which number j is (weights[j] @ x + offsets[j]) @ xi + linear[j] @ x."""

    def __init__(self, seed, habit="none"):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = KINDS[seed % len(KINDS)]
        self.parts, self.size = int(rng.integers(2, 4)), int(rng.integers(2, 5))
        self.weights = rng.normal(size=(3, self.parts, self.size))
        self.offsets = rng.normal(size=(3, self.parts)) * (rng.random() < 0.7)
        self.linear, self.cost = rng.normal(size=(3, self.size)), rng.normal(size=self.size)
        self.mean, self.factor = rng.normal(size=self.parts), rng.normal(size=(self.parts,) * 2)
        self.draws = self.mean + rng.standard_t(4, (10, self.parts))
        self.mass = rng.uniform(0.05, 0.9) ** np.arange(10) if rng.random() < 0.4 else np.ones(10)
        self.mass /= self.mass.sum()
        self.radius, self.norm = rng.choice([0, 0.02, 0.1]), [1, 2, np.inf][rng.integers(3)]
        self.shape = [None, "unimodal", "normal"][rng.integers(3)]
        self.level, self.has_binary = rng.choice([0.86, 0.9, 0.97]), rng.random() < 0.3
        self.lower, self.upper = self.draws.min(axis=0) - 0.3, self.draws.max(axis=0) + 0.2
        self.is_exact = self.kind.prepare(self)
        is_misfit = (habit == "objective" and not hasattr(self.kind, "measure")) or (
            habit == "disjunct" and isinstance(self.kind, Equality)
        )
        self.habit = "squares" if is_misfit else habit
        if self.habit == "disjunct" and isinstance(self.kind, OnAPolytope):
            self.is_exact &= not self.row.any()  # a Disjunct caps the duals of a support's rows
        if self.habit == "disjunct" and isinstance(self.kind, PiecesOfOneOutcome | MomentsInABox):
            self.is_exact = False  # a Disjunct takes the shortages, with no support
        # The other Disjunct asks for this limit, whatever x is.
        self.flat_rate = 2.0 + seed % 7 if self.habit == "disjunct" else np.inf

    def certain_cost(self, x):
        squares = (x[0] + x[1]) ** 2 / 5 + sum((one - 1) ** 2 for one in x) / 2
        return self.cost @ x + OFFSET + (squares if self.habit == "squares" else 0)

    def model(self, units):
        m, scales = pyo.ConcreteModel(), units.decisions.tolist()
        width = 1e5 if units.is_loose else 1
        m.x = pyo.Var(
            range(self.size), bounds=lambda _, k: (-width * scales[k], 2 * width * scales[k])
        )
        m.limit, x = pyo.Var(), [m.x[k] / scale for k, scale in enumerate(scales)]
        if units.is_loose:
            m.box = pyo.Constraint(range(self.size), rule=lambda _, k: (-1, x[k], 2))
        if self.has_binary:
            m.x[0].domain = pyo.Binary
        m.goal = pyo.Objective(expr=m.limit / units.outcome + self.certain_cost(x))
        vector, self.unit = self.kind.vector(self, units.outcome), units.outcome
        outcomes = (
            [
                sum(
                    part * weight
                    for part, weight in zip(vector, self.coefficients(j, x), strict=True)
                )
                + units.outcome * (self.linear[j] @ x)
                for j in range(3)
            ]
            if isinstance(vector, dro.RandomVector)
            else self.kind.of_sets(self, vector, x, units.outcome)
        )
        if self.habit == "objective":
            m.del_component(m.goal)
            measure = self.kind.measure(self, outcomes)
            m.c = dro.DROObjective(expr=measure / units.outcome + self.certain_cost(x))
        elif self.habit == "disjunct":
            m.limit.bounds = -WIDEST * units.outcome, WIDEST * units.outcome
            m.on, m.off = Disjunct(), Disjunct()
            m.off.flat = pyo.Constraint(expr=m.limit >= self.flat_rate * units.outcome)
            m.either, m.on.c = Disjunction(expr=[m.on, m.off]), self.kind.block(self, m, outcomes)
        else:
            m.c = self.kind.block(self, m, outcomes)
        return m

    def coefficients(self, j, x):
        return self.weights[j] @ x + self.offsets[j] if self.weights.any() else self.offsets[j]

    def solution(self, m, units):
        x = np.array([variable.value or 0 for variable in m.x.values()]) / units.decisions
        if self.habit == "objective":
            return x, m.c() - self.certain_cost(x)
        return x, m.limit.value / units.outcome

    def needed(self, x):
        weights = np.array([self.coefficients(j, x) for j in range(3)])
        return min(self.kind.needed(self, weights, self.linear @ x, x), self.flat_rate)

    def objective(self, x):
        return self.needed(x) + self.certain_cost(x)

    def least_objective(self, start):
        """The least that the judge alone finds, by a local search from a point and at corners."""
        corners = itertools.product(*[(0, 1) if self.has_binary else (-1, 2)], (-1, 2))
        points = [start, *(np.r_[corner, start[2:]] for corner in corners)]
        best, free = min(points, key=self.objective), int(self.has_binary)
        found = optimize.minimize(
            lambda rest: self.objective(np.r_[best[:free], rest]),
            best[free:].clip(-1, 2),
            method="Nelder-Mead",
            bounds=[(-1, 2)] * (self.size - free),
            options={"maxfev": 60},
        )
        return found.fun


def least(is_enough):
    """The least limit that is."""
    low, high = -1e3, 1e3
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


class Kind:
    """By default: of two moments, and exact."""

    has_exact_judge = True  # if not, it may need less than the true constraint does

    def block(self, case, m, outcomes):
        return dro.DROConstraint(expr=self.measure(case, outcomes) <= m.limit)

    def prepare(self, case):
        return True

    def vector(self, case, unit):
        covariance = unit**2 * case.factor @ case.factor.T
        return dro.RandomVector(unit * case.mean, covariance, case.shape)

    def moments(self, case, weights, rest):
        return weights @ case.mean + rest, np.linalg.norm(weights @ case.factor, axis=1)

    def __repr__(self):
        return type(self).__name__


class OneEnd(Kind):
    def block(self, case, m, outcomes):
        return dro.DROIndicatorConstraint(x_plus=m.limit, terms=[(1, outcomes[0])], rhs=case.level)

    def needed(self, case, weights, rest, x):
        means, deviations = self.moments(case, weights, rest)
        return means[0] + deviations_needed(case.shape, case.level) * deviations[0]


class TwoEnds(Kind):
    def prepare(self, case):
        case.shape = None
        return True

    def block(self, case, m, outcomes):
        return dro.DROConstraint(expr=dro.probability(abs(outcomes[0]) <= m.limit) >= case.level)

    def needed(self, case, weights, rest, x):
        """Xie and Ahmed."""
        (mean, *_), (deviation, *_), risk = *self.moments(case, weights, rest), 1 - case.level
        near = min(abs(mean), deviation * np.sqrt(risk / case.level))
        return np.hypot(near, deviation) / risk**0.5 + abs(mean) - near


class Shortage(Kind):
    def block(self, case, m, outcomes):
        m.end = pyo.Var(bounds=m.limit.bounds)
        return dro.DROShortageConstraint(
            x_plus=m.end, terms=[(10, outcomes[0])], rhs=m.limit - m.end
        )

    def needed(self, case, weights, rest, x):
        means, deviations = self.moments(case, weights, rest)
        normal = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
        factor = {None: 3, "unimodal": np.sqrt(8 / 0.9 - 1), "normal": normal}[case.shape]
        return means[0] + factor * deviations[0]


class TailMean(Shortage):
    block = Kind.block

    def measure(self, case, outcomes):
        return dro.cvar(outcomes[0], 0.9)


class MaximumOfTwo(TwoEnds):
    block = Kind.block

    def measure(self, case, outcomes):
        return dro.expectation(dro.maximum(outcomes[:2]))

    def needed(self, case, weights, rest, x):
        """Scarf."""
        means = self.moments(case, weights, rest)[0]
        deviation = np.linalg.norm((weights[0] - weights[1]) @ case.factor)
        return (means[0] + means[1] + np.hypot(means[0] - means[1], deviation)) / 2


def nested(outcomes, maximum=dro.maximum):
    first, second, third = outcomes
    return maximum(maximum(first, 0) + second, third) + 2 * maximum(third, -third) - first


def nested_at(points, weights, rest):
    return nested((points @ weights.T + rest).T, np.maximum)


def top_mean(values, mass, level):
    return min(t + mass @ np.maximum(values - t, 0) / (1 - level) for t in values)


class NestedOnMoments(Kind):
    has_exact_judge = False

    def prepare(self, case):
        case.shape, case.level = None, case.rng.choice([0, 0.6])
        return False

    def measure(self, case, outcomes):
        return dro.cvar(nested(outcomes), case.level)

    def needed(self, case, weights, rest, x):
        """The worst of some real laws: each has an atom far out along each of some axes."""
        found = []
        for turn in stats.ortho_group.rvs(case.parts, 10, 0):
            for far in (1, 2, 4):
                axes = (case.factor @ turn).T * case.parts**0.5
                points = case.mean + np.r_[far * axes, -axes / far]
                mass = np.repeat([1, far**2], case.parts) / (1 + far**2) / case.parts
                found.append(top_mean(nested_at(points, weights, rest), mass, case.level))
        return max(found)


class PiecesOfOneOutcome(TwoEnds):
    block, slopes, constants = Kind.block, np.array([-1, 0.3, 1, 2]), np.array([-2, 0, -0.5, -4])

    def measure(self, case, outcomes):
        pieces = zip(self.slopes, self.constants * case.unit, strict=True)
        return dro.expectation(dro.maximum([a * outcomes[0] + b for a, b in pieces]))

    def needed(self, case, weights, rest, x):
        """The primal: with a probability for each piece, the rest has a closed form."""
        (mean, *_), (deviation, *_) = self.moments(case, weights, rest)
        a, b, found = self.slopes, self.slopes * mean + self.constants, []
        for start in ([0.5] * 4, 1 + 3 * (b == b.max())):

            def loss(root):
                p = root**2 / (root @ root)
                return -(p @ b + deviation * np.sqrt(p @ (a - p @ a) ** 2))

            found.append(-optimize.minimize(loss, start, tol=1e-10).fun)
        return max(found)


class MomentsInABox(TwoEnds):
    def prepare(self, case):
        spreads, case.shape = np.linalg.norm(case.factor, axis=1), None
        reaches = case.rng.choice([0.5, 2, 4], (2, case.parts)) * spreads
        case.lower, case.upper = case.mean - reaches[0], case.mean + reaches[1]
        return True

    def vector(self, case, unit):
        support = dro.Support(unit * case.lower, unit * case.upper)
        covariance = unit**2 * case.factor @ case.factor.T
        return dro.RandomVector(unit * case.mean, covariance, support=support)

    def block(self, case, m, outcomes):
        return dro.DROConstraint(expr=dro.probability(outcomes[0] <= m.limit) >= case.level)

    def needed(self, case, weights, rest, x):
        """The primal: one point takes the risk, and another balances the mean."""
        odds, factor = case.level / (1 - case.level), case.factor
        low, high = case.lower - case.mean, case.upper - case.mean
        low, high = np.maximum(low, -odds * high), np.minimum(high, -odds * low)
        rows = [
            {"type": "ineq", "fun": lambda u: np.r_[factor @ u - low, high - factor @ u]},
            {"type": "ineq", "fun": lambda u: odds - u @ u},
        ]
        slope = -weights[0] @ factor
        best = optimize.minimize(lambda u: slope @ u, 0 * slope, constraints=rows, tol=1e-12)
        return weights[0] @ case.mean + rest[0] - best.fun


class TwoEndsInABox(MomentsInABox):
    has_exact_judge, block = False, TwoEnds.block

    def prepare(self, case):
        return not super().prepare(case)

    def needed(self, case, weights, rest, x):
        """Each end alone."""
        one_end = super().needed
        return max(one_end(case, side * weights, side * rest, x) for side in (-1, 1))


class NestedOnMomentsInABox(MomentsInABox):
    has_exact_judge, block, measure = False, Kind.block, NestedOnMoments.measure

    def prepare(self, case):
        case.level = case.rng.choice([0, 0.6])
        return not super().prepare(case)

    def needed(self, case, weights, rest, x):
        """The worst of some real laws, each of two points on a line."""
        found = []
        for turn in stats.ortho_group.rvs(case.parts, 10, 0):
            for axis, far in itertools.product((case.factor @ turn).T, (1, 2, 4)):
                moves = np.outer([far, -1 / far], axis)
                rooms = np.where(moves > 0, case.upper, case.lower) - case.mean
                points = case.mean + min(1, (rooms / moves).min()) * moves
                mass = np.array([1, far**2]) / (1 + far**2)
                found.append(top_mean(nested_at(points, weights, rest), mass, case.level))
        return max(found)


class EvenSplit(Kind):
    has_exact_judge = False

    def prepare(self, case):
        case.shape = None
        return False

    def block(self, case, m, outcomes):
        return dro.DROConstraint(expr=dro.probability(x <= m.limit for x in outcomes) >= case.level)

    def needed(self, case, weights, rest, x):
        """Each alone."""
        means, deviations = self.moments(case, weights, rest)
        return max(means + deviations_needed(None, case.level) * deviations)


class OfDraws(Kind):
    support = None

    def vector(self, case, unit):
        support = self.support and dro.Support(unit * case.lower, unit * case.upper)
        return dro.RandomVector.wasserstein(
            unit * case.draws, unit * case.radius, case.norm, case.mass, support
        )


class DrawnWindow(OfDraws):
    count, formulation = 1, None

    def prepare(self, case):
        case.level = 0.75
        return True

    def block(self, case, m, outcomes):
        chance = dro.probability(x <= m.limit for x in outcomes[: self.count])
        return dro.DROConstraint(expr=chance >= case.level, formulation=self.formulation)

    def needed(self, case, weights, rest, x):
        weights, rest = weights[: self.count], rest[: self.count]
        values, sizes = (
            case.draws @ weights.T + rest,
            np.linalg.norm(weights, DUAL[case.norm], axis=1),
        )

        def is_enough(limit):
            """Move the nearest draws out, until the radius is spent."""
            rooms, left = ((limit - values) / (sizes + 1e-30)).min(axis=1), case.radius
            risk = case.mass[rooms < 0].sum()
            for k in np.argsort(rooms):
                if rooms[k] > 0:
                    moved = min(case.mass[k], left / rooms[k])
                    risk, left = risk + moved, left - moved * rooms[k]
            return risk <= 1 - case.level + 1e-9

        return least(is_enough)


class JointDraws(DrawnWindow):
    count = 3

    def prepare(self, case):
        if case.radius:
            case.weights[:], case.offsets = 0, case.rng.normal(size=case.offsets.shape)
        return super().prepare(case)


class JointByItsTail(DrawnWindow):
    count, formulation = 3, "cvar"

    def prepare(self, case):
        return not super().prepare(case)


class NestedOnDraws(OfDraws):
    def prepare(self, case):
        case.level = case.rng.choice([0, 0.6])
        return case.norm == 1 or not case.radius

    measure = NestedOnMoments.measure

    def needed(self, case, weights, rest, x):
        first, second, third = weights
        slopes = [
            a + b - first for a in (first + second, second, third) for b in (2 * third, -2 * third)
        ]
        steepest = np.linalg.norm(slopes, DUAL[case.norm], axis=1).max()
        own = top_mean(nested_at(case.draws, weights, rest), case.mass, case.level)
        return own + case.radius * steepest / (1 - case.level)


class DrawsInABox(OfDraws):
    support = True

    def prepare(self, case):
        case.norm, case.radius = 1, case.rng.choice([0.1, 1, 4])
        return True

    def measure(self, case, outcomes):
        return dro.expectation(dro.maximum(outcomes))

    def needed(self, case, weights, rest, x):
        """The primal LP, in which each part of each draw stays or goes to a bound."""
        ends = (zip(case.lower, draw, case.upper, strict=True) for draw in case.draws)
        points = np.array([list(itertools.product(*one)) for one in ends])
        values, moves = (
            (points @ weights.T + rest).max(axis=2),
            abs(points - case.draws[:, None]).sum(axis=2),
        )
        each = np.kron(np.eye(len(points)), np.ones(points.shape[1]))
        return -optimize.linprog(
            -values.ravel(), [moves.ravel()], [case.radius], each, case.mass
        ).fun


class BallInABox(DrawsInABox):
    """In the norm 2 or infinity, whose rows are only safe."""

    has_exact_judge = False

    def __init__(self, norm):
        self.norm = norm

    def prepare(self, case):
        case.norm, case.radius = self.norm, case.rng.choice([0.1, 1, 4])
        return False

    def needed(self, case, weights, rest, x):
        """The primal LP, in which each draw climbs a piece by some distance, as the box allows."""
        ways = np.sign(weights) if case.norm == np.inf else weights
        ways = ways / (np.linalg.norm(ways, case.norm, axis=1, keepdims=True) + 1e-30)
        steps = np.concatenate([far * ways for far in (0, *np.geomspace(0.05, 100, 20))])
        points = (case.draws[:, None] + steps).clip(case.lower, case.upper)
        values = (points @ weights.T + rest).max(axis=2)
        moves = np.linalg.norm(points - case.draws[:, None], case.norm, axis=2)
        each = np.kron(np.eye(len(points)), np.ones(len(steps)))
        best = optimize.linprog(-values.ravel(), [moves.ravel()], [case.radius], each, case.mass)
        return -best.fun


class MovedDraws(OfDraws):
    """Each draw moves by the radius."""

    def vector(self, case, unit):
        return dro.RandomVector.wasserstein(
            unit * case.draws, unit * (case.radius + 0.05), case.norm, case.mass, order=np.inf
        )

    def measure(self, case, outcomes):
        return dro.cvar(dro.maximum(outcomes), 0.6)

    def greatest(self, case, weights, rest):
        gains = (case.radius + 0.05) * np.linalg.norm(weights, DUAL[case.norm], axis=1)
        return (case.draws @ weights.T + rest + gains).max(axis=1)

    def needed(self, case, weights, rest, x):
        return top_mean(self.greatest(case, weights, rest), case.mass, 0.6)


class WindowOfMovedDraws(Kind):
    vector, greatest = MovedDraws.vector, MovedDraws.greatest

    def block(self, case, m, outcomes):
        return dro.DROConstraint(expr=dro.probability(x <= m.limit for x in outcomes) >= 0.75)

    def needed(self, case, weights, rest, x):
        values = self.greatest(case, weights, rest)
        return min(end for end in values if case.mass[values > end].sum() <= 0.25)


class Reweighted(Kind):
    def prepare(self, case):
        case.divergence = ["kl", "chi2", "tv"][case.rng.integers(3)]
        case.radius = case.rng.choice([0.02, 0.1])
        return True

    def vector(self, case, unit):
        return dro.RandomVector.divergence(
            unit * case.draws, case.radius, case.divergence, case.mass
        )

    def measure(self, case, outcomes):
        return dro.expectation(nested(outcomes))

    def worst_mean(self, case, values):
        """The primal LP, or a search in the one multiplier of the dual."""
        mass, radius, excess = case.mass, case.radius, values - values.max()
        if case.divergence == "tv":  # the weight that each draw gives to the highest
            bounds = np.c_[0 * mass, mass]
            given = optimize.linprog(excess, [np.ones(len(mass))], [radius], bounds=bounds)
            return mass @ values - given.fun

        def dual(t):
            if case.divergence == "kl":
                return t * (radius + np.log(mass @ np.exp(excess / t)))
            return np.sqrt((1 + radius) * mass @ (excess + t).clip(0) ** 2) - t

        ends, options = (0, 100 * np.ptp(values) + 1e-9), {"xatol": 1e-10}
        return values.max() + optimize.minimize_scalar(dual, bounds=ends, options=options).fun

    def needed(self, case, weights, rest, x):
        return self.worst_mean(case, nested_at(case.draws, weights, rest))


class WindowOfReweighted(Kind):
    prepare, vector, worst_mean = Reweighted.prepare, Reweighted.vector, Reweighted.worst_mean

    def block(self, case, m, outcomes):
        return dro.DROConstraint(expr=dro.probability(x <= m.limit for x in outcomes[:2]) >= 0.6)

    def needed(self, case, weights, rest, x):
        values = (case.draws @ weights[:2].T + rest[:2]).max(axis=1)
        safe = (
            end
            for end in np.sort(values)[:-1]
            if self.worst_mean(case, 1.0 * (values > end)) <= 0.4
        )
        return next(safe, values.max())


class OnAPolytope(Kind):
    """A box, with a budget or a row or both."""

    def prepare(self, case):
        case.budget = [None, 0.7, 1.5][case.rng.integers(3)]
        case.row = case.rng.normal(size=case.parts) * (case.rng.random() < 0.6)
        case.most = case.row @ (case.lower + case.upper) / 2 + 0.5
        return True

    def vector(self, case, unit):
        rows = ([case.row], [unit * case.most]) if case.row.any() else None
        support = dro.Support(unit * case.lower, unit * case.upper, case.budget, rows=rows)
        return dro.RandomVector.within(support)

    def block(self, case, m, outcomes):
        return dro.DROConstraint(expr=outcomes[0].between(-m.limit, m.limit))

    def vertices(self, case):
        middle, half = (case.lower + case.upper) / 2, (case.upper - case.lower) / 2
        faces = [[*(side * row), -1] for row in np.eye(case.parts) for side in (-1, 1)]
        faces += [[*(case.row * half), -0.5]] * bool(case.row.any())
        signs = itertools.product((-1, 1), repeat=case.parts)
        faces += [[*sign, -case.budget] for sign in signs if case.budget]
        corners = spatial.HalfspaceIntersection(np.array(faces), np.zeros(case.parts))
        return middle + half * corners.intersections

    def needed(self, case, weights, rest, x):
        return abs(self.vertices(case) @ weights[0] + rest[0]).max()


class AnyLevelOnAPolytope(OnAPolytope):
    def block(self, case, m, outcomes):
        ends = {"x_minus": -m.limit, "x_plus": m.limit}
        return dro.DROIndicatorConstraint(**ends, terms=[(1, outcomes[0])], rhs=0.5)


class NestedOnAPolytope(OnAPolytope):
    def prepare(self, case):
        return not super().prepare(case)

    block = Kind.block

    def measure(self, case, outcomes):
        return nested(outcomes)

    def needed(self, case, weights, rest, x):
        return nested_at(self.vertices(case), weights, rest).max()


class InABall(Kind):
    def prepare(self, case):
        case.ball = case.rng.choice([0.6, 1.2])
        return True

    def vector(self, case, unit):
        support = dro.Support(unit * case.lower, unit * case.upper, radius=case.ball)
        return dro.RandomVector.within(support)

    def measure(self, case, outcomes):
        return dro.maximum(outcomes[:2])

    def needed(self, case, weights, rest, x):
        """The worst point is a multiple of the weights, cut off at the box."""
        middle, half, found = (case.lower + case.upper) / 2, (case.upper - case.lower) / 2, []
        for own, certain in zip(weights[:2] * half, (weights @ middle + rest)[:2], strict=True):
            along = own / (np.linalg.norm(own) + 1e-30)
            size = 1.03 ** least(
                lambda t, a=along: np.linalg.norm(np.clip(1.03**t * a, -1, 1)) >= case.ball
            )
            found.append(certain + own @ np.clip(size * along, -1, 1))
        return max(found)


class Equality(OnAPolytope):
    """One decision answers the first outcome exactly, and the limit covers it."""

    def block(self, case, m, outcomes):
        m.answer = dro.DecisionRule(sees=self.seen, bounds=(-m.limit, m.limit))
        return dro.DROConstraint(expr=m.answer[()] == outcomes[0])

    def vector(self, case, unit):
        self.seen = super().vector(case, unit)
        return self.seen


class KnownLaws(Kind):
    """Separate sets, each beside a decision. The solver splits the risk."""

    laws = stats.norm(1, 2), stats.gamma(3), stats.logistic(0, 0.5)

    def vector(self, case, unit):
        scaled = stats.norm(unit, 2 * unit), stats.gamma(3, scale=unit), stats.logistic(0, unit / 2)
        return list(map(dro.AmbiguitySet.from_law, scaled))

    def of_sets(self, case, sets, x, unit):
        return [one + unit * (row @ x) for one, row in zip(sets, case.linear, strict=True)]

    block = EvenSplit.block

    def needed(self, case, weights, rest, x):
        pairs = list(zip(self.laws, rest, strict=True))
        return least(lambda limit: sum(law.sf(limit - x) for law, x in pairs) <= 1 - case.level)


class ScaledSet(KnownLaws):
    def of_sets(self, case, sets, x, unit):
        return [sets[1], x[1] + 1.5, unit * (case.linear[0] @ x)]

    def block(self, case, m, outcomes):
        gain, size, rest = outcomes
        m.size = pyo.Var(bounds=(0, 4))
        m.tie = pyo.Constraint(expr=m.size == size)
        return dro.DROConstraint(expr=dro.probability(rest - m.size * gain <= m.limit) >= 0.9)

    def needed(self, case, weights, rest, x):
        return rest[0] - (x[1] + 1.5) * self.laws[1].ppf(0.1)


class ShortageOfSets(KnownLaws):
    block = Kind.block

    def measure(self, case, outcomes):
        return dro.expectation(sum(map(abs, outcomes[::2])))

    def needed(self, case, weights, rest, x):
        mean, softplus = 1 + rest[0], np.logaddexp(0, 2 * rest[2])
        folded = 4 * stats.norm.pdf(mean / 2) + mean * (2 * stats.norm.cdf(mean / 2) - 1)
        return folded + softplus - rest[2]


KINDS = [
    OneEnd(), TwoEnds(), Shortage(), TailMean(), MaximumOfTwo(), NestedOnMoments(), EvenSplit(),
    DrawnWindow(), JointDraws(), JointByItsTail(), NestedOnDraws(), DrawsInABox(), OnAPolytope(),
    AnyLevelOnAPolytope(), NestedOnAPolytope(), InABall(), Equality(), KnownLaws(), ScaledSet(),
    ShortageOfSets(), MovedDraws(), WindowOfMovedDraws(), Reweighted(), WindowOfReweighted(),
    PiecesOfOneOutcome(), MomentsInABox(), NestedOnMomentsInABox(), TwoEndsInABox(), BallInABox(2),
    BallInABox(np.inf),
]  # fmt: skip
