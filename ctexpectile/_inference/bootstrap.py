"""The bootstrap of rows or clusters, with the thresholds refitted every time."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, stdtrit

from ctexpectile._inference.model import Model
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.optimise import fit_levels
from ctexpectile._solver.sample import Sample, independent_covariates
from ctexpectile._typing import Array

_BATCH_SIZE = 5


def bootstrap_intervals(
    model: Model,
    level: float,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Array, list[str]]:
    """Return percentile intervals for ``model.reported()``, and what went wrong."""
    batches = run_batches(
        _refit_batch,
        (model,),
        n_items=n_resamples,
        batch_size=_BATCH_SIZE,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    outcomes = [outcome for batch in batches for outcome in batch]
    replicates = [each for each in outcomes if not isinstance(each, str)]
    failures = Counter(each for each in outcomes if isinstance(each, str))
    problems = []
    if failures:
        reasons = "; ".join(f"{count} because {why}" for why, count in failures.items())
        n_failed = failures.total()
        report = f"{n_failed} of {n_resamples} bootstrap replicates failed: {reasons}."
        if n_failed > len(replicates):
            raise ValueError(f"{report} Use method='profile', or a simpler model.")
        problems.append(f"{report} The intervals rest on the other {len(replicates)}.")
    tail = _expanded_tail(model, level)
    tails = [tail, 1 - tail]
    if (len(replicates) + 1) * (1 - level) / 2 < 1 - 1e-9:
        problems.append(
            f"{len(replicates)} replicates are too few for level={level:g}, so the "
            "intervals are too short. Raise n_resamples."
        )
    intervals = np.moveaxis(
        np.quantile(replicates, tails, axis=0, method="weibull"), 0, -1
    )
    intervals[:, model.aliased_rows] = np.nan
    if model.n_steps:
        intervals[:, model.threshold_rows][model.slope_changes == 0] = np.nan
    return intervals, problems


def _expanded_tail(model: Model, level: float) -> float:
    """Widen the percentiles as Student's t would: replicates vary too little."""
    sample = model.sample
    assert sample is not None
    units = sample.n_clusters or sample.n_observations
    spent = 1 if sample.n_clusters else model.solution.coef.shape[1] + model.n_steps
    dof = max(units - spent, 1)
    return float(ndtr(np.sqrt(units / dof) * stdtrit(dof, (1 - level) / 2)))


def _refit_batch(batch: Batch, model: Model) -> list[Array | str]:
    generator = batch.generator()
    assert model.sample is not None
    return [
        _refit(model, _resample(model.sample, generator)) for _ in range(len(batch))
    ]


def _resample(sample: Sample, generator: np.random.Generator) -> Sample:
    """Resample by drawing weights, which keeps the rows in their sorted order."""
    weights = sample.weights
    if sample.clusters is None and sample.frequency and weights is not None:
        n_draws = max(round(sample.total_weight), 1)
        return sample.reweighted(
            generator.multinomial(n_draws, weights / weights.sum()) * 1.0
        )
    n_units = sample.n_clusters or sample.x.size
    counts = np.bincount(generator.integers(n_units, size=n_units), minlength=n_units)
    if sample.clusters is not None:
        counts = counts[sample.clusters]
    return sample.reweighted(weigh(counts * 1.0, weights))


def _refit(model: Model, sample: Sample) -> Array | str:
    """Return the replicate's parameters, or the reason that it has none."""
    settings, count = model.settings, model.n_thresholds
    region = model.region.within(sample)
    if region is None or (
        not region.fixed and region.packed(sample, count).size < count
    ):
        return "too few distinct x values were drawn"
    if independent_covariates(sample, settings.flat is None).size < len(sample.z):
        return "a covariate was constant or aliased in the rows drawn"
    try:
        solution = fit_levels(
            settings.problem(sample),
            region,
            count,
            shared=settings.shared,
            non_crossing=settings.non_crossing,
        )
    except np.linalg.LinAlgError:
        return "a matrix factorisation failed"
    if not solution.converged:
        return "the solver did not converge"
    return replace(model, origin=sample.origin, solution=solution).reported()
