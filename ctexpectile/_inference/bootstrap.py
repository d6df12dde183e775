"""The bootstrap of rows, clusters or a series, which refits the thresholds too."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.interface import Drawn, LevelFit
from ctexpectile._inference.covariance.sandwich import level_fits
from ctexpectile._inference.intervals.wald import standard_errors
from ctexpectile._inference.sets.confidence_sets import all_sets
from ctexpectile._inference.working import infinite_indices, working
from ctexpectile._model.layout import Layout
from ctexpectile._model.shape import NO_THRESHOLDS, Parts
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._result import Result
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.linalg import involves, weighted_triangle, whitener
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.profiles.groups import GroupSum
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, independent_covariates
from ctexpectile._solver.search.coordinate_descent import coordinate_descent
from ctexpectile._solver.search.optimise import Search, optimise
from ctexpectile._solver.search.stacked import can_stack, search_stack
from ctexpectile._typing import Array

# So many replicates share a random stream. It is part of what a seed means.
_STREAM_SIZE = 5
# A stack of replicates has about so many rows in all. A larger one shares Python's
# overhead among more replicates, and its arrays outgrow the processor's cache.
_STACKED_ROWS = 64_000
# On more rows than this, one fit's overhead is small, and a stack gains nothing.
_MOST_ROWS_TO_STACK = 5000


class Replicates(NamedTuple):
    values: list[Array]  # each one's ``reported()``
    failures: Counter[str]  # how many were lost, for each reason


def draw_replicates(
    result: Result, n_resamples: int, seed: int, n_jobs: int | None, progress: bool
) -> Replicates:
    """Refit the whole model to resampled rows, within the original range."""
    levels = _modelled_levels(result)
    region = _resampled_region(result)
    result = replace(working(result) if levels else result, region=region)
    n_streams = _STACKED_ROWS // (_STREAM_SIZE * result.rows().x.size)
    batches = run_batches(
        _refit_batch,
        (result, levels),
        n_items=n_resamples,
        batch_size=_STREAM_SIZE * (min(n_streams + 1, 200) if _stacks(result) else 1),
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        what="replicates",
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
    values = np.array(replicates.values)
    lost = np.isnan(values)
    # Replicates show nothing of the noise in what a single row or cluster decides.
    unknown = lost.all(axis=0)
    if lost.any():
        plain = replace(result, settings=replace(result.settings, cov_type="hc3"))
        unknown |= lost.any(axis=0) & np.isnan(standard_errors(plain))
    values[:, unknown] = 0.0
    ends = np.nanquantile(values, [tail, 1 - tail], axis=0, method="weibull")
    intervals = np.moveaxis(ends, 0, -1)
    intervals[unknown] = np.nan
    intervals[:, layout.aliased] = np.nan
    intervals[:, infinite_indices(result)] = -np.inf, np.inf
    for level, index in np.argwhere(result.slope_changes == 0):
        if index in layout.estimated_bends:
            intervals[level, layout.indices.thresholds[index]] = np.nan
    return layout.clip(intervals)


def _resampled_region(result: Result) -> Region:
    """Return the range, extended at each end that a confidence set has passed."""
    if result.region.limits is None:
        return result.region
    ends = [each.hull for each in all_sets(result, 0.95)]
    return result.region.extended_to(np.array(ends)).strict()


def _modelled_levels(result: Result) -> list[LevelFit]:
    """Return each level's fit, if the rows' dependence draws from a model of it."""
    if not dependence_of(result.rows()).is_modelled:
        return []
    if _shares_thresholds(result) and result.region.candidates is not None:
        raise ValueError(
            "With time and shared_thresholds=True, the bootstrap takes no grid. Use "
            "grid=None, or method='profile'."
        )
    return level_fits(result)


def _shares_thresholds(result: Result) -> bool:
    return result.settings.shared and result.n_levels > 1 and result.layout.n_steps > 0


def _stacks(result: Result) -> bool:
    """Say whether the bootstrap can solve many replicates at once, as a stack."""
    sample = result.rows()
    few = sample.x.size <= _MOST_ROWS_TO_STACK and isinstance(sample.z, np.ndarray)
    return (
        few
        and sample.loss.is_squared
        and can_stack(result.layout.shape, result.region, result.layout.n_thresholds)
    )


def _refit_batch(
    batch: Batch, result: Result, levels: list[LevelFit]
) -> list[Array | str]:
    rows = result.rows()
    dependence = dependence_of(rows)
    streams = []
    for start in range(batch.start, batch.stop, _STREAM_SIZE):
        stream = Batch(start, min(start + _STREAM_SIZE, batch.stop), batch.seed)
        streams.append(dependence.resample(stream.generator(), levels, len(stream)))
    drawn = [_joined(each, len(batch)) for each in zip(*streams, strict=True)]
    if not levels:
        return _refit_all(result, *drawn[0])
    together = _shares_thresholds(result)
    result = replace(result, settings=replace(result.settings, taus=(0.5,)))
    if together:
        return [
            _refit_together(result, [rows.redrawn(y[k], w[k]) for y, w in drawn])
            for k in range(len(batch))
        ]
    by_level = [_refit_all(result, *each) for each in drawn]
    outcomes: list[Array | str] = []
    for parts in zip(*by_level, strict=True):
        reasons = [part for part in parts if isinstance(part, str)]
        outcomes.append(reasons[0] if reasons else np.vstack(parts))
    return outcomes


def _joined(parts: Sequence[Drawn], count: int) -> Drawn:
    """Stack the streams' samples, with a row of y and of weights for each."""
    stacks = [np.vstack(each) for each in zip(*parts, strict=True)]
    shape = (count, stacks[0].shape[1])
    return Drawn(
        *(x if len(x) == count else np.broadcast_to(x[0], shape) for x in stacks)
    )


def _refit_all(result: Result, y: Array, weights: Array) -> list[Array | str]:
    """Return each replicate's quantities. What a stack cannot prove is fitted alone."""
    rows, layout, settings = result.rows(), result.layout, result.settings
    if not _stacks(result):
        # A proof that ran to its cap on these rows would do so on every replicate. And
        # under another loss, a proof costs ten times the fit, and seldom moves it far.
        capped = settings.falls_short(result.solution.excess_bounds)
        search = partial(optimise, prove=rows.loss.is_squared and not capped)
        return [
            _refit(result, rows.redrawn(*x), search)
            for x in zip(y, weights, strict=True)
        ]
    problem = settings.problem(rows, layout.shape)
    fits = []
    for level in range(len(settings.taus)):
        alone, start = result.solution.alone(problem, level)
        fits.append(search_stack(alone, result.region, y, weights, start.residuals[0]))
    thresholds = np.array([each.thresholds for each in fits]).T[..., None]
    coef = np.array([each.coef for each in fits]).swapaxes(0, 1)
    values = layout.reported(thresholds, coef)
    proven = np.all([each.proven for each in fits], axis=0)
    joint = len(fits) > 1 and (settings.shared or settings.non_crossing)
    outcomes: list[Array | str] = list(values)
    for k in range(len(y)) if joint else np.flatnonzero(~proven).tolist():
        known = zip(
            settings.taus, zip(thresholds[k], coef[k], strict=True), strict=True
        )
        search = partial(_reuse_or_optimise, dict(known) if proven[k] else {})
        outcomes[k] = _refit(result, rows.redrawn(y[k], weights[k]), search)
    return outcomes


def _reuse_or_optimise(
    known: dict[float, tuple[Array, Array]],
    problem: Problem,
    *arguments: Any,
    **options: Any,
) -> Optimum[Fit]:
    """Return a level's fit from ``known`` if it is there, and else run ``optimise``.

    ``known`` maps a single expectile level to its thresholds and coefficients.
    """
    if len(problem.taus) > 1 or problem.taus[0] not in known:
        return optimise(problem, *arguments, **options)
    thresholds, coef = known[problem.taus[0]]
    return Optimum(problem.evaluate(thresholds, coef[None]), 0.0)


def _refit(result: Result, sample: Sample, search: Search = optimise) -> Array | str:
    """Return the replicate's quantities, or the reason that it has none."""
    layout = result.layout
    region = result.region.within(sample, layout.shape)
    if region is None or not FeasibleSet(region, layout.shape, sample).has_room(
        layout.n_thresholds
    ):
        return "too few distinct x values were drawn"
    kept = independent_covariates(sample, layout.shape)
    fitted = replace(sample, z=sample.z[kept]) if kept.size < len(sample.z) else sample
    try:
        solution = result.settings.solve(
            fitted, layout.shape, region, layout.n_thresholds, search=search
        )
    except np.linalg.LinAlgError:
        return "a matrix factorisation failed"
    if not solution.converged:
        return "the solver did not converge"
    drawn = replace(layout, origin=sample.origin)
    if fitted is sample:
        return drawn.reported(solution.thresholds, solution.coef)
    height, slopes, some, _ = layout.shape.split(solution.coef, layout.n_thresholds)
    effects = np.zeros((len(some), len(sample.z)))
    effects[:, kept] = some
    coef = layout.shape.join(Parts(height, slopes, effects))
    values = drawn.reported(solution.thresholds, coef)
    values[:, _not_estimable(drawn, sample)] = np.nan
    return values


def _refit_together(result: Result, samples: list[Sample]) -> Array:
    """Refit one replicate whose levels share thresholds, but have a sample each."""
    settings, layout = result.settings, result.layout
    problems = tuple(
        settings.problem(sample, layout.shape, weight[None])
        for sample, weight in zip(samples, result.solution.level_weights, strict=True)
    )
    # Replicates differ by far more than a tighter tolerance would move them.
    tol = max(settings.tol, 1e-7)
    profile = GroupSum(
        FeasibleSet(result.region, layout.shape, *samples), tol, problems
    )
    start = profile.solve(result.solution.thresholds[0])
    fits = coordinate_descent(profile, start).parts
    return np.vstack([layout.reported(fit.thresholds, fit.coef) for fit in fits])


def _not_estimable(layout: Layout, sample: Sample) -> list[int]:
    """Return the indices of the quantities that a replicate leaves unidentified.

    The cause is aliased covariates: a category that was not drawn has no effect. If it
    is the baseline, the intercept and that column's other effects are lost too.
    """
    line = replace(layout, n_thresholds=0, free_thresholds=[])
    design = layout.shape.design(sample.x, sample.z, NO_THRESHOLDS, layout.origin)
    triangle = weighted_triangle(design, None).T
    sizes = np.linalg.norm(triangle, axis=1)
    sizes[sizes == 0] = 1.0
    free = whitener(triangle / sizes[:, None], None).null_space
    is_open = involves(line.coefficient_rows(NO_THRESHOLDS) / sizes, free)
    indices, of_line = layout.indices, line.indices
    sources = {indices.intercept: of_line.intercept}
    sources |= dict.fromkeys(indices.slopes, of_line.slopes[0])
    sources |= dict(zip(indices.effects, of_line.effects, strict=True))
    return [index for index, source in sources.items() if is_open[source]]
