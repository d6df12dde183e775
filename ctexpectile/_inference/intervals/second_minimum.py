"""A second local minimum of the profile loss, inside a bend's confidence set."""

import numpy as np

from ctexpectile._inference.intervals.uncertainty import profile_intervals_of
from ctexpectile._result import Result

# A second minimum counts if D(t) rises by this much on the way back to the estimate. A
# smaller rise would count the kinks that the profile has at every value of x.
_LEAST_RISE = 1.0


def second_minimum(
    result: Result, level: int, index: int, confidence: float
) -> float | None:
    """Return the approximate position of the second-best local minimum, if any."""
    if index not in result.layout.estimated_bends:
        return None
    if (intervals := profile_intervals_of(result, level)) is None:
        return None
    positions, statistics = intervals.profile(index, confidence)
    is_admitted = np.isfinite(statistics)
    positions, statistics = positions[is_admitted], statistics[is_admitted]
    best = int(abs(positions - result.solution.thresholds[level, index]).argmin())
    peaks = np.empty_like(statistics)
    peaks[best:] = np.maximum.accumulate(statistics[best:])
    peaks[best::-1] = np.maximum.accumulate(statistics[best::-1])
    is_separate = peaks - statistics >= _LEAST_RISE
    if not is_separate.any():
        return None
    return float(positions[is_separate][statistics[is_separate].argmin()])
