"""Matrices of variables, in which a large category's dummies are kept as codes.

Each row of the data has at most one of a category's dummies. So any product with them
is a sum by category, and takes time and memory in proportion to the rows alone.
``SplitMatrix`` has the operators that the package uses, and the functions here take
either it or an array. NumPy's own functions turn it into an array.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ctexpectile._typing import Array


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    """Variables, one to a row, of which ``count`` from ``start`` on are dummies."""

    dense: Array  # the other variables
    codes: Array  # the dummy that each column has, from 1, or 0 if it has none
    values: Array  # each column's entry in that dummy
    count: int
    start: int

    __array_ufunc__ = None  # An array then leaves its operators to those below.
    ndim = 2

    def __len__(self) -> int:
        return len(self.dense) + self.count

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.codes.size

    @property
    def is_dummy(self) -> Array:
        positions = np.arange(len(self)) - self.start
        return np.asarray((positions >= 0) & (positions < self.count))

    def joined(self, of_dense: Array, of_dummies: Array) -> Array:
        """Put the two kinds of variable in order, along the first axis."""
        before, after = of_dense[: self.start], of_dense[self.start :]
        return np.concatenate([before, of_dummies, after])

    def dummy_products(self, vectors: Array) -> Array:
        """Return each dummy's inner products with these, of shape (count, m)."""
        sums = [
            np.bincount(self.codes, self.values * each, self.count + 1)
            for each in vectors
        ]
        return np.reshape(sums, (len(vectors), self.count + 1)).T[1:]

    def dummy_sums(self, codes: Array, n_codes: int) -> Array:
        """Return each dummy's sum over the rows that share one of these codes."""
        cells = self.codes * n_codes + codes
        sums = np.bincount(cells, self.values, (self.count + 1) * n_codes)
        return sums.reshape(-1, n_codes)[1:]

    def dummies_times(self, coef: Array) -> Array:
        """Return the combinations of the dummies, with ``coef`` along the last axis."""
        padded = np.concatenate([np.zeros((*coef.shape[:-1], 1)), coef], axis=-1)
        combined = padded.take(self.codes, axis=-1)
        combined *= self.values
        return combined

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        matrix = np.zeros(self.shape)
        matrix[~self.is_dummy] = self.dense
        (columns,) = self.codes.nonzero()
        matrix[self.start - 1 + self.codes[columns], columns] = self.values[columns]
        return matrix

    def __matmul__(self, other: Array) -> Array:
        vectors = np.atleast_2d(other.T)
        products = self.joined(self.dense @ vectors.T, self.dummy_products(vectors))
        return products if other.ndim == 2 else products[:, 0]

    def __rmatmul__(self, coef: Array) -> Array:
        is_dummy = self.is_dummy
        combined = self.dummies_times(coef[..., is_dummy])
        combined += coef[..., ~is_dummy] @ self.dense
        return combined

    def __mul__(self, factors: Array) -> "SplitMatrix":
        """Multiply each column by its factor."""
        return replace(self, dense=self.dense * factors, values=self.values * factors)

    def __getitem__(self, key: Any) -> "Matrix":
        """Select variables in their order, or with ``[:, rows]``, some of the rows."""
        if isinstance(key, tuple):
            rows = key[1]
            dense, codes = self.dense[:, rows], self.codes[rows]
            return replace(self, dense=dense, codes=codes, values=self.values[rows])
        is_kept, is_dummy = np.zeros(len(self), dtype=bool), self.is_dummy
        is_kept[key] = True
        dense, kept = self.dense[is_kept[~is_dummy]], is_kept[is_dummy]
        if not kept.any():
            return dense
        codes = np.append(0, kept.cumsum() * kept)[self.codes]
        start = int(is_kept[: self.start].sum())
        return SplitMatrix(dense, codes, self.values, int(kept.sum()), start)


Matrix: TypeAlias = Array | SplitMatrix
Covariates = TypeVar("Covariates", Array, Matrix)  # Arrays give arrays.


def dense_part(matrix: Matrix) -> Array:
    """Return the variables that are not kept as codes. It is no copy."""
    return matrix.dense if isinstance(matrix, SplitMatrix) else matrix


def with_dummies_of(matrix: Covariates, dense: Array, n_before: int = 0) -> Covariates:
    """Return ``dense`` joined to any dummies that ``matrix`` keeps as codes.

    This is the inverse of ``dense_part``. ``n_before`` is the number of variables that
    have been put before the matrix's own.
    """
    if not isinstance(matrix, SplitMatrix):
        return dense
    return replace(matrix, dense=dense, start=n_before + matrix.start)


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """Stack matrices of variables, as ``np.vstack`` does.

    Dummies stay as codes if only one part has any.
    """
    split = [k for k, part in enumerate(parts) if isinstance(part, SplitMatrix)]
    if len(split) != 1:
        return np.vstack(parts)
    dense = np.vstack([dense_part(part) for part in parts])
    return with_dummies_of(parts[split[0]], dense, sum(map(len, parts[: split[0]])))


def appended(matrix: Matrix, dense: Array) -> Matrix:
    """Append rows of the data that have no dummy, given as their ``dense_part``."""
    joined = np.concatenate([dense_part(matrix), dense], axis=1)
    if not isinstance(matrix, SplitMatrix):
        return joined
    codes, values = (
        np.pad(x, (0, dense.shape[1])) for x in (matrix.codes, matrix.values)
    )
    return replace(matrix, dense=joined, codes=codes, values=values)


def shifted(matrix: Covariates, shifts: Array) -> Covariates:
    """Add a constant to each variable."""
    if isinstance(matrix, SplitMatrix) and not shifts[matrix.is_dummy].any():
        return replace(matrix, dense=matrix.dense + shifts[~matrix.is_dummy, None])
    return np.asarray(matrix) + shifts[:, None]


def with_zeros(matrix: Matrix, kept: Array, size: int) -> Matrix:
    """Return so many variables, of which these are the ``kept``, and the rest are 0."""
    if not isinstance(matrix, SplitMatrix):
        whole = np.zeros((size, matrix.shape[1]))
        whole[kept] = matrix
        return whole
    is_dummy = matrix.is_dummy
    start, last = kept[is_dummy][[0, -1]].tolist()
    count = last + 1 - start
    others = kept[~is_dummy] - count * (kept[~is_dummy] > last)
    dense = np.asarray(with_zeros(matrix.dense, others, size - count))
    codes = np.append(0, kept[is_dummy] + 1 - start)[matrix.codes]
    return SplitMatrix(dense, codes, matrix.values, count, start)


def cross_products(first: Matrix, second: Matrix) -> Array:
    """Return the inner product of each of the first's variables with the second's."""
    if not isinstance(second, SplitMatrix):
        return first @ second.T
    if not isinstance(first, SplitMatrix):
        return (second @ first.T).T
    with_dummies = sum_by(second.codes, first * second.values, second.count + 1)
    return second.joined((first @ second.dense.T).T, with_dummies.T[1:]).T


def sum_by(codes: Array, matrix: Matrix, n_codes: int = 0) -> Array:
    """Sum each variable over the rows that share a code, for at least so many codes."""
    n_codes = max(n_codes, int(codes.max()) + 1)
    sums = [np.bincount(codes, each, n_codes) for each in dense_part(matrix)]
    of_dense = np.reshape(sums, (len(sums), n_codes))
    if not isinstance(matrix, SplitMatrix):
        return of_dense
    return matrix.joined(of_dense, matrix.dummy_sums(codes, n_codes))


def combined_by(codes: Array, coef: Array, matrix: Matrix) -> Array:
    """Combine each row's variables, by the column of ``coef`` that its code names."""
    if not isinstance(matrix, SplitMatrix):
        return np.asarray((matrix * coef[:, codes]).sum(axis=0))
    of_dummies = coef[matrix.start - 1 + matrix.codes, codes] * (matrix.codes > 0)
    of_dense = combined_by(codes, coef[~matrix.is_dummy], matrix.dense)
    return np.asarray(of_dense + of_dummies * matrix.values)


def squares_by_row(matrix: Matrix) -> Array:
    """Return the sum of the variables' squares in each row of the data."""
    dense = dense_part(matrix)
    squares = np.einsum("ij,ij->j", dense, dense)
    if isinstance(matrix, SplitMatrix):
        squares += matrix.values**2 * (matrix.codes > 0)
    return np.asarray(squares)


def squared_norms(matrix: Matrix, weights: Array | None) -> Array:
    """Return each variable's weighted sum of squares."""
    dense = dense_part(matrix)
    if weights is None:
        squares = np.einsum("ij,ij->i", dense, dense)
    else:
        squares = np.einsum("ij,ij,j->i", dense, dense, weights)
    if not isinstance(matrix, SplitMatrix):
        return np.asarray(squares)
    weighted = matrix.values if weights is None else matrix.values * weights
    return matrix.joined(squares, matrix.dummy_products(weighted[None])[:, 0])
