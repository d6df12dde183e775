"""Checks of why an estimated threshold should not be taken at face value."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctexpectile._inference.working import infinite_indices
from ctexpectile._report.shapes import thresholds_without_bend
from ctexpectile._report.words import (
    About,
    joined,
    level_subject,
    opening,
    threshold_levels,
    threshold_subject,
    way_to_test,
)
from ctexpectile._result import Result
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.linalg import whitener
from ctexpectile._typing import Array

# A segment shorter than this share of x's range has no length, but for rounding.
_NO_LENGTH = 1e-9
# A grid of so few points may be a list of known thresholds. A longer one is a search.
_MOST_KNOWN_THRESHOLDS = 4
_FIT_A_JUMP = " To fit a jump, use BentLineExpectileRegressor with jumps=True."


def has_thresholds_to_check(result: Result) -> bool:
    """Say whether any threshold is estimated, in a fit that has a finite minimum."""
    is_separated = result.is_perfect and infinite_indices(result)
    return bool(result.layout.free_thresholds) and not is_separated


def _levels_with_bends(result: Result) -> range:
    has_bends = has_thresholds_to_check(result) and result.layout.estimated_bends
    return threshold_levels(result) if has_bends else range(0)


def straight(result: Result) -> Iterator[str]:
    """Yield a message if the fit is a line, in which nothing bends or jumps."""
    if not has_thresholds_to_check(result) or thresholds_without_bend(result, 0):
        return
    layout = result.layout
    if result.slope_changes.any() or layout.split(result.solution.coef).jumps.any():
        return
    cause = "The data lie exactly on a straight line"
    if not result.is_perfect:
        cause = f"No {layout.shape.noun} lowers the loss"
    yield (
        f"{cause}, so no {'jump' if layout.estimated_jumps else 'threshold'} is "
        "identified. The fit is a line, and the reported threshold means nothing. Use "
        "n_thresholds=0."
    )


def better_outside(result: Result) -> Iterator[About]:
    """Yield each level whose fit is far better among the rows that are trimmed."""
    if not has_thresholds_to_check(result):
        return
    show, noun = result.features.axis.show, result.layout.shape.noun
    for level, better in enumerate(result.solution.passed_over):
        if better is not None:
            yield About(
                f"{opening(result, level)} fit is far better with the threshold at "
                f"{', '.join(map(show, better))}, among the outer rows that the search "
                f"leaves out. That is either a sharp {noun} near the end of x, or a "
                "few outliers. Look at those rows, and use trim=0 to allow it.",
                threshold_subject(result, level, _outermost(result, level, better)),
            )


def short_grid(result: Result) -> Iterator[str]:
    """Yield a message if a grid may have been meant as the thresholds themselves."""
    candidates, count = result.region.candidates, result.layout.n_thresholds
    if (
        candidates is None
        or result.bic is not None
        or not has_thresholds_to_check(result)
    ):
        return
    is_at_an_end = np.isin(result.solution.thresholds, candidates[[0, -1]]).any()
    if count < candidates.size <= _MOST_KNOWN_THRESHOLDS and is_at_an_end:
        points = joined([result.features.axis.show(each) for each in candidates])
        yield (
            f"The grid has only the points {points}, of which the fit has chosen "
            f"{count}. For a {result.layout.shape.noun} at each of them, use "
            f"n_thresholds={candidates.size}. To search between and beyond them, use "
            "grid=None."
        )


def _outermost(result: Result, level: int, better: Array) -> int:
    """Return the index of the threshold that would move furthest."""
    return int(abs(better - result.solution.thresholds[level]).argmax())


def _vanished_segments(result: Result, level: int) -> list[int]:
    """Return the first threshold of each segment of known slope that has no length."""
    thresholds = result.solution.thresholds[level]
    is_known = result.layout.shape.known_inner_slopes(thresholds.size)
    is_empty = np.diff(thresholds) <= _NO_LENGTH * np.ptp(result.rows().x[[0, -1]])
    return np.flatnonzero(is_known & is_empty).tolist()


def vanished(result: Result) -> Iterator[About]:
    """Yield each segment of known slope that has shrunk to nothing."""
    for level in _levels_with_bends(result):
        for k in _vanished_segments(result, level):
            position = result.features.axis.show(result.solution.thresholds[level, k])
            yield About(
                f"{opening(result, level)} segment between thresholds {k + 1} and "
                f"{k + 2} has shrunk to nothing at {position}, so the data show one "
                "bend there, not two. The thresholds' intervals say how long it could "
                "be. For one bend, drop that segment from slope_bounds, and lower "
                "n_thresholds.",
                threshold_subject(result, level, k),
            )


def _feasible(result: Result, level: int) -> FeasibleSet:
    region = result.region.extended_past(result.solution.thresholds[level])
    return FeasibleSet(region, result.layout.shape, result.rows())


def _explained(result: Result, level: int) -> list[int]:
    """Return the thresholds at which a bound or a fixed slope leaves no bend."""
    ends = [k + end for k in _vanished_segments(result, level) for end in (0, 1)]
    return [*thresholds_without_bend(result, level), *ends]


def _at_edge(result: Result, level: int) -> list[int]:
    """Return the other thresholds that cannot move both ways."""
    thresholds = result.solution.thresholds[level]
    ranges = _feasible(result, level).conditional_ranges(thresholds)
    return [
        k
        for k in result.layout.estimated_bends
        if not ranges[k, 0] < thresholds[k] < ranges[k, 1]
        and k not in _explained(result, level)
    ]


def at_edge(result: Result) -> Iterator[About]:
    """Yield each bend that lies at the edge of its range."""
    for level in _levels_with_bends(result):
        for index in _at_edge(result, level):
            position = result.features.axis.show(
                result.solution.thresholds[level, index]
            )
            yield About(
                f"{opening(result, level)} threshold {position} is at the edge of its "
                f"range{_why_at_edge(result, level, index)}",
                threshold_subject(result, level, index),
            )


def _why_at_edge(result: Result, level: int, index: int) -> str:
    """Return the rest of that message: what stopped the bend, and what to do."""
    sample, show = result.rows(), result.features.axis.show
    thresholds, feasible = result.solution.thresholds[level], _feasible(result, level)
    low, high = feasible.region.ends(thresholds.size)[index]
    if thresholds[index] in sample.interior(result.layout.shape):
        return (
            ", as near the end of x as a bend can be placed, so the data do not "
            "identify a bend. There may be none, or an outlier at that end. Check with "
            f"{way_to_test(result)}, or keep the threshold away from the ends with "
            "threshold_range."
        )
    if thresholds[index] in (low, high):
        return (
            f", {show(low)} to {show(high)}, so the data do not identify a bend inside "
            f"it. Check for a bend with {way_to_test(result)}, or widen the range "
            "(threshold_range, trim or grid) if x has more values."
        )
    untrimmed = FeasibleSet(replace(feasible.region, trim=0.0), feasible.shape, sample)
    limit, or_trim = "trim allows", " or trim"
    if thresholds[index] in untrimmed.conditional_ranges(thresholds)[index]:
        limit, or_trim = "the values of x allow", ""
    of_jumps = "" if result.is_term else _FIT_A_JUMP
    return (
        f": as close to its neighbour as {limit}. That suggests a jump or too many "
        f"thresholds. Lower n_thresholds{or_trim}.{of_jumps}"
    )


def unidentified(result: Result) -> Iterator[About]:
    """Yield each level whose thresholds, inside their ranges, are not identified."""
    for level in _levels_with_bends(result):
        if _is_identified(result, level):
            continue
        if not (_at_edge(result, level) or _explained(result, level)):
            positions = map(
                result.features.axis.show, result.solution.thresholds[level]
            )
            yield About(
                f"{opening(result, level)} data do not identify the threshold at "
                f"{', '.join(positions)}: the slope does not change there, a segment "
                "has too few distinct x values, or the covariates can imitate the "
                "bend. Use fewer thresholds, or drop covariates derived from x.",
                level_subject(result, level),
            )


def _is_identified(result: Result, level: int) -> bool:
    sample, layout = result.rows(), result.layout
    thresholds, changes = result.solution.thresholds[level], result.slope_changes[level]
    knots = [sample.x[0], *thresholds.tolist(), sample.x[-1]]
    for k in layout.estimated_bends:
        shorter = min(knots[k + 1] - knots[k], knots[k + 2] - knots[k + 1])
        if abs(changes[k]) * shorter <= 100 * sample.rounding:
            return False
    # Full rank on some of the rows implies it on all, and is cheaper to find.
    trials = [sample.thinned(4096), sample] if sample.x.size > 8192 else [sample]
    steps = thresholds[layout.estimated_bends]
    for rows in trials:
        jacobian = layout.shape.design(rows.x, rows.z, thresholds, layout.origin, steps)
        if not whitener(jacobian, rows.weights).null_space.size:
            return True
    return False
