"""From percentiles to a result: the levels, the order of the curves, and any moves."""

from dataclasses import replace

import numpy as np

from ctexpectile._inference.auto_range import search_past_trim
from ctexpectile._layout import Layout
from ctexpectile._result import Result, Settings
from ctexpectile._solver.levels import calibration
from ctexpectile._solver.levels.ordered import OrderedCurves
from ctexpectile._solver.levels.solution import Solution, keep_in_order
from ctexpectile._solver.optimise import Search
from ctexpectile._solver.problem import Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array


def fit_percentiles(
    settings: Settings,
    sample: Sample,
    layout: Layout,
    region: Region,
    n_jobs: int | None,
) -> tuple[Settings, Solution]:
    """Return the settings with the levels that were found, and the curves."""
    shape, count, shares = layout.shape, layout.n_thresholds, settings.shares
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
    searched = region.past(solution.thresholds)
    solution = keep_in_order(
        problem, searched, solution, shared=settings.shared, n_jobs=n_jobs
    )
    moves = _moves(problem, solution, layout, shares, reachable)
    if moves is not None:
        moves = curves.moved_apart(
            solution.thresholds, solution.coef, moves, shares < 0.5
        )
    return settings, replace(solution, moves=moves)


def matched_again(held: Result) -> Result:
    """Return a result whose thresholds have been moved and fixed, with new levels."""
    sample = held.rows()
    settings, solution = fit_percentiles(
        held.settings, sample, held.layout, held.region, None
    )
    return replace(
        held,
        settings=settings,
        solution=replace(solution, excess_bounds=held.solution.excess_bounds),
        mean_losses=solution.losses / sample.total_weight,
    )


def _moves(
    problem: Problem,
    solution: Solution,
    layout: Layout,
    shares: Array,
    reachable: Array,
) -> Array | None:
    """Return what takes each curve from its level's share to its own, if needed."""
    if (shares == reachable).all():
        return None
    moves = np.zeros_like(solution.coef)
    for level in np.flatnonzero(shares != reachable).tolist():
        alone, thresholds = problem.level(level), solution.thresholds[level]
        fit = alone.evaluate(thresholds, solution.coef[level, None])
        steps = thresholds[layout.estimated]
        direction, size = calibration.move_to_share(alone, fit, steps, shares[level])
        if size * (shares[level] - 0.5) > 0 and not alone.is_perfect(fit):
            moves[level] = size * direction
    return moves
