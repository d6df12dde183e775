"""``inverse_predict``: its checked arguments, its warnings and its answer."""

from typing import Any

import numpy as np

from ctexpectile._base.covariates import (
    Covariates,
    about_terms_in_x,
    read_at,
    reference_covariates,
)
from ctexpectile._inference.intervals.bands import level_band
from ctexpectile._inference.intervals.crossings import (
    crossing_intervals,
    find_crossings,
)
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._input import parameters as check
from ctexpectile._report.cautions import warn_if_unknown
from ctexpectile._report.crossings import Crossing, crossing_in_words, never_reached
from ctexpectile._result import Result
from ctexpectile._solver.losses import Loss
from ctexpectile._typing import Array
from ctexpectile._warn import warn


def checked_crossings(
    result: Result, y: Any, confidence: Any, at: Any, uncertainty: ThresholdUncertainty
) -> list[list[Crossing]]:
    """Check the arguments of ``inverse_predict``, and return each level's crossings."""
    result.rows("inverse_predict()")
    features, loss = result.features, result.settings.loss
    target = _check_target(y, loss)
    confidence = check.check_share(confidence, "level")
    stated = read_at(features, at, features.others)
    known = Covariates(features, result.covariate_means(), result.training_points().z)
    (reference,), caption = reference_covariates([known], stated, features.others)
    warn(about_terms_in_x(result, set(stated)))
    by_level = []
    for level in range(result.n_levels):
        rows = _crossings(result, level, target, reference, confidence, uncertainty)
        if not len(rows):
            knots = _knots(result, level)
            heights = result.predict(knots, _repeated(reference, knots))[level]
            warn([never_reached(result, level, target, heights, caption)])
        warn_if_unknown(rows, "The interval is", result)
        by_level.append(
            [
                crossing_in_words(result, level, target, row, confidence, caption)
                for row in rows
            ]
        )
    return by_level


def _check_target(y: Any, loss: Loss) -> float:
    if isinstance(y, np.ndarray) and y.ndim == 0:
        y = y.item()
    if not (check.is_real(y) and np.isfinite(float(y))):
        raise ValueError(
            f"y must be one finite number, got {y!r}. For several targets, call "
            "inverse_predict once for each."
        )
    low, high = loss.support
    if not low < y < high:
        between = f"above {low:g}" + f" and below {high:g}" * bool(np.isfinite(high))
        raise ValueError(
            f"With {loss.option}, the curve is always {between}, so it cannot reach "
            f"y={y!r}. Give y on the scale of predict."
        )
    return float(y)


def _repeated(reference: Array, x: Array) -> Array:
    return reference[:, None].repeat(x.size, axis=1)


def _knots(result: Result, level: int) -> Array:
    """Return the ends of x, and the points between which it is monotone or flat."""
    ends = result.rows().x[[0, -1]]
    thresholds = result.solution.thresholds[level]
    turns = result.layout.turns(thresholds, result.coef[level])
    return np.unique(np.r_[ends, thresholds, turns].clip(*ends))


def _crossings(
    result: Result,
    level: int,
    target: float,
    reference: Array,
    confidence: float,
    uncertainty: ThresholdUncertainty,
) -> Array:
    """Return a row for each crossing, with its estimate and its two limits."""
    on_link = result.settings.loss.link(np.array(target))
    band = level_band(result, level, confidence, uncertainty)
    crossings = find_crossings(
        lambda x: result.curves(x, _repeated(reference, x))[level] - on_link,
        _knots(result, level),
    )
    if not crossings.size:
        return np.empty((0, 3))
    # A curve that jumps across the target does so wherever that jump lies.
    certain = np.column_stack([crossings, crossings])
    for k in result.layout.estimated_jumps:
        is_at_jump = crossings == result.solution.thresholds[level, k]
        certain[is_at_jump] = uncertainty.hull(level, k, confidence)
    limits = crossing_intervals(
        lambda x: band(x, _repeated(reference, x)) - on_link,
        crossings,
        result.rows().x,
        certain,
    )
    return np.column_stack([crossings, limits])
