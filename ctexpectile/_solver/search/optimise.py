"""The choice of search: a grid, one or two bends with proof, more bends, or jumps."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from math import comb
from typing import cast

import numpy as np

from ctexpectile._shape import NO_THRESHOLDS, Parts
from ctexpectile._solver.jumps.search import search_jumps
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import (
    LevelSum,
    Point,
    ProfileLoss,
    SingleFit,
    profile_loss,
)
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import distinct, just_above
from ctexpectile._solver.search.branch_and_bound import Optimum, search_threshold
from ctexpectile._solver.search.coordinate_descent import (
    coordinate_descent,
    search_locally,
)
from ctexpectile._solver.search.grid import search_grid
from ctexpectile._solver.search.pairs import search_pair
from ctexpectile._typing import Array

# A grid is searched in full up to so many solves, which take about a second on small
# data. Past that, its search is local.
_MOST_GRID_COMBINATIONS = 5000
# Among three or more thresholds, each pair is moved to its exact best if the pairs
# times the distinct values of x are at most this. Small data have the most local
# minima, and the cheapest proofs.
_MOST_VALUES_FOR_PAIRS = 300
# Such a move has this `max_iter`. A proof that needs more seldom ends in a better fit.
_MAX_ITER_FOR_PAIRS = 20

Search = Callable[..., Optimum[Fit]]  # `optimise`, or a function with its arguments


def optimise(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    start: Fit | None = None,
    n_jobs: int | None = None,
    prove_pairs: bool = True,
) -> Optimum[Fit]:
    """As ``minimise``, for one sample. Data on a straight line get that line."""
    profile = profile_loss(problem, region)
    optimum = minimise(
        profile, n_thresholds, start=start, n_jobs=n_jobs, prove_pairs=prove_pairs
    )
    if n_thresholds == 0 or region.fixed or not problem.is_perfect(optimum.fit):
        return optimum
    line = exact_line(problem, profile.feasible.leftmost(n_thresholds))
    return Optimum(line or optimum.fit, 0.0)


def minimise(
    profile: ProfileLoss[Point],
    n_thresholds: int,
    *,
    start: Point | None = None,
    n_jobs: int | None = None,
    prove_pairs: bool = True,
) -> Optimum[Point]:
    """Return the best fit with this many thresholds, which must have room."""
    region, feasible = profile.region, profile.feasible
    candidates, estimated = region.candidates, region.estimated(n_thresholds)
    if n_thresholds == 0 or region.fixed:
        given = candidates if n_thresholds and candidates is not None else NO_THRESHOLDS
        fit = profile.solve(given, start)
        return Optimum(fit, 0.0 if fit.converged else np.nan)
    if profile.shape.jumps:
        assert isinstance(profile, LevelSum)
        return cast(Optimum[Point], search_jumps(profile, n_thresholds, prove_pairs))
    if candidates is not None:
        n_choices = comb(candidates.size, n_thresholds)
        if n_thresholds == 1 or n_choices <= _MOST_GRID_COMBINATIONS:
            return Optimum(search_grid(profile, n_thresholds, n_jobs))
    elif n_thresholds == 1:
        low, high = region.low, region.high
        return search_threshold(profile, NO_THRESHOLDS, low, high, start=start)
    elif len(estimated) == 1:
        thresholds = feasible.leftmost(n_thresholds)
        low, high = feasible.conditional_ranges(thresholds)[estimated[0]]
        others = np.delete(thresholds, estimated)
        return search_threshold(profile, others, low, high, start=start)
    relaxed = profile.with_pair_bounds(n_thresholds) if prove_pairs else None
    if relaxed is None:
        found = search_locally(profile, n_thresholds)
        return Optimum(_or_without_a_segment(profile, found))
    assert isinstance(profile, SingleFit)
    if n_thresholds == 2:
        return cast(Optimum[Point], _prove_two(profile, relaxed))
    improved = _with_best_pairs(profile, search_locally(profile, n_thresholds))
    return cast(Optimum[Point], Optimum(improved))


def _or_without_a_segment(profile: ProfileLoss[Point], fit: Point) -> Point:
    """Return this fit, unless it is as good to shrink a segment of known slope away.

    Moving one threshold at a time would not find that: the two ends must move together.
    So the curve is also fitted with one threshold for both.
    """
    region, count = profile.region, fit.thresholds.size
    if region.candidates is not None:
        return fit
    for k in np.flatnonzero(profile.shape.known_inner_slopes(count)).tolist():
        shape = profile.shape.without_segment(k + 1, count)
        ranges = region.ranges
        if ranges is not None:
            both = (
                max(ranges[k][0], ranges[k + 1][0]),
                min(ranges[k][1], ranges[k + 1][1]),
            )
            if both[0] >= both[1]:
                continue
            ranges = (*ranges[:k], both, *ranges[k + 2 :])
        fewer = profile.with_shape(shape).within(replace(region, ranges=ranges))
        if not (shape.allows(count - 1) and fewer.feasible.has_room(count - 1)):
            continue
        if count == 2:  # One threshold is sought within the whole range alone.
            low, high = fewer.region.ends(1)[0].tolist()
            fewer = fewer.within(replace(fewer.region, low=low, high=high))
        places = minimise(fewer, count - 1).fit.thresholds
        places = np.insert(places, k + 1, just_above(places[k]))
        if profile.feasible.contains(places):
            rival = coordinate_descent(profile, profile.solve(places, fit))
            fit = rival if rival.loss <= fit.loss * (1 + profile.tol) else fit
    return fit


def _prove_two(profile: SingleFit, relaxed: SingleFit) -> Optimum[Fit]:
    """Prove two thresholds without the slopes' bounds; search locally if those bind.

    The local search also runs if the proof stops at its cap.
    """
    found = search_pair(relaxed)
    if found is None:
        return Optimum(search_locally(profile, 2))
    fit = found.fit
    if relaxed.shape != profile.shape:
        fit = profile.solve(fit.thresholds, fit)
    binds = fit.loss > found.fit.loss * (1 + profile.tol)
    if found.finished and not binds:
        return Optimum(fit, found.excess_bound)
    local = [search_locally(profile, 2), coordinate_descent(profile, fit)]
    fit = min(local, key=lambda each: each.loss)
    least = found.fit.loss * (1 - found.excess_bound)
    return Optimum(fit, np.nan if binds else max(1 - least / fit.loss, 0.0))


def _with_best_pairs(profile: SingleFit, fit: Fit) -> Fit:
    """Move each pair of thresholds to its exact best, if x has few enough values."""
    shape = profile.shape
    pairs = list(combinations(range(fit.thresholds.size), 2))
    too_dear = len(pairs) * distinct(profile.x).size > _MOST_VALUES_FOR_PAIRS
    if too_dear or not shape.is_free or shape.is_ramp or profile.region.ranges:
        return fit
    max_iter = min(profile.max_iter, _MAX_ITER_FOR_PAIRS)
    brief = replace(profile, problem=replace(profile.problem, max_iter=max_iter))
    n_at_their_best = 0
    for pair in pairs * profile.max_iter:
        if n_at_their_best == len(pairs) or profile.is_perfect(fit):
            break
        others = np.delete(fit.thresholds, pair)
        found = search_pair(brief, others=others, incumbent=fit)
        n_at_their_best += 1
        if (
            found
            and found.fit.converged
            and found.fit.loss < fit.loss * (1 - profile.tol)
        ):
            fit = coordinate_descent(profile, found.fit)
            n_at_their_best = 0
    return fit


def exact_line(problem: Problem, thresholds: Array) -> Fit | None:
    """Return a straight line that fits perfectly, as a bent one that does not bend."""
    line = problem.solve(NO_THRESHOLDS) if problem.shape.allows(0) else None
    if line is None or not problem.is_perfect(line):
        return None
    height, slopes, effects, _ = problem.shape.split(line.coef, 0)
    height = height + slopes[:, 0] * (thresholds[0] - problem.sample.origin)
    slopes = slopes.repeat(thresholds.size + 1, axis=1)
    parts = Parts(height, slopes, effects, np.zeros((len(slopes), thresholds.size)))
    return replace(line, thresholds=thresholds, coef=problem.shape.join(parts))
