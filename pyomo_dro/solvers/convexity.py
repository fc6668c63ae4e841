"""Tell whether an expression is convex, by its eigenvalues or the usual rules of composition."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import expr as nodes
from pyomo.repn import generate_standard_repn

Terms = list[tuple[Any, float]]  # variables, each with its coefficient

CONVEX, AFFINE, CONCAVE = 1, 0, -1
_RISING = {"exp": CONVEX, "log": CONCAVE, "log10": CONCAVE, "sqrt": CONCAVE}
_ROUNDING = 1e-12  # of the largest eigenvalue, once the diagonal is 1


class Factors(NamedTuple):
    """Sparse matrices with Q = convex.T @ convex - concave.T @ concave."""

    convex: Any
    concave: Any


def factors_of(quadratic: Any) -> Factors:
    """Split a sparse symmetric matrix into sums of squares, whatever the units of its columns."""
    from scipy.sparse import csr_array, vstack
    from scipy.sparse.csgraph import connected_components

    quadratic, width = csr_array(quadratic), quadratic.shape[0]
    groups, diagonal = connected_components(quadratic != 0)[1], quadratic.diagonal()
    counts = np.bincount(groups)
    alone = np.flatnonzero((counts[groups] == 1) & (diagonal != 0))
    places = np.arange(len(alone)), alone
    roots = [csr_array((np.sqrt(np.abs(diagonal[alone])), places), shape=(len(alone), width))]
    signs = [np.sign(diagonal[alone])]
    for group in np.flatnonzero(counts > 1):
        columns = np.flatnonzero(groups == group)
        block = quadratic[columns][:, columns].toarray()
        units = np.sqrt(np.abs(diagonal[columns]))
        # A column with no square of its own is as large as its products.
        products = (np.abs(block) / np.where(units > 0, units, np.inf)).max(axis=1)
        products = np.where(products > 0, products, np.sqrt(np.abs(block).max(axis=1)))
        units = np.where(units > 0, units, products)
        values, vectors = np.linalg.eigh(block / units / units[:, None])
        counted = np.abs(values) > _ROUNDING * np.abs(values).max()
        root = csr_array((vectors * np.sqrt(np.abs(values))).T[counted] * units)
        shape = root.shape[0], width
        roots.append(csr_array((root.data, columns[root.indices], root.indptr), shape=shape))
        signs.append(np.sign(values[counted]))
    root, sign = csr_array(vstack(roots)), np.concatenate(signs)
    return Factors(root[np.flatnonzero(sign > 0)], root[np.flatnonzero(sign < 0)])


def quadratic_of(form: Any, column: Callable[[Any], int], width: int) -> Any:
    """Return the symmetric Q for which the quadratic terms of a standard form are x Q x / 2."""
    from scipy.sparse import coo_array

    pairs = [[column(x) for x in pair] for pair in form.quadratic_vars]
    places = tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)
    half = coo_array((np.array(form.quadratic_coefs, dtype=float), places), shape=(width, width))
    return (half + half.T).tocsr()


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


def squares_in(form: Any) -> tuple[list[Terms], list[Terms]]:
    """Write a standard form's quadratic terms as a sum of squares, less another such sum."""
    pairs = list(zip(form.quadratic_vars, form.quadratic_coefs, strict=True))
    if all(x is y for (x, y), _ in pairs):
        rising = [[(x, number**0.5)] for (x, _), number in pairs if number > 0]
        return rising, [[(x, (-number) ** 0.5)] for (x, _), number in pairs if number < 0]
    variables = list({id(x): x for pair, _ in pairs for x in pair}.values())
    columns = {id(x): k for k, x in enumerate(variables)}
    rising, falling = (
        [[(x, number) for x, number in zip(variables, row, strict=True) if number] for row in rows]
        for part in factors_of(quadratic_of(form, lambda x: columns[id(x)], len(columns)) / 2)
        for rows in [part.toarray().tolist()]
    )
    return rising, falling


def _of_quadratic(expression: Any) -> int | None:
    if (form := generate_standard_repn(expression)).nonlinear_expr is not None:
        return None
    rises, falls = squares_in(form)
    return None if rises and falls else CONVEX if rises else CONCAVE if falls else AFFINE
