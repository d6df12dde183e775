"""The share of the rows below each curve: in all, and by bands of x."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._result import Result, once
from ctexpectile._solver.levels.calibration import effective_rows
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array

# More bands locate a misfit better, but each has fewer rows to show it.
_MOST_BANDS = 5
# The fewest effective rows in a band. More give steadier shares, and fewer bands.
_ROWS_PER_BAND = 30
# Over all bands and curves, by Bonferroni. A larger value gives more false warnings,
# and fewer missed ones.
_SIGNIFICANCE = 0.01
# A miss matters from this share of sqrt(p (1 - p)): 2 points at 5%, and 5 at 50%. A
# smaller value would warn of trivial misses in large samples.
_LEAST_MISS = 0.1


class Bands(NamedTuple):
    """Stretches of x with about equal weight."""

    ends: Array  # (n_bands, 2): the least and greatest x in each
    shares: Array  # (n_levels, n_bands)


def residuals_of(result: Result) -> Array:
    """Return y less each reported curve, of shape (n_levels, n)."""
    sample = result.rows()
    shape = result.layout.shape
    curves = np.array(
        [
            shape.curve(sample.x, sample.z, thresholds, result.layout.origin, coef)
            for thresholds, coef in zip(
                result.solution.thresholds, result.coef, strict=True
            )
        ]
    )
    return sample.y - sample.loss.inverse(curves + sample.link_offset)


def _below(result: Result) -> Array:
    return residuals_of(result) < -result.rows().rounding


@once
def shares_below(result: Result) -> Array:
    """Return the weighted share of the training rows below each curve."""
    return np.average(_below(result), axis=1, weights=result.rows().weights)


def shares_for_new_clusters(result: Result) -> Array:
    """Return the share below each curve when a row's whole cluster is left out."""
    problem = result.problem()
    dependence = dependence_of(result.rows())
    below = []
    for level, moved in enumerate(residuals_of(result)):
        alone, fit = result.solution.alone(problem, level)
        jacobian = alone.design(
            fit.thresholds, fit.thresholds[result.layout.estimated_bends]
        )
        span = Span(jacobian, alone.weights(fit.residuals)[0])
        (residuals,) = fit.residuals
        deleted = dependence.scores(span, residuals, "hc3").values / span.weights
        below.append(deleted + moved - residuals < 0)
    return np.asarray(np.average(below, axis=1, weights=problem.sample.weights))


def _band_starts(result: Result) -> Array:
    sample = result.rows()
    count = int(np.clip(effective_rows(sample) // _ROWS_PER_BAND, 1, _MOST_BANDS))
    cuts = sample.x.searchsorted(sample.quantiles(np.arange(1, count) / count), "right")
    return np.unique(np.append(0, cuts[cuts < sample.x.size]))


@once
def shares_by_band(result: Result) -> Bands:
    sample = result.rows()
    starts = _band_starts(result)
    weights = sample.row_weights
    totals = np.add.reduceat(_below(result) * weights, starts, axis=1)
    ends = np.column_stack([sample.x[starts], sample.x[np.append(starts[1:], 0) - 1]])
    return Bands(ends, totals / np.add.reduceat(weights, starts))


def clear_misses(result: Result) -> Array:
    """Say in which bands a curve's share is clearly not what it is over all of x.

    That is a binomial test, on a band's effective sample size under the weights and any
    design effect of clusters or a series.
    """
    sample = result.rows()
    starts = _band_starts(result)
    band_shares = shares_by_band(result).shares
    overall = shares_below(result)[:, None]
    weights = sample.row_weights
    n_rows = np.add.reduceat(weights, starts)
    if not sample.frequency:
        n_rows = n_rows**2 / np.add.reduceat(weights**2, starts)
    deviation = np.sqrt(result.settings.shares * (1 - result.settings.shares))[:, None]
    large = abs(band_shares - overall) > _LEAST_MISS * deviation

    def clear(n: Array) -> Array:
        k = band_shares * n
        at_least = betainc(np.maximum(k, 1e-9), n - k + 1, overall)
        at_most = betainc(np.maximum(n - k, 1e-9), k + 1, 1 - overall)
        return large & (
            2 * np.minimum(at_least, at_most) < _SIGNIFICANCE / band_shares.size
        )

    if not clear(n_rows).any() or (sample.clusters is None and sample.time is None):
        return clear(n_rows)
    bands = np.eye(starts.size)[
        :, starts.searchsorted(range(weights.size), "right") - 1
    ]
    span = Span(bands, weights)
    design_effects = np.ones_like(band_shares)
    for level, below in enumerate(_below(result)):
        left = span.project_out(1.0 * below)
        variances = [
            np.sum(each.terms(bands, each.scores(span, left, "hc3")) ** 2)
            for each in map(dependence_of, (sample, sample.independent))
        ]
        design_effects[level] = max(variances[0] / max(variances[1], 1e-280), 1.0)
    return clear(n_rows / design_effects)
