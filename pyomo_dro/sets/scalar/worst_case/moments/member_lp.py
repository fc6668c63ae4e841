"""The adversary's LP over real distributions. It proposes multipliers, and finds members."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import SolverError
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_MASS, _MEAN, _SECOND = 0, 1, 2
_FAILED = highspy.HighsStatus.kError


class Answer(NamedTuple):
    mass: Floats  # per column
    multipliers: Floats  # a row, as `duality` defines it
    prices: Floats  # per confidence set
    violation: float  # the masses are a member of the set if this is 0


class MemberLP:
    """min cost @ mass over the set, warm-started from one cost to the next.

    A row may be broken at the price `penalty`, so a coarse grid still gives multipliers.
    """

    def __init__(self, adversary: Adversary, edges: Floats, penalty: float = 1e5) -> None:
        self.adversary = adversary
        if adversary.envelope is None:
            beside = [np.nextafter(edges[1:], -np.inf), np.nextafter(edges[:-1], np.inf)]
            edges = np.unique(np.concatenate([edges, *beside]))
        self.columns = adversary.columns(edges)
        self._indices = np.arange(len(self.columns.cap), dtype=np.int32)
        self._soft_rows = 3 + len(adversary.limits)
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._check(self._highs.setOptionValue(option, value), f"the option {option}")
        self._check(self._highs.passModel(self._model(penalty)), "the LP")

    def solve(self, cost: Floats, is_bounded: bool = True) -> Answer:
        """Solve the LP for this cost.

        If the cost `is_bounded` past the horizon, the multipliers are made to hold there too.
        """
        highs = self._highs
        self._check(highs.changeColsCost(len(cost), self._indices, cost), "the costs")
        status = self._run()
        if status == _FAILED or highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._check(highs.clearSolver(), "a restart")
            status = self._run()
        solution = highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            status = _FAILED
        self._check(status, f"the solve ({highs.modelStatusToString(highs.getModelStatus())})")
        values = np.maximum(solution.col_value, 0)
        violation = float(values[-2 * self._soft_rows :].sum())
        duals = np.array(solution.row_dual[: self._soft_rows])
        multipliers = self._multipliers(duals, is_bounded)
        return Answer(values[: len(cost)], multipliers, duals[3:], violation)

    def _run(self) -> highspy.HighsStatus:
        """Run HiGHS, and leave no number of threads behind, since it would keep that for later
        runs.
        """
        highspy.Highs.resetGlobalScheduler(True)
        status = self._highs.run()
        highspy.Highs.resetGlobalScheduler(True)
        return status

    def _check(self, status: highspy.HighsStatus, what: str) -> None:
        if status == _FAILED:
            raise SolverError(
                f"HiGHS failed at {what}, on the worst case over support="
                f"{self.adversary.open_support}; narrow the support to where mass can lie."
            )

    def _multipliers(self, duals: Floats, is_bounded: bool) -> Floats:
        """Rebuild the dual objective here, so that no bound rests on the solver's accuracy."""
        adversary = self.adversary
        slope = 0.0 if adversary.mean_limit is None else -duals[_MEAN]
        curve = 0.0 if adversary.second_limit is None else max(-duals[_SECOND], 0)
        far_end = adversary.support[bool(slope < 0)]
        if is_bounded and abs(far_end - adversary.centre) > adversary.horizon * adversary.scale:
            # The LP did not see this side to its end, so q must not fall past the horizon.
            if adversary.second_limit is None:
                slope = 0.0
            curve = max(curve, abs(slope) / (2 * adversary.horizon))
        constant = duals[_MASS] - abs(slope) * (adversary.mean_limit or 0)
        constant -= curve * (adversary.second_limit or 0)
        offsets = np.full(adversary.zone_count, -duals[_MASS])
        if adversary.limits:
            prices = duals[3:]
            constant += prices @ np.where(prices > 0, *adversary.limit_range)
            start, stop = (np.bincount(z, prices, len(offsets) + 1) for z in adversary.limit_zones)
            offsets += np.cumsum(stop - start)[:-1]
        return np.concatenate([[constant, slope, curve], offsets])

    def _model(self, penalty: float) -> highspy.HighsLp:
        adversary, columns, soft = self.adversary, self.columns, self._soft_rows
        zones = adversary.zone_count if adversary.limits else 0
        links = np.zeros(zones)
        h = np.inf if adversary.mean_limit is None else adversary.mean_limit
        second = np.inf if adversary.second_limit is None else adversary.second_limit
        p_min, p_max = adversary.limit_range
        # An open cap keeps the multipliers of atoms free of bound terms.
        caps = np.where(columns.cap < 1, columns.cap, np.inf)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = soft + zones, len(caps) + zones + 2 * soft
        lp.col_cost_ = np.r_[np.zeros(lp.num_col_ - 2 * soft), np.full(2 * soft, penalty)]
        lp.col_lower_ = np.zeros(lp.num_col_)
        lp.col_upper_ = np.r_[caps, np.full(lp.num_col_ - len(caps), np.inf)]
        lp.row_lower_ = np.r_[1, -h, -np.inf, p_min, links]
        lp.row_upper_ = np.r_[1, h, second, p_max, links]
        row, column, value = self._entries(zones)
        order = np.argsort(column, kind="stable")
        lp.a_matrix_.start_ = np.searchsorted(column[order], np.arange(lp.num_col_ + 1))
        lp.a_matrix_.index_, lp.a_matrix_.value_ = row[order], value[order]
        return lp

    def _entries(self, zones: int) -> list[Any]:
        """Return the LP's entries.

        Its columns are the masses, the mass below each zone if there are limits, and the
        violations.
        """
        columns, soft, size = self.columns, self._soft_rows, len(self._indices)
        parts = [
            np.broadcast_arrays(_MASS, self._indices, 1.0),
        ]
        if self.adversary.mean is not None:
            parts.append(np.broadcast_arrays(_MEAN, self._indices, columns.first))
        if self.adversary.variance is not None:
            parts.append(np.broadcast_arrays(_SECOND, self._indices, columns.second))
        if zones:
            # Column size + z is the mass up to and including zone z; it keeps the rows short.
            each = np.arange(zones)
            start, stop = self.adversary.limit_zones
            limit, some = np.arange(3, soft), start < stop
            later = some & (start > 0)
            parts += [
                np.broadcast_arrays(soft + columns.zone, self._indices, 1.0),
                np.broadcast_arrays(soft + each, size + each, -1.0),
                np.broadcast_arrays(soft + each[1:], size + each[:-1], 1.0),
                np.broadcast_arrays(limit[some], size + stop[some] - 1, 1.0),
                np.broadcast_arrays(limit[later], size + start[later] - 1, -1.0),
            ]
        broken = np.arange(2 * soft)
        parts.append(np.broadcast_arrays(broken // 2, size + zones + broken, (-1.0) ** broken))
        return [np.concatenate(part) for part in zip(*parts, strict=True)]
