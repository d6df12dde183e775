"""Why a slope with a small standard error can have a wide interval."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.intervals.derived import average_slope
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._report.estimates import Row
from ctexpectile._report.rounding import percent, rounded, uncertainty
from ctexpectile._result import Result

# A slope looks clear if Wald's p-value is below this share of the significance level. A
# larger share would explain more p-values that surprise no one.
_CLEARLY = 0.1


def about_short_segments(
    result: Result,
    levels: list[list[Row]],
    confidence: float,
    thresholds: ThresholdUncertainty,
) -> Iterator[str]:
    """Yield a note for each slope that looks clear, but whose interval holds 0."""
    if result.sample is None or not result.layout.n_steps:
        return
    clear = sandwich(result).quantile(1 - _CLEARLY * (1 - confidence))
    for level, rows in enumerate(levels):
        slopes = [row for row in rows if row.kind == "slope"]
        knots = np.insert(
            result.sample.x[[0, -1]], 1, result.solution.thresholds[level]
        )
        where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
        for k, row in enumerate(slopes):
            estimate, error = row.numbers[:2]
            looks_clear = abs(estimate) > clear * error and knots[k] < knots[k + 1]
            if not (looks_clear and row.pvalue >= 1 - confidence):
                continue
            start, stop = knots[k : k + 2]
            found = average_slope(result, level, start, stop, confidence, thresholds)
            unit = uncertainty(found[0], np.nan, found[1], found[2])
            average, low, high = (rounded(each, unit) for each in found[:3])
            yield (
                f"Slope {k + 1}{where} has a small standard error, but its interval "
                "holds 0. The bend is not pinned down, so that segment may be very "
                "short, or lie elsewhere. Over the fitted segment, the average slope "
                f"is {average} ({percent(confidence)} interval {low} to {high})."
            )
