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
from scipy.signal import lfilter, lfiltic

from ctexpectile._inference.series.banded import LowerBand
from ctexpectile._typing import Array

# For p above 1, a longer hole counts as this many steps, which errs toward correlation.
# A larger value is more exact near a random walk, and needs correlations at more lags.
_LONGEST_GAP = 200
# The cap on a hole's steps for any p. It only keeps the steps from overflowing.
_MOST_STEPS = 1e9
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
    steps = np.append(0, np.diff(steps).clip(max=_LONGEST_GAP).cumsum())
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
    counts = np.rint(np.minimum(gaps, _MOST_STEPS * step) / step).clip(1)
    return np.concatenate([[0], counts.astype(np.int64).cumsum()])


def _durbin_levinson(partials: Array) -> tuple[Array, Array, Array]:
    """Run Durbin and Levinson's recursion on each row of partial autocorrelations.

    Return three arrays, with a first axis for those rows. They are phi; the
    autocorrelations at lags 0 to p; and for each j from 0 to p, the filter that
    standardises the error of prediction from j consecutive rows.
    """
    n_models, order = partials.shape
    phi = np.zeros((n_models, order))
    correlations = np.ones((n_models, order + 1))
    unexplained = np.ones((n_models, order + 1))
    filters = np.zeros((n_models, order + 1, order + 1))
    filters[..., 0] = 1.0
    for j, kappa in enumerate(partials.T):
        predicted = (phi[:, :j] * correlations[:, j:0:-1]).sum(axis=1)
        correlations[:, j + 1] = predicted + kappa * unexplained[:, j]
        phi[:, :j] -= kappa[:, None] * phi[:, :j][:, ::-1]
        phi[:, j] = kappa
        unexplained[:, j + 1] = unexplained[:, j] * (1 - kappa**2)
        filters[:, j + 1, 1:] = -phi
    filters /= np.sqrt(unexplained + JITTER)[..., None]
    return phi, correlations, filters


def rows_of_a(partials: Array, lags: Array) -> Array:
    """Return the entries of the whitening matrix A, for each model and pattern.

    They run from the diagonal leftward. With R the correlations of a row and its
    predecessors, they are the first row of inv(R), over the square root of its first
    entry. Without a hole, Durbin and Levinson's recursion gives that.
    """
    phi, known, filters = _durbin_levinson(partials)
    n_models, size = known.shape
    n_later = max(int(lags.max()) + 1 - size, 0)
    correlations = np.zeros((n_models, size + n_later + 1))  # The last entry stays 0.
    correlations[:, :size] = known
    for model in range(n_models if n_later else 0):
        recursion = np.append(1.0, -phi[model])
        state = lfiltic([1.0], recursion, known[model, :0:-1])
        later = lfilter([1.0], recursion, np.zeros(n_later), zi=state)[0]
        correlations[model, size:-1] = later
    longest = lags.max(axis=1)
    has_hole = np.flatnonzero(longest >= (lags >= 0).sum(axis=1))
    entries = filters[:, np.minimum(longest, size - 1)]
    first, batch = np.eye(size, 1), max(_BATCH_NUMBERS // (n_models * size**2), 1)
    for start in range(0, has_hole.size, batch):
        which = has_hole[start : start + batch]
        part = lags[which]
        distances: Array = abs(part[:, :, None] - part[:, None, :])
        distances[(part[:, :, None] < 0) | (part[:, None, :] < 0)] = -1
        matrices = correlations[:, distances]
        matrices[..., range(size), range(size)] = 1 + JITTER
        rows = np.linalg.solve(matrices, first[None, None])[..., 0]
        entries[:, which] = rows / np.sqrt(abs(rows[..., :1]))
    return entries


@dataclass(frozen=True, eq=False)
class Autoregression:
    """An autoregression on a series' time steps. A kappa of 0 is white noise."""

    partials: Array
    steps: Array  # of the rows, ascending

    @property
    def coefficients(self) -> Array:
        return _durbin_levinson(self.partials[None])[0][0]

    @cached_property
    def a(self) -> LowerBand:
        if self.partials.size > 1:
            patterns = patterns_of(self.steps, self.partials.size)
            entries = rows_of_a(self.partials[None], patterns.lags)[0]
            return LowerBand(entries[:, ::-1][patterns.of_row].T.copy())
        # An AR(1) has the correlation phi^gap with the row before.
        before = np.append(0.0, self.partials[0] ** np.diff(self.steps))
        return LowerBand(
            np.array([-before, np.ones_like(before)]) / np.sqrt(1 - before**2)
        )
