"""The block that `uncertain` leaves in a model: its new rows, and what each stands for."""

from collections import Counter
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import ScalarBlock

from pyomo_dro.certificates import Certificates
from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.private import given_bounds
from pyomo_dro.common.pyomo_tools.types import Component, Row, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.components.constraint import DROConstraint
from pyomo_dro.modeling.components.decision_rule import DecisionRule
from pyomo_dro.modeling.recourse.arguments import as_tuple
from pyomo_dro.modeling.recourse.component import Recourse
from pyomo_dro.modeling.recourse.sources import (
    ClearedValues,
    Homes,
    SourceCheck,
    Sources,
    activate,
    add_beside,
)
from pyomo_dro.sets.vector.evaluation import present

_RESERVED = "later", "objective", "joint", "zero", "source_check"


class UncertainBlock(ScalarBlock):
    """What `uncertain` has written. Print it to see what became of each of your components.

    It has a `DROConstraint` or a `DecisionRule` under the name of each component that it replaces,
    the `Recourse` ``later``, the `DROObjective` ``objective``, and, if asked for, ``joint``.
    """

    def __init__(self) -> None:
        super().__init__()
        self._homes = Homes(self, "uncertain", holds_copies=False)
        self._off: list[Row] = []
        self._lifted: list[tuple[Variable, Any, Any]] = []
        self._origins: ComponentMap = ComponentMap()  # each new block, with what it stands for
        self._notes: list[tuple[Any, str, Component | None]] = []
        self._sources: Sources | None = None
        self._cleared = ClearedValues()

    def restore(self) -> None:
        """Give back the model as it was, and take this block out of it."""
        if (second_stage := self.component("later")) is not None:
            second_stage.restore()
        self._homes.remove()
        activate(self._off)
        self._cleared.give_back()
        for variable, low, high in self._lifted:
            variable.lower, variable.upper = low, high
        self._off, self._lifted = [], []
        if self.parent_block() is not None:
            self.parent_block().del_component(self)

    def certify(self) -> Certificates:
        """Return the certificate of each new block, by the name of the row that it stands for."""
        self._require_ready()
        if (second_stage := self.component("later")) is not None:
            second_stage._require_current()
        certificates = Certificates()
        for block, source in self._origins.items():
            switches = (disjunct.binary_indicator_var for disjunct in disjuncts_around(block))
            if hasattr(block, "certify") and all(present(switch) > 0.5 for switch in switches):
                certificates[block.name if isinstance(source, list) else source.name] = (
                    block.certify()
                )
        if second_stage is not None:
            certificates[second_stage.name] = second_stage.certify()
        return certificates

    def source(self, component: Component) -> Any:
        """Return your own row, variable or objective that a new one stands for.

        Args:
            component: A row, a variable or a block that `uncertain` has written. For one of
                ``joint``, the answer is the list of all rows that hold at once.
        """
        second_stage = self.component("later")
        copies = ComponentMap([] if second_stage is None else second_stage._namesakes)
        inner = component
        while hasattr(inner, "parent_block"):
            if inner in self._origins:
                return self._origins[inner]
            if (whole := copies.get(inner.parent_component())) is not None:
                if inner is inner.parent_component() or not whole.is_indexed():
                    return whole
                is_copy = inner.ctype is not pyo.Block  # its index starts with that of the draw
                return whole[as_tuple(inner.index())[int(is_copy) :]]
            if inner is second_stage:
                return self._origins.get(self.component("objective"), second_stage)
            inner = inner.parent_block()
        raise refusal("component", str(component), f"is none that {self.name} has written")

    def __str__(self) -> str:
        counts = Counter(
            (
                getattr(whole, "name", whole),
                text,
                "" if new is None else new.parent_component().name,
            )
            for whole, text, new in self._notes
        )
        lines = [
            (name + f" ({count:,})" * (count > 1), text + f", in {new}" * bool(new))
            for (name, text, new), count in counts.items()
        ]
        width = max((len(name) for name, _ in lines), default=0)
        return "\n".join([*(f"{x:{width}}  {y}" for x, y in lines), "All else is as it was."])

    def _note(self, source: Any, text: str, new: Component | None = None) -> None:
        whole = source if isinstance(source, str) else source.parent_component()
        self._notes.append((whole, text, new))
        if isinstance(new, DecisionRule):
            self._origins[new] = source.parent_component()

    def _take_over(self, source: Component, text: str, new: Component) -> None:
        is_variable = source.ctype is pyo.Var
        self._note(source, "its bounds " * is_variable + text, new)
        if not is_variable:
            source.deactivate()
            self._off.append(source)

    def _replace_rows(self, stated: list[tuple[Component, Any, float | None]]) -> None:
        """Write each row's statement, in a namesake of the row's component."""
        groups: dict[tuple[int, int], list[tuple[Component, Any, float | None]]] = {}
        for entry in stated:
            key = id(self._homes.of(entry[0])), id(entry[0].parent_component())
            groups.setdefault(key, []).append(entry)
        for own in groups.values():
            whole, statements = own[0][0].parent_component(), {x.index(): y for x, y, _ in own}
            name = whole.name + "_bounds" * (whole.ctype is pyo.Var)
            if whole.is_indexed():
                new = DROConstraint(
                    pyo.Set(initialize=list(statements), dimen=None), expr=statements
                )
            else:
                new = DROConstraint(expr=statements[None])
            add_beside(self._homes.of(own[0][0]), name + "_" * (name in _RESERVED), new)
            for source, _, level in own:
                self._origins[new[source.index()]] = source
                text = "always held" if level is None else f"held with probability {level:.12g}"
                self._take_over(source, text, new)

    def _replace_jointly(self, sources: list[Component], statement: Any, level: Any) -> None:
        self.joint = DROConstraint(expr=statement)
        self._origins[self.joint] = sources
        for source in sources:
            self._take_over(source, f"held at once with probability {level:.12g}", self.joint)

    def _replace_objective(self, source: Component, objective: Component) -> None:
        self.objective = objective
        self._origins[objective] = source
        self._take_over(source, "measured at its worst", objective)

    def _add_second_stage(self, second_stage: Recourse) -> None:
        self.later = second_stage
        for variable in second_stage._program.variables:
            self._note(variable, "chosen later", second_stage)
        name = second_stage.route.name
        for row in second_stage._rows:
            self._note(row, f'second stage, as "{name}"', second_stage)

    def _lift_bounds(self, variable: Variable, lifts_low: bool, lifts_high: bool) -> None:
        low, high = given_bounds(variable)
        self._lifted.append((variable, low, high))
        variable.lower, variable.upper = None if lifts_low else low, None if lifts_high else high

    def _watch(self, ruled: list[Variable], params: list[Component]) -> None:
        variables = [*ruled, *(variable for variable, _, _ in self._lifted)]
        self._sources = Sources(self.parent_block(), self._off, variables, [*ruled, *params])
        SourceCheck.add_to(self)
        self._cleared.clear(ruled)

    def _require_ready(self) -> None:
        if self._sources is None:
            return
        stage = self.component("later")
        inputs, waiting = ([], []) if stage is None else (stage._inputs, stage._declared.later)
        if change := self._sources.change() or self._sources.new_bound(inputs, waiting):
            raise InputError(
                f"{self.name}: {change}, and the model was read before; call "
                f"{self.name}.restore(), and then uncertain again.{self._sources.if_scaled()}"
            )
