"""What ``inverse_predict`` returns, which prints in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctexpectile._input.dates import Axis
from ctexpectile._report import rounding
from ctexpectile._report.finding import capital, subject_of
from ctexpectile._result import Result
from ctexpectile._typing import Array
from ctexpectile._warn import Note

# A date further than this from 1970, in days, may lie before Python's year 1.
_FARTHEST_DAY = 719_000


@dataclass(frozen=True, repr=False)
class Crossing:
    """One x at which the curve reaches a target, with its confidence interval.

    Attributes
    ----------
    estimate, low, high : float or date
        An end that the data leave open is infinite, or ``NaT`` if x holds dates.
    """

    estimate: Any
    low: Any
    high: Any
    _sentence: str

    def __repr__(self) -> str:
        return self._sentence


def crossing_in_words(
    result: Result,
    level: int,
    target: float,
    numbers: Array,
    confidence: float,
    caption: str,
) -> Crossing:
    """Return a crossing, given its estimate and limits, and the covariates in words."""
    axis, x = result.features.axis, result.rows().x
    if axis.dates:
        is_far = abs(numbers) > _FARTHEST_DAY
        numbers = np.where(is_far, np.copysign(np.inf, numbers), numbers)
    estimate, low, high = numbers.tolist()
    # An open end says nothing of how many digits the other deserves.
    margins = [each for each in (estimate - low, high - estimate) if 0 < each < np.inf]
    unit = min(margins, default=(x[-1] - x[0]) * np.isinf(high - low)) / 2
    at, least, greatest = (rounding.position(axis, each, unit) for each in numbers)
    interval = {
        (False, False): f"{least} to {greatest}",
        (True, False): f"at most {greatest}",
        (False, True): f"at least {least}",
        (True, True): "unbounded",
    }[low == -np.inf, high == np.inf]
    sentence = (
        f"{_opening(result, level, caption)} reaches {target:g} at "
        f"{result.features.x_name} = {at} ({rounding.percent(confidence)} interval "
        f"{interval})."
    )
    estimate, low, high = (_restored(axis, each) for each in numbers)
    return Crossing(estimate, low, high, sentence)


def never_reached(
    result: Result, level: int, target: float, heights: Array, caption: str
) -> Note:
    """Return the warning about a target outside the curve's ``heights``."""
    span = rounding.stretch(result.features.axis, *result.rows().x[[0, -1]])
    low, high = heights.min(), heights.max()
    # So many digits tell the target from the nearer end of the curve's range.
    gap = min(abs(target - low), abs(target - high)) / max(abs(target), 1e-300)
    digits = max(4, 2 - int(np.log10(max(gap, 1e-15))))
    return Note(
        "never-reached",
        f"{_opening(result, level, caption)} never reaches {target:.15g}. For "
        f"{result.features.x_name} {span}, it stays between {low:.{digits}g} and "
        f"{high:.{digits}g}. Choose a y in that range.",
    )


def _opening(result: Result, level: int, caption: str) -> str:
    subject = subject_of(result, level)
    return f"{caption}, {subject}" if caption else capital(subject)


def _restored(axis: Axis, position: float) -> Any:
    if not axis.dates:
        return float(position)
    if not np.isfinite(position):
        return np.datetime64("NaT", "us")
    return axis.restore(np.array(position))[()]
