"""Quantities that follow from the parameters, at covariates of 0 and their baseline.

Segment k is the line a_k + slope_k x, with a_k = beta0 - sum over j < k of beta_j t_j.
The curve's value at a bend is that line's at t_k, and so moves with the threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctexpectile._inference.profile.bands import at_the_estimate
from ctexpectile._inference.profile.envelope import Envelope, ThresholdUncertainty
from ctexpectile._inference.profile.intervals import profile_pvalues
from ctexpectile._inference.profile.quantities import Quantities, segment_lines
from ctexpectile._inference.sandwich import sandwich
from ctexpectile._inference.working import as_infinite, infinite_places
from ctexpectile._result import Result
from ctexpectile._typing import Array

Variances = Callable[[Array, int], Array]  # as `Sandwich.variances`


@dataclass(frozen=True)
class AverageSlope:
    """The curve's rise over a stretch of x, divided by the stretch's length.

    Attributes
    ----------
    estimate, low, high : float, or ndarray with an entry for each level
        With a natural logarithm as y, ``100 * (exp(estimate) - 1)`` is the average
        percent change for each unit of x.
    pvalue : float, or ndarray with an entry for each level
        Against an average slope of 0: one less the confidence at which the interval
        reaches 0. It is NaN if the shape decides the matter, or the fit is perfect.
    """

    estimate: Any
    low: Any
    high: Any
    pvalue: Any = np.nan


def segment_intercepts(result: Result) -> Array:
    """Return each level's a_k, of shape (n_levels, K + 1)."""
    drops = (result.slope_changes * result.solution.thresholds).cumsum(axis=1)
    first = result.reported()[:, result.layout.places.intercept, None]
    return np.hstack([first, first - drops])


def values_at_thresholds(result: Result) -> Array:
    """Return each level's curve at its own thresholds, of shape (n_levels, K)."""
    layout = result.layout
    z = np.zeros((layout.centring.n_covariates, layout.n_thresholds))
    levels = zip(result.solution.thresholds, result.coef, strict=True)
    return np.array([layout.curve(each, z, each, coef) for each, coef in levels])


def _points(result: Result, level: int, x: Array) -> Quantities:
    layout = result.layout
    thresholds = result.solution.thresholds[level]
    z = np.zeros((layout.centring.n_covariates, x.size))
    return Quantities(
        layout.design(x, z, thresholds, thresholds[layout.estimated]).T, x
    )


def _envelope(
    result: Result, level: int, confidence: float, uncertainty: ThresholdUncertainty
) -> Envelope | None:
    return (
        None
        if result.sample is None
        else uncertainty.envelope(level, confidence, confidence)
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
    lines = segment_lines(layout, thresholds)
    slopes = result.reported()[level, layout.places.slopes[:-1]]
    moves = result.derivatives(level)[layout.places.thresholds]
    along = np.where(slopes[:, None] == 0, 0.0, slopes[:, None] * moves)
    rows = np.vstack([lines.rows, _points(result, level, thresholds).rows + along])
    estimates = np.append(
        segment_intercepts(result)[level, 1:], values_at_thresholds(result)[level]
    )
    errors = np.sqrt(variances(rows, level))
    found = _envelope(result, level, confidence, uncertainty)
    if found is None:
        estimate = sandwich(result)
        margins = np.outer(
            estimate.quantile(confidence, estimate.slow_dof) * errors, [-1, 1]
        )
    else:
        of_lines = found.margins(level, lines, np.full(thresholds.size, confidence))
        at_places = _points(result, level, found.places)
        margins = np.vstack(
            [of_lines, found.bend_margins(level, at_places, confidence)]
        )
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
    rows = np.diff(_points(result, level, x).rows, axis=0)
    rise = Quantities(rows, x[1:], less=x[:1])
    focused = uncertainty.focused(rise)
    envelope = _envelope(result, level, confidence, focused)
    confidences = np.array([confidence])
    if envelope is None:
        wald = at_the_estimate(result, level, rise)
        margins, pvalue = wald.margins(1 - confidences), wald.pvalues(estimate)
    else:
        margins = envelope.margins(level, rise, confidences)
        pvalue = profile_pvalues(level, rise, estimate, focused)
    bounds = np.array(result.layout.segments.bounds)
    is_open = bounds.min() <= 0 <= bounds.max() and estimate[0] != 0
    if result.perfect_levels[level] or not is_open:
        pvalue[0] = np.nan
    slopes = (estimate + np.append(0.0, margins)) / (stop - start)
    if infinite_places(result) and np.isnan(margins).all():
        slopes[0] = as_infinite(slopes[0])
    return np.append(slopes.clip(bounds.min(), bounds.max()), pvalue)
