"""The choice of the number of thresholds by a scaled BIC."""

from collections.abc import Iterable

import numpy as np

from ctexpectile._inference.model import Model
from ctexpectile._inference.sandwich import sandwich
from ctexpectile._typing import Array


def select_model(models: Iterable[Model], most: int) -> tuple[Model, Array]:
    """Return the best model, and the criterion (or NaN) for 0 to ``most`` thresholds.

    Under an asymmetric loss, a drop in the loss is chi-squared only after division
    by the sandwich-to-bread ratio, as in the profile interval. Each drop takes the
    ratio of the larger model, and each threshold costs two parameters. With
    several levels, the scaled drops are averaged.
    """
    criteria = np.full(most + 1, np.nan)
    previous, fit_term, seen = None, 0.0, {}
    for model in models:
        sample, losses = model.problem().sample, model.solution.losses
        perfect = losses.max() <= sample.loss_floor
        if previous is not None:
            if sample.n_observations <= model.solution.coef.shape[1] + model.n_steps:
                break
            fit_term -= (
                np.inf if perfect else np.mean((previous - losses) / _scales(model))
            )
        penalty = 2 * model.n_thresholds * np.log(sample.n_observations)
        criteria[model.n_thresholds], previous = fit_term + penalty, losses
        seen[model.n_thresholds] = model
        if perfect:
            break
    return seen[int(np.nanargmin(criteria))], criteria


def _scales(model: Model) -> Array:
    """Return each level's median ratio over its thresholds and slope changes.

    One outlier near one bend would inflate a mean, and hide the other bends.
    """
    estimate = sandwich(model.groups(), model.n_steps, "hc3")
    count, size = model.n_thresholds, model.solution.coef.shape[1]
    steps, scales = np.eye(size + count)[size:], np.empty(model.n_levels)
    for level in range(model.n_levels):
        rows = np.vstack([model.linear_map(level)[2 : 2 + count], steps])
        scales[level] = np.median(estimate.scales(rows, level))
    assert model.sample is not None
    return np.maximum(scales / model.solution.level_weights, model.sample.rounding**2)
