"""The writer that makes arrays, for the columns of a scaled problem."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from pyomo_dro.common.pyomo_tools.expressions import weighted
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Accuracy, Linear, Writer, total
from pyomo_dro.solving.problem import Problem
from pyomo_dro.solving.scaling import Scaling
from pyomo_dro.tolerances import WIDEST_BOX

_WIDEST_PROOF = 10 * WIDEST_BOX


class ArrayWriter(Writer):
    """The rows of one statement. Its own columns are numbered on from the problem's.

    `off` is 0 if the Disjuncts around the block are on, and at least 1 otherwise.
    """

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        accuracy: Accuracy,
        off: Linear | None,
        default_m: float = math.inf,
    ) -> None:
        super().__init__(accuracy, off is not None)
        self._problem, self._scaling, self._default_m = problem, scaling, default_m
        self._off = None if off is None else scaling.scaled(off)
        self.columns: list[tuple[float, float, bool]] = []  # the bounds, and whether it is whole
        self.forms: list[Linear] = []
        self.holds_back_rows = off is None
        self.families: dict[int, int] = {}  # of each row that rarely binds, by its place
        self._floor = 0
        self.equalities: list[int] = []
        self.cones: list[list[Linear]] = []
        self.is_boxed_in = False  # whether a big M rests on the sizes, and not on bounds

    def linear(self, part: Any) -> Linear:
        return Linear(None, part) if isinstance(part, float) else self._scaling.form(part)

    def variable(self, name: str, low: float = 0.0, high: float = math.inf) -> Linear:
        return self._column(low, high, False)

    def binary(self, name: str, key: int) -> Linear:
        return self._column(0.0, 1.0, True)

    def _column(self, low: float, high: float, is_integer: bool) -> Linear:
        self.columns.append((low, high, is_integer))
        self._floor = 0
        return Linear({self._problem.size + len(self.columns) - 1: 1.0})

    def cone(self, entries: Sequence[Linear], most: float) -> Linear:
        self.cones.append([bound := self.variable("length", -math.inf), *entries])
        return bound

    def unit(self, deviations: Linear, levels: Linear) -> float:
        """The largest term at the last solution, or at the sizes before there is one."""
        scaling = self._scaling

        def largest(form: Linear, values: list[float]) -> float:
            return max([form.constant, *(x * values[k] for k, x in form.terms.items())])

        risky = Linear({k: x for k, x in levels.terms.items() if deviations.terms[k]})
        unit = largest(deviations, scaling.typicals) or largest(deviations, scaling.column_sizes)
        unit = unit or largest(levels, scaling.column_sizes) or 1.0
        return max(unit, largest(risky, scaling.typicals) / 1e7)

    def box(self, columns: Sequence[int], why: str) -> list[tuple[float, float]] | None:
        """An M that is too small only cuts points off, so safe rows can do without wide bounds."""
        found = []
        for column in columns:
            low, high = self._bounds_of(column, None)
            size = self._scaling.column_sizes[column]
            if high - low > _WIDEST_PROOF * size:
                self.is_boxed_in, name = True, self._problem.variables[column].name
                self.record_approximation(caveat=f"the bounds of {name} are too wide for a big M")
                if self.is_relaxation:
                    return None
                low, high = (
                    max(low, min(high, 0) - WIDEST_BOX * size),
                    min(high, max(low, 0) + WIDEST_BOX * size),
                )
            found.append((low, high))
        return found

    def _bounds_of(self, column: int, why: str | None) -> tuple[float, float]:
        if column >= self._problem.size:
            return self.columns[column - self._problem.size][:2]
        low, high = self._scaling.column_bounds[column]
        if why and math.isinf(high - low):
            name = self._problem.variables[column].name
            raise InputError(f"{name} needs finite bounds, {why}; give it those.")
        return low, high

    def _put(self, name: str, form: Linear, is_equality: bool) -> None:
        if name == "rare":  # the same floor of each draw's variable is one family
            self._floor = self.families[len(self.forms)] = self._floor + 1
        if self._off is None or name == "definition":
            self.equalities += [len(self.forms)] * is_equality
            self.forms.append(form)
            return
        for side in (form, -form)[: 1 + is_equality]:
            if math.isinf(most := self.bounds(side)[1]):
                is_given = math.isfinite(self._default_m)
                most = self._default_m if is_given else self.span(side)[1]
            if most > 0:
                self.forms.append(side - most * self._off)

    def adopt(self, write: Any, statement: Any) -> None:
        """Take over the rows that `write(block, statement)` makes as Pyomo components."""
        home, forms = pyo.ConcreteModel(), dict[int, Linear]()
        home.column = pyo.Var(pyo.Any, dense=False)

        def stand_in(part: Any) -> Any:
            form = self.linear(part)
            for k in form.terms:
                variable = home.column[k]
                variable.domain = pyo.Integers if self._problem.is_integer[k] else pyo.Reals
                variable.bounds = [x if np.isfinite(x) else None for x in self._bounds_of(k, None)]
                forms[id(variable)] = Linear({k: 1.0})
            if list(form.terms.values()) == [1] and not form.constant:
                return variable
            return weighted([(x, home.column[k]) for k, x in form.terms.items()], form.constant)

        block = home
        if self.in_disjunct:
            home.around = Disjunct()
            block = home.around.block = pyo.Block()
        write(block, statement.mapped(stand_in))
        never_relaxed = {id(rows) for rows in block.component("BigM") or ()}
        for row in block.component_data_objects(pyo.Constraint):
            found = generate_standard_repn(row.body, quadratic=False)
            for x in found.linear_vars:
                if id(x) not in forms:
                    low, high = (
                        -math.inf if x.lb is None else x.lb,
                        math.inf if x.ub is None else x.ub,
                    )
                    forms[id(x)] = self._column(low, high, x.is_integer())
            pairs = zip(found.linear_coefs, found.linear_vars, strict=True)
            body = total((number, forms[id(x)]) for number, x in pairs) + found.constant
            name = "definition" if id(row.parent_component()) in never_relaxed else "link"
            if row.has_ub():
                self._put(name, body - row.ub, row.equality)
            if row.has_lb() and not row.equality:
                self._put(name, row.lb - body, False)
