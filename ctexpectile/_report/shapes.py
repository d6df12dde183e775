"""What is known of the curve, in words, and where the fit has met its bounds."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.testing.shape_check import SIGNIFICANCE, refutations
from ctexpectile._input.features import Features
from ctexpectile._model.shape import OPEN, Bound, Shape
from ctexpectile._report.words import (
    About,
    opening,
    threshold_levels,
    threshold_subject,
)
from ctexpectile._result import Result


def _in_words(bound: Bound) -> str:
    low, high = bound
    if low == high:
        return f"{low:g}"
    if np.isfinite(bound).all():
        return f"from {low:g} to {high:g}"
    return f"at least {low:g}" if high == np.inf else f"at most {high:g}"


def describe(shape: Shape, features: Features, n_thresholds: int) -> Iterator[str]:
    """Yield the shape as one fact, if it is more than flat ends."""
    parts = []
    if shape.jumps and n_thresholds:
        if shape.can_bend:
            parts.append("the height and the slope may both change at a threshold")
        else:
            parts.append("the curve jumps at a threshold, and the slope stays the same")
    if shape.through is not None:
        x0, y0 = shape.through
        where = ", with covariates at 0 or their baseline" if features.others else ""
        parts.append(f"through ({features.axis.show(x0)}, {y0:g}){where}")
    if len(shape.bounds) > 1:
        bounds = enumerate(shape.segments(n_thresholds).bounds, 1)
        parts += [
            f"slope {k} is {_in_words(each)}" for k, each in bounds if each != OPEN
        ]
    elif shape.bounds != (OPEN,):
        parts.append(f"every slope is {_in_words(shape.bounds[0])}")
    if parts:
        yield f"Shape: {'; '.join(parts)}."


def slope_remark(result: Result, level: int, segment: int) -> str:
    """Say whether a slope is fixed, or has ended on a bound."""
    layout = result.layout
    slopes = layout.split(result.solution.coef[level]).slopes
    if len(set(layout.segments.bounds[segment])) == 1:
        return "fixed" if slopes[segment] else "held flat"
    side = layout.shape.sides(slopes)[segment]
    return {-1: "on its lower bound", 0: "", 1: "on its upper bound"}[side]


def thresholds_without_bend(result: Result, level: int) -> list[int]:
    """Return the estimated thresholds whose two slopes are on the same bound."""
    layout = result.layout
    if not layout.segments.is_bounded:
        return []
    levels = range(result.n_levels) if result.settings.shared else [level]
    slopes = layout.split(result.solution.coef[list(levels)]).slopes
    active = (slopes[..., None] == layout.segments.bounds).any(axis=-1)
    unbent = ((np.diff(slopes) == 0) & active[:, :-1] & active[:, 1:]).all(axis=0)
    return [k for k in layout.estimated_bends if unbent[k]]


def missing_bends(result: Result) -> Iterator[About]:
    """Yield each threshold whose two slopes have ended on the same bound."""
    for level in threshold_levels(result):
        for index in thresholds_without_bend(result, level):
            slope = result.layout.split(result.solution.coef[level]).slopes[index]
            position = result.features.axis.show(
                result.solution.thresholds[level, index]
            )
            yield About(
                f"{opening(result, level)} slopes on both sides of the threshold "
                f"{position} have ended on the same bound, {slope:g}, so there is no "
                "bend, and that threshold means nothing. Use fewer thresholds, or "
                "check slope_bounds against a picture of the data.",
                threshold_subject(result, level, index),
            )


def contradicted(result: Result) -> Iterator[About]:
    """Yield each level at which the data contradict what was presumed of the curve."""
    shape = result.layout.shape
    given = {
        "flat": shape.flat is not None,
        "slope_bounds": shape.bounds != (OPEN,),
        "through": shape.through is not None,
    }
    remedy = " and ".join(f"{name}=None" for name, is_set in given.items() if is_set)
    for level, free in refutations(result):
        where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
        slopes = free.layout.split(free.solution.coef[level]).slopes
        bounds = result.layout.segments.bounds
        if free.layout.segments.is_shared:
            slopes, bounds = slopes[:1], bounds[:1]
        found = [
            f"slope {k} is {slope:.3g}"
            for k, (slope, (low, high)) in enumerate(
                zip(slopes, bounds, strict=True), 1
            )
            if not low <= slope <= high
        ]
        if shape.through is not None:
            z = np.zeros((result.layout.centring.n_covariates, 1))
            value = free.predict(np.array(shape.through[:1]), z)[level, 0]
            place = result.features.axis.show(shape.through[0])
            found.append(f"the curve is {value:.3g} at {place}")
        if found:
            yield About(
                f"The data contradict the shape{where} (p < {SIGNIFICANCE:g}). Without "
                f"it, {' and '.join(found)}. Intervals and p-values presume that the "
                f"shape is right. Compare the fit with {remedy}.",
                where.removeprefix(" at "),
            )
