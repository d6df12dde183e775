"""The delta method for the reported quantities, and Wald's intervals and tests."""

import numpy as np
from scipy.special import stdtr

from ctexpectile._inference.covariance.sandwich import (
    sandwich,
    stack_blocks,
    student_quantile,
)
from ctexpectile._inference.working import infinite_indices
from ctexpectile._result import Result
from ctexpectile._typing import Array


def reported_covariance(result: Result) -> Array:
    """Return the covariance of ``result.reported()``, flattened level by level."""
    maps = [result.derivatives(level) for level in range(result.n_levels)]
    for each in maps:
        each[result.layout.aliased] = np.nan
    return sandwich(result).of(stack_blocks(maps))


def standard_errors(result: Result) -> Array:
    """Return the standard errors of ``result.reported()``."""
    variances = reported_covariance(result).diagonal()
    return np.sqrt(np.maximum(variances, 0.0)).reshape(result.n_levels, -1)


def _dof(result: Result) -> Array:
    estimate = sandwich(result)
    places = result.layout.indices
    dof = np.full(places.size, estimate.dof)
    dof[[places.intercept, *places.effects]] = min(estimate.dof, estimate.slow_dof)
    return dof


def around_estimates(result: Result, margins: Array) -> Array:
    """Return intervals from their ends less the estimates, for every level.

    A tail's intercept is a height of the curve, so its interval moves as a band does.
    """
    layout, margins = result.layout, margins.copy()
    intercept = [layout.indices.intercept]
    for level, thresholds in enumerate(result.solution.thresholds):
        rows = layout.coefficient_rows(thresholds)[intercept]
        own = margins[level, intercept]
        margins[level, intercept] = sandwich(result).moved_outward(own, rows, level)
    return np.asarray(result.reported()[..., None] + margins)


def wald_margins(result: Result, confidence: float) -> Array:
    """Return the ends of Wald's intervals, less the estimates."""
    margins = student_quantile(confidence, _dof(result)) * standard_errors(result)
    return np.asarray(margins[..., None] * [-1.0, 1.0])


def wald_intervals(result: Result, confidence: float) -> Array:
    """Return the estimate plus and minus a multiple of its error, within any bounds."""
    intervals = around_estimates(result, wald_margins(result, confidence))
    intervals[:, infinite_indices(result)] = -np.inf, np.inf
    return result.layout.clip(intervals)


def wald_pvalues(result: Result) -> Array:
    """Return the two-sided p-values against 0 that go with those intervals."""
    with np.errstate(all="ignore"):
        ratios = abs(result.reported() / standard_errors(result))
    return np.asarray(2 * stdtr(np.minimum(_dof(result), 1e15), -ratios))
