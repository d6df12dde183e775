"""A result's answers as users get them: with checked arguments, and with warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctexpectile._inference.covariance.absorbed import absorbed_indices
from ctexpectile._inference.intervals import derived
from ctexpectile._inference.intervals.bands import confidence_bands
from ctexpectile._inference.intervals.parameters import profile_intervals
from ctexpectile._inference.intervals.uncertainty import (
    ThresholdUncertainty,
    threshold_uncertainty,
)
from ctexpectile._inference.intervals.wald import (
    wald_intervals,
)
from ctexpectile._inference.sets.confidence_sets import confidence_set, profile_losses
from ctexpectile._input import parameters as check
from ctexpectile._model.matrix import Matrix
from ctexpectile._report import cautions, checks
from ctexpectile._result import Result, remember, shared_threshold_fits
from ctexpectile._saving.records import kept_without_rows
from ctexpectile._typing import Array
from ctexpectile._warn import warn


def with_remarks(fitted: Result, stage: checks.Stage, keep_data: bool = True) -> Result:
    """Warn about a new fit, and return it with those warnings as its remarks.

    Unless ``keep_data``, the result drops its rows.
    """
    remarks = tuple(checks.notes_of(fitted, stage))
    result = fitted
    if remarks or not keep_data:
        result = replace(
            fitted, remarks=remarks, sample=fitted.sample if keep_data else None
        )
    if not keep_data:
        for answer in kept_without_rows(fitted):
            remember(result, answer, answer(fitted))
    cautions.warn_unless_converged(result)
    # The number that BIC chooses depends on the rows being independent.
    of_order = ("misfit", "autocorrelation", "random-walk", "bursts", "short-series")
    codes = ("few-clusters", *(() if fitted.bic is None else of_order))
    warn(checks.arranged([*remarks, *checks.notes_of(fitted, *codes)]))
    return result


def checked_intervals(
    result: Result,
    confidence: float,
    method: str,
    shared: ThresholdUncertainty | None = None,
) -> Array:
    """Warn, and return profile or Wald intervals for every level's quantities.

    ``shared`` is what is known of thresholds that other groups have too.
    """
    if method == "wald" or not result.layout.free_thresholds:
        checks.warn_of_inference(result)
        return wald_intervals(result, confidence)
    result.rows("method='profile'", "use conf_int(method='wald')")
    checks.warn_of_profile(result, confidence, shared)
    intervals = profile_intervals(result, confidence, shared)
    explained = [*result.layout.aliased, *absorbed_indices(result)]
    estimable = np.delete(intervals, explained, axis=1)
    cautions.warn_if_unknown(estimable, "An interval is", result)
    return intervals


def checked_sets(result: Result, confidence: Any, index: Any) -> list[Array]:
    """Check the arguments, warn, and return one threshold's set at each level."""
    result.rows("The confidence set", "use conf_int(method='wald')")
    confidence = check.check_share(confidence, "level")
    index = check.check_index(index, result.layout.n_thresholds)
    sets = [
        confidence_set(result, k, index, confidence) for k in range(result.n_levels)
    ]
    checks.warn_of_profile(result, confidence)
    return [result.features.axis.restore(each.pieces) for each in sets]


def checked_profile(result: Result, thresholds: Any, index: Any, n_jobs: Any) -> Array:
    """Check the arguments of ``profile``, and return each level's losses."""
    values = result.features.axis.positions(thresholds, "thresholds")
    result.rows("profile()")
    index = check.check_index(index, result.layout.n_thresholds)
    n_jobs = check.check_jobs(n_jobs)
    losses = [
        profile_losses(result, shared_fit, values.ravel(), index, n_jobs)
        for shared_fit in shared_threshold_fits(result)
    ]
    return np.vstack(losses).reshape(result.n_levels, *values.shape)


def checked_bands(
    result: Result,
    x: Array,
    z: Matrix,
    confidence: Any,
    simultaneous: Any,
    random_state: Any,
    uncertainty: ThresholdUncertainty | None = None,
    offset: Array | float | None = None,
) -> Array:
    """Check the arguments of ``predict_band``, warn, and return every level's band."""
    result.rows("A confidence band")
    confidence = check.check_share(confidence, "level")
    together = check.check_flag(simultaneous, "simultaneous")
    seed = check.check_seed(random_state) if together else None
    checks.warn_of_band(result, confidence)
    bands = confidence_bands(
        result, x, z, confidence, seed, uncertainty or threshold_uncertainty(result)
    )
    cautions.warn_if_unknown(bands, "The band is", result)
    return result.settings.loss.inverse(
        bands if offset is None else bands + np.reshape(offset, (-1, 1))
    )


def checked_average_slope(
    result: Result,
    start: Any,
    stop: Any,
    confidence: Any,
    uncertainty: ThresholdUncertainty | None = None,
) -> Array:
    """Check the arguments of ``average_slope``, warn, and return each level's row."""
    confidence = check.check_share(confidence, "level")
    ends = [
        result.features.axis.positions(x, n)
        for x, n in ((start, "start"), (stop, "stop"))
    ]
    if ends[0].ndim or ends[1].ndim or not ends[0] < ends[1]:
        raise ValueError(
            "start and stop must be two values of x with start < stop, got "
            f"{start!r} and {stop!r}."
        )
    checks.warn_of_inference(result)
    first, last = map(float, ends)
    uncertainty = uncertainty or threshold_uncertainty(result)
    estimates = np.array(
        [
            derived.average_slope(result, level, first, last, confidence, uncertainty)
            for level in range(result.n_levels)
        ]
    )
    cautions.warn_if_unknown(estimates[:, :3], "The interval is", result)
    return estimates
