"""Confidence intervals for the reported quantities."""

from ctexpectile._inference.confidence_sets import confidence_set
from ctexpectile._inference.sandwich import sandwich, standard_errors
from ctexpectile._result import Result
from ctexpectile._typing import Array


def wald_intervals(result: Result, confidence: float) -> Array:
    """Return the estimate plus and minus a multiple of its standard error."""
    margins = sandwich(result).quantile(confidence) * standard_errors(result)
    return result.reported()[..., None] + margins[..., None] * [-1.0, 1.0]


def profile_intervals(result: Result, confidence: float) -> Array:
    """Return Wald intervals, with each threshold's replaced by its set's hull."""
    intervals = wald_intervals(result, confidence)
    for level in range(result.n_levels):
        for index, place in enumerate(result.layout.places.thresholds):
            found = confidence_set(result, level, index, confidence)
            intervals[level, place] = found.hull
    return intervals
