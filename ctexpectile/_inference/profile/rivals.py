"""A rival minimum of the profile loss, inside a threshold's confidence set."""

import numpy as np

from ctexpectile._inference.profile.envelope import envelope
from ctexpectile._result import Result

# A second minimum counts if D(t) rises by this much on the way back to the estimate. A
# smaller rise would count the kinks that the profile has at every value of x.
_LEAST_RISE = 1.0


def rival_minimum(
    result: Result, level: int, index: int, confidence: float
) -> float | None:
    """Return about where the best such minimum is, from the envelope's lattice."""
    found = envelope(result, level, confidence, confidence)
    if found is None:
        return None
    places, statistics = found.profile(index)
    best = int(abs(places - result.solution.thresholds[level, index]).argmin())
    humps = np.empty_like(statistics)
    humps[best:] = np.maximum.accumulate(statistics[best:])
    humps[best::-1] = np.maximum.accumulate(statistics[best::-1])
    is_rival = humps - statistics >= _LEAST_RISE
    return (
        float(places[is_rival][statistics[is_rival].argmin()])
        if is_rival.any()
        else None
    )
