"""The density of y at a quantile curve, which is the check loss's curvature.

It is a location-scale estimate. Each row's scale comes from the model of ``noise.py``.
Its predictors here include the covariates, and a step at each threshold, since the
noise often changes where the curve does.

The *sparsity*, or one over the density, of the scaled residuals is a difference
quotient of their quantiles, over about tau - h to tau + h, with Hall and Sheather's
bandwidth h. It is taken on the logit of tau, in which quantiles are nearly straight; on
tau itself, it would make a tail's density a third too low. The rows that the curve
passes through are left out of both, since their residuals of 0 were made by the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from ctexpectile._model.matrix import stacked
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.noise import noise_pattern
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array


class Density(NamedTuple):
    values: Array  # at each row
    n_rows: float  # in the window; the sparsity's relative variance is one over this
    width: float  # of the window, in y's units, at a typical row


def bandwidth(tau: float, n: float) -> float:
    """Return Hall and Sheather's bandwidth h, for a 95% interval."""
    z = ndtri(tau)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    return float((1.5 * 1.96**2 * squared_density / (2 * z * z + 1) / n) ** (1 / 3))


def _half_window(
    sizes: Array, counts: Array, n_tied: float, share: float, reach: float
) -> Array:
    """Measure the half of the sparsity's window that lies on one side of the curve.

    Return its width, its length in logits and its number of rows. That side of the
    curve holds ``share`` of y's distribution, and so of the tied rows. Of its m rows,
    the k-th nearest leaves ``share`` (1 - k / (m + 1)) beyond it.
    """
    if not sizes.size:
        return np.zeros(3)
    order = sizes.argsort()
    sizes, counts = (
        np.append(0.0, sizes[order]),
        np.append(share * n_tied, counts[order]),
    )
    last = counts.cumsum()
    ranks = np.column_stack([last - np.maximum(counts - 1, 0), last]).ravel()
    n_spacings = last[-1] + 1
    rank = min(n_spacings * (1 - expit(logit(share) - reach) / share), last[-1])
    logits = logit(share) - logit(share * (1 - rank / n_spacings))
    return np.array([np.interp(rank, ranks, sizes.repeat(2)), logits, rank])


def density(problem: Problem, fit: Fit, is_even: bool) -> Density:
    """Estimate y's density at a fitted quantile curve, at each row.

    With ``is_even``, the noise's variance is taken to follow only the weights.
    """
    sample, (tau,), (residuals,) = problem.sample, problem.taus, fit.residuals
    n_coordinates = fit.coef.size + fit.thresholds.size
    least = max(sample.rounding, 1e-100)
    sizes = np.maximum(abs(residuals), least)
    counts = weigh(np.ones(sizes.size), sample.repeats)
    is_off = ~problem.is_on_curve(fit)
    if np.count_nonzero(is_off) < 3:
        return Density(np.full(sizes.size, 1 / sizes.max()), 1.0, 0.0)
    scales = sample.observation_weights**-0.5
    if not is_even:
        steps = np.heaviside(sample.x - fit.thresholds[:, None], 0.5)
        covariates = stacked([steps, sample.z])
        pattern = noise_pattern(sample, sizes**2, counts * is_off, covariates)
        scales = np.sqrt(pattern.variances)
    # Ties may put more rows on the curve than the fit does, and those count.
    n_tied = max(counts[~is_off].sum() - n_coordinates, 0.0)
    n, scaled = counts.sum(), sizes / scales
    reach = max(bandwidth(tau, n), 1.5 / n) / (tau * (1 - tau))
    sides = [(is_off & (residuals < 0), tau), (is_off & (residuals > 0), 1 - tau)]
    for widening in 2.0 ** np.arange(6):
        below, above = (
            _half_window(scaled[side], counts[side], n_tied, share, widening * reach)
            for side, share in sides
        )
        width, logits, n_rows = below + above
        if width > 0:
            break
    values = tau * (1 - tau) * logits / np.maximum(width * scales, least)
    return Density(values, max(n_rows, 1.0), width * float(np.median(scales)))
