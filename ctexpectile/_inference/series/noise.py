"""The covariance of a series' scores: an autoregression, plus white noise.

    Sigma = D R D + W,

where R is the autoregression's correlation matrix, and the diagonal matrices D and W
let each part change in size along the series. With R = inv(A) inv(A)' as in
``autoregression.py``, and the band matrix L L' = I + A (W / D^2) A',

    Sigma = F F',    F = D inv(A) L.

So F, its transpose and its inverse all take time linear in n.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctexpectile._inference.series.banded import LowerBand
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Noise:
    """The covariance D R D + W of a series' scores, factored as F F'.

    Variables run along the last axis, in time order.
    """

    a: LowerBand
    deviations: Array  # D, all positive
    white: Array  # W

    @cached_property
    def _root(self) -> LowerBand:
        """The band Cholesky factor L, for which L L' = I + A (W / D^2) A'."""
        if not self.white.any():
            return LowerBand(np.ones((1, self.white.size)))
        return self.a.root_of_identity_plus(self.white / self.deviations**2)

    @property
    def variances(self) -> Array:
        return np.asarray(self.deviations**2 + self.white)

    @property
    def log_determinant(self) -> float:
        diagonal = self.deviations * self._root.diagonal / self.a.diagonal
        return float(2 * np.log(diagonal).sum())

    def whiten(self, values: Array) -> Array:
        """Return inv(F) v: noise with this covariance becomes white."""
        return self._root.solve(self.a.dot(values / self.deviations))

    def colour(self, values: Array) -> Array:
        """Return F v: white noise gets this covariance."""
        return np.asarray(self.a.solve(self._root.dot(values)) * self.deviations)

    def terms(self, values: Array, rows: slice, later: Array) -> tuple[Array, Array]:
        """Return the independent terms F' v at one batch of rows, working backward.

        Also return the ``later`` to pass for the batch before them.

        F' v = L' b, with b = inv(A') D v found from the last row backward. ``later``
        holds b at up to p rows after these, which is all that they need of the rest.
        """
        start, stop = rows.start, rows.stop
        end = stop + later.shape[1]
        known = self.a.block(stop, end).dot_transposed(later)
        right_sides = np.hstack([values * self.deviations[rows], known])
        b = self.a.block(start, end).solve_transposed(right_sides)
        terms = self._root.block(start, end).dot_transposed(b)
        return terms[:, : stop - start], b[:, : self.a.order].copy()
