"""The choice of search: a grid, one or two thresholds with proof, or more."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from ctexpectile._shape import NO_THRESHOLDS, Parts
from ctexpectile._solver.problem import Fit, Optimum, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import distinct
from ctexpectile._solver.search.branch_and_bound import search_threshold
from ctexpectile._solver.search.coordinate_descent import search_several, settle
from ctexpectile._solver.search.grid import search_grid
from ctexpectile._solver.search.pairs import search_pair
from ctexpectile._typing import Array

_MOST_GRID_COMBINATIONS = 5000
_MOST_VALUES_FOR_PAIRS = 300  # the distinct values of x, times the number of pairs

Search = Callable[..., Optimum]  # `optimise`, or a function with its arguments


def optimise(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    start: Fit | None = None,
    n_jobs: int | None = None,
    prove_pairs: bool = True,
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
    elif prove_pairs:
        optimum = _several(problem, region, n_thresholds)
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


def _several(problem: Problem, region: Region, n_thresholds: int) -> Optimum:
    """Prove two thresholds where that can be done, and else search locally."""
    plain = problem.shape.relaxed(n_thresholds)
    if plain is None or len(problem.taus) > 1 or region.candidates is not None:
        return Optimum(search_several(problem, region, n_thresholds))
    if n_thresholds > 2:
        fit = search_several(problem, region, n_thresholds)
        return Optimum(_with_best_pairs(problem, region, fit))
    found = search_pair(replace(problem, shape=plain), region)
    if found is None:
        return Optimum(search_several(problem, region, 2))
    # Without its bounds the problem is a relaxation, so this bounds it too.
    least = found.fit.loss * (1 - found.excess_bound)
    fit = (
        found.fit
        if plain == problem.shape
        else problem.solve(found.fit.thresholds, found.fit)
    )
    binds = fit.loss > found.fit.loss * (1 + problem.tol)
    if found.finished and not binds:
        return Optimum(fit, found.excess_bound)
    fit = min(
        search_several(problem, region, 2),
        settle(problem, region, fit),
        key=lambda each: each.loss,
    )
    return Optimum(fit, np.nan if binds else max(1 - least / fit.loss, 0.0))


def _with_best_pairs(problem: Problem, region: Region, fit: Fit) -> Fit:
    """Move each pair of thresholds to its exact best, if x has few enough values."""
    shape, pairs = problem.shape, list(combinations(range(fit.thresholds.size), 2))
    too_dear = len(pairs) * distinct(problem.sample.x).size > _MOST_VALUES_FOR_PAIRS
    if too_dear or not shape.is_free or shape.is_ramp or region.ranges is not None:
        return fit
    brief, n_settled = replace(problem, max_iter=min(problem.max_iter, 20)), 0
    for pair in pairs * problem.max_iter:
        if n_settled == len(pairs) or problem.is_perfect(fit):
            break
        others = np.delete(fit.thresholds, pair)
        found = search_pair(brief, region, others=others, incumbent=fit)
        n_settled += 1
        if (
            found
            and found.fit.converged
            and found.fit.loss < fit.loss * (1 - problem.tol)
        ):
            fit, n_settled = settle(problem, region, found.fit), 0
    return fit


def _with_idle_thresholds(problem: Problem, line: Fit, thresholds: Array) -> Fit:
    """Write a straight line as a bent one whose slope changes are exactly zero."""
    height, slopes, effects = problem.shape.split(line.coef, 0)
    height = height + slopes[:, 0] * (thresholds[0] - problem.sample.origin)
    parts = Parts(height, slopes.repeat(thresholds.size + 1, axis=1), effects)
    return replace(line, thresholds=thresholds, coef=problem.shape.join(parts))
