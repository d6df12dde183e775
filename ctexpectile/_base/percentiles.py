"""Fitting percentile curves: their levels, their order, and any outward shifts."""

from dataclasses import replace

import numpy as np

from ctexpectile._inference.auto_range import search_past_trim
from ctexpectile._model.layout import Layout
from ctexpectile._result import Result, Settings
from ctexpectile._solver.feasible import admitting
from ctexpectile._solver.levels import calibration
from ctexpectile._solver.levels.ordered import OrderedCurves
from ctexpectile._solver.levels.solution import Solution, keep_in_order
from ctexpectile._solver.problem import Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._solver.search.optimise import Search
from ctexpectile._typing import Array

# With more curves, the non-crossing fit keeps their unconstrained thresholds. A search
# would lower the loss, but it solves for all curves at each restart of each.
_MOST_LEVELS_TO_SEARCH = 20


def fit_percentiles(
    settings: Settings,
    sample: Sample,
    layout: Layout,
    region: Region,
    n_jobs: int | None,
) -> tuple[Settings, Solution]:
    """Return the settings with the levels that were found, and the curves."""
    shape = layout.shape
    count = layout.n_thresholds
    shares = settings.shares
    reachable = shares
    if shape.through is None:
        reachable = calibration.reachable(shares, sample, layout.n_coordinates)

    def fit_all(taus: tuple[float, ...], search: Search) -> Solution:
        free = replace(settings, taus=taus, non_crossing=False)
        return free.solve(sample, shape, region, count, n_jobs, search)

    taus, solution = calibration.calibrate(
        settings.problem(sample, shape),
        region,
        count,
        reachable,
        search_past_trim,
        fit_all,
    )
    settings = replace(settings, taus=taus)
    problem = settings.problem(sample, shape)
    moves = _moves(problem, solution, layout, shares, reachable)
    if not settings.non_crossing or len(taus) == 1:
        return settings, replace(solution, moves=moves)
    curves = OrderedCurves(problem)
    if (
        moves is not None
        and not curves.crossings(solution.thresholds, solution.coef + moves).any()
    ):
        return settings, replace(solution, moves=moves)
    region = admitting(region, shape, sample, solution.thresholds)
    search_range = region.extended_past(solution.thresholds)
    if len(taus) > _MOST_LEVELS_TO_SEARCH:
        search_range = replace(search_range, fixed=True)
    solution = keep_in_order(
        problem, search_range, solution, shared=settings.shared, n_jobs=n_jobs
    )
    if solution.binding.any():
        taus, solution = calibration.rematch_in_order(problem, solution, reachable)
        settings = replace(settings, taus=taus)
        problem = settings.problem(sample, shape)
    moves = _moves(problem, solution, layout, shares, reachable)
    if moves is not None:
        moves = curves.moved_apart(
            solution.thresholds, solution.coef, moves, shares < 0.5
        )
    return settings, replace(solution, moves=moves)


def matched_again(result: Result) -> Result:
    """Return a result whose thresholds have been moved and fixed, with new levels."""
    sample = result.rows()
    settings, solution = fit_percentiles(
        result.settings, sample, result.layout, result.region, None
    )
    return replace(
        result,
        settings=settings,
        solution=replace(solution, excess_bounds=result.solution.excess_bounds),
        mean_losses=solution.losses / sample.total_weight,
    )


def _moves(
    problem: Problem,
    solution: Solution,
    layout: Layout,
    shares: Array,
    reachable: Array,
) -> Array | None:
    """Return the outward shift of each curve whose level cannot attain its share.

    That is where the rows are too few for a level, or where even the most extreme level
    leaves too many beyond it, as it does above a floor of tied values.
    """
    sample = problem.sample
    moves = np.zeros_like(solution.coef)
    for level, share in enumerate(shares.tolist()):
        alone, fit = solution.alone(problem, level)
        outward = np.sign(share - 0.5)
        short = outward * (
            share - calibration.share_for_new_rows(sample, fit.residuals[0])
        )
        needed = share != reachable[level] or short > calibration.slack(sample, share)
        if needed and layout.shape.through is None and not alone.is_perfect(fit):
            steps = fit.thresholds[layout.estimated_bends]
            direction, size = calibration.move_to_share(alone, fit, steps, share)
            moves[level] = size * direction * (size * outward > 0)
    return moves if moves.any() else None
