"""The thresholds' intervals, and the table of fits that goes with them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ctexpectile._inference.covariance.sandwich import sandwich_with_split_ties
from ctexpectile._inference.intervals.bends import intervals_of_levels
from ctexpectile._inference.intervals.jumps import jump_intervals
from ctexpectile._inference.intervals.reading import ProfileIntervals
from ctexpectile._inference.sets.confidence_sets import confidence_set
from ctexpectile._result import Result, fit_of_level
from ctexpectile._typing import Array


class ThresholdUncertainty(NamedTuple):
    """What is known of the thresholds, from one model or all groups that share them."""

    # One threshold's interval, by expectile level, index and confidence level.
    hull: Callable[[int, int, float], Array]
    # By expectile level, as `profile_intervals_of` gives them.
    intervals: Callable[[int], ProfileIntervals | None]


def threshold_uncertainty(result: Result) -> ThresholdUncertainty:
    return ThresholdUncertainty(
        lambda *which: confidence_set(result, *which).hull,
        partial(profile_intervals_of, result),
    )


def profile_intervals_of(result: Result, level: int) -> ProfileIntervals | None:
    """Return one level's intervals, or ``None`` where only Wald's have a meaning."""
    if result.sample is None or not result.layout.free_thresholds:
        return None
    levels, problem, fit = fit_of_level(result, level)
    if sandwich_with_split_ties(result)[0].dof <= 0 or problem.is_perfect(fit):
        return None
    if result.layout.estimated_jumps:
        return jump_intervals(result)
    return intervals_of_levels(result, levels[0])[level - levels[0]]
