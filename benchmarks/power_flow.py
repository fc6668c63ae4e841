"""IEEE case300 with 14 correlated wind farms, as a DC power flow with affine recourse.

Generator g answers the total error of the wind forecast with its share[g]. Every line and every
generator keeps within both its limits with probability 0.95. The case gives no line limits, so
each is 1.2 times its flow when all generators run at one share of their capacity, plus 150 MW.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_dro as dro

FARMS, RISK = 14, 0.05


class Grid(NamedTuple):
    """Flows are `fixed` + `by_generator` @ output + `by_farm` @ error."""

    fixed: np.ndarray
    by_generator: np.ndarray
    by_farm: np.ndarray
    limit: np.ndarray
    capacity: np.ndarray
    price: np.ndarray
    net_load: float
    covariance: np.ndarray


def case300() -> Grid:
    from pypower.case300 import case300 as read

    case, rng = read(), np.random.default_rng(0)
    place = {bus: k for k, bus in enumerate(case["bus"][:, 0])}
    incidence = np.zeros((len(case["branch"]), len(place)))
    for line, (start, end) in enumerate(case["branch"][:, :2]):
        incidence[line, [place[start], place[end]]] = 1, -1
    admittance = incidence / case["branch"][:, 3:4]
    shares = np.zeros(incidence.shape)  # of an injection that flows to the first bus
    shares[:, 1:] = admittance[:, 1:] @ np.linalg.inv((incidence.T @ admittance)[1:, 1:])
    shares[np.abs(shares) < 1e-8] = 0
    generators = [place[bus] for bus in case["gen"][:, 0]]
    farms, capacity = rng.choice(len(place), FARMS, replace=False), case["gen"][:, 8]
    injection = -case["bus"][:, 2]
    injection[farms] += 150
    fixed, net_load = shares @ injection, -injection.sum()
    usual = fixed + shares[:, generators] @ capacity * net_load / capacity.sum()
    price = case["gencost"][:, 5] + case["gencost"][:, 4] * capacity
    covariance = 25**2 * 0.6 ** np.abs(np.subtract.outer(range(FARMS), range(FARMS)))
    limit = 1.2 * np.abs(usual) + 150
    return Grid(
        fixed, shares[:, generators], shares[:, farms], limit, capacity, price, net_load, covariance
    )


def power_flow() -> Any:
    grid = case300()
    error = dro.RandomVector(np.zeros(FARMS), grid.covariance)
    m = pyo.ConcreteModel()
    m.generators, m.lines = (
        pyo.RangeSet(0, len(grid.price) - 1),
        pyo.RangeSet(0, len(grid.limit) - 1),
    )
    m.output, m.share = pyo.Var(m.generators), pyo.Var(m.generators, bounds=(0, 1))

    def dot(numbers: np.ndarray, variables: Any) -> Any:
        return sum(x * variables[g] for g, x in enumerate(numbers.tolist()) if x)

    m.cost = pyo.Objective(expr=dot(grid.price, m.output))
    m.balance = pyo.Constraint(expr=sum(m.output.values()) == grid.net_load)
    m.answered = pyo.Constraint(expr=sum(m.share.values()) == 1)
    total = error.sum()

    def flow(m: Any, line: int) -> Any:
        planned = grid.fixed[line] + dot(grid.by_generator[line], m.output)
        answer = dot(grid.by_generator[line], m.share) * total
        return [(1, planned + error @ grid.by_farm[line] - answer)]

    m.line = dro.DROIndicatorConstraint(
        m.lines,
        x_minus=dict(enumerate(-grid.limit)),
        x_plus=dict(enumerate(grid.limit)),
        terms=flow,
        rhs=1 - RISK,
    )
    m.generator = dro.DROIndicatorConstraint(
        m.generators,
        x_minus=0,
        x_plus=dict(enumerate(grid.capacity)),
        terms=lambda m, g: [(1, m.output[g] - m.share[g] * total)],
        rhs=1 - RISK,
    )
    return m


def cvxpy_power_flow(all_at_once: bool) -> float:
    """The exact cones of Xie and Ahmed: one by one, as the blocks are stated, or as one array."""
    import cvxpy as cp

    grid = case300()
    root = np.linalg.cholesky(grid.covariance)
    output, share = cp.Variable(len(grid.price)), cp.Variable(len(grid.price), nonneg=True)
    rows = [cp.sum(output) == grid.net_load, cp.sum(share) == 1]
    each = np.eye(len(grid.price))
    fixed, half = np.r_[grid.fixed, -grid.capacity / 2], np.r_[grid.limit, grid.capacity / 2]
    by_generator = np.vstack([grid.by_generator, each])
    by_farm = np.vstack([grid.by_farm, np.zeros((len(each), FARMS))]) @ root
    for chosen in [slice(None)] if all_at_once else [slice(k, k + 1) for k in range(len(half))]:
        y, r = (cp.Variable(len(half[chosen]), nonneg=True) for _ in range(2))
        deviations = by_farm[chosen] - cp.outer(by_generator[chosen] @ share, root.sum(axis=0))
        lengths = cp.norm(cp.hstack([y[:, None], deviations]), axis=1)
        rows.append(lengths <= np.sqrt(RISK) * (half[chosen] - r))
        rows.append(cp.abs(fixed[chosen] + by_generator[chosen] @ output) <= y + r)
    return cp.Problem(cp.Minimize(grid.price @ output), rows).solve(solver="CLARABEL")
