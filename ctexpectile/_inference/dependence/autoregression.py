"""A stationary autoregression on a series with holes.

The model is u_i = phi_1 u_(i-1) + ... + phi_p u_(i-p) + e_i, on evenly spaced steps of
time. It is written in its partial autocorrelations kappa, each between -1 and 1.

Each row is predicted from the p rows before it, by the model's correlations at their
actual distances. That makes a lower-triangular band matrix A for which the
*innovations* A u are uncorrelated, with equal variance. This is exact for a series
without holes, and for p = 1 with any. Otherwise it leaves out the little that earlier
rows would add just after a hole.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.signal import lfilter, lfiltic

from ctexpectile._typing import Array

# A longer hole counts as this many steps, which errs toward correlation. A larger value
# is more exact near a random walk, and needs correlations at more lags.
_LONGEST_GAP = 200
# The size of one batch's arrays. Larger ones take more memory, and fewer NumPy calls.
_BATCH_NUMBERS = 2_000_000
# A ridge that keeps a nearly singular matrix invertible. A larger one would add bias.
JITTER = 1e-10


class Patterns(NamedTuple):
    """The distinct ways in which a row's predecessors lie before it."""

    lags: Array  # (n_patterns, p + 1), from 0; negative before the series begins
    of_row: Array


def patterns_of(steps: Array, order: int) -> Patterns:
    """Return the patterns of rows at these ascending steps. The first has no hole."""
    regular = np.arange(order + 1)
    irregular = np.ones(steps.size, dtype=bool)
    irregular[order:] = steps[order:] - steps[:-order] > order
    rows = irregular.nonzero()[0]
    codes = np.zeros(rows.size, dtype=np.int64)
    for lag in range(1, order + 1):
        distances = np.where(rows >= lag, steps[rows] - steps[rows - lag], 0)
        _, firsts, codes = np.unique(
            codes * (order * _LONGEST_GAP + 1) + distances,
            return_index=True,
            return_inverse=True,
        )
    before = rows[firsts, None] - regular
    lags = np.where(before >= 0, steps[rows[firsts], None] - steps[before], -1)
    of_row = np.zeros(steps.size, dtype=np.intp)
    of_row[rows] = codes + 1
    return Patterns(np.vstack([regular, lags]), of_row)


def step_of(time: Array) -> float:
    """Return the lower quartile of the gaps between ascending times."""
    gaps = np.diff(time)
    return float(np.partition(gaps, gaps.size // 4)[gaps.size // 4])


def steps_of(time: Array) -> Array:
    """Return ascending times as whole steps, from 0."""
    gaps, step = np.diff(time), step_of(time)
    counts = np.rint(np.minimum(gaps, _LONGEST_GAP * step) / step).clip(1)
    return np.concatenate([[0], counts.astype(np.int64).cumsum()])


def _durbin_levinson(partials: Array) -> tuple[Array, Array]:
    """Return phi, and the autocorrelations at lags 0 to p, for each row of kappa."""
    n_models, order = partials.shape
    phi = np.zeros((n_models, order))
    correlations = np.ones((n_models, order + 1))
    unexplained = np.ones(n_models)
    for j, kappa in enumerate(partials.T):
        predicted = (phi[:, :j] * correlations[:, j:0:-1]).sum(axis=1)
        correlations[:, j + 1] = predicted + kappa * unexplained
        phi[:, :j] -= kappa[:, None] * phi[:, :j][:, ::-1]
        phi[:, j] = kappa
        unexplained = unexplained * (1 - kappa**2)
    return phi, correlations


def rows_of_a(partials: Array, lags: Array) -> Array:
    """Return A's entries for each model and pattern, from the diagonal leftward.

    With R the correlations of a row and its predecessors, they are the first row of
    inv(R), over the square root of its first entry.
    """
    phi, known = _durbin_levinson(partials)
    n_models, size = known.shape
    n_later = max(int(lags.max()) + 1 - size, 0)
    correlations = np.zeros((n_models, size + n_later + 1))  # The last entry stays 0.
    correlations[:, :size] = known
    for model in range(n_models if n_later else 0):
        recursion = np.append(1.0, -phi[model])
        state = lfiltic([1.0], recursion, known[model, :0:-1])
        later = lfilter([1.0], recursion, np.zeros(n_later), zi=state)[0]
        correlations[model, size:-1] = later
    entries = np.empty((n_models, len(lags), size))
    first, batch = np.eye(size, 1), max(_BATCH_NUMBERS // (n_models * size**2), 1)
    for start in range(0, len(lags), batch):
        part = lags[start : start + batch]
        distances: Array = abs(part[:, :, None] - part[:, None, :])
        distances[(part[:, :, None] < 0) | (part[:, None, :] < 0)] = -1
        matrices = correlations[:, distances]
        matrices[..., range(size), range(size)] = 1 + JITTER
        rows = np.linalg.solve(matrices, first[None, None])[..., 0]
        entries[:, start : start + batch] = rows / np.sqrt(abs(rows[..., :1]))
    return entries


@dataclass(frozen=True)
class Autoregression:
    """One model on one series. Variables run along the last axis, in time order."""

    partials: Array
    patterns: Patterns
    skips_holes: bool = False  # whether the rows are taken as consecutive

    @property
    def coefficients(self) -> Array:
        return _durbin_levinson(self.partials[None])[0][0]

    @cached_property
    def _band(self) -> Array:
        """A's transpose in LAPACK's upper band storage: column i is A's row i."""
        entries = rows_of_a(self.partials[None], self.patterns.lags)[0]
        return entries[:, ::-1][self.patterns.of_row].T

    @property
    def diagonal(self) -> Array:
        return self._band[-1]

    def whiten(self, values: Array) -> Array:
        """Return A u, for each variable u."""
        innovations = values * self._band[-1]
        for lag in range(1, len(self._band)):
            innovations[..., lag:] += values[..., :-lag] * self._band[-1 - lag, lag:]
        return innovations

    def colour(self, innovations: Array) -> Array:
        """Undo ``whiten``, for one variable or more."""
        return dtbtrs(self._band, np.atleast_2d(innovations).T, trans="T")[0].T.reshape(
            innovations.shape
        )

    def backward(self, values: Array, rows: slice, later: Array) -> Array:
        """Return b = inv(A') a at some rows, so that the sum of a u is that of b (A u).

        ``later`` holds b at the rows that follow, up to p of them.
        """
        order, stop = self.partials.size, rows.stop
        right_sides = np.array(values, order="C")
        if right_sides.size == 0:  # SciPy's dtbtrs would write out of bounds.
            return right_sides
        for ahead, known in enumerate(later.T[:order]):
            count = min(order - ahead, stop - rows.start)
            entries = self._band[order - ahead - count : order - ahead, stop + ahead]
            right_sides[:, -count:] -= known[:, None] * entries
        solved = dtbtrs(self._band[:, rows], right_sides.T, overwrite_b=True)[0]
        return np.asarray(solved.T)
