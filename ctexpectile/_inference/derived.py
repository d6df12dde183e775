"""Quantities that follow from the parameters, at covariates of 0 and their baseline.

Segment k is the line a_k + slope_k x, with a_k = beta0 - sum over j < k of beta_j t_j,
plus any jumps before it.
The curve's value at a threshold is that line's at t_k, and so moves with the threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctexpectile._inference.profile.bands import at_the_estimate
from ctexpectile._inference.profile.envelope import (
    AnyEnvelope,
    Envelope,
    ThresholdUncertainty,
)
from ctexpectile._inference.profile.intervals import profile_pvalues
from ctexpectile._inference.profile.quantities import Quantities, segment_lines
from ctexpectile._inference.sandwich import sandwich
from ctexpectile._inference.working import as_infinite, infinite_places
from ctexpectile._result import Result
from ctexpectile._shape import OPEN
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


def _points(result: Result, level: int, x: Array) -> Quantities:
    layout = result.layout
    thresholds = result.solution.thresholds[level]
    z = np.zeros((layout.centring.n_covariates, x.size))
    rows = layout.design(x, z, thresholds, thresholds[layout.estimated]).T
    return Quantities(rows, x, function=partial(layout.curve, x, z))


def _envelope(
    result: Result, level: int, confidence: float, uncertainty: ThresholdUncertainty
) -> AnyEnvelope | None:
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
    at_thresholds = _points(result, level, thresholds).rows
    if layout.shape.jumps:
        at_thresholds -= layout.coefficient_rows(thresholds)[layout.places.jumps]
    else:
        at_thresholds += np.where(slopes[:, None] == 0, 0.0, slopes[:, None] * moves)
    rows = np.vstack([lines.rows, at_thresholds])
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
        confidences = np.full(thresholds.size, confidence)
        if isinstance(found, Envelope):
            at_places = _points(result, level, found.places)
            of_values = found.bend_margins(level, at_places, confidence)
        else:
            values = Quantities(at_thresholds, function=layout.values_at_thresholds)
            of_values = found.margins(level, values, confidences)
        margins = np.vstack([found.margins(level, lines, confidences), of_values])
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
    ends = _points(result, level, x)
    rise = Quantities(
        np.diff(ends.rows, axis=0),
        x[1:],
        less=x[:1],
        function=lambda *fit: np.diff(ends.at(*fit)),
    )
    focused = uncertainty.focused(rise)
    envelope = _envelope(result, level, confidence, focused)
    confidences = np.array([confidence])
    if envelope is None:
        wald = at_the_estimate(result, level, rise)
        margins, pvalue = wald.margins(1 - confidences), wald.pvalues(estimate)
    else:
        margins = envelope.margins(level, rise, confidences)
        pvalue = profile_pvalues(level, rise, estimate, focused)
    # The rise includes any jumps, which the slopes' bounds do not limit.
    bounds = np.array(
        OPEN if result.layout.places.jumps else result.layout.segments.bounds
    )
    is_open = bounds.min() <= 0 <= bounds.max() and estimate[0] != 0
    if result.perfect_levels[level] or not is_open:
        pvalue[0] = np.nan
    slopes = (estimate + np.append(0.0, margins)) / (stop - start)
    if infinite_places(result) and np.isnan(margins).all():
        slopes[0] = as_infinite(slopes[0])
    return np.append(slopes.clip(bounds.min(), bounds.max()), pvalue)
