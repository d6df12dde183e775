"""What is known of the curve, in words, and where the fit has met its bounds."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.sandwich import sandwich
from ctexpectile._input.features import Features
from ctexpectile._result import Result, fit_of_level
from ctexpectile._shape import OPEN, Bound, Shape

# Warn if freeing the bounds would move a slope by more standard errors than this. A
# slope that is truly on its bound does so about once in 700 samples, if it is normal.
_DISAGREEMENT = 3.0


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
    if segment not in layout.segments.free:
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
    return [k for k in layout.estimated if unbent[k]]


def about_missing_bend(result: Result, level: int, index: int, prefix: str) -> str:
    slope = result.layout.split(result.solution.coef[level]).slopes[index]
    place = result.features.axis.show(result.solution.thresholds[level, index])
    return (
        f"{prefix} slopes on both sides of the threshold {place} have ended on the "
        f"same bound, {slope:g}, so there is no bend, and that threshold means "
        "nothing. Use fewer thresholds, or check slope_bounds against a picture of "
        "the data."
    )


def about_bounds(result: Result) -> Iterator[str]:
    """Yield a message if the data contradict an active bound on a slope.

    This is a score test: the Newton step that the slope would take without the bounds,
    over its standard error.
    """
    layout = result.layout
    if not layout.segments.is_bounded or result.solution.binding.any():
        return
    if result.rows().is_rounding(result.solution.losses.max()):
        return
    estimate = sandwich(result)
    size = layout.n_coordinates
    totals = np.zeros((result.n_levels, size))
    for level in range(result.n_levels):
        levels, problem, fit = fit_of_level(result, level)
        member = level - levels[0]
        scores = problem.weights(fit.residuals)[member] * fit.residuals[member]
        scores *= problem.level_weights[member]
        totals[level, : layout.n_coef] = problem.design(fit.thresholds) @ scores
    steps = (estimate.bread @ totals.ravel()).reshape(totals.shape)
    for level, thresholds in enumerate(result.solution.thresholds):
        rows = layout.coefficient_rows(thresholds)[layout.places.slopes]
        errors = np.sqrt(estimate.variances(rows, level))
        sides = layout.shape.sides(layout.split(result.solution.coef[level]).slopes)
        z_scores = sides * (rows @ steps[level]) / np.where(errors > 0, errors, np.inf)
        if z_scores.max() > max(_DISAGREEMENT, estimate.quantile(0.997)):
            where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
            yield (
                f"The data pull slope {z_scores.argmax() + 1}{where} past its bound by "
                f"{z_scores.max():.2g} standard errors. Intervals and p-values presume "
                "that the bounds hold. Compare the fit with slope_bounds=None."
            )
