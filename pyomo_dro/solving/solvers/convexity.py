"""Tell whether an expression is convex, by its eigenvalues or the usual rules of composition."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import expr as nodes
from pyomo.repn import generate_standard_repn

from pyomo_dro.common.arrays import Floats, Sparse
from pyomo_dro.common.pyomo_tools.types import Expression, Variable

Terms = list[tuple[Expression, float]]  # variables, each with its coefficient

CONVEX, AFFINE, CONCAVE = 1, 0, -1
_RISING = {"exp": CONVEX, "log": CONCAVE, "log10": CONCAVE, "sqrt": CONCAVE}
_ROUNDING = 1e-12  # of the largest eigenvalue, once the diagonal is 1
_MOST_DENSE = 500  # columns of a block whose eigenvalues are found


class Factors(NamedTuple):
    """Sparse matrices with Q = convex.T @ convex - concave.T @ concave."""

    convex: Any
    concave: Any


def factors_of(quadratic: Any) -> Factors | None:
    """Split a sparse symmetric matrix into sums of squares, whatever the units of its columns.

    None if it has a large block that is neither convex nor concave.
    """
    from scipy.sparse import csr_array, vstack
    from scipy.sparse.csgraph import connected_components

    quadratic, width = csr_array(quadratic), quadratic.shape[0]
    groups, diagonal = connected_components(_with_short_indices(quadratic))[1], quadratic.diagonal()
    counts = np.bincount(groups)
    alone = np.flatnonzero((counts[groups] == 1) & (diagonal != 0))
    places = np.arange(len(alone)), alone
    roots = [csr_array((np.sqrt(np.abs(diagonal[alone])), places), shape=(len(alone), width))]
    signs = [np.sign(diagonal[alone])]
    for group in np.flatnonzero(counts > 1):
        columns = np.flatnonzero(groups == group)
        split = _by_eigenvalues if len(columns) <= _MOST_DENSE else _by_elimination
        if (squares := split(quadratic[columns][:, columns])) is None:
            return None
        root, shape = csr_array(squares[0]), (len(squares[1]), width)
        roots.append(csr_array((root.data, columns[root.indices], root.indptr), shape=shape))
        signs.append(squares[1])
    root, sign = csr_array(vstack(roots)), np.concatenate(signs)
    return Factors(root[np.flatnonzero(sign > 0)], root[np.flatnonzero(sign < 0)])


def _by_eigenvalues(block: Sparse) -> tuple[Any, Floats] | None:
    """Return rows whose squares, each with its sign, add up to the block."""
    block, units = block.toarray(), np.sqrt(np.abs(block.diagonal()))
    # A column with no square of its own is as large as its products.
    products = (np.abs(block) / np.where(units > 0, units, np.inf)).max(axis=1)
    products = np.where(products > 0, products, np.sqrt(np.abs(block).max(axis=1)))
    units = np.where(units > 0, units, products)
    values, vectors = np.linalg.eigh(block / units / units[:, None])
    counted = np.abs(values) > _ROUNDING * np.abs(values).max()
    return (vectors * np.sqrt(np.abs(values))).T[counted] * units, np.sign(values[counted])


def _by_elimination(block: Sparse) -> tuple[Any, Floats] | None:
    """Do likewise by a sparse Cholesky factor, which exists only if all signs are the same."""
    from scipy.sparse import diags
    from scipy.sparse.linalg import splu

    sign = np.sign(block.diagonal()[0])
    if not ((diagonal := sign * block.diagonal()) > 0).all():
        return None
    lifted = _with_short_indices(sign * block + diags(100 * _ROUNDING * diagonal))
    try:
        factors = splu(
            lifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # a pivot is 0
        return None
    if (factors.perm_r != factors.perm_c).any() or not ((pivots := factors.U.diagonal()) > 0).all():
        return None
    return (diags(pivots**-0.5) @ factors.U)[:, factors.perm_c], np.full(len(pivots), sign)


def _with_short_indices(matrix: Sparse) -> Sparse:
    """Return the nonzeros with indices of 32 bits, since SciPy 1.11 misreads others."""
    from scipy.sparse import csc_matrix

    short = csc_matrix(matrix, copy=True)
    short.eliminate_zeros()
    short.indices, short.indptr = short.indices.astype(np.int32), short.indptr.astype(np.int32)
    return short


def quadratic_of(form: Any, column: Callable[[Variable], int], width: int) -> Any:
    """Return the symmetric Q for which the quadratic terms of a standard form are x Q x / 2."""
    from scipy.sparse import coo_array

    pairs = [[column(x) for x in pair] for pair in form.quadratic_vars]
    places = tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)
    half = coo_array((np.array(form.quadratic_coefs, dtype=float), places), shape=(width, width))
    return (half + half.T).tocsr()


def curvature(expression: Expression) -> int | None:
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


def _of_power(base: Expression, power: float) -> int | None:
    inner, least = curvature(base), compute_bounds_on_expr(base)[0]
    if inner == AFFINE and power > 0 and power % 2 == 0:
        return CONVEX
    if least is None or least < 0:
        return None
    needed = CONVEX if power >= 1 else CONCAVE
    return None if inner not in (AFFINE, needed) else CONCAVE if 0 < power < 1 else CONVEX


def squares_in(form: Any) -> tuple[list[Terms], list[Terms]] | None:
    """Write a standard form's quadratic terms as a sum of squares, less another such sum.

    None if they are many, and neither convex nor concave.
    """
    pairs = list(zip(form.quadratic_vars, form.quadratic_coefs, strict=True))
    if all(x is y for (x, y), _ in pairs):
        rising = [[(x, number**0.5)] for (x, _), number in pairs if number > 0]
        return rising, [[(x, (-number) ** 0.5)] for (x, _), number in pairs if number < 0]
    variables = list({id(x): x for pair, _ in pairs for x in pair}.values())
    columns = {id(x): k for k, x in enumerate(variables)}
    factors = factors_of(quadratic_of(form, lambda x: columns[id(x)], len(columns)) / 2)

    def listed(root: Any) -> list[Terms]:
        terms = list(zip((variables[k] for k in root.indices), root.data.tolist(), strict=True))
        return [terms[start:stop] for start, stop in itertools.pairwise(root.indptr)]

    return None if factors is None else (listed(factors.convex), listed(factors.concave))


def curvature_of_squares(form: Any) -> int | None:
    """Return the curvature of a standard form's quadratic terms."""
    if (squares := squares_in(form)) is None or all(squares):
        return None
    return CONVEX if squares[0] else CONCAVE if squares[1] else AFFINE


def _of_quadratic(expression: Expression) -> int | None:
    form = generate_standard_repn(expression)
    return curvature_of_squares(form) if form.nonlinear_expr is None else None
