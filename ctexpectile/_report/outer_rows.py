"""What a summary prints when a slope's interval comes from a very short segment.

A bend that may lie next to an end of x may leave a segment of two or three rows, with
nearly any slope. The interval is right to allow for that, but its limit means nothing
to a reader. The slope over the segment that was fitted is then the useful figure.
"""

import numpy as np
from scipy.special import stdtr

from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.intervals.derived import average_slope
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._report.rows import Row
from ctexpectile._result import Result
from ctexpectile._solver.linalg import weigh
from ctexpectile._typing import Array

# An outer segment is very short if it has fewer than a tenth of the rows, though that
# is taken as at least the first of these numbers and at most the second.
_FEW_ROWS = (3, 20)
# A limit is not determined if such segments move it so many times as far from the
# estimate as all the others do. A smaller factor would hide limits that say something.
_MUCH_FURTHER = 3.0
# A slope's interval that holds 0 surprises a reader if Wald's p-value is below this
# share of the significance level. A larger share would explain what surprises no one.
_CLEARLY = 0.1
# So does a p-value that prints as a number, if the fitted segment's is below this share
# of it.
_FAR_SMALLER = 1e-3
_LEAST_PRINTED = 1e-3


def without_short_ends(
    result: Result, confidence: float, uncertainty: ThresholdUncertainty
) -> ThresholdUncertainty | None:
    """Return the same fits without those whose outer segment is very short, if any."""
    sample, bends = result.sample, result.layout.estimated_bends
    if sample is None or not bends:
        return None
    few = np.clip(sample.n_observations / 10, *_FEW_ROWS)
    counts = weigh(np.ones(sample.x.size), sample.repeats)
    ranks = [each.cumsum().searchsorted(few) for each in (counts, counts[::-1])]
    low, high = sample.x.take([ranks[0], counts.size - 1 - ranks[1]], mode="clip")
    low = min(low, result.solution.thresholds.min())
    high = max(high, result.solution.thresholds.max())
    hulls = np.array(
        [
            uncertainty.hull(k, j, confidence)
            for k in range(result.n_levels)
            for j in bends
        ]
    )
    if low <= hulls.min() and hulls.max() <= high:
        return None

    def is_kept(thresholds: Array) -> Array:
        return np.asarray(((low <= thresholds) & (thresholds <= high)).all(axis=1))

    return uncertainty._replace(
        intervals=lambda level: (
            (all_fits := uncertainty.intervals(level))
            and all_fits.among(is_kept, confidence)
        )
    )


def with_undetermined(rows: list[Row], without_short: list[Row]) -> list[Row]:
    """Mark the limits that only very short outer segments produce."""
    marked = []
    for row, other in zip(rows, without_short, strict=True):
        with np.errstate(invalid="ignore"):
            reach, usual = (abs(x.numbers[2:] - x.numbers[0]) for x in (row, other))
        # A limit on a bound, or on the estimate, is no measure of what is usual.
        lower, upper = reach > _MUCH_FURTHER * np.fmax(usual, usual.max() / 2)
        marked.append(row._replace(is_undetermined=(bool(lower), bool(upper))))
    return marked


def with_fitted_segments(
    result: Result,
    level: int,
    rows: list[Row],
    confidence: float,
    uncertainty: ThresholdUncertainty,
    is_in_full: bool,
) -> list[Row]:
    """Follow each slope whose row needs explaining by the slope over its segment.

    A row does if a limit is not determined. If it ``is_in_full``, it also does where
    its p-value is far greater than its standard error would lead a reader to expect.
    """
    if result.sample is None or not result.layout.n_steps:
        return rows
    knots = np.insert(result.sample.x[[0, -1]], 1, result.solution.thresholds[level])
    slopes = [k for k, row in enumerate(rows) if row.kind == "slope"]
    dof, rows = min(sandwich(result).dof, 1e15), list(rows)
    for segment, k in reversed(list(enumerate(slopes))):
        row, (start, stop) = rows[k], knots[segment : segment + 2]
        with np.errstate(all="ignore"):
            wald = 2 * stdtr(dof, -abs(row.numbers[0] / row.numbers[1]))
        is_surprising = row.pvalue >= 1 - confidence > wald / _CLEARLY
        is_needed = any(row.is_undetermined) or (is_in_full and is_surprising)
        may_disagree = row.pvalue >= max(_LEAST_PRINTED, wald / _FAR_SMALLER)
        if row.note.endswith("bound"):  # The shape has decided it.
            continue
        if not (start < stop and (is_needed or (is_in_full and may_disagree))):
            continue
        estimate, low, high, pvalue = average_slope(
            result, level, start, stop, confidence, uncertainty
        )
        if is_needed or pvalue < _FAR_SMALLER * row.pvalue:
            numbers = np.array([estimate, row.numbers[1], low, high])
            name = f"{row.label}, over its segment"
            rows.insert(k + 1, Row("segment", name, numbers, pvalue))
    return rows
