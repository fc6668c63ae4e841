"""Time mpi-sppy's L-shaped method or PyROS on the models of decomposition.py.

Install mpi-sppy, mpi4py and an MPI. Then run `peers.py lshaped DRAWS`; or `peers.py pyros SITES
BUDGET ORDER`, with the order of its decision rule, and `peers.py ours SITES BUDGET` beside that.
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from two_stage_models import drawn_sites, site_data, sites, sites_that_serve_all

MINUTES = 10


def lshaped(draws: int) -> str:
    """A valid bound on each draw's cost is given, and the solvers keep their models."""
    from mpisppy.opt.lshaped import LShapedMethod
    from mpisppy.utils import sputils

    data, names = site_data(draws), [f"draw{k}" for k in range(draws)]

    def scenario(name: str) -> Any:
        m = sites(data)
        m.demand.store_values(dict(enumerate(data.demand[int(name[4:])].tolist())))
        sputils.attach_root_node(m, m.fixed, [m.open])
        m._mpisppy_probability = 1 / draws
        return m

    options = {"root_solver": "highs", "sp_solver": "highs", "max_iter": 1000, "verbose": False}
    options |= {"valid_eta_lb": dict.fromkeys(names, 0.0), "tol": 1e-4}
    method = LShapedMethod(options, names, scenario)
    method.lshaped_algorithm()
    return f"{pyo.value(method.root.obj):.7g} in {method.iter + 1} rounds"


def _relaxed_sites(data: Any) -> Any:
    """PyROS takes no integers, so a site may open in part."""
    m = sites_that_serve_all(data)
    m.open.domain = pyo.UnitInterval
    return m


def ours(count: int, budget: int) -> str:
    import pyomo_dro as dro

    m = _relaxed_sites(data := drawn_sites(count, budget))
    rises = dro.RandomVector.within(dro.Support(0, 1, rows=data.rows))
    dro.uncertain(m, {m.demand: data.low + rises * data.rise}, m.ship)
    return str(dro.solve(m, gap=1e-6, progress=False))


def pyros(count: int, budget: int, order: int) -> str:
    """The focus and the global master solves are what it needs to certify an optimum."""
    from pyomo.contrib import pyros

    m, solver = _relaxed_sites(data := drawn_sites(count, budget)), pyo.SolverFactory("highs")
    found = pyo.SolverFactory("pyros").solve(
        m,
        first_stage_variables=[m.open, m.room],
        second_stage_variables=m.ship,
        uncertain_params=m.demand,
        uncertainty_set=pyros.CardinalitySet(data.low, np.array(data.rise), budget),
        local_solver=solver,
        global_solver=solver,
        objective_focus=pyros.ObjectiveType.worst_case,
        solve_master_globally=True,
        bypass_local_separation=True,
        decision_rule_order=order,
        time_limit=60 * MINUTES,
        progress_logger="quiet",
    )
    ended = found.pyros_termination_condition.name
    return f"{found.final_objective_value} in {found.iterations} rounds, {ended}"


if __name__ == "__main__":
    peers: dict[str, Any] = {"lshaped": lshaped, "pyros": pyros, "ours": ours}
    started = time.perf_counter()
    answer = peers[sys.argv[1]](*map(int, sys.argv[2:]))
    seconds = f"{time.perf_counter() - started:.1f} s, of which {time.process_time():.1f} at work"
    print(*sys.argv[1:], answer, seconds, sep="; ")
