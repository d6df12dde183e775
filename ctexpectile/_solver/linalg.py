"""Weighted Gram matrices, and whitening that survives rank deficiency."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import nnls

from ctexpectile._model.matrix import (
    Matrix,
    SplitMatrix,
    cross_products,
    squared_norms,
    squares_by_row,
)
from ctexpectile._typing import Array

Weighed = TypeVar("Weighed", bound=Matrix)

# A block of this many numbers stays in the processor's cache.
BLOCK_SIZE = 40_000
# Cholesky is trusted while each variable keeps this share of its sum of squares
# after the earlier ones are projected out.
_SAFE_PIVOT = 1e-8
# Past that, a singular value below this share of the largest counts as 0. Its direction
# would keep fewer than half the digits.
_SINGULAR_VALUE_CUT = 1e-8
# One pass loses digits in proportion to the Gram matrix's condition number. With a
# smaller pivot than this, a basis is made orthonormal again.
_ONE_PASS_PIVOT = 1e-2
# A stack takes no second step to recover digits, so it needs more.
_SAFE_STACKED_PIVOT = 1e-5
# Vectors are orthogonal if their cosine is below this. A larger value forgives more
# rounding, but could report a variance for a quantity that has none.
_ORTHOGONAL = 1e-6


def weigh(values: Weighed, weights: Array | None) -> Weighed:
    """Multiply by the weights, where ``None`` stands for all ones."""
    return values if weights is None else values * weights  # type: ignore[return-value]


def inner(first: Array, second: Array) -> Any:
    """Return the inner product, or a column of them for a stack of vectors."""
    if first.ndim == 1:
        return float(first @ second)
    return np.einsum("ij,ij->i", first, second)[:, None]


def unit_rows(directions: Array) -> Array:
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def involves(scaled_rows: Array, directions: Array) -> Array:
    """Say which rows are not orthogonal to all these unit directions."""
    overlap = abs(scaled_rows @ directions.T).max(axis=1, initial=0.0)
    return ~(overlap <= _ORTHOGONAL * np.linalg.norm(scaled_rows, axis=1))


def least_distance(rows: Array, bounds: Array) -> tuple[Array, Array]:
    """Minimise u'u subject to G u >= h, and return u and the Lagrange multipliers.

    G is ``rows`` and h is ``bounds``. This is Lawson and Hanson's least-distance
    programming: if v >= 0 minimises |G'v|^2 + (h'v - 1)^2, then u = G'v / (1 - h'v).
    The rows and h are first scaled to unit size.
    """
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    unit = (bounds / norms).max()
    if unit <= 0:
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    system = np.vstack([rows.T, bounds / unit]) / norms
    target = np.zeros(len(system))
    target[-1] = 1.0
    solution = nnls(system, target, maxiter=50 * len(rows))[0]
    dual = unit * solution / max(1 - system[-1] @ solution, 1e-14) / norms
    return dual @ rows, 2 * dual


def _block_length(n_variables: int) -> int:
    return max(BLOCK_SIZE // max(n_variables, 1), 1024)


def row_blocks(n_variables: int, n_rows: int) -> list[slice]:
    """Cut the rows into runs whose variables all fit in the cache together."""
    step = _block_length(n_variables)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def weighted_gram(variables: Matrix, weights: Array | None) -> Array:
    """Return the matrix of weighted inner products."""
    if isinstance(variables, SplitMatrix):
        return cross_products(weigh(variables, weights), variables)
    size, n = variables.shape
    if n <= _block_length(size):
        return weigh(variables, weights) @ variables.T
    gram = np.zeros((size, size))
    for rows in row_blocks(size, n):
        block = variables[:, rows]
        # BLAS's symmetric product is slow on thin blocks, and a copy avoids it.
        scaled = block.copy() if weights is None else block * weights[rows]
        gram += scaled @ block.T
    return gram


@dataclass(frozen=True)
class Whitener:
    """A map that makes variables orthonormal under their weights.

    ``transform.T @ transform`` is a generalised inverse of the Gram matrix.
    """

    transform: Array  # (rank, n_variables)
    null_space: Array  # (n_variables - rank, n_variables): combinations that vanish
    least_pivot: float  # 0 where Cholesky was not safe

    def solve(self, right_side: Array) -> Array:
        """Return the minimum-norm solution of the normal equations."""
        return self.transform.T @ (self.transform @ right_side)


def whitener(
    variables: Matrix, weights: Array | None, gram: Array | None = None
) -> Whitener:
    """Factor the Gram matrix by Cholesky, or the rows by SVD if that is unsafe."""
    if gram is None:
        gram = weighted_gram(variables, weights)
    if gram.size == 0:
        return Whitener(gram, gram, 1.0)
    factor, failed = dpotrf(gram, lower=1)
    if not failed:
        pivot = (factor.diagonal() ** 2 / gram.diagonal()).min()
        if pivot > _SAFE_PIVOT:
            return Whitener(dtrtri(factor, lower=1)[0], gram[:0], pivot)
    triangle = weighted_triangle(variables, weights)
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = 1.0
    _, singular, directions = np.linalg.svd(triangle / norms)
    rank = np.count_nonzero(singular > _SINGULAR_VALUE_CUT * singular[0])
    directions /= norms
    return Whitener(directions[:rank] / singular[:rank, None], directions[rank:], 0.0)


def weighted_triangle(variables: Matrix, weights: Array | None) -> Array:
    """Return R of the weighted data's QR factorisation, one variable a column.

    With dummies it is as short and has the same R'R, but is triangular only if they
    come first.
    """
    root = None if weights is None else np.sqrt(weights)
    if not isinstance(variables, SplitMatrix):
        return np.asarray(np.linalg.qr(weigh(variables, root).T, mode="r"))
    norms, means, within = _absorb(variables, weights)
    triangle = weighted_triangle(within, weights)
    of_dense = np.hstack([means * norms, triangle.T])
    of_dummies = np.eye(variables.count, of_dense.shape[1]) * norms[:, None]
    return variables.joined(of_dense, of_dummies).T


def _absorb(variables: SplitMatrix, weights: Array | None) -> tuple[Array, ...]:
    """Regress the dense variables on the dummies: the *within* transformation.

    Return the dummies' norms, the coefficients (or means), and the residuals.
    """
    products = replace(
        variables, values=weigh(variables.values, weights)
    ).dummy_products
    squares = products(variables.values[None])[:, 0]
    means = products(variables.dense).T / np.where(squares > 0, squares, 1.0)
    return np.sqrt(squares), means, variables.dense - variables.dummies_times(means)


def _orthonormal(variables: Array, weights: Array | None) -> tuple[Whitener, Array]:
    first = whitener(variables, weights)
    basis = first.transform @ variables
    if first.least_pivot > _ONE_PASS_PIVOT:
        return first, basis
    second = whitener(basis, weights).transform
    return replace(first, transform=second @ first.transform), second @ basis


def _orthonormal_with_dummies(
    variables: SplitMatrix, weights: Array | None
) -> tuple[Whitener, Matrix]:
    """Return the scaled dummies, and a basis of what they leave of the rest.

    Dummies are orthogonal under any weights, so that basis is a split matrix too.
    """
    identity = np.eye(len(variables))
    of_dummies = identity[variables.is_dummy]
    of_dense = identity[~variables.is_dummy]
    null_spaces = []
    least = _SINGULAR_VALUE_CUT**2 * squared_norms(variables.dense, weights)
    for _ in range(2):  # The second pass restores the digits that the first one lost.
        norms, means, within = _absorb(variables, weights)
        within[squared_norms(within, weights) <= least] = 0.0
        factor = whitener(within, weights)
        of_dense = of_dense - means @ of_dummies
        null_spaces.append(factor.null_space @ of_dense)
        of_dense = factor.transform @ of_dense
        variables = replace(variables, dense=factor.transform @ within, start=0)
        least = np.zeros(len(of_dense))
    has_rows = norms > 0
    scales = 1 / np.where(has_rows, norms, np.inf)
    basis = replace(variables, values=variables.dummies_times(scales))
    transform = np.vstack([of_dummies * scales[:, None], of_dense])
    null_space = np.vstack([of_dummies[~has_rows], *null_spaces])
    if has_rows.all():
        return Whitener(transform, null_space, 0.0), basis
    kept = np.append(has_rows, np.ones(len(of_dense), dtype=bool))
    return Whitener(transform[kept], null_space, 0.0), basis[kept]


class Span:
    """The span of some variables, with a basis that is orthonormal to rounding.

    ``basis`` is ``factor.transform @ variables``.
    """

    def __init__(self, variables: Matrix, weights: Array | None) -> None:
        self.weights = weights
        self.basis: Matrix
        if isinstance(variables, SplitMatrix):
            self.factor, self.basis = _orthonormal_with_dummies(variables, weights)
        else:
            self.factor, self.basis = _orthonormal(variables, weights)

    def leverages(self) -> Array:
        """Return the diagonal of the weighted regression's hat matrix."""
        return weigh(squares_by_row(self.basis), self.weights)

    def project_out(self, values: Array) -> Array:
        """Return the residuals of the weighted regression of ``values`` on the span."""
        return self.split(values)[1]

    def split(self, values: Array) -> tuple[Array, Array]:
        """Regress ``values`` on the basis: return the coefficients and residuals."""
        coef = self.basis @ weigh(values, self.weights)
        part = coef @ self.basis
        return coef, np.subtract(values, part, out=part)


def stacked_gram(shared: Array, per_sample: Sequence[Array], weights: Array) -> Array:
    """Return the Gram matrix under each row of weights.

    Its variables are the rows of ``shared``, and then ``per_sample``, which differ
    between the samples as the weights do.
    """
    n_shared, size = len(shared), len(shared) + len(per_sample)
    grams = np.empty((len(weights), size, size))
    weighted = np.empty(weights.shape)
    for j, variable in enumerate([*shared, *per_sample]):
        np.multiply(weights, variable, out=weighted)
        grams[:, j, :n_shared] = grams[:, :n_shared, j] = weighted @ shared.T
        for k in range(n_shared, j + 1):
            products = np.einsum("in,in->i", weighted, per_sample[k - n_shared])
            grams[:, j, k] = grams[:, k, j] = products
    return grams


def cholesky_stack(grams: Array) -> tuple[Array, Array]:
    """Return a stack's Cholesky factors, and which are well conditioned.

    The others are replaced by the identity, so that nothing fails because of them.
    """
    identity, diagonals = np.eye(grams.shape[-1]), grams.diagonal(axis1=1, axis2=2)
    factors: Array
    try:
        factors = np.linalg.cholesky(grams)
    except np.linalg.LinAlgError:
        ridge = identity * (1e-10 * diagonals + 1e-290)[..., None]
        factors = np.linalg.cholesky(grams + ridge)
        regular = _is_well_conditioned(factors, diagonals)
        return np.linalg.cholesky(
            np.where(regular[:, None, None], grams, identity)
        ), regular
    regular = _is_well_conditioned(factors, diagonals)
    factors[~regular] = identity
    return factors, regular


def _is_well_conditioned(factors: Array, diagonals: Array) -> Array:
    pivots = factors.diagonal(axis1=1, axis2=2) ** 2
    return np.asarray(
        ((pivots > _SAFE_STACKED_PIVOT * diagonals) & (diagonals > 0)).all(axis=1)
    )


class StackedSpan:
    """The span of one set of variables under each of a stack of weights.

    It is a ``Span`` for many samples at once.
    """

    def __init__(self, variables: Array, weights: Array) -> None:
        self.variables = variables
        self.weights = weights
        grams = stacked_gram(variables, [], weights)
        factors, self.is_well_conditioned = cholesky_stack(grams)
        self.transforms = np.linalg.inv(factors)  # from the variables to each basis

    def take(self, kept: Array) -> Self:
        """Return the spans of some of the samples."""
        part = copy(self)
        part.weights = self.weights[kept]
        part.transforms = self.transforms[kept]
        return part

    def split(self, values: Array) -> tuple[Array, Array]:
        products = (values * self.weights) @ self.variables.T
        coef = np.einsum("ijk,ik->ij", self.transforms, products)
        fitted = np.einsum("ijk,ij->ik", self.transforms, coef) @ self.variables
        return coef, np.subtract(values, fitted, out=fitted)
