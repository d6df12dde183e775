"""Quantities that follow from the parameters, at covariates of 0 and their baseline.

Segment k is the line a_k + slope_k x, with a_k = beta0 - sum over j < k of beta_j t_j,
plus any jumps before it.
The curve's value at a threshold is that line's at t_k, and so moves with the threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.intervals import quantities
from ctexpectile._inference.intervals.reading import ProfileIntervals, WaldIntervals
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._inference.working import as_infinite, infinite_indices
from ctexpectile._model.shape import OPEN
from ctexpectile._result import Result
from ctexpectile._typing import Array

Variances = Callable[[Array, int], Array]  # as `Sandwich.variances`


@dataclass(frozen=True)
class AverageSlope:
    """The curve's rise over a stretch of x, divided by the stretch's length.

    Attributes
    ----------
    estimate, low, high : float, or ndarray with an entry for each curve
        The slope, and the ends of its interval. With a natural logarithm as y, ``100 *
        (exp(estimate) - 1)`` is the average percent change for each unit of x.
    pvalue : float, or ndarray with an entry for each curve
        The p-value of an average slope of 0. It is below 0.05 exactly when the 95%
        interval excludes 0. It is NaN if the stated shape decides the matter, or the
        fit is perfect.
    """

    estimate: Any
    low: Any
    high: Any
    pvalue: Any = np.nan


def segment_intercepts(result: Result) -> Array:
    """Return each level's a_k, of shape (n_levels, K + 1)."""
    return result.layout.segment_intercepts(result.solution.thresholds, result.coef)


def values_at_thresholds(result: Result) -> Array:
    """Return each level's curve at its own thresholds, of shape (n_levels, K)."""
    levels = zip(result.solution.thresholds, result.coef, strict=True)
    return np.array([result.layout.values_at_thresholds(*each) for each in levels])


def jumps(result: Result) -> Array:
    """Return each level's jumps, which are 0 for a continuous curve."""
    if not result.layout.shape.jumps:
        return np.zeros_like(result.solution.thresholds)
    return result.layout.split(result.coef).jumps.copy()


def _heights_rows(result: Result, level: int, x: Array) -> Array:
    """Return the derivatives of the curve at these x. A bend counts as just after."""
    layout, thresholds = result.layout, result.solution.thresholds[level]
    z = np.zeros((layout.centring.n_covariates, x.size))
    return layout.design(x, z, thresholds, thresholds[layout.estimated_bends]).T


def _margins_at_thresholds(intervals: ProfileIntervals, confidence: float) -> Array:
    """Return the margins of the curve's height at each threshold, wherever that lies.

    The degrees of freedom at a bend are those of the fitted curve at the same x.
    """
    result, level = intervals.result, intervals.level

    def dof_at(thresholds: Array) -> Array:
        positions, which = np.unique(thresholds, return_inverse=True)
        rows = _heights_rows(result, level, positions)
        estimates = _heights_rows(result, level, result.solution.thresholds[level])
        dof = intervals.dof(rows, np.zeros_like(rows))[which.reshape(thresholds.shape)]
        return np.where(np.isnan(intervals.dof(estimates)), np.nan, dof)

    return intervals.margins(
        result.layout.values_at_thresholds,
        confidence,
        dof_at=dof_at if result.layout.n_steps else None,
    )


def lines_and_bends(
    result: Result,
    level: int,
    confidence: float,
    uncertainty: ThresholdUncertainty,
    variances: Variances,
) -> Array:
    """Return the later intercepts and then the values at the bends, one to a row.

    A row holds the estimate, its standard error and its interval.
    """
    layout = result.layout
    thresholds = result.solution.thresholds[level]
    if layout.n_thresholds == 0:
        return np.empty((0, 4))
    lines = quantities.later_intercepts(layout)
    if layout.shape.jumps:
        at_thresholds = quantities.derivatives(
            layout.values_at_thresholds, result, level
        )
    else:  # The height at a bend follows the line on its left as the bend moves.
        slopes = result.reported()[level, layout.indices.slopes[:-1], None]
        moves = result.derivatives(level)[layout.indices.thresholds]
        at_thresholds = _heights_rows(result, level, thresholds)
        at_thresholds += np.where(slopes == 0, 0.0, slopes * moves)
    rows = np.vstack([quantities.derivatives(lines, result, level), at_thresholds])
    estimates = np.append(
        segment_intercepts(result)[level, 1:], values_at_thresholds(result)[level]
    )
    errors = np.sqrt(variances(rows, level))
    intervals = uncertainty.intervals(level)
    if intervals is None:
        estimate = sandwich(result)
        margins = np.outer(
            estimate.quantile(confidence, estimate.slow_dof) * errors, [-1, 1]
        )
    else:
        of_heights = _margins_at_thresholds(intervals, confidence)
        margins = np.vstack([intervals.margins(lines, confidence), of_heights])
    margins = sandwich(result).moved_outward(margins, rows, level)
    return np.column_stack([estimates, errors, estimates[:, None] + margins])


def average_slope(
    result: Result,
    level: int,
    start: float,
    stop: float,
    confidence: float,
    uncertainty: ThresholdUncertainty,
) -> Array:
    """Return the estimate, the two ends of its interval, and its p-value."""
    x = np.array([start, stop])
    z = np.zeros((result.layout.centring.n_covariates, 2))
    estimate = np.diff(result.curves(x, z)[level])
    rise = quantities.rise(result.layout, start, stop)
    intervals = uncertainty.intervals(level) or WaldIntervals(result, level)
    margins = intervals.margins(rise, confidence)
    pvalue = intervals.pvalues(rise, estimate)
    # The rise includes any jumps, which the slopes' bounds do not limit.
    bounds = np.array(
        OPEN if result.layout.indices.jumps else result.layout.segments.bounds
    )
    is_open = bounds.min() <= 0 <= bounds.max() and estimate[0] != 0
    if result.perfect_levels[level] or not is_open:
        pvalue[0] = np.nan
    slopes = (estimate + np.append(0.0, margins)) / (stop - start)
    if infinite_indices(result) and np.isnan(margins).all():
        slopes[0] = as_infinite(slopes[0])
    return np.append(slopes.clip(bounds.min(), bounds.max()), pvalue)
