"""What every writer does to a row, wherever the row then goes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer.bounds_check import Assumptions
from pyomo_dro.reformulation.writer.forms import Forms
from pyomo_dro.reformulation.writer.linear import Linear
from pyomo_dro.tolerances import ROW_UNITS

_FAINT, _STRONG = 1e-8, 1e12  # between these, every solver keeps a coefficient
_GATHERED = 2.0**-20  # the unit of a variable that gathers faint terms
_NEGLIGIBLE = 1e-10  # of a row; far under a solver's tolerance
_NOTHING = 1e-26  # not even a value that solvers take for infinite makes this coefficient count
_IN_A_DISJUNCT = "since the block is in a Disjunct"

DrawsAs = Literal["binaries", "cvar", "penalty"]
"""How windows on draws are written: exactly, by their tail's mean, or giving way at a penalty."""


class Accuracy(NamedTuple):
    """What is asked of the rows."""

    tolerance: float | None = None  # as a share; None for what each kind of row usually has
    optimistic: bool = False  # whether they hold every feasible point, and not only such
    margin: float = 0.0  # each limit is stricter by this share of a unit
    is_conic: bool = False  # whether a length may be a second-order cone
    is_sketch: bool = False  # whether a few optimistic rows, on the outcomes' means, will do
    draws: DrawsAs = "binaries"


class Writer(ABC):
    """Takes rows of the form `form <= 0`, in which a solver's tolerance of 1e-6 does no harm.

    A *definition* can be met whatever the user's variables are, so a Disjunct need not relax it. A
    *requirement* restricts them. The writer records whether its rows are exact, and if not, why.
    """

    holds_back_rows = False  # whether rows that rarely bind may be left out until they are broken

    def __init__(self, accuracy: Accuracy, in_disjunct: bool) -> None:
        self.accuracy, self.in_disjunct = accuracy, in_disjunct
        self.is_exact, self.has_tolerance, self.loss = True, False, 0.0
        self.caveats: dict[str, None] = {}  # why the loss is not known, in order
        self.penalty = Linear()  # the draws' mean excess, if the windows give way
        self.cone_rows: int | None = None  # how many linear rows stand for cones, if it has any
        self.doubts: list[str] = []  # what the user must be warned of
        self._zero: Linear | None = None
        self.worst_points: dict[Any, list[Any]] = {}  # of each law, at solutions found so far
        self.readings: dict[int, Any] = {}  # what has been read of each outcome, by its id

    @abstractmethod
    def linear(self, part: Expression) -> Linear:
        """Convert a float or a Pyomo expression to a form."""

    @abstractmethod
    def coefficient_sizes(self, part: Expression) -> list[float]:
        """Return the sizes of the coefficients with which an expression enters a row."""

    @abstractmethod
    def present_bounds(self, part: Expression) -> tuple[float, float]:
        """Return an expression's bounds. Rows that rest on them must say so through `assume`."""

    @abstractmethod
    def variable(self, name: str, low: float = 0.0, high: float = math.inf) -> Linear:
        """Return a new continuous variable, whose name tells its job."""

    @abstractmethod
    def member(
        self, name: str, key: Hashable, low: float, high: float, is_integer: bool = False
    ) -> Linear:
        """Return a new variable, which a block shows as `name[key]`."""

    @abstractmethod
    def add_row(
        self, name: str, form: Linear, is_equality: bool = False, key: Hashable = None
    ) -> None:
        """Add the row `name[key]` as it is. The caller has kept its coefficients in range."""

    @abstractmethod
    def cone(self, entries: Sequence[Linear], most: float) -> Linear:
        """Return a form that a second-order cone keeps over the Euclidean length of the entries."""

    @abstractmethod
    def exponential_cones(
        self, entries: Sequence[Linear], weights: Sequence[float], scale: Linear
    ) -> None:
        """Require that the weighted sum of exp(entry / scale) is at most 1."""

    @abstractmethod
    def unit(self, deviations: Linear, levels: Linear) -> float:
        """Return an outcome's unit, from what each column adds to its deviation and its mean."""

    @abstractmethod
    def box(self, columns: Sequence[int], why: str) -> list[tuple[float, float]] | None:
        """Return finite bounds for a big M, or None if no optimistic row may rest on them."""

    @abstractmethod
    def _bounds_of(self, column: int, why: str | None) -> tuple[float, float]:
        """Return a column's bounds, on which the rows then rest.

        With a reason, they must be finite.
        """

    def members(self, name: str, highs: Sequence[float]) -> Sequence[int]:
        """Return the columns of new variables `name[0]`, `name[1]`, ..., from 0 up to these."""
        return [x for k, high in enumerate(highs) for x in self.member(name, k, 0.0, high).terms]

    def free_variables(self, name: str, count: int) -> Forms:
        """Return so many new continuous variables with no bounds."""
        highs = np.full(count, np.inf)
        return Forms.of_columns(self._new_columns(name, -highs, highs))

    def _new_columns(self, name: str, lows: Floats, highs: Floats) -> Indices:
        """Return the columns of new continuous variables with these bounds."""
        ends = zip(lows.tolist(), highs.tolist(), strict=True)
        return Forms.of([self.variable(name, low, high) for low, high in ends]).columns

    def _add_definitions(self, forms: Forms, families: Indices | None) -> None:
        """Add these merged forms as they are. Rows that rarely bind have `families`, from 1 up."""
        for form in forms:
            self.add_row("definition", form)

    def binary(self, name: str, key: int) -> Linear:
        """Return a new binary variable, which a block shows as `name[key]`."""
        return self.member(name, key, 0.0, 1.0, is_integer=True)

    def zero(self) -> Linear:
        """Return a variable that is 0, since a row of numbers alone cannot be written."""
        if self._zero is None:
            self._zero = self.variable("zero", 0.0, 0.0)
        return self._zero

    def assume(self, assumptions: Assumptions) -> None:  # noqa: B027
        """Note what the rows assume, if the model can change while they are in use."""

    def column_of(self, form: Linear) -> int | None:
        """Return the column of a form that is one variable, with no factor and no constant."""
        if form.constant or list(form.terms.values()) != [1]:
            return None
        (column,) = form.terms
        return column if self._is_variable(column) else None

    def _is_variable(self, column: int) -> bool:
        """Return whether a column is a variable, and not an expression that the rows follow."""
        return True

    def factor(self, weight: Expression) -> Any:
        """Return a factor for forms, from a weight that must not be negative."""
        if weight < 0:
            raise InputError(
                "a Param that scales a maximum or a measure has changed its sign, which turns the "
                "worst case round; call the block's set_value(block.expr) to read it anew."
            )
        return weight

    def sign_of(self, form: Linear, is_lasting: bool = True) -> int | None:
        """Return 1 or -1 if the form keeps that sign.

        If it need not last, only a number has one.
        """
        if form.terms and not is_lasting:
            return None
        low, high = self.bounds(form)
        return 1 if low >= 0 else -1 if high <= 0 else None

    def switch(self, unit: float, is_upper: bool, rhs: Expression = 0.0) -> Linear:
        """Return by how many `unit`s each limit gives way once a block's `guarantee` is off.

        With Params in `rhs`, the switch is the row of `add_level` instead.
        """
        return Linear()

    def slack(self, unit: float, is_upper: bool, rhs: Expression = 0.0) -> Linear:
        """Return the `switch`, less the margin by which each limit must be stricter."""
        return self.switch(unit, is_upper, rhs) - self.accuracy.margin

    def add_limit(self, end: Expression, limit: float, is_upper: bool, scale: float = 1.0) -> None:
        """Add a block's only row, a limit on one end, times `scale`. It is its own switch."""
        self.add_row("link", (self.linear(end) - limit) * (scale if is_upper else -scale))

    def add_level(self, form: Linear) -> None:
        """Add the row in which the rhs stands as it is, beside a `switch` on the ends."""
        self.add_row("level", form)

    def require_level(self, form: Linear) -> None:
        """Require the row in which the rhs stands, with the margin."""
        self.add_level(self._resolved(form + ROW_UNITS * self.accuracy.margin, False))

    @property
    def is_relaxation(self) -> bool:
        """Whether rows that cannot be exact must accept every feasible point, and not only such."""
        return self.accuracy.optimistic

    def record_approximation(self, loss: float = 0.0, caveat: str = "") -> None:
        """Note that the rows lose about the share `loss`, or an unknown one for a `caveat`."""
        self.is_exact, self.loss = False, max(self.loss, loss)
        self.has_tolerance |= loss > 0
        if caveat:
            self.caveats[caveat] = None

    def require(self, form: Linear, name: str = "link", is_equality: bool = False) -> None:
        self.add_row(name, self._resolved(form, is_equality), is_equality)

    def define(self, form: Linear, is_equality: bool = False) -> None:
        self.require(form, "definition", is_equality)

    def define_each(self, forms: Forms, families: Indices | None = None) -> None:
        """Define that no form is over 0. Rows that rarely bind have `families` of like ones."""
        forms = forms.merged()
        sizes = np.abs(forms.numbers)
        if not ((sizes >= _FAINT) & (sizes <= _STRONG)).all():
            forms = Forms.of([self._resolved(form, False) for form in forms]).merged()
        if len(forms):
            self._add_definitions(forms, families)

    def bounds(self, form: Linear, why: str | None = None) -> tuple[float, float]:
        low = high = form.constant
        for column, number in form.terms.items():
            if number:
                ends = self._bounds_of(column, why)
                low, high = low + number * ends[number < 0], high + number * ends[number > 0]
        return low, high

    def span(self, form: Linear) -> tuple[float, float]:
        """Return the form's bounds in a Disjunct, which needs them, and else infinities."""
        return self.bounds(form, _IN_A_DISJUNCT) if self.in_disjunct else (-math.inf, math.inf)

    def spans(self, forms: Forms) -> tuple[Floats, Floats]:
        """Return the `span` of each form, as the lower and the upper bounds."""
        if not self.in_disjunct:
            return np.full(len(forms), -np.inf), np.full(len(forms), np.inf)
        lows, highs = np.array([self.span(form) for form in forms]).T
        return lows, highs

    def most(self, form: Linear) -> float:
        """Return the form's greatest absolute value in a Disjunct, and else infinity."""
        return max(map(abs, self.span(form))) if self.in_disjunct else math.inf

    def equal(self, name: str, form: Linear, short: int = 1) -> Linear:
        """Return an equal form with at most `short` terms, so that a long sum is written once."""
        if len(form.terms) <= short and all(map(self._is_variable, form.terms)):
            return form
        low, high = self.span(form)
        variable = self.variable(name, low - 1, high + 1)
        self.define(form - variable, is_equality=True)
        return variable

    def epigraph(self, name: str, pieces: Sequence[Linear], most: float | None = None) -> Linear:
        """Return a variable t with t >= each piece. It need not exceed `most`."""
        low, varying = -math.inf, []
        for piece in pieces:
            if piece.terms:
                varying.append(piece)
            elif piece.constant > low:
                low = piece.constant
        if not varying:
            return Linear(None, low)
        if len(pieces) == 1:
            return pieces[0]
        if self.in_disjunct:
            spans = [self.span(piece) for piece in varying]
            low = max(low, *(span[0] for span in spans))
            most = max(span[1] for span in spans) if most is None else most
        variable = self.variable(name, low, math.inf if most is None else max(most, low))
        for piece in varying:
            self.add_row("definition", self._resolved(piece - variable, False))
        return variable

    def epigraphs(self, name: str, pieces: Sequence[Forms], is_rare: bool = False) -> Forms:
        """Return the `epigraph` of the pieces' first forms, that of their second ones, and so on.

        If `is_rare`, few of the rows bind, so they may be held back.
        """
        return self._epigraphs(name, Forms.in_turns(pieces), len(pieces), is_rare)

    def excesses(self, name: str, pieces: Sequence[Forms], is_rare: bool = False) -> Forms:
        """Return the `epigraphs` of these pieces and 0."""
        return self.epigraphs(name, [*pieces, Forms.zeros(len(pieces[0]))], is_rare)

    def epigraph_of_all(self, name: str, forms: Forms) -> Linear:
        """Return one variable that is at least each of the forms."""
        (variable,) = self._epigraphs(name, forms, len(forms), False)
        return variable

    def _epigraphs(self, name: str, forms: Forms, run: int, is_rare: bool) -> Forms:
        """Return an epigraph for each `run` of so many forms. A number is a bound, and no row."""
        if run == 1:
            return forms
        forms = forms.merged()
        varies = (forms.sizes > 0).reshape(-1, run)
        lows, highs = (ends.reshape(-1, run) for ends in self.spans(forms))
        lows = np.where(varies, lows, forms.constants.reshape(-1, run)).max(axis=1)
        highs = np.maximum(np.where(varies, highs, -np.inf).max(axis=1), lows)
        used = np.flatnonzero(is_variable := varies.any(axis=1))
        columns = self._new_columns(name, lows[used], highs[used])
        above = Forms.of_columns(np.repeat(columns, varies.sum(axis=1)[used]))
        families = varies.cumsum(axis=1)[varies] if is_rare else None
        self.define_each(forms.only(varies.ravel()) - above, families)
        return Forms(used, columns, np.ones(len(used)), np.where(is_variable, 0.0, lows))

    def size(self, form: Linear) -> Linear:
        """Return a form that is at least the absolute value of this one."""
        return self.epigraph("size", [form, -form, Linear()])

    def splits(self, forms: Sequence[Linear]) -> list[list[int]]:
        """Return for each form two new columns, not negative, of which it is the difference."""
        highs = np.repeat([self.most(form) for form in forms], 2)
        pairs = self._new_columns("swing", np.zeros(len(highs)), highs).reshape(-1, 2).tolist()
        for form, (up, down) in zip(forms, pairs, strict=True):
            row = Linear({**form.terms, up: -1.0, down: 1.0}, form.constant)
            self.add_row("definition", self._resolved(row, True), True)
        return list(pairs)

    def _resolved(self, form: Linear, is_equality: bool) -> Linear:
        """Return the same row, with every coefficient in the range that solvers resolve."""
        for number in form.terms.values():
            if not _FAINT <= abs(number) <= _STRONG:
                break
        else:
            return form
        if (largest := max(map(abs, form.terms.values()))) > _STRONG:
            form = form * (_STRONG / largest)
        kept, faint, constant = {}, {}, form.constant
        for column, number in form.terms.items():
            if abs(number) >= _FAINT:
                kept[column] = number
            elif abs(number) > _NOTHING:
                low, high = self._negligible(column, number) or (None, None)
                if low is None or high is None:
                    faint[column] = number / _GATHERED
                elif not is_equality:
                    constant += low if self.accuracy.optimistic else high
        if not faint:
            return Linear(kept, constant)
        return Linear(kept, constant) + _GATHERED * self.equal("faint", Linear(faint), short=0)

    def _negligible(self, column: int, number: float) -> tuple[float, float] | None:
        """Return the bounds of a term, if they show that it cannot matter."""
        if self._reach(column) * abs(number) > _NEGLIGIBLE:
            return None
        return self.bounds(Linear({column: number}))

    def _reach(self, column: int) -> float:
        """Return the greatest size of a column, without making a row rest on it."""
        return max(map(abs, self._bounds_of(column, None)))
