"""Lower triangular band matrices, whose products and solves take time linear in n."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from ctexpectile._typing import Array


class LowerBand(NamedTuple):
    """A matrix B with p diagonals below its own. Vectors run along the last axis."""

    # (p + 1, n): column i is B's row i, up to the diagonal. That is LAPACK's upper band
    # storage of B'.
    entries: Array

    @property
    def order(self) -> int:
        return len(self.entries) - 1

    @property
    def diagonal(self) -> Array:
        return self.entries[-1]

    def block(self, start: int, stop: int) -> "LowerBand":
        """Return the square block of these rows and columns."""
        return LowerBand(self.entries[:, start:stop])

    def dot(self, values: Array) -> Array:
        """Return the product B v of this band matrix with each vector v."""
        products = values * self.diagonal
        for lag in range(1, self.order + 1):
            products[..., lag:] += values[..., :-lag] * self.entries[-1 - lag, lag:]
        return products

    def dot_transposed(self, values: Array) -> Array:
        """Return the product B' v of this matrix's transpose with each vector v."""
        products = values * self.diagonal
        for lag in range(1, self.order + 1):
            products[..., :-lag] += values[..., lag:] * self.entries[-1 - lag, lag:]
        return products

    def solve(self, values: Array) -> Array:
        """Solve B u = v for each vector v, and return u = inv(B) v."""
        return self._solve(values, "T")

    def solve_transposed(self, values: Array) -> Array:
        """Solve B' u = v for each vector v, and return u = inv(B') v."""
        return self._solve(values, "N")

    def _solve(self, values: Array, trans: str) -> Array:
        if values.size == 0:  # SciPy's dtbtrs would write out of bounds.
            return values
        solved = dtbtrs(self.entries, np.atleast_2d(values).T, trans=trans)[0]
        return np.asarray(solved.T.reshape(values.shape))

    def root_of_identity_plus(self, weights: Array) -> "LowerBand":
        """Return the Cholesky factor of I + B diag(weights) B'."""
        order, n = self.order, weights.size
        weighted = self.entries * weights
        for lag in range(1, order + 1):
            weighted[-1 - lag, :lag] = 0.0
            weighted[-1 - lag, lag:] = self.entries[-1 - lag, lag:] * weights[:-lag]
        total = np.zeros_like(weighted)
        for lag in range(min(order + 1, n)):
            products = weighted[: order + 1 - lag, lag:] * self.entries[lag:, : n - lag]
            total[-1 - lag, lag:] = products.sum(axis=0)
        total[-1] += 1.0
        return LowerBand(cholesky_banded(total, overwrite_ab=True, check_finite=False))
