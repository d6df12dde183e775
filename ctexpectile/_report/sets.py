"""Checks of what a threshold's interval hides about its confidence set."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.intervals.second_minimum import second_minimum
from ctexpectile._inference.sets.confidence_sets import (
    ConfidenceSet,
    confidence_set,
    unconstrained_fit,
)
from ctexpectile._report.rounding import position, stretch
from ctexpectile._report.rows import Reading
from ctexpectile._report.words import (
    About,
    threshold_levels,
    threshold_subject,
    way_to_test,
)
from ctexpectile._result import Result
from ctexpectile._solver.search.optimise import optimise

# A jump's set may have dozens of pieces, which no reader wants listed.
_MOST_PIECES_LISTED = 6
# A hole in a set, its reach past the search range, and a second minimum's distance from
# the estimate are noted from this share of that range. Less would not change what a
# reader concludes.
_NOTABLE_DISTANCE = 0.1


class _Set(NamedTuple):
    level: int
    threshold: int  # its index
    confidence_set: ConfidenceSet
    name: str
    show: Callable[[float], str]


def _each_set(reading: Reading) -> Iterator[_Set]:
    """Yield the sets of a model's own thresholds, if it has kept its rows."""
    result = reading.result
    if result.sample is None or reading.shares_thresholds:
        return
    for level in threshold_levels(result):
        for index in result.layout.free_thresholds:
            own = confidence_set(result, level, index, reading.confidence)
            show = partial(position, result.features.axis, unit=np.ptp(own.hull) / 8)
            yield _Set(level, index, own, threshold_subject(result, level, index), show)


def _notable(reading: Reading) -> float:
    region = reading.result.search_range
    return _NOTABLE_DISTANCE * (region.high - region.low)


def unfinished(reading: Reading) -> Iterator[str]:
    if not all(each.confidence_set.finished for each in _each_set(reading)):
        yield (
            "The search for the confidence set stopped at its cap. What it left "
            "undecided is included, so the interval may be too long. Raise max_iter."
        )


def decided_by_one_cluster(reading: Reading) -> Iterator[About]:
    for _, _, own, name, _ in _each_set(reading):
        if own.scale == np.inf:
            yield About(
                f"A single cluster decides the bend at {name}, so nothing shows how "
                "much it could vary, and no position is ruled out.",
                name,
            )


def _leave_out(result: Result) -> str:
    """Return what to do with a column of an additive model that may not bend."""
    advice = (
        " A column without one has far shorter intervals if it is left out of "
        "threshold_features."
    )
    return advice if result.is_term else ""


def unplaced(reading: Reading) -> Iterator[About]:
    result = reading.result
    for _, _, own, name, _ in _each_set(reading):
        if own.open_ends.all() and not own.is_one_gap:
            yield About(
                f"The confidence set for {name} reaches both ends of its range, so the "
                f"data do not identify where the {result.layout.shape.noun} is. Check "
                f"that there is one with {way_to_test(result)}.{_leave_out(result)}",
                name,
            )


def open_end(reading: Reading) -> Iterator[About]:
    result = reading.result
    for _, _, own, name, _ in _each_set(reading):
        if own.open_ends.any() and not own.is_one_gap:
            yield About(
                f"The confidence set for {name} reaches the "
                f"{'lower' if own.open_ends[0] else 'upper'} end of the range, so the "
                "threshold may lie beyond the end of the range, or there may be no "
                f"{result.layout.shape.noun}.{_leave_out(result)}",
                name,
            )


def beyond_search(reading: Reading) -> Iterator[About]:
    """Yield why a threshold's interval runs far past the range that was searched."""
    result, region = reading.result, reading.result.search_range
    for level, _, own, name, show in _each_set(reading):
        excess = max(region.low - own.hull[0], own.hull[1] - region.high)
        if excess <= _notable(reading):
            continue
        searched = stretch(result.features.axis, region.low, region.high)
        yield About(
            f"The search for {name} ran {searched}, so that a few outer rows cannot "
            "decide the estimate. Its interval is not confined to that range, and runs "
            f"from {show(own.hull[0])} to {show(own.hull[1])}."
            f"{_better_outside(result, level, show)}{_leave_out(result)}",
            name,
        )


def _better_outside(result: Result, level: int, show: Callable[[float], str]) -> str:
    """Return a sentence on the best fit of all, if one threshold has it outside."""
    if result.layout.n_thresholds > 1 or result.region.candidates is not None:
        return ""
    _, problem, fit = unconstrained_fit(result, level)
    best = optimise(problem, result.region.widest(), 1, start=fit).fit
    if not best.beats(fit) or result.search_range.spans(best.thresholds):
        return ""
    (threshold,), x = best.thresholds, problem.sample.x
    n_beyond = min(np.count_nonzero(x < threshold), np.count_nonzero(x > threshold))
    if not n_beyond:  # That fit is a straight line.
        return ""
    return (
        f" A {result.layout.shape.noun} at {show(threshold)} fits better, but has only "
        f"{n_beyond:,} {'row' if n_beyond == 1 else 'rows'} beyond it. With trim=0, "
        "that would be the estimate."
    )


def pieces(reading: Reading) -> Iterator[About]:
    for _, _, own, name, show in _each_set(reading):
        count = len(own.pieces)
        if (own.pieces[1:, 0] - own.pieces[:-1, 1] > _notable(reading)).any():
            each = "; ".join(f"{show(low)} to {show(high)}" for low, high in own.pieces)
            listing = f" ({each})" if count <= _MOST_PIECES_LISTED else ""
            yield About(
                f"The confidence set for {name} has {count} pieces{listing}. The "
                "interval spans them all.",
                name,
            )


def second_minima(reading: Reading) -> Iterator[About]:
    result = reading.result
    for level, index, _, name, show in _each_set(reading):
        other = second_minimum(result, level, index, reading.confidence)
        estimate = result.solution.thresholds[level, index]
        if other is not None and abs(other - estimate) > _notable(reading):
            picture = "" if result.is_term else "ProfileDisplay shows both, and "
            yield About(
                f"The loss has a second local minimum for {name}, near {show(other)}, "
                "which fits nearly as well. A few rows may decide between the two. "
                f"{picture}threshold_range can pick one.",
                name,
            )
