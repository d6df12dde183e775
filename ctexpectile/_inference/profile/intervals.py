"""Profile intervals for the reported quantities."""

import numpy as np

from ctexpectile._inference.profile.envelope import (
    ThresholdUncertainty,
    parameters,
    threshold_uncertainty,
)
from ctexpectile._inference.wald import wald_intervals
from ctexpectile._progress import each_of
from ctexpectile._result import Result
from ctexpectile._typing import Array


def profile_intervals(
    result: Result, confidence: float, uncertainty: ThresholdUncertainty | None = None
) -> Array:
    """Return the hull of each threshold's set, and the envelope for all else."""
    uncertainty = uncertainty or threshold_uncertainty(result)
    layout = result.layout
    estimates = result.reported()
    intervals = wald_intervals(result, confidence)
    envelopes = each_of(
        lambda level: uncertainty.envelope(level, confidence, confidence),
        range(result.n_levels),
        "intervals",
    )
    for level, thresholds in enumerate(result.solution.thresholds):
        envelope = envelopes[level]
        if envelope is not None:
            quantities = parameters(layout, thresholds)
            confidences = np.full(layout.places.size, confidence)
            margins = envelope.margins(level, quantities, confidences)
            intervals[level] = estimates[level, :, None] + margins
        for index, place in enumerate(layout.places.thresholds):
            intervals[level, place] = uncertainty.hull(level, index, confidence)
    intervals[:, layout.aliased] = np.nan
    return layout.clip(intervals)
