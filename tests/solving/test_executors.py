"""An executor changes no answer, gets the arrays once, and loses no plan when it fails."""

import multiprocessing
import os
import sys
import types
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from two_stage_models import site_data, sites, store_data, stores_in_a_box

import pyomo_dro as dro
from pyomo_dro.sets.vector.recourse import reactions

DAYS = store_data()[1]
DATA = site_data(400, 5, 8)


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(reactions, "_MOST", 50)


def build_sites():
    m, demand = sites(DATA), dro.RandomVector.wasserstein(DATA.demand, 0)
    dro.uncertain(m, {m.demand: demand}, [m.ship, m.lost], copies=False)
    return m


def answers(executor):
    m = build_sites()
    result = dro.solve(m, gap=1e-6, progress=False, executor=executor)
    report = dro.backtest(m, DATA.demand * 1.1, executor=executor)
    moved = dro.solve(stores_in_a_box(DAYS, 10), progress=False, executor=executor)
    choice = dro.choose_radius(stores_in_a_box, DAYS, [0, 10], 2, progress=False, executor=executor)
    return result, m.open.extract_values(), report.objective.observed, moved, str(choice)


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


class Watched(Executor):
    """It hands each task on, after a look at it."""

    def __init__(self, inner, look):
        self.inner, self.look, self.count = inner, look, 0

    def submit(self, task):
        self.count += 1
        return self.inner.submit(self.look(self.count, task) or task)


@pytest.mark.parametrize(
    "make", [ThreadPoolExecutor, pytest.param(processes, marks=pytest.mark.slow)]
)
def test_the_answers_are_those_of_one_process(make):
    with make() as pool:
        watched = Watched(pool, lambda *_: None)
        assert answers(watched) == answers(None) and watched.count > 30


def test_a_worker_gets_the_arrays_once():
    has_arrays = []
    with ThreadPoolExecutor(2) as pool:
        watched = Watched(pool, lambda _, task: has_arrays.append(task._message.shared is not None))
        dro.solve(build_sites(), gap=1e-6, progress=False, executor=watched)
    assert sum(has_arrays) == 1 and len(has_arrays) > 16


@pytest.mark.slow
def test_a_broken_pool_gives_an_error_and_leaves_the_best_plan():
    m = build_sites()
    first = {k: k % 2 for k in m.open}
    m.open.set_values(first)

    def look(_, task):
        return (
            None
            if task._message.task.inputs[:-1].tolist() == list(first.values())
            else partial(os._exit, 1)
        )

    with (
        processes() as pool,
        pytest.raises(dro.SolverError, match=r"executor failed.*BrokenProcess"),
    ):
        dro.solve(m, gap=1e-6, progress=False, executor=Watched(pool, look))
    assert m.open.extract_values() == first
    assert m.uncertain.certify()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_same_answers_though_a_worker_dies():
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(dro.InputError, match=r"client.get_executor\(\)"):
            dro.solve(build_sites(), executor=client)
        expected, before = answers(None), set(client.run(os.getpid).values())
        assert answers(client.get_executor()) == expected

        def look(count, _):
            if count == 20:
                os.kill(min(before), 9)

        watched = Watched(client.get_executor(), look)
        assert answers(watched) == expected and watched.count > 30
        client.wait_for_workers(2)
        assert len(before & set(client.run(os.getpid).values())) == 1


def test_what_is_no_executor_is_refused():
    m = build_sites()
    for call in (
        lambda: dro.solve(m, executor=2),
        lambda: dro.backtest(m, DATA.demand, executor=2),
        lambda: dro.choose_radius(stores_in_a_box, DAYS, [0], executor=2),
    ):
        with pytest.raises(dro.InputError, match=r"executor=2 must be a concurrent\.futures"):
            call()


@pytest.mark.slow
def test_a_build_that_cannot_be_sent_is_named():
    with processes() as pool, pytest.raises(dro.SolverError, match=r"lambda.*each function"):
        dro.choose_radius(lambda *x: stores_in_a_box(*x), DAYS, [0], 2, executor=pool)


@pytest.mark.slow
def test_a_build_that_a_worker_cannot_import_does_not_kill_it(monkeypatch):
    module = types.ModuleType("only_here")
    exec("def build(data, radius): pass", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with processes() as pool:
        with pytest.raises(dro.SolverError, match="No module named 'only_here'"):
            dro.choose_radius(module.build, DAYS, [0], 2, executor=pool)
        assert pool.submit(abs, -1).result() == 1
