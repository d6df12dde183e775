"""Fitting an autoregression to the errors of a regression, and choosing its lags.

Residuals of a fitted trend are less correlated than the errors were. The restricted
likelihood allows for that. With A as in ``autoregression.py``, and J the k variables
that were fitted, it minimises

    -2 log det A + log det(J' A' A J) + (n - k) log(min over b of |A (u - J b)|^2).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ctexpectile._inference.series.autoregression import (
    JITTER,
    Autoregression,
    Patterns,
    patterns_of,
    rows_of_a,
)
from ctexpectile._typing import Array

# The highest order without a season. More lags follow longer memory, and cost time.
_HIGHEST_USUAL_ORDER = 14
# The longest season that is sought, such as a day of hours. Each step costs one lag.
_LONGEST_SEASON = 24
# In standard errors: about the two-sided 0.1% normal quantile, as many lags are tried.
_CLEAR_SEASON = 3.3
# AIC's charge for a parameter, by which closing the holes must improve the fit.
_AIC_PENALTY = 2.0
# Each pattern of holes costs a solve at every evaluation, and their number grows fast
# with the order. So the order is halved, down to 2, while there are more than this.
_MOST_PATTERNS = 200
# The likelihood takes stretches of a series with more rows of rare patterns than this.
# More rows are more exact, and slower.
_MOST_RARE_ROWS = 2000
# A pattern with this many rows is summed once. That saves time only if it has many.
_COMMON = 30
# Rows in a stretch. Longer ones read fewer rows as lags alone, but sample fewer parts
# of the series.
_STRETCH = 100
# The likelihood is evaluated at so many points at once. More take more memory.
_BATCH_MODELS = 200


class Fitted(NamedTuple):
    """An autoregression's estimate, in the angles atanh(kappa)."""

    angles: Array  # at every lag up to the order
    free: Array  # the indices of those that were estimated; the others are 0
    covariance: Array  # of those


class _Likelihood:
    """Minus twice an autoregression's restricted log-likelihood, in its free angles."""

    def __init__(self, variables: Array, steps: Array, free: Array) -> None:
        """Take the regressors and then u, their steps, and the free angles' indices."""
        self._free = free
        patterns = patterns_of(steps, free[-1] + 1)
        rows = _counted_rows(patterns)
        used, of_row, self._counts = np.unique(
            patterns.of_row[rows], return_inverse=True, return_counts=True
        )
        self._lags = patterns.lags[used]
        size, n_variables = self._lags.shape[1], len(variables)
        # A row before the start has no entry in A, so any row will do.
        earlier = np.maximum(rows[:, None] - np.arange(size), 0)
        # The rows of a common pattern are summed once, as products of lags i <= j.
        is_common = self._counts >= _COMMON
        self._common = is_common.nonzero()[0]
        self._pairs = first, second = np.triu_indices(size)
        products = np.empty((self._common.size, first.size, n_variables, n_variables))
        for sums, pattern in zip(products, self._common, strict=True):
            lagged = variables.T[earlier[of_row == pattern].T]
            for i in range(size):
                sums[first == i] = lagged[i].T @ lagged[i:]
        products[:, first == second] /= 2
        self._products = products.reshape(-1, n_variables**2)
        rare = ~is_common[of_row]
        self._lagged, self._of_row = variables.T[earlier[rare]], of_row[rare]
        self.dof = max(rows.size - len(variables) + 1, 1)

    def __call__(self, angles: Array) -> Array:
        """Return minus twice the restricted log-likelihood for each row of angles."""
        partials = np.zeros((len(angles), self._free[-1] + 1))
        partials[:, self._free] = np.tanh(angles)
        entries = rows_of_a(partials, self._lags)
        size = self._lagged.shape[2]
        common = entries[:, self._common]
        pairs = common[..., self._pairs[0]] * common[..., self._pairs[1]]
        half = (pairs.reshape(len(angles), -1) @ self._products).reshape(-1, size, size)
        grams = half + half.swapaxes(1, 2)
        whitened = entries[:, self._of_row].swapaxes(0, 1) @ self._lagged
        grams += whitened.transpose(1, 2, 0) @ whitened.transpose(1, 0, 2)
        diagonal = grams[:, range(size), range(size)]
        diagonal += JITTER * diagonal.max(axis=1, keepdims=True)
        grams[:, range(size), range(size)] = diagonal
        logs = np.log(np.linalg.cholesky(grams)[:, range(size), range(size)])
        fit = self.dof * logs[:, -1] + logs[:, :-1].sum(axis=1)
        return np.asarray(2 * (fit - np.log(entries[..., 0]) @ self._counts))

    def minimise(self, start: Array, limit: float) -> tuple[Array, float]:
        """Return the best angles within the limit, and the value there."""
        step = 1e-5
        offsets = step * np.vstack([np.zeros_like(start), np.eye(start.size)])

        def with_gradient(angles: Array) -> tuple[float, Array]:
            values = self(angles + offsets) / (2 * self.dof)  # Its curvature is near 1.
            return values[0], (values[1:] - values[0]) / step

        optimum = minimize(
            with_gradient,
            start.clip(-limit, limit),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-limit, limit)] * start.size,
            options={"gtol": 0.01 / np.sqrt(self.dof), "ftol": 0.0, "maxfun": 60},
        )
        return optimum.x, optimum.fun * 2 * self.dof

    def information(self, angles: Array) -> Array:
        """Return the observed information, half the Hessian, by central differences."""
        step, unit = 0.02, np.eye(angles.size)
        first, second = np.triu_indices(angles.size)
        moves = step * (unit[first] + unit[second])
        points = angles + np.vstack([0 * unit[:1], moves, -moves])
        batches = np.array_split(points, 1 + len(points) // _BATCH_MODELS)
        values = np.concatenate(list(map(self, batches)))
        along = np.empty_like(unit)
        sums = values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]
        along[first, second] = along[second, first] = sums / step**2
        squares = along.diagonal() / 4
        return np.asarray((along - squares[:, None] - squares) / 4)


def _counted_rows(patterns: Patterns) -> Array:
    """Return every row, or evenly spread stretches of a long and irregular series."""
    n, counts = patterns.of_row.size, np.bincount(patterns.of_row)
    share = _MOST_RARE_ROWS / max(counts[counts < _COMMON].sum(), 1)
    return stretches(n, int(share * n), _STRETCH)


def stretches(n: int, most: int, length: int) -> Array:
    """Return all n rows, or about ``most`` in evenly spread stretches of a length."""
    if n <= most:
        return np.arange(n)
    starts = np.linspace(0, n - length, max(most // length, 1)).astype(np.intp)
    return (starts[:, None] + np.arange(length)).ravel()


def greatest_angle(steps: Array) -> float:
    """Return the limit on an angle atanh(kappa), for a series on these steps.

    Nearer to a random walk than this, the data cannot tell the difference.
    """
    return float(np.arctanh(1 - 1 / min(steps[-1] - steps[0] + 2, 1e6)))


def skips_holes(variables: Array, steps: Array, rows: Array) -> bool:
    """Say whether an AR(1) fits clearly better from row to row than through the holes.

    A weekend is a hole in the weather, but not in trading. ``rows`` are the indices
    of these rows in the whole series.
    """
    if (steps == rows).all():
        return False
    start, first = _first_angles(variables[-1], 1), np.arange(1)
    with_holes, without = (
        _Likelihood(variables, each, first).minimise(start, greatest_angle(each))[1]
        for each in (steps, rows)
    )
    return without + _AIC_PENALTY < with_holes


def fit_autoregression(variables: Array, steps: Array, order: int | None) -> Fitted:
    """Fit an autoregression to the errors of the last variable, given the others.

    Without an ``order``, this is a subset autoregression: it keeps lag 1, and each
    other lag whose partial autocorrelation passes BIC.
    """
    limit = greatest_angle(steps)
    if order is None:
        angles = _fit_many_lags(variables, steps)
        # Each lag leaves the share 1 - kappa^2 of the innovations' variance.
        n = steps.size - len(variables)
        is_kept = -n * np.log1p(-(np.tanh(angles) ** 2)) > np.log(steps.size)
        free = np.union1d(0, np.flatnonzero(is_kept))
    else:
        angles, free = _first_angles(variables[-1], order), np.arange(order)
    likelihood = _Likelihood(variables, steps, free)
    free_angles = likelihood.minimise(angles[free], limit)[0]
    if free.size > _LONGEST_SEASON + 1:
        # Through holes this would take p^2 solves of order p for each pattern.
        likelihood = _Likelihood(variables, np.arange(steps.size), free)
    curvatures, directions = np.linalg.eigh(likelihood.information(free_angles))
    angles = np.zeros(free[-1] + 1)
    angles[free] = free_angles
    return Fitted(angles, free, directions / np.maximum(curvatures, 1.0) @ directions.T)


def _fit_many_lags(variables: Array, steps: Array) -> Array:
    """Return the angles of a long autoregression, from which the lags are chosen.

    Its order is up to the cube root of n, or past any season that is found.
    """

    def up_to(order: int) -> Array:
        likelihood = _Likelihood(variables, steps, np.arange(order))
        return likelihood.minimise(_first_angles(values, order), limit)[0]

    values, limit = variables[-1], greatest_angle(steps)
    left = values.size - len(variables) + 1
    most = max(min(round(values.size ** (1 / 3)), _HIGHEST_USUAL_ORDER, left // 8), 1)
    while most > 2 and len(patterns_of(steps, most).lags) > _MOST_PATTERNS:
        most = max(most // 2, 2)
    angles = up_to(most)
    innovations = Autoregression(np.tanh(angles), steps).a.dot(values)
    lags = range(most + 1, min(_LONGEST_SEASON, left // 6) + 1)
    ratios = [_lag_ratio(innovations, lag) for lag in lags]
    # Slow noise raises every lag's ratio, and a season only its own.
    if not ratios or max(ratios) - max(np.median(ratios), 0) < _CLEAR_SEASON:
        return angles
    return up_to(lags[int(np.argmax(ratios))] + 1)


def _first_angles(values: Array, order: int) -> Array:
    """Return starting angles, from the plain autocorrelation at lag 1."""
    angles = np.zeros(order)
    angles[0] = np.arctanh(0.999 * (values[1:] @ values[:-1]) / (values @ values))
    return angles


def _lag_ratio(innovations: Array, lag: int) -> float:
    """Return an autocorrelation over its standard error, however the noise changes."""
    products = innovations[lag:] * innovations[:-lag]
    return float(products.sum() / max(np.linalg.norm(products), 1e-300))
