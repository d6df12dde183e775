"""The delta method for the reported quantities, and their Wald intervals."""

import numpy as np

from ctexpectile._inference.sandwich import sandwich, stack_blocks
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


def wald_intervals(result: Result, confidence: float) -> Array:
    """Return the estimate plus and minus a multiple of its error, within any bounds."""
    estimate = sandwich(result)
    places = result.layout.places
    dof = np.full(places.size, np.inf)
    dof[[places.intercept, *places.effects]] = estimate.slow_dof
    margins = estimate.quantile(confidence, dof) * standard_errors(result)
    intervals = result.reported()[..., None] + margins[..., None] * [-1.0, 1.0]
    return result.layout.clip(intervals)
