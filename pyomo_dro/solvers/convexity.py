"""Whether a model is convex by the usual rules of composition, so that a local solver proves it."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import expr as nodes
from pyomo.repn import generate_standard_repn

CONVEX, AFFINE, CONCAVE = 1, 0, -1
_RISING = {"exp": CONVEX, "log": CONCAVE, "log10": CONCAVE, "sqrt": CONCAVE}
_MOST_QUADRATIC_VARIABLES = 2000


def is_convex(model: Any) -> bool:
    """False also where the rules cannot tell. Integers are left to the solver."""
    for objective in model.component_data_objects(pyo.Objective, active=True):
        if curvature(objective.expr) not in (AFFINE, int(objective.sense)):
            return False
    for row in model.component_data_objects(pyo.Constraint, active=True):
        shape = curvature(row.body)
        if shape is None or (shape > 0 and row.has_lb()) or (shape < 0 and row.has_ub()):
            return False
    return True


def curvature(expression: Any) -> int | None:
    """CONVEX, AFFINE or CONCAVE within the variables' bounds; None if that is not known."""
    degree = pyo.polynomial_degree(expression)
    if degree in (0, 1):
        return AFFINE
    if degree == 2:
        return _of_quadratic(expression)
    parts = expression.args
    if expression.is_named_expression_type():
        return curvature(parts[0])
    if isinstance(expression, nodes.SumExpression):
        shapes = set(map(curvature, parts)) - {AFFINE}
        return shapes.pop() if len(shapes) == 1 else None
    if isinstance(expression, nodes.NegationExpression):
        return _times(-1, curvature(parts[0]))
    if isinstance(expression, nodes.ProductExpression | nodes.DivisionExpression):
        if pyo.is_fixed(parts[1]):
            return _times(pyo.value(parts[1]), curvature(parts[0]))
        if pyo.is_fixed(parts[0]):
            is_product = isinstance(expression, nodes.ProductExpression)
            shape = curvature(parts[1]) if is_product else _of_power(parts[1], -1)
            return _times(pyo.value(parts[0]), shape)
    if isinstance(expression, nodes.PowExpression) and pyo.is_fixed(parts[1]):
        return _of_power(parts[0], pyo.value(parts[1]))
    if isinstance(expression, nodes.UnaryFunctionExpression):
        shape = _RISING.get(expression.getname())
        return shape if curvature(parts[0]) in (AFFINE, shape) else None
    return None


def _times(factor: float, shape: int | None) -> int | None:
    return None if shape is None else int(np.sign(factor)) * shape


def _of_power(base: Any, power: float) -> int | None:
    inner, least = curvature(base), compute_bounds_on_expr(base)[0]
    if inner == AFFINE and power > 0 and power % 2 == 0:
        return CONVEX
    if least is None or least < 0:
        return None
    needed = CONVEX if power >= 1 else CONCAVE
    return None if inner not in (AFFINE, needed) else CONCAVE if 0 < power < 1 else CONVEX


def _of_quadratic(expression: Any) -> int | None:
    form = generate_standard_repn(expression)
    ids, places = np.unique(
        [id(v) for pair in form.quadratic_vars for v in pair], return_inverse=True
    )
    if form.nonlinear_expr is None and (places[::2] == places[1::2]).all():  # a sum of squares
        signs = set(np.sign(form.quadratic_coefs).tolist()) - {0}
        return int(signs.pop()) if len(signs) == 1 else None if signs else AFFINE
    if form.nonlinear_expr is not None or len(ids) > _MOST_QUADRATIC_VARIABLES:
        return None
    if not len(ids):
        return AFFINE
    matrix = np.zeros((len(ids), len(ids)))
    np.add.at(matrix, (places[::2], places[1::2]), form.quadratic_coefs)
    least, most = np.linalg.eigvalsh(matrix + matrix.T)[[0, -1]]
    rounding = 1e-12 * max(most, -least)
    return CONVEX if least >= -rounding else CONCAVE if most <= rounding else None
