"""Judge every promise of a solved model on some data."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_dro.common import workers
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.errors import InputError
from pyomo_dro.sets.vector.evaluation import Tables, tables_of
from pyomo_dro.validation.intervals import exact_interval
from pyomo_dro.validation.observing import Observer
from pyomo_dro.validation.products import Products
from pyomo_dro.validation.promises import Promises
from pyomo_dro.validation.report import Report, badness

_WORST_ROWS = 10


def backtest(model: Block, data: Any, executor: Executor | None = None) -> Report:
    """Compare what a solved model promises with what happens on some data.

    Every active block counts, and the objective. Those in a Disjunct that is off do not. A second
    stage is solved anew for each row, and a row with no reaction breaks its promise. Data can
    refute a promise and cannot prove it, and the intervals assume independent rows.

    Args:
        model: A solved model, or a block of one.
        data: A row for each case and a column for each part, matched by label if it has labels.
            With several vectors or sets, a dict with each as a key and its data as the value.
        executor: Any `concurrent.futures.Executor`, over which the second stages are spread.

    Returns:
        A `Report`, which prints as a table and has a `Check` by the name of each block.

    Raises:
        InputError: Data are missing or not finite, or their labels do not match.
        NoSolutionError: The model has not been solved.
        SolverError: The executor has failed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> demand = dro.AmbiguitySet(mean=100, variance=64)
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=124)
        >>> m.enough = dro.DROConstraint(expr=dro.probability(demand <= m.stock) >= 0.9)
        >>> check = dro.backtest(m, [95, 130, 101, 88, 110])["enough"]
        >>> check.promised, check.observed, check.verdict
        (0.9, 0.8, 'doubtful')
    """
    with blame("backtest"), PauseGC(), workers.using(workers.checked(executor)):
        if not (isinstance(model, BlockData) and model.parent_component().is_constructed()):
            raise refusal("model", model, "must be a ConcreteModel, or one block of it")
        promises = Promises(model)
        if not promises.found:
            raise InputError(f"{model.name} has no active DRO block or objective; add one.")
        tables = tables_of(data, promises.laws)
        costs = {key: x.values_at(tables.points[x.law]) for key, x in promises.stages.items()}
        observer = Observer(Products(promises.lines, tables.points, costs))
        checks = sorted(observer.checks(promises.found), key=badness)
    breaks, size, labels = observer.breaks, tables.size, tables.rows or range(tables.size)
    kept = int(np.count_nonzero(breaks == 0))
    low, high = map(float, exact_interval(kept, size))
    worst = np.argsort(-breaks, kind="stable")[:_WORST_ROWS].tolist()
    return Report(
        {check.name: check for check in checks},
        rows=size,
        all_at_once=kept / size if observer.has_limits else None,
        all_at_once_interval=(low, high) if observer.has_limits else None,
        worst_rows=[(labels[k], int(breaks[k])) for k in worst if breaks[k]],
        outside=_outside(tables),
        switched_off=promises.switched_off,
    )


def _outside(tables: Tables) -> dict[str, int]:
    found: dict[str, int] = {}
    for law, points in tables.points.items():
        if law is not None and (count := law.count_outside(points)):
            name = str(law)
            found[f"{name} ({len(found) + 1})" if name in found else name] = count
    return found
