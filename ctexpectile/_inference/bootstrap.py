"""The bootstrap of rows or clusters, with the thresholds refitted every time."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ctexpectile._inference.dependence import dependence_of
from ctexpectile._inference.profile.confidence_sets import all_sets
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._result import Result
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, independent_covariates
from ctexpectile._typing import Array

_BATCH_SIZE = 5


class Replicates(NamedTuple):
    values: list[Array]  # each one's ``reported()``
    failures: Counter[str]  # how many were lost, for each reason


def draw_replicates(
    result: Result, n_resamples: int, seed: int, n_jobs: int | None, progress: bool
) -> Replicates:
    """Refit the whole model to resampled rows, within the original range."""
    batches = run_batches(
        _refit_batch,
        (replace(result, region=_resampled_region(result)),),
        n_items=n_resamples,
        batch_size=_BATCH_SIZE,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    outcomes = [outcome for batch in batches for outcome in batch]
    return Replicates(
        [each for each in outcomes if not isinstance(each, str)],
        Counter(each for each in outcomes if isinstance(each, str)),
    )


def percentile_intervals(
    result: Result, replicates: Replicates, confidence: float
) -> Array:
    """Return expanded percentile intervals for ``result.reported()``.

    Replicates vary too little, by the factor sqrt(dof / units), and their spread is
    itself an estimate. So each tail is the normal one beyond sqrt(units / dof) times
    Student's quantile.
    """
    layout = result.layout
    n_units, dof = dependence_of(result.rows()).resampled_units(layout.n_coordinates)
    dof = max(dof, 1)
    tail = ndtr(np.sqrt(n_units / dof) * stdtrit(dof, (1 - confidence) / 2))
    ends = np.quantile(replicates.values, [tail, 1 - tail], axis=0, method="weibull")
    intervals = np.moveaxis(ends, 0, -1)
    intervals[:, layout.aliased] = np.nan
    for level, index in np.argwhere(result.slope_changes[:, : layout.n_steps] == 0):
        intervals[level, layout.places.thresholds[index]] = np.nan
    return intervals


def _resampled_region(result: Result) -> Region:
    """Return the range, with each end opened that a confidence set has passed."""
    if result.region.limits is None:
        return result.region
    ends = [found.hull for found in all_sets(result, 0.95)]
    return result.region.around(np.array(ends)).strict()


def _refit_batch(batch: Batch, result: Result) -> list[Array | str]:
    generator = batch.generator()
    dependence = dependence_of(result.rows())
    return [_refit(result, dependence.resample(generator)) for _ in range(len(batch))]


def _refit(result: Result, sample: Sample) -> Array | str:
    """Return the replicate's quantities, or the reason that it has none."""
    layout = result.layout
    region = result.region.within(sample, layout.shape)
    if region is None or not region.holds(sample, layout.n_thresholds):
        return "too few distinct x values were drawn"
    if independent_covariates(sample, layout.shape).size < len(sample.z):
        return "a covariate was constant or aliased in the rows drawn"
    try:
        solution = result.settings.solve(
            sample, layout.shape, region, layout.n_thresholds
        )
    except np.linalg.LinAlgError:
        return "a matrix factorisation failed"
    if not solution.converged:
        return "the solver did not converge"
    drawn = replace(layout, origin=sample.origin)
    return drawn.reported(solution.thresholds, solution.coef)
