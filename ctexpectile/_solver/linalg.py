"""Weighted Gram matrices, and whitening that survives rank deficiency."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ctexpectile._typing import Array

# A block of this many numbers stays in the processor's cache.
BLOCK_SIZE = 40_000
# Cholesky is trusted while each variable keeps this share of its sum of squares
# after the earlier ones are projected out.
_SAFE_PIVOT = 1e-8
# Past that, a singular value below this share of the largest counts as 0. Its direction
# would keep fewer than half the digits.
_SINGULAR_VALUE_CUT = 1e-8
# A stack takes no second step to recover digits, so it needs more.
_SAFE_STACKED_PIVOT = 1e-5


def weigh(values: Array, weights: Array | None) -> Array:
    """Multiply by the weights, where ``None`` stands for all ones."""
    return values if weights is None else values * weights


def inner(first: Array, second: Array) -> Any:
    """Return the inner product, or a column of them for a stack of vectors."""
    if first.ndim == 1:
        return float(first @ second)
    return np.einsum("ij,ij->i", first, second)[:, None]


def _block_length(n_variables: int) -> int:
    return max(BLOCK_SIZE // max(n_variables, 1), 1024)


def row_blocks(n_variables: int, n_rows: int) -> list[slice]:
    """Cut the rows into runs whose variables all fit in the cache together."""
    step = _block_length(n_variables)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def weighted_gram(variables: Array, weights: Array | None) -> Array:
    """Return the matrix of weighted inner products."""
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
    variables: Array, weights: Array | None, gram: Array | None = None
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


def weighted_triangle(variables: Array, weights: Array | None) -> Array:
    """Return R of the weighted data's QR factorisation, one variable a column."""
    root = None if weights is None else np.sqrt(weights)
    return np.asarray(np.linalg.qr(weigh(variables, root).T, mode="r"))


class Span:
    """The span of some variables, with a basis that is orthonormal to rounding.

    ``basis`` is ``factor.transform @ variables``.
    """

    def __init__(self, variables: Array, weights: Array | None) -> None:
        self.weights = weights
        self.factor = first = whitener(variables, weights)
        self.basis = first.transform @ variables
        if first.least_pivot <= 1e-2:
            # One pass loses digits in proportion to the Gram matrix's condition number.
            second = whitener(self.basis, weights).transform
            self.factor = replace(first, transform=second @ first.transform)
            self.basis = second @ self.basis

    def leverages(self) -> Array:
        """Return the diagonal of the weighted regression's hat matrix."""
        return weigh(np.einsum("ij,ij->j", self.basis, self.basis), self.weights)

    def project_out(self, values: Array) -> Array:
        """Return the residuals of the weighted regression of ``values`` on the span."""
        return self.split(values)[1]

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return that regression's coefficients in the basis, and its residuals."""
        coef = self.basis @ weigh(values, self.weights)
        part = coef @ self.basis
        return coef, np.subtract(values, part, out=part)


def stacked_gram(shared: Array, own: Sequence[Array], weights: Array) -> Array:
    """Return the Gram matrix under each row of weights.

    Its variables are the rows of ``shared``, and then ``own``, which differ between the
    samples as the weights do.
    """
    n_shared, size = len(shared), len(shared) + len(own)
    grams = np.empty((len(weights), size, size))
    weighted = np.empty(weights.shape)
    for j, variable in enumerate([*shared, *own]):
        np.multiply(weights, variable, out=weighted)
        grams[:, j, :n_shared] = grams[:, :n_shared, j] = weighted @ shared.T
        for k in range(n_shared, j + 1):
            products = np.einsum("in,in->i", weighted, own[k - n_shared])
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
    """As ``Span``, for the same variables under each of a stack of weights."""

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
