"""The density of y at a quantile curve, which is the check loss's curvature.

It is a location-scale estimate. Each row's scale comes from a ridge regression of
log |r| on x, its square, the covariates and the log weight. The *sparsity*, or one over
the density, of the scaled residuals is a difference quotient of their quantiles, over
about tau - h to tau + h, with Hall and Sheather's bandwidth h. It is taken on the logit
of tau, in which quantiles are nearly straight; on tau itself, it would make a tail's
density a third too low. The rows that the curve passes through are left out of both,
since their residuals of 0 were made by the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from ctexpectile._matrix import SplitMatrix, dense_part, stacked
from ctexpectile._solver.linalg import weigh, weighted_gram
from ctexpectile._solver.sample import Sample, noise_trend
from ctexpectile._typing import Array

# Prior SDs of the log scale's coefficients: for x of SD 1, for its square, for a
# covariate's whole range, and for the log weight. Wider ones follow uneven noise on
# fewer rows, and make the density noisier. log |r| itself has an SD of about 1.
_TREND_SD = 0.4
_CURVATURE_SD = 0.15
_COVARIATE_SD = 0.25
_WEIGHT_SD = 0.25
# Each round adds a coefficient's square to its prior variance, as a heavy-tailed prior
# would. So a clear difference in the noise is hardly shrunk.
_N_ROUNDS = 3
# This share of a typical |r| is added to each, which keeps their logarithms from -inf.
_LEAST_RESIDUAL = 0.05


class Density(NamedTuple):
    values: Array  # at each row
    n_rows: float  # in the window; the sparsity's relative variance is one over this
    width: float  # of the window, in y's units, at a typical row


def bandwidth(tau: float, n: float) -> float:
    """Return Hall and Sheather's h, for a 95% interval."""
    z = ndtri(tau)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    return float((1.5 * 1.96**2 * squared_density / (2 * z * z + 1) / n) ** (1 / 3))


def _scales(sample: Sample, sizes: Array, counts: Array) -> Array:
    """Return each row's fitted |r|, given how many observations it counts for."""
    x = noise_trend(sample.x, counts)
    of_rows, priors = [np.ones(x.size), x, x * x], [np.inf, _TREND_SD, _CURVATURE_SD]
    if sample.weights is not None and sample.repeats is None:
        of_rows.append(np.log(sample.weights))
        priors.append(_WEIGHT_SD)
    ranges = np.ptp(dense_part(sample.z), axis=1)
    if isinstance(sample.z, SplitMatrix):
        ranges = sample.z.joined(ranges, np.ones(sample.z.count))
    variables = stacked([np.array(of_rows), sample.z])
    variances = np.append(np.square(priors), (_COVARIATE_SD / ranges.clip(1e-100)) ** 2)
    gram = weighted_gram(variables, counts)
    typical = np.exp(counts @ np.log(sizes) / counts.sum())
    totals = variables @ (counts * np.log(sizes + _LEAST_RESIDUAL * typical))
    coef = np.zeros(variances.size)
    for _ in range(_N_ROUNDS):
        coef = np.linalg.solve(gram + np.diag(1 / (variances + coef**2)), totals)
    return np.asarray(np.exp(coef @ variables))


def _half_window(
    sizes: Array, counts: Array, n_tied: float, share: float, reach: float
) -> Array:
    """Return the window's width, its length in logits and its rows, on one side.

    That side of the curve holds ``share`` of y's distribution, and so of the tied rows.
    Of its m rows, the k-th nearest leaves ``share`` (1 - k / (m + 1)) beyond it.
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
    places = last[-1] + 1
    rank = min(places * (1 - expit(logit(share) - reach) / share), last[-1])
    logits = logit(share) - logit(share * (1 - rank / places))
    return np.array([np.interp(rank, ranks, sizes.repeat(2)), logits, rank])


def density(
    sample: Sample, residuals: Array, tau: float, n_coordinates: int, is_even: bool
) -> Density:
    """Estimate it. With ``is_even``, the noise's variance follows only the weights."""
    least = max(sample.rounding, 1e-100)
    sizes = np.maximum(abs(residuals), least)
    counts = weigh(np.ones(sizes.size), sample.repeats)
    is_off = ~sample.is_on_curve(residuals)
    if np.count_nonzero(is_off) < 3:
        return Density(np.full(sizes.size, 1 / sizes.max()), 1.0, 0.0)
    scales = (sample.row_weights / counts) ** -0.5
    if not is_even:
        scales = _scales(sample, sizes, counts * is_off)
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
