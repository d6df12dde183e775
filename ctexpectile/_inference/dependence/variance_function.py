"""A model of the rows' noise, which steadies the sandwich on few rows.

The sandwich takes a row's squared score as that row's variance. A quantity that a few
rows decide then has a very noisy variance, and a segment of three rows may have next to
no residuals. So, as in a moderated t statistic, each row borrows from all the others.
With the score s, the IRLS weight w and the leverage h:

1. u = s^2 / (1 - h) is about unbiased for the row's variance.
2. A variance function v = w exp(g0 + g1 x + g2 log(sample weight)) is fitted to u, as a
   gamma regression with normal priors on g1 and g2.
3. A row of leverage h has about d = (1 - h) / h rows that share its say in the fit. Its
   moderated variance is (d u + d0 v) / (d + d0), for d0 prior degrees of freedom.

On many rows h is small, and this is the HC2 sandwich whatever the true variance
function. A row of leverage 1 gets v. Classical standard errors use v = w exp(g0) alone.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._solver.sample import Sample, noise_trend
from ctexpectile._typing import Array

# d0. More shortens the intervals on few rows, and is slower to follow noise that the
# variance function does not describe.
_PRIOR_DOF = 4.0
# The prior SD of g1, for x of SD 1. At two prior SDs, the noise's own SD is four times
# as great at one end of a uniform x as at the other. A wider prior follows a fan on
# fewer rows, and makes the variances noisier.
_TREND_SD = 0.4
# The prior SD of g2, which is 0 if the sample weights are precisions and 1 if they are
# a survey's. Few rows mostly come with precisions, and many overrule the prior.
_WEIGHT_SD = 0.5
# Stands for infinitely many degrees of freedom, where those would give 0 / 0.
POOLED_DOF = 1e12
# The variance function's own error takes no quantity below so many degrees of freedom.
# That error is about lognormal, and Student's t on fewer would overstate its tail.
_FEWEST_DOF = 3.0
# The variance function is fitted to about so many rows at most. It counts for next to
# nothing on more, except at a row of high leverage.
_MOST_ROWS = 20_000
# The fit converges in a handful of Newton steps, unless the noise spans many decades.
_MAX_STEPS = 50


class RowVariances(NamedTuple):
    variances: Array  # of one observation's score in each row
    dof: float  # of the variance function, beyond its n - p: see `_dof`
    prior_dof: float  # what it adds to those of a quantity's own rows


def _observed(squares: Array, remaining: Array) -> Array:
    """Return u, given s^2 and 1 - h. It is 0 for a row of leverage 1."""
    return squares / np.where(remaining > 0, remaining, np.inf)


def _information(sample: Sample, w: Array, remaining: Array) -> Array:
    """Return each row's weight in the gamma regression.

    That is 1 - h for each observation, times its expectile weight over their mean. The
    last factor makes the sum of v match that of u at any tau.
    """
    counts = remaining if sample.repeats is None else remaining * sample.repeats
    weighted = counts * w / sample.row_weights
    return np.asarray(weighted * counts.sum() / max(weighted.sum(), 1e-300))


def _dof(sample: Sample, w: Array, remaining: Array, trend_variance: float) -> float:
    """Return m such that log v has the variance 2 / (n - p) + 2 / m, one SD out in x.

    The trend's error is one part of the second term. The other is 0 at the mean. In the
    tails v rests mostly on the few rows of the thin side, which Kish's effective sample
    size allows for.
    """
    counts = remaining if sample.repeats is None else remaining * sample.repeats
    omega = w / sample.row_weights
    if not counts.any():
        return np.inf
    mean = np.average(omega, weights=counts)
    unevenness = np.average((omega / mean - 1) ** 2, weights=counts) / counts.sum()
    inverse = min(unevenness + trend_variance / 2, 1 / _FEWEST_DOF - 1 / counts.sum())
    return float(1 / inverse) if inverse > 1 / POOLED_DOF else np.inf


def _per_observation(sample: Sample, w: Array) -> Array:
    return w if sample.repeats is None else w / sample.repeats


def classical_variances(
    sample: Sample, w: Array, squares: Array, remaining: Array
) -> RowVariances:
    """Return v = w exp(g0). At the mean that is the residual mean square on n - p."""
    information = _information(sample, w, remaining)
    unit = _per_observation(sample, w)
    total = information @ (_observed(squares, remaining) / unit)
    v = unit * total / max(information.sum(), 1e-300)
    return RowVariances(v, _dof(sample, w, remaining, 0.0), POOLED_DOF)


def moderated_variances(
    sample: Sample, w: Array, squares: Array, remaining: Array
) -> RowVariances:
    """Return the moderated variances, given w, s^2 for one observation, and 1 - h."""
    u = _observed(squares, remaining)
    if not u.any():
        return RowVariances(u, np.inf, _PRIOR_DOF)
    information = _information(sample, w, remaining)
    offset = _per_observation(sample, w)
    predictors, precisions = _predictors(sample)
    rows = slice(None, None, -(-u.size // _MOST_ROWS))
    g, covariance = _gamma_regression(
        (u / offset)[rows], predictors[:, rows], information[rows], precisions
    )
    v = offset * np.exp((g @ predictors).clip(-200, 200))
    v *= np.average(u / v, weights=information)
    own = remaining / (remaining + _PRIOR_DOF * (1 - remaining))
    dof = _dof(sample, w, remaining, covariance[0, 0] / rows.step)
    return RowVariances(own * u + (1 - own) * v, dof, _PRIOR_DOF)


def _predictors(sample: Sample) -> tuple[Array, Array]:
    """Return the centred predictors of log v, and the precisions of their priors."""
    x = noise_trend(sample.x, sample.repeats)
    if sample.weights is None or sample.weights is sample.repeats:
        return x[None], np.array([_TREND_SD**-2])
    logs = np.log(_per_observation(sample, sample.weights))
    logs -= np.average(logs, weights=sample.repeats)
    return np.array([x, logs]), np.array([_TREND_SD, _WEIGHT_SD]) ** -2.0


def _gamma_regression(
    u: Array, predictors: Array, weights: Array, precisions: Array
) -> tuple[Array, Array]:
    """Return the posterior mode of g in E u = exp(g0 + g' z), and its covariance.

    With g0 profiled out, and m the sum of the weights c, the convex objective is

        (m log(sum of c u exp(-g' z)) + sum of c g' z + sum of precision g^2) / 2.
    """
    g, total = np.zeros(len(predictors)), weights.sum()
    for _ in range(_MAX_STEPS):
        exponents = -g @ predictors
        shares = weights * u * np.exp(exponents - exponents.max())
        shares /= max(shares.sum(), 1e-300)
        mean = predictors @ shares
        centred = predictors - mean[:, None]
        gradient = (predictors @ weights - total * mean) / 2 + precisions * g
        hessian = total * (centred * shares) @ centred.T / 2 + np.diag(precisions)
        step = np.linalg.solve(hessian, gradient)
        size = abs(step).max()
        g -= step / max(2 * size, 1.0)  # A long step could overshoot.
        if size < 1e-9:
            break
    centred = predictors - np.average(predictors, axis=1, weights=weights)[:, None]
    expected = (centred * weights) @ centred.T / 2 + np.diag(precisions)
    return g, np.linalg.inv(expected)
