"""The choice of the number of thresholds by a scaled BIC."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ctexpectile._inference.sandwich import sandwich_of
from ctexpectile._result import Result, bundles
from ctexpectile._typing import Array


def select_by_bic(results: Iterable[Result], most: int) -> Result:
    """Return the best result, with the criterion (or NaN) for 0 to ``most`` thresholds.

        BIC(K) = 2 K log n - sum over k <= K of (L(k - 1) - L(k)) / scale(k).

    Under an asymmetric loss, a drop in the loss is chi-squared only after division
    by the sandwich-to-bread ratio, as in the profile interval. Each drop takes the
    ratio of the larger model. With several levels, the scaled drops are averaged.
    """
    criteria = np.full(most + 1, np.nan)
    seen: dict[int, Result] = {}
    previous = None
    fit_term = 0.0
    for result in results:
        sample, losses = result.rows(), result.solution.losses
        count = result.layout.n_thresholds
        perfect = losses.max() <= sample.loss_floor
        if previous is not None:
            if sample.n_observations <= result.layout.n_coordinates:
                break
            drop = np.inf if perfect else np.mean((previous - losses) / _scales(result))
            fit_term -= drop
        criteria[count] = fit_term + 2 * count * np.log(sample.n_observations)
        previous = losses
        seen[count] = replace(result)  # The copy holds no residuals.
        if perfect:
            break
    return replace(seen[int(np.nanargmin(criteria))], bic=criteria)


def _scales(result: Result) -> Array:
    """Return each level's median ratio over its thresholds and slope changes.

    One outlier near one bend would inflate a mean, and hide the other bends.
    """
    layout = result.layout
    estimate = sandwich_of(bundles(result), layout.n_steps, "hc3")
    scales = np.empty(result.n_levels)
    for level in range(result.n_levels):
        changes = result.derivatives(level)[layout.places.changes]
        rows = np.vstack([changes, layout.step_rows])
        scales[level] = np.median(estimate.scales(rows, level))
    return np.maximum(
        scales / result.solution.level_weights, result.rows().rounding ** 2
    )
