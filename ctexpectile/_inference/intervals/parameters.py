"""Profile intervals for the reported quantities, and the p-values that invert them."""

import numpy as np

from ctexpectile._inference.intervals.quantities import parameters
from ctexpectile._inference.intervals.uncertainty import (
    ThresholdUncertainty,
    threshold_uncertainty,
)
from ctexpectile._inference.intervals.wald import (
    around_estimates,
    wald_margins,
    wald_pvalues,
)
from ctexpectile._inference.working import infinite_indices
from ctexpectile._progress import each_of
from ctexpectile._result import Result
from ctexpectile._typing import Array


def profile_intervals(
    result: Result, confidence: float, uncertainty: ThresholdUncertainty | None = None
) -> Array:
    """Return the interval of each reported quantity, of shape (n_levels, n, 2).

    A threshold's is the hull of its confidence set. The others come from ``table.py``.
    """
    uncertainty = uncertainty or threshold_uncertainty(result)
    layout = result.layout
    margins = wald_margins(result, confidence)
    by_level = each_of(uncertainty.intervals, range(result.n_levels), "intervals")
    for level, of_level in enumerate(by_level):
        if of_level is not None:
            margins[level] = of_level.margins(parameters(layout), confidence)
    intervals = around_estimates(result, margins)
    for level in range(result.n_levels):
        for k, index in enumerate(layout.indices.thresholds):
            intervals[level, index] = uncertainty.hull(level, k, confidence)
    intervals[:, layout.aliased] = np.nan
    intervals[:, infinite_indices(result)] = -np.inf, np.inf
    return layout.clip(intervals)


def parameter_pvalues(
    result: Result, level: int, indices: list[int], uncertainty: ThresholdUncertainty
) -> Array:
    """Return two-sided p-values against 0, for some of the reported quantities."""
    intervals = uncertainty.intervals(level) if indices else None
    if intervals is None:
        return wald_pvalues(result)[level, indices]
    estimates = result.reported()[level, indices]
    return intervals.pvalues(parameters(result.layout, indices), estimates)
