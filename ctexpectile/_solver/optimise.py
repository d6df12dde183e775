"""The choice of search: a grid, one threshold with proof, or several."""

from collections.abc import Callable
from dataclasses import replace
from math import comb

import numpy as np

from ctexpectile._shape import NO_THRESHOLDS, Parts
from ctexpectile._solver.grid import search_grid
from ctexpectile._solver.one.branch_and_bound import search_threshold
from ctexpectile._solver.problem import Fit, Optimum, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.several.descent import search_several
from ctexpectile._typing import Array

_MOST_GRID_COMBINATIONS = 5000

Search = Callable[..., Optimum]  # `optimise`, or a function with its arguments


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
    elif candidates is None and len(estimated := region.estimated(n_thresholds)) == 1:
        packed = region.packed(problem.sample, n_thresholds)
        low, high = region.rooms(problem.sample, packed)[estimated[0]]
        others = np.delete(packed, estimated)
        optimum = search_threshold(problem, others, low, high, start=start)
    else:
        optimum = Optimum(search_several(problem, region, n_thresholds))
    if not problem.is_perfect(optimum.fit):
        return optimum
    if problem.shape.allows(0) and problem.is_perfect(
        line := problem.solve(NO_THRESHOLDS)
    ):
        thresholds = region.packed(problem.sample, n_thresholds)
        return Optimum(_with_idle_thresholds(problem, line, thresholds), 0.0)
    return Optimum(optimum.fit, 0.0)


def _with_idle_thresholds(problem: Problem, line: Fit, thresholds: Array) -> Fit:
    """Write a straight line as a bent one whose slope changes are exactly zero."""
    height, slopes, effects = problem.shape.split(line.coef, 0)
    height = height + slopes[:, 0] * (thresholds[0] - problem.sample.origin)
    parts = Parts(height, slopes.repeat(thresholds.size + 1, axis=1), effects)
    return replace(line, thresholds=thresholds, coef=problem.shape.join(parts))
