"""The search for any number of jumps.

One estimated jump is proven. So are several at the mean without covariates, by dynamic
programming. Otherwise that gives the best partition at a fit's IRLS weights, effects
and any shared slope, and each jump then moves to its exact best. The two take turns
until the loss stops falling, as in Bai and Perron's model of partial change. On small
data, each two neighbours also move together to their exact best.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._model.shape import OPEN, Shape
from ctexpectile._solver.jumps.one import JumpProfile, positions_between
from ctexpectile._solver.jumps.partitions import Partitions
from ctexpectile._solver.problem import Fit
from ctexpectile._solver.profile_loss import OneSample, Optimum
from ctexpectile._solver.sample import distinct
from ctexpectile._solver.search.partition import SOLVES_PER_ITERATION
from ctexpectile._typing import Array

# Dynamic programming is exact up to so many gaps in x. Its time and memory grow with
# their square, and are here about half a second and 350 MB.
MOST_GAPS = 2000
# The limit on gaps if the segments share a slope, whose proof takes about 200
# partitions. The local search also works on this many gaps, spread evenly by rank.
MOST_GAPS_IF_REPEATED = 300
# A start's effects and weights come from fits with so many evenly spread jumps, for
# each that is wanted. With none they hold the jumps' own effect, and with many, more
# noise.
_SPREADS = (0, 1, 3)
# Pairs are moved up to so many distinct values of x, at a scan for each. Small data
# have the most local minima.
_MOST_VALUES_FOR_PAIRS = 100


def search_jumps(profile: OneSample, count: int, with_pairs: bool) -> Optimum[Fit]:
    """Return the best fit with this many jumps, which must have room."""
    region, problem = profile.region, profile.problem
    estimated = region.estimated(count)
    if len(estimated) == 1:
        thresholds = profile.feasible.leftmost(count)
        optimum = profile_of(profile, thresholds, estimated[0]).least()
    elif (exact := _exactly(profile, count)) is not None:
        optimum = exact
    else:
        fit = _locally(profile, count)
        optimum = Optimum(_with_best_pairs(profile, fit) if with_pairs else fit)
    is_on_grid = region.candidates is not None and not problem.is_perfect(optimum.fit)
    return replace(optimum, excess_bound=np.nan) if is_on_grid else optimum


def profile_of(
    profile: OneSample, thresholds: Array, index: int, near: Fit | None = None
) -> JumpProfile:
    """Return one jump's profile, between its neighbours as they stand."""
    allowed = profile.region.ends(thresholds.size)[index]
    room = profile.feasible.conditional_ranges(thresholds)[index]
    positions, rows = positions_between(profile.x, profile.region, allowed, room)
    others = np.delete(thresholds, index)
    return JumpProfile(profile.problem, others, positions, rows, near)


def move_each(profile: OneSample, fit: Fit, movable: list[int]) -> Fit:
    """Move each of these jumps in turn to its exact best, until none moves."""
    n_at_their_best = 0
    for k in movable * profile.max_iter:
        if n_at_their_best == len(movable) or profile.is_perfect(fit):
            break
        moved = profile_of(profile, fit.thresholds, k, fit).least().fit
        n_at_their_best += 1
        if moved.beats(fit):
            fit, n_at_their_best = moved, 1
    return fit


def refit_other_jumps(
    profile: OneSample, fit: Fit, index: int, position: float
) -> Fit | None:
    """Fix one jump at a position, and refit its neighbours.

    Return ``None`` if they lack room.
    """
    region, count = profile.region, fit.thresholds.size
    is_fixed = np.arange(count) == index
    moved = np.where(is_fixed, position, fit.thresholds)
    if region.fixed:
        return profile.solve(np.sort(moved), fit)
    moved = profile.feasible.pushed_apart(moved, index)
    if not region.in_range(moved)[~is_fixed].all():
        return None
    neighbours = [k for k in region.estimated(count) if abs(k - index) == 1]
    off_grid = profile.within(region.without_grid())
    return move_each(off_grid, profile.solve(moved, fit), neighbours)


def _choices(profile: OneSample, count: int) -> list[tuple[Array, Array]]:
    """Return each jump's possible positions, and the first row after each.

    They take no account of where the other jumps are.
    """
    region = profile.region
    return [
        positions_between(profile.x, region, ends, ends) for ends in region.ends(count)
    ]


def _thresholds(choices: list[tuple[Array, Array]], rows: Array) -> Array:
    pairs = zip(choices, rows, strict=True)
    return np.array(
        [positions[firsts.searchsorted(row)] for (positions, firsts), row in pairs]
    )


def _exactly(profile: OneSample, count: int) -> Optimum[Fit] | None:
    """Return the best of all partitions, if the loss is a sum over the segments."""
    problem, sample, shape = profile.problem, profile.problem.sample, profile.shape
    if len(sample.z) or problem.taus != (0.5,) or not profile.is_squared:
        return None
    choices = _choices(profile, count)
    rows = [firsts for _, firsts in choices]
    segments = shape.segments(count)
    bounds, is_shared = segments.bounds, segments.is_shared
    most = MOST_GAPS_IF_REPEATED if is_shared else MOST_GAPS
    if np.unique(np.concatenate(rows)).size > most:
        return None
    partitions = Partitions(profile.feasible, sample.y, sample.row_weights, rows)
    if is_shared:
        most = SOLVES_PER_ITERATION * problem.max_iter
        best, is_proven = partitions.best_with_one_slope(bounds[0], problem.tol, most)
    else:
        best, is_proven = partitions.best(bounds), True
    fit = problem.solve(_thresholds(choices, best.rows))
    return Optimum(fit, 0.0 if is_proven else np.nan)


def _with_best_pairs(profile: OneSample, fit: Fit) -> Fit:
    """Improve a fit by moving each two neighbouring jumps together, until none gains.

    Every position of the first is tried, with the second at its best.
    """
    x, region, count = profile.x, profile.region, fit.thresholds.size
    movable = region.estimated(count)
    if distinct(x).size > _MOST_VALUES_FOR_PAIRS or not profile.is_squared:
        return fit
    choices = _choices(profile, count)
    firsts = [k for k in movable if k + 1 in movable]
    n_at_their_best = 0
    for k in firsts * profile.max_iter:
        if n_at_their_best == len(firsts) or profile.is_perfect(fit):
            break
        n_at_their_best += 1
        for position in choices[k][0]:
            thresholds = np.where(np.arange(count) == k, position, fit.thresholds)
            rooms = x.searchsorted(profile.feasible.conditional_ranges(thresholds))
            first, last = choices[k + 1][1].searchsorted(rooms[k + 1] + [0, 1])
            if x.searchsorted(position) < rooms[k, 0] or first >= last:
                continue
            bounds = profile_of(profile, thresholds, k + 1, fit)
            if bounds.lower.min() < fit.loss and (new := bounds.least().fit).beats(fit):
                fit, n_at_their_best = move_each(profile, new, movable), 0
    return fit


def _locally(profile: OneSample, count: int) -> Fit:
    """Return the best fit that a local search finds for several jumps."""
    problem, x = profile.problem, profile.x
    choices = _choices(profile, count)
    movable = profile.region.estimated(count)
    leftmost = x.searchsorted(profile.feasible.leftmost(count))
    every = np.unique(np.concatenate([rows for _, rows in choices]))
    spread = np.union1d(every[:: -(-every.size // MOST_GAPS_IF_REPEATED)], leftmost)

    def repartitioned(shape: Shape, fit: Fit) -> Array:
        """Return the best partition's jumps, at a fit's weights and effects.

        Any shared slope is held at the fit's too.
        """
        working, linear = replace(problem, shape=shape).linearised(fit)
        _, slopes, effects, _ = shape.split(fit.coef[0], fit.thresholds.size)
        bounds = problem.shape.segments(count).bounds
        if shape.jumps == "only":
            bounds = ((slopes[0], slopes[0]),) * len(bounds)
        cuts = np.union1d(spread, x.searchsorted(fit.thresholds))
        partitions = Partitions(
            profile.feasible,
            working.sample.y - effects @ working.sample.z,
            working.weights(linear.residuals)[0],
            [np.intersect1d(rows, cuts) for _, rows in choices],
        )
        return _thresholds(choices, partitions.best(bounds).rows)

    shape = profile.shape
    if len(shape.bounds) > 1:
        shape = replace(shape, bounds=(OPEN,))
    best, tried = None, set()
    for many in _SPREADS:
        rows = every[np.arange(1, many * count + 1) * every.size // (many * count + 1)]
        start = replace(problem, shape=shape).solve(x[np.unique(rows)])
        thresholds, fit = repartitioned(shape, start), None
        while tuple(thresholds) not in tried:
            tried.add(tuple(thresholds))
            moved = move_each(profile, problem.solve(thresholds, fit), movable)
            if not moved.beats(fit):
                break
            fit = moved
            best = fit if fit.beats(best) else best
            thresholds = repartitioned(problem.shape, fit)
    assert best is not None
    return best
