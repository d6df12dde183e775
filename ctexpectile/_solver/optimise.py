"""The choice of search, for one set of thresholds and for many levels."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ctexpectile._solver.design import sloped_segments
from ctexpectile._solver.grid import search_grid
from ctexpectile._solver.noncrossing import uncross
from ctexpectile._solver.ordered import OrderedCurves
from ctexpectile._solver.problem import NO_THRESHOLDS, Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.search import Optimum, search_threshold
from ctexpectile._solver.several import search_several
from ctexpectile._typing import Array

_MOST_GRID_COMBINATIONS = 5000


@dataclass(frozen=True)
class Solution:
    """The fitted curves, with one entry per level along each first axis."""

    thresholds: Array
    coef: Array
    losses: Array
    gaps: Array
    level_weights: Array
    binding: Array  # whether the order of a level and the next had to be enforced
    n_iter: int
    converged: bool


def optimise(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    start: Fit | None = None,
    n_jobs: int | None = None,
) -> Optimum:
    """Return the best fit with this many thresholds, which must have room."""
    candidates = region.candidates
    if n_thresholds == 0 or region.fixed:
        given = candidates if n_thresholds and candidates is not None else NO_THRESHOLDS
        fit = problem.solve(given, start)
        return Optimum(fit, 0.0 if fit.converged else np.nan)
    if candidates is not None and (
        n_thresholds == 1
        or comb(candidates.size, n_thresholds) <= _MOST_GRID_COMBINATIONS
    ):
        optimum = Optimum(search_grid(problem, region, n_thresholds, n_jobs))
    elif n_thresholds == 1:
        low, high = region.low, region.high
        optimum = search_threshold(problem, NO_THRESHOLDS, low, high, start=start)
    else:
        optimum = Optimum(search_several(problem, region, n_thresholds))
    if not problem.is_perfect(optimum.fit):
        return optimum
    line = problem.solve(NO_THRESHOLDS)
    if problem.is_perfect(line):
        thresholds = region.packed(problem.sample, n_thresholds)
        return Optimum(_with_idle_thresholds(problem, line, thresholds), 0.0)
    return Optimum(optimum.fit, 0.0)


def _with_idle_thresholds(problem: Problem, line: Fit, thresholds: Array) -> Fit:
    """Write a straight line as a bent one whose slope changes are exactly zero."""
    n_line_slopes = len(sloped_segments(0, problem.flat))
    slope = line.coef[:, 1 : 1 + n_line_slopes].sum(axis=1, keepdims=True)
    height = line.coef[:, :1] + slope * (thresholds[0] - problem.sample.origin)
    slopes = slope.repeat(len(sloped_segments(thresholds.size, problem.flat)), axis=1)
    coef = np.hstack([height, slopes, line.coef[:, 1 + n_line_slopes :]])
    return replace(line, thresholds=thresholds, coef=coef)


def fit_levels(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    shared: bool = False,
    non_crossing: bool = False,
    n_jobs: int | None = None,
) -> Solution:
    """Fit every level of ``problem``, setting the levels' weights on the way."""
    n_levels = len(problem.taus)
    optima: list[Optimum] = []
    for level in range(n_levels):
        start = optima[-1].fit if optima else None
        optima.append(
            optimise(
                problem.level(level), region, n_thresholds, start=start, n_jobs=n_jobs
            )
        )
    level_weights = np.ones(n_levels)
    least = np.array([optimum.fit.loss for optimum in optima])
    if shared and least.min() > problem.sample.loss_floor:
        # A tail's loss is much smaller than the mean's. In units of its own least
        # value, every level's loss counts alike.
        level_weights = n_levels / least / (1 / least).sum()
    problem = replace(problem, level_weights=tuple(level_weights))
    if shared and n_levels > 1:
        optima = [optimise(problem, region, n_thresholds, n_jobs=n_jobs)]
    fits = [optimum.fit for optimum in optima]
    repeats = n_levels // len(fits)
    solution = Solution(
        np.array([fit.thresholds for fit in fits]).repeat(repeats, axis=0),
        np.vstack([fit.coef for fit in fits]),
        np.concatenate([fit.losses for fit in fits]),
        np.array([optimum.gap for optimum in optima]).repeat(repeats),
        level_weights,
        np.zeros(n_levels - 1, dtype=bool),
        max(fit.n_iter for fit in fits),
        all(optimum.finished and optimum.fit.converged for optimum in optima),
    )
    if not non_crossing or n_levels == 1:
        return solution
    curves = OrderedCurves(problem)
    binding = curves.crossings(solution.thresholds, solution.coef)
    if not binding.any():
        return solution
    starts = [np.array([fit.thresholds for fit in fits])]
    if not shared and n_thresholds and not region.fixed:
        common = optimise(problem, region, n_thresholds, n_jobs=n_jobs).fit.thresholds
        starts.append(np.tile(common, (n_levels, 1)))
    ordered = uncross(curves, region, starts, solution.losses)
    # A constraint can drive a threshold to another local minimum and be slack there.
    for level in range(n_levels):
        freed = np.arange(n_levels)[:, None] == level
        binding |= curves.crossings(
            np.where(freed, solution.thresholds, ordered.thresholds),
            np.where(freed, solution.coef, ordered.coef),
        )
    return replace(
        solution,
        thresholds=ordered.thresholds,
        coef=ordered.coef,
        losses=ordered.losses,
        gaps=np.full(n_levels, np.nan),
        binding=binding | ordered.binding,
        converged=solution.converged and ordered.converged,
    )
