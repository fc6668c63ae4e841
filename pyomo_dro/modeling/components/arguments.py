"""Check the arguments of a block."""

import math
import operator
from functools import partial
from typing import Any

from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.repn import generate_standard_repn
from pyomo.util.check_units import assert_units_equivalent, check_units_equivalent

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import NotANumber
from pyomo_dro.common.checks import is_pyomo, refusal, show
from pyomo_dro.common.pyomo_tools.expressions import branches_in
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.components.rule_members import LikeAVar
from pyomo_dro.modeling.language.piecewise import as_outcome
from pyomo_dro.reformulation.routes import FORMULATIONS
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.outcome import Outcome, law_of
from pyomo_dro.sets.vector.random_vector import RandomVector

MOST_TERMS = 500
_NO_CONE = "is for outcomes of a RandomVector, and no term is one; leave it out"


Pairs = tuple[tuple[float, AmbiguitySet | AffineOutcome], ...]


def read_window(block: Block, given: dict[str, Any]) -> Statement:
    """Return the statement of a DROIndicatorConstraint."""
    pairs = _pairs(block, given)
    formulation = _formulation(given["formulation"], pairs)
    x_minus, x_plus, rhs = _ends_and_rhs(block, given, "least")
    if isinstance(x_minus, float) and isinstance(x_plus, float):
        checks.window(("x_minus", "x_plus"), x_minus, x_plus)
    if len(ends := [end for end in (given["x_minus"], given["x_plus"]) if _has_units(end)]) == 2:
        _require_one_unit(*ends)
    delta = given["delta"]
    if delta is not None:
        delta = checks.positive("delta", _read_once("delta", delta))
    return Statement.of_window(x_minus, x_plus, pairs, rhs, formulation, delta)


def read_shortage(block: Block, given: dict[str, Any]) -> Statement:
    """Return the statement of a DROShortageConstraint."""
    pairs = _pairs(block, given)
    formulation = "frontier" if given["formulation"] is None else given["formulation"]
    formulation = _formulation(
        checks.choice("formulation", formulation, ("frontier", "conic")), pairs
    )
    x_minus, x_plus, rhs = _ends_and_rhs(block, given, "greatest")
    if x_minus is not None and x_plus is not None:
        hint = "make a block for each, with a variable as its rhs, and limit the sum of those"
        raise refusal("x_minus", given["x_minus"], f"and x_plus are both given; {hint}")
    for k, (weight, _) in enumerate(pairs):
        if weight < 0:
            hint = "for the mean amount by which a number stays under a limit, pass that as x_minus"
            problem = "is negative, and a limit from below on a shortage is not convex"
            raise refusal(f"the weight of terms[{k}]", weight, f"{problem}; {hint}")
    return Statement.of_shortages(x_minus, x_plus, pairs, rhs, formulation)


def read_options(given: dict[str, Any]) -> tuple[Any, str, float | None]:
    """Return what a DROConstraint or a DROObjective is given: its expression, formulation and
    delta.
    """
    source_expr = [given[name] for name in ("expr", "rule") if given[name] is not None]
    if len(source_expr) != 1:
        fault = (
            "both expr and rule are given"
            if source_expr
            else "expr is None, or its rule returned that"
        )
        raise InputError(f"{fault}; pass one expression, or Constraint.Skip for none.")
    formulation = "frontier" if given["formulation"] is None else given["formulation"]
    checks.choice("formulation", formulation, (*FORMULATIONS, "conic", "cvar"))
    delta = given.get("delta")
    return source_expr[0], formulation, None if delta is None else checks.positive("delta", delta)


class Checker:
    """For the parts of one statement, in which a variable may stand many times."""

    def __init__(self, block: Block) -> None:
        self._block, self._known = block, dict[int, tuple[Any, Any]]()
        self._plain: set[int] = set()  # by id, the Vars of this model that have no unit

    def __call__(self, part: Any) -> Any:
        if isinstance(part, VarData) and not part.fixed:
            if (component := id(part.parent_component())) in self._plain:
                return part
            if (found := _linear(self._block, "a part of expr", part)) is part:
                self._plain.add(component)
            return found
        if id(part) not in self._known:
            self._known[id(part)] = part, _linear(self._block, "a part of expr", part)
        return self._known[id(part)][1]

    def outcome(self, outcome: Outcome, ends: Any = ()) -> AffineOutcome:
        found = AffineOutcome.of(outcome)
        checked = found.mapped(self)
        if any(map(operator.is_not, found.decisions, checked.decisions)):  # some may have units
            _require_certain_parts_in_one_unit(found, ends)
        elif len(given := [end for end in ends if _has_units(end)]) == 2:
            _require_one_unit(*given)
        return checked


def _ends_and_rhs(block: Block, given: dict[str, Any], extreme: str) -> tuple[Any, Any, Any]:
    if given["rhs"] is None:
        raise refusal("rhs", None, f"is missing; pass the {extreme} value of the terms' sum")
    rhs = _linear(block, "rhs", given["rhs"])
    x_minus, x_plus = (
        None if given[name] is None else _linear(block, name, given[name])
        for name in ("x_minus", "x_plus")
    )
    if x_minus is None and x_plus is None:
        raise refusal("x_minus", None, "and x_plus=None leave nothing to decide; pass an end")
    return x_minus, x_plus, rhs


def _formulation(given: Any, pairs: Pairs) -> str:
    if any(isinstance(term, AffineOutcome) for _, term in pairs):
        choices = (*FORMULATIONS, "conic")
        if given is None or checks.choice("formulation", given, choices) in choices[-2:]:
            return str(given or "frontier")
    elif isinstance(given, str) and given == "conic":
        raise refusal("formulation", given, _NO_CONE)
    rowless = [k for k, (weight, term) in enumerate(pairs) if weight and not _has_dual_rows(term)]
    if given is None:
        return "frontier" if rowless else "tight"
    if checks.choice("formulation", given, FORMULATIONS) != "frontier" and rowless:
        raise refusal(
            "formulation",
            given,
            f"needs dual rows, and terms[{rowless[0]}], {pairs[rowless[0]][1]}, has none; use "
            "formulation='frontier', or leave it out",
        )
    return str(given)


def _has_dual_rows(term: AmbiguitySet | AffineOutcome) -> bool:
    if isinstance(term, AffineOutcome):
        return not term.projection.has_variable_coefficients and _has_dual_rows(
            term.fixed().whole_set()
        )
    return family_in(term).has_dual_rows


def _has_units(value: Any) -> bool:
    """Return whether an expression has units.

    Asks the leaves, since Pyomo's own check loads pint, which a model without units may lack.
    """
    if not is_pyomo(value):
        return False
    if value.is_expression_type():
        return any(map(_has_units, value.args))
    if hasattr(value, "get_units"):
        return value.get_units() is not None
    return type(value).__module__ == type(units).__module__


def _require_one_unit(x_minus: Any, x_plus: Any) -> None:
    try:
        assert_units_equivalent(x_minus, x_plus)
    except UnitsError:
        first, second = units.get_units(x_minus), units.get_units(x_plus)
        hint = f"bring both to the unit of the sets, as in pyo.units.convert(x_plus, {first})"
        raise refusal(
            "x_minus", x_minus, f"is in {first}, and x_plus in {second}; {hint}"
        ) from None


def _require_certain_parts_in_one_unit(outcome: AffineOutcome, ends: Any) -> None:
    """Refuse an outcome if what is added to its vector does not have the unit of the ends."""
    added = [x for x, n in zip(outcome.decisions, outcome.projection.certain, strict=False) if n]
    first, *others = [part for part in (*ends, *added) if _has_units(part)] or [None]
    for other in others:
        if not check_units_equivalent(first, other):
            unit = units.get_units(first)
            hint = f"bring both to the unit of the vector, as in pyo.units.convert({other}, {unit})"
            found = f"{show(first)} is in {unit}, and {show(other)} in {units.get_units(other)}"
            raise InputError(f"{found}; {hint}.")


def _without_units(name: str, value: Any) -> Any:
    """Return an expression divided by its unit, since sets and weights are plain numbers."""
    if not _has_units(value):
        return value
    try:
        unit = units.get_units(value)
    except UnitsError as error:
        raise refusal(name, value, f"mixes units ({error}); convert its parts") from None
    return value if unit is None else value / unit


def _pairs(block: Block, given: dict[str, Any]) -> Pairs:
    terms, ends = given["terms"], (given["x_minus"], given["x_plus"])
    form = "a list of one or more pairs (weight, AmbiguitySet or Outcome)"
    pairs = []
    if len(listed := checks.items("terms", terms, form)) > MOST_TERMS:
        hint = "merge terms that share a set, or split the constraint"
        raise refusal("len(terms)", len(listed), f"is past the limit of {MOST_TERMS:,}; {hint}")
    for k, term in enumerate(listed):
        weight, ambiguity = checks.items(f"terms[{k}]", term, "a pair (weight, AmbiguitySet)", 2)
        if isinstance(ambiguity, LikeAVar):
            ambiguity = as_outcome(ambiguity)
        if isinstance(ambiguity, Outcome) and law_of(ambiguity).as_set is not None:
            hint = "move the arithmetic to the ends, or write it in a DROConstraint"
            raise refusal(f"terms[{k}]", term, f"holds a set that is shifted or scaled; {hint}")
        if isinstance(ambiguity, Outcome):
            check = partial(_linear, block, f"a coefficient in terms[{k}]")
            ambiguity = AffineOutcome.of(ambiguity)
            _require_certain_parts_in_one_unit(ambiguity, ends)
            ambiguity = ambiguity.mapped(check)
        elif isinstance(ambiguity, RandomVector):
            hint = "a term is one number, such as xi[label], xi.sum() or xi @ w"
            raise refusal(f"terms[{k}]", term, f"holds a whole RandomVector; {hint}")
        elif not isinstance(ambiguity, AmbiguitySet):
            hint = "must be a weight and then an AmbiguitySet, or an Outcome of a RandomVector"
            raise refusal(f"terms[{k}]", term, hint)
        name = f"the weight of terms[{k}]"
        pairs.append((checks.number(name, _read_once(name, weight)), ambiguity))
    if not pairs:
        raise refusal("terms", [], f"must be {form}")
    return tuple(pairs)


def require_nothing_random(expression: Any) -> None:
    """Raise an error if something random hides in a Pyomo expression, or in one of its Params."""
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if isinstance(node, NotANumber):
            raise InputError(
                f"{node} stands inside a Pyomo function, such as inequality or Expr_if; use "
                "between(low, high) for a range, maximum for a kink, and only_if for a choice."
            )
        if not is_pyomo(node):
            continue
        if node.is_expression_type():
            waiting += node.args
        elif _is_mutable(node) and isinstance(held := node(exception=False), NotANumber):
            hint = "keep that in a plain Python variable, and change the block with set_value()"
            raise InputError(f"the Param {node} holds {held}, and can only be a number; {hint}.")


def _is_mutable(leaf: Any) -> bool:
    return bool(leaf.is_parameter_type() and not leaf.is_constant())


def _read_once(name: str, value: Any) -> Any:
    """Refuse what could change after it has been read."""
    if not is_pyomo(value):
        return value
    if not value.is_numeric_type() or not value.is_constant():
        raise refusal(
            name, value, "can change, but is read only once; pass a number, as pyo.value gives"
        )
    return _value(name, value)


def _value(name: str, expression: Any) -> float:
    try:
        value = expression()
    except ValueError:
        raise refusal(name, expression, "has no value; give the Param one first") from None
    if not math.isfinite(value):
        raise refusal(name, expression, f"has the value {value}; it must be finite")
    return float(value)


def _linear(block: Block, name: str, value: Any) -> Any:
    """Return a float, or a linear expression of the block's own model."""
    if not is_pyomo(value):
        hint = "; for an open end pass None" if name != "rhs" else ""
        if isinstance(value, float) and math.isinf(value):
            raise refusal(name, value, f"must be finite{hint}")
        return checks.number(name, value)
    if not value.is_numeric_type():
        raise refusal(name, value, "must be a number, a variable or a linear expression")
    if not value.is_variable_type():
        require_nothing_random(value)
    if value.is_constant():
        return _value(name, value)
    model = block.model()
    if value.is_variable_type() and not value.fixed and value.model() is model:
        return _without_units(name, value)  # the usual case needs none of the checks below
    parameters = list(identify_mutable_parameters(value))
    for part in [*identify_variables(value), *parameters]:
        if model is not None and hasattr(part, "model") and part.model() is not model:
            raise refusal(name, value, f"uses {show(part)} of another model; use this model's own")
    for parameter in parameters:
        _value(name, parameter)
    try:
        linear = generate_standard_repn(value, quadratic=False)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"{name}={show(value)} cannot be evaluated ({error}); mend it.") from None
    if branches_in(value) and not value.is_fixed():
        hint = "put the number that it picks into a mutable Param"
        raise refusal(
            name, value, f"has an Expr_if beside a variable, which solvers refuse; {hint}"
        )
    if value.polynomial_degree() not in (0, 1):
        raise refusal(name, value, "is not linear; tie a new variable to it with a Constraint")
    if not all(map(math.isfinite, [linear.constant, *linear.linear_coefs])):
        raise refusal(name, value, "holds NaN or infinity; its numbers must be finite")
    return _without_units(name, value)
