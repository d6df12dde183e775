"""Profile intervals for the reported quantities."""

import numpy as np

from ctexpectile._inference.profile.confidence_sets import confidence_set
from ctexpectile._inference.profile.envelope import Quantities, envelope
from ctexpectile._inference.sandwich import wald_intervals
from ctexpectile._result import Result
from ctexpectile._typing import Array


def profile_intervals(result: Result, confidence: float) -> Array:
    """Return the hull of each threshold's set, and the envelope for all else."""
    layout, estimates = result.layout, result.reported()
    intervals = wald_intervals(result, confidence)
    for level, thresholds in enumerate(result.solution.thresholds):
        found = envelope(result, level, confidence, confidence)
        if found is not None:
            quantities = Quantities(layout.coefficient_rows(thresholds))
            confidences = np.full(layout.places.size, confidence)
            margins = found.margins(level, quantities, confidences)
            intervals[level] = estimates[level, :, None] + margins
        for index, place in enumerate(layout.places.thresholds):
            intervals[level, place] = confidence_set(
                result, level, index, confidence
            ).hull
    intervals[:, layout.aliased] = np.nan
    return intervals
