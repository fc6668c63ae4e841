"""Benders' cuts on the draws of a subproblem, summed over groups of like draws.

Where the duals of one draw are valid for all, a round solves only a sample, and each other draw
takes the best of the duals that are known. Such cuts are true, if not tight.
"""

from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.reformulation.writer import Forms
from pyomo_dro.sets.vector.recourse.reactions import Duals, FixedStage
from pyomo_dro.solving.decomposition.master import Master
from pyomo_dro.solving.decomposition.subproblem import Subproblem, total_of

_SAMPLE = 40  # draws that a round solves, where a sample will do
_KNOWN = 400  # duals that are kept
_GROUPS, _GROUPS_BESIDE_INTEGERS = 40, 4  # more save rounds, but slow a search over integers
_ROUNDING = 1e-12
CUT_UNITS = 100  # a cut counts in this part of the cost's size, so that its tolerance is small
LEAST_GAIN = 1e-9  # of that size, for a cut to be added


class Estimate(NamedTuple):
    """A subproblem at each draw. Its costs are exact, or else lower bounds."""

    duals: Duals
    costs: Floats
    size: float
    is_exact: bool


class DrawCuts:
    """A variable stands for the mean cost of each component in each group."""

    def __init__(self, subproblem: Subproblem, master: Master, has_integers: bool) -> None:
        self._count = _GROUPS_BESIDE_INTEGERS if has_integers else _GROUPS
        self._subproblem, self._master, self._program = subproblem, master, subproblem.program
        self._mass: Floats = subproblem.law.as_draws.mass
        self._random = np.random.default_rng(0)
        self._known: Duals | None = None
        self._last: tuple[FixedStage, Estimate | None] | None = None
        self._groups: Indices | None = None  # of each draw
        self._cuts: list[tuple[Indices, Forms]] = []  # each with the variables that it bounds

    def estimate(self, stage: FixedStage, is_exact: bool) -> Estimate | None:
        """Solve all draws or a sample. If one has no reaction, ask for that, and return None."""
        is_exact |= not self._program.has_fixed_recourse or len(self._mass) < 3 * _SAMPLE
        if self._last is not None and self._last[0] is stage:
            known = self._last[1]
            if known is None or known.is_exact or not is_exact:
                return known
        self._last = stage, self._solved(stage, is_exact)
        return self._last[1]

    def _solved(self, stage: FixedStage, is_exact: bool) -> Estimate | None:
        features, draws = self._program.features, np.arange(len(self._mass))
        draws = draws if is_exact else self._random.choice(draws, _SAMPLE, replace=False)
        costs, size, _, duals = stage.solve(draws, duals=True)
        if (failed := draws[np.isinf(costs)]).size:
            self._subproblem.require_reactions(self._master, stage, features[failed], failed)
            return None
        assert duals is not None
        if self._program.has_fixed_recourse:
            new = [x[:: 1 + 2 * len(draws) // _KNOWN] for x in duals]
            tables = (
                new if self._known is None else map(np.vstack, zip(new, self._known, strict=True))
            )
            self._known = Duals(*(table[:_KNOWN] for table in tables))
        if not is_exact:
            duals = self._best_known(stage)
            costs = np.nan_to_num(stage.bounds(duals, features).sum(axis=1))
        return Estimate(duals, costs, max(size, stage.units.cost), is_exact)

    def _best_known(self, stage: FixedStage) -> Duals:
        """Return, for each draw and component, the known duals that prove most."""
        assert self._known is not None
        (size, _, of_ends), features = self._program.components, self._program.features
        best = Duals(np.zeros((len(features), len(of_ends))), np.zeros((len(features), size)))
        for component in range(size):
            ends = np.flatnonzero(of_ends == component)
            known = np.c_[self._known.prices[:, ends], self._known.constants[:, component]]
            known = known[np.unique(known.astype(np.float32), return_index=True, axis=0)[1]]
            planes = stage.limits[ends].T @ known[:, :-1].T
            planes[0] += np.nan_to_num(known[:, -1], nan=-np.inf)
            used = np.union1d(0, np.flatnonzero(planes.any(axis=1)))
            picks = (features[:, used] @ planes[used]).argmax(axis=1)
            best.prices[:, ends], best.constants[:, component] = known[picks, :-1], known[picks, -1]
        return best

    def under(self, values: Floats, estimate: Estimate, weights: Floats) -> Forms:
        """Return one form under the weighted sum of the draws' costs, and add the cuts it needs.

        What all draws of a group weigh rests on its variables, and the rest on these duals alone.
        """
        groups, mass = self._grouped(estimate), self._mass
        shares = np.full(len(self._of_groups), np.inf)
        np.minimum.at(shares, groups, weights / mass)
        self._add_cuts(values, estimate, shares > 0)
        numbers = np.repeat(shares * self._of_groups * self._unit, self._program.components.size)
        form = Forms(0 * self._columns, self._columns, numbers, np.zeros(1))
        rest = weights - shares[groups] * mass
        if (is_left := rest > _ROUNDING * weights).any():
            duals = Duals(*(table[is_left] for table in estimate.duals))
            features = self._program.features[is_left]
            form = form + total_of(self._subproblem.planes(duals, features, rest[None, is_left]))
        return form

    def _grouped(self, estimate: Estimate) -> Indices:
        """Return the group of each draw. The first costs decide it."""
        if self._groups is not None:
            return self._groups
        size, mass = self._program.components.size, self._mass
        count, ranks = min(self._count, len(mass)), np.argsort(np.argsort(estimate.costs))
        self._groups = ranks * count // len(mass)
        self._of_groups, self._unit = np.bincount(self._groups, mass), estimate.size / CUT_UNITS
        free = np.full(count * size, np.inf)
        self._columns = self._master.variables(-free, free)
        return self._groups

    def _add_cuts(self, values: Floats, estimate: Estimate, is_wanted: Flags) -> None:
        from scipy.sparse import csc_array

        assert self._groups is not None
        groups, mass = self._groups, self._mass
        weights = csc_array((mass / self._of_groups[groups], (groups, np.arange(len(mass)))))
        planes = self._subproblem.planes(estimate.duals, self._program.features, weights)
        floors = np.full(len(planes), -np.inf)
        for places, cuts in self._cuts:
            np.maximum.at(floors, places, value_of(cuts, values))
        is_new = value_of(planes, values) > floors + LEAST_GAIN * estimate.size
        is_new &= np.repeat(is_wanted, self._program.components.size)
        if is_new.any():
            self._cuts.append((np.flatnonzero(is_new), planes.only(is_new)))
            rows = planes - Forms.of_columns(self._columns) * self._unit
            self._master.add(rows.only(is_new) * (CUT_UNITS / estimate.size))


def value_of(forms: Forms, values: Floats) -> Floats:
    return forms.constants + np.bincount(
        forms.places, forms.numbers * values[forms.columns], len(forms)
    )
