"""Fitting an autoregression to the errors of a regression, and choosing its order.

Residuals of a fitted trend are less correlated than the errors were. The restricted
likelihood allows for that. With A as in ``autoregression.py``, and J the k variables
that were fitted, it minimises

    -2 log det A + log det(J' A' A J) + (n - k) log(min over b of |A (u - J b)|^2).
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ctexpectile._inference.dependence.autoregression import (
    JITTER,
    Autoregression,
    Patterns,
    patterns_of,
    rows_of_a,
)
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array

# The highest order without a season. More lags follow longer memory, and cost time.
_HIGHEST_USUAL_ORDER = 14
# The longest season that is sought, such as a day of hours. Each step costs one lag.
_LONGEST_SEASON = 24
# In standard errors: about the two-sided 0.1% normal quantile, as many lags are tried.
_CLEAR_SEASON = 3.3
# AIC's charge for each parameter.
_AIC_PENALTY = 2.0
# The likelihood takes stretches of a longer series. More rows are more exact, and
# slower.
_MOST_ROWS = 20_000
# The same for rows with a rare pattern of holes, which every evaluation must visit.
_MOST_RARE_ROWS = 2000
# A pattern with this many rows is summed once. That saves time only if it has many.
_COMMON = 30
# Rows in a stretch. Longer ones read fewer rows as lags alone, but sample fewer places.
_STRETCH = 100


class _Likelihood:
    """Minus twice the restricted or the plain log-likelihood, in atanh(kappa)."""

    def __init__(
        self, variables: Array, patterns: Patterns, rows: Array, restricted: bool = True
    ) -> None:
        """Take the regressors and then u, and the rows whose innovations count."""
        self._restricted = restricted
        used, of_row, self._counts = np.unique(
            patterns.of_row[rows], return_inverse=True, return_counts=True
        )
        self.patterns = patterns
        self._lags = patterns.lags[used]
        size, n_variables = self._lags.shape[1], len(variables)
        # A row before the start has no entry in A, so any row will do.
        lagged = variables.T[np.maximum(rows[:, None] - np.arange(size), 0)]
        # The rows of a common pattern are summed once, as products of their lags.
        is_common = self._counts >= _COMMON
        self._common = is_common.nonzero()[0]
        products = np.empty((self._common.size, size, size, n_variables, n_variables))
        for sums, pattern in zip(products, self._common, strict=True):
            flat = lagged[of_row == pattern].reshape(-1, size * n_variables)
            sums[:] = (
                (flat.T @ flat).reshape(size, n_variables, size, -1).swapaxes(1, 2)
            )
        self._products = products.reshape(-1, n_variables**2)
        rare = ~is_common[of_row]
        self._lagged, self._of_row = lagged[rare], of_row[rare]
        self.dof = rows.size - (len(variables) - 1) * restricted

    def __call__(self, angles: Array) -> Array:
        """Return the value for each row of angles."""
        entries = rows_of_a(np.tanh(angles), self._lags)
        size = self._lagged.shape[2]
        common = entries[:, self._common]
        pairs = common[..., :, None] * common[..., None, :]
        grams = (pairs.reshape(len(angles), -1) @ self._products).reshape(
            -1, size, size
        )
        whitened = entries[:, self._of_row].swapaxes(0, 1) @ self._lagged
        grams += whitened.transpose(1, 2, 0) @ whitened.transpose(1, 0, 2)
        diagonal = grams[:, range(size), range(size)]
        diagonal += JITTER * diagonal.max(axis=1, keepdims=True)
        grams[:, range(size), range(size)] = diagonal
        logs = np.log(np.linalg.cholesky(grams)[:, range(size), range(size)])
        fit = self.dof * logs[:, -1]
        if self._restricted:
            fit += logs[:, :-1].sum(axis=1)
        return np.asarray(2 * (fit - np.log(entries[..., 0]) @ self._counts))

    def minimise(self, start: Array, limit: float) -> tuple[Array, float]:
        """Return the best angles within the limit, and the value there."""
        step = 1e-5
        offsets = step * np.vstack([np.zeros_like(start), np.eye(start.size)])

        def with_gradient(angles: Array) -> tuple[float, Array]:
            values = self(angles + offsets) / (2 * self.dof)  # Its curvature is near 1.
            return values[0], (values[1:] - values[0]) / step

        found = minimize(
            with_gradient,
            start.clip(-limit, limit),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-limit, limit)] * start.size,
            options={"gtol": 0.01 / np.sqrt(self.dof), "ftol": 0.0, "maxfun": 60},
        )
        return found.x, found.fun * 2 * self.dof

    def information(self, angles: Array) -> Array:
        """Return half the Hessian, by central differences."""
        step, unit = 0.02, np.eye(angles.size)
        first, second = np.triu_indices(angles.size)
        moves = step * (unit[first] + unit[second])
        values = self(angles + np.vstack([0 * unit[:1], moves, -moves]))
        along = np.empty_like(unit)
        sums = values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]
        along[first, second] = along[second, first] = sums / step**2
        squares = along.diagonal() / 4
        return np.asarray((along - squares[:, None] - squares) / 4)


def _counted_rows(patterns: Patterns) -> Array:
    """Return every row, or evenly spread stretches of a long series."""
    n, counts = patterns.of_row.size, np.bincount(patterns.of_row)
    share = min(_MOST_ROWS / n, 1.0)
    n_rare = counts[counts * share < _COMMON].sum()
    share = min(share, _MOST_RARE_ROWS / n_rare)
    if share >= 1:
        return np.arange(n)
    starts = np.linspace(0, n - _STRETCH, int(share * n / _STRETCH)).astype(np.intp)
    return (starts[:, None] + np.arange(_STRETCH)).ravel()


def greatest_angle(n: int) -> float:
    """Nearer to a random walk than this, the data cannot tell the difference."""
    return float(np.arctanh(1 - 1 / (n + 1)))


def deviance(values: Array, regressors: Array, like: Autoregression) -> float:
    """Return minus twice a regression's greatest log-likelihood, less a constant.

    Its errors have the order of ``like``, but coefficients of their own.
    """
    n, norm = values.size, np.linalg.norm(values)
    variables = np.vstack([regressors, values / norm])
    rows = _counted_rows(like.patterns)
    likelihood = _Likelihood(variables, like.patterns, rows, restricted=False)
    angles = likelihood.minimise(np.arctanh(like.partials), greatest_angle(n))[0]
    model = replace(like, partials=np.tanh(angles))
    left = Span(model.whiten(regressors), None).project_out(model.whiten(values))
    return float(n * np.log(left @ left) - 2 * np.log(model.diagonal).sum())


def fit_autoregression(
    values: Array, regressors: Array, steps: Array
) -> tuple[Autoregression, Array]:
    """Return the model for a regression's errors, and the covariance of atanh(kappa).

    The order is one more than AIC's. A lag too many costs little. One too few
    understates the variance of a trend, most of all where the correlation fades slowly.
    Orders past the cube root of n are tried only if the innovations show a season.
    """
    n, left = values.size, values.size - len(regressors)
    most = max(min(round(n ** (1 / 3)), _HIGHEST_USUAL_ORDER, left // 8), 1)
    model, covariance = _fit_up_to(most, values, regressors, steps)
    innovations = model.whiten(values)[:_MOST_ROWS]
    lags = range(most + 1, min(_LONGEST_SEASON, left // 6) + 1)
    ratios = [_lag_ratio(innovations, lag) for lag in lags]
    if not ratios or max(ratios) < _CLEAR_SEASON:
        return model, covariance
    return _fit_up_to(lags[int(np.argmax(ratios))] + 1, values, regressors, steps)


def _lag_ratio(innovations: Array, lag: int) -> float:
    """Return an autocorrelation over its standard error, however the noise changes."""
    products = innovations[lag:] * innovations[:-lag]
    return float(products.sum() / max(np.linalg.norm(products), 1e-300))


def _fit_up_to(
    most: int, values: Array, regressors: Array, steps: Array
) -> tuple[Autoregression, Array]:
    n, variables = values.size, np.vstack([regressors, values])
    limit = greatest_angle(n)
    rows = _counted_rows(patterns_of(steps, most))

    def likelihood_of(steps: Array, order: int) -> _Likelihood:
        return _Likelihood(variables, patterns_of(steps, order), rows)

    start = np.zeros(most)
    start[0] = np.arctanh(0.999 * (values[1:] @ values[:-1]) / (values @ values))
    skips_holes = False
    if steps[-1] >= n:  # A weekend is a hole in the weather, but not in trading.
        closed = np.arange(n)
        with_holes = likelihood_of(steps, 1).minimise(start[:1], limit)[1]
        without = likelihood_of(closed, 1).minimise(start[:1], limit)[1]
        skips_holes = without + _AIC_PENALTY < with_holes
        steps = closed if skips_holes else steps
    likelihood = likelihood_of(steps, most)
    angles = likelihood.minimise(start, limit)[0]
    # Each lag leaves the share 1 - kappa^2 of the innovations' variance.
    gains = -likelihood.dof * np.log1p(-(np.tanh(angles) ** 2)) - _AIC_PENALTY
    order = 1 + int(np.append(0.0, gains.cumsum()).argmax())
    if order < most:
        likelihood = likelihood_of(steps, order)
        angles = likelihood.minimise(angles[:order], limit)[0]
    curvatures, directions = np.linalg.eigh(likelihood.information(angles))
    covariance = directions / np.maximum(curvatures, 1.0) @ directions.T
    return Autoregression(np.tanh(angles), likelihood.patterns, skips_holes), covariance
