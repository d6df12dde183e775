"""The local search for two or more thresholds. It is deterministic, but no proof.

From each of several starts, all thresholds take joint Newton steps. A fit that comes
close to the best then goes through coordinate descent, in which each threshold in turn
moves to its exact best. Where such moves are dear, a descent by guesses comes first,
and most starts then end where another already has.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ctexpectile._solver.profile_loss import BendProfile, Point
from ctexpectile._solver.sample import distinct
from ctexpectile._solver.starts.proposals import first_starts, other_starts
from ctexpectile._typing import Array

_Profile = TypeVar("_Profile", bound=BendProfile)

# Caps on the rounds of restarts from other local minima, and on Newton steps. Both end
# long before this unless the loss is nearly flat, where more would gain next to
# nothing.
_MAX_ROUNDS = 20
# Coordinate descent is tried from within this of the best loss, in units of the loss
# per distinct x. A wider margin misses fewer minima, and costs more exact searches.
_CLOSE_TO_BEST = 1.5
# Nor is it tried again this near to where it has been, in rough standard errors, unless
# the loss is already the least. A larger value saves more, and misses more.
_SAME_MINIMUM = 0.05
# Newton steps end when they gain less than this, in units of the loss per row. Past
# that, the kinks at the values of x spoil their quadratic model.
_LEAST_GAIN = 1e-3
# A profile is refitted from this many other local minima, at one more solve each for
# every position. A spare threshold has many more, but the best matter most.
_MOST_ARRANGEMENTS = 4
# Moving one threshold moves the next by about a quarter as much, and so on. Those whose
# indices differ from its own by more than this follow by Newton steps alone.
_FARTHEST_REFITTED = 4
# A rough search stops at gains below this, in units of the loss per row. That is about
# the same in units of chi-square, and far less than tells two local minima apart.
_ROUGH_GAIN = 0.02


def roughly(profile: _Profile) -> _Profile:
    """Return the same loss, with a tolerance at which its searches end early."""
    return replace(profile, tol=max(profile.tol, _ROUGH_GAIN / profile.x.size))


def search_locally(profile: BendProfile[Point], n_thresholds: int) -> Point:
    """Return the best fit found with this many thresholds, which must have room."""
    margin = 1 + _CLOSE_TO_BEST / distinct(profile.x).size
    quick = profile.without_proofs()
    starts = first_starts(quick, n_thresholds)
    same = _SAME_MINIMUM * _about_an_error(profile)
    best: Point | None = None
    tried = set()
    descended = np.empty((0, n_thresholds))  # where coordinate descent began or ended
    for _ in range(_MAX_ROUNDS):
        before = best
        for start in starts:
            if tuple(start) in tried:
                continue
            tried.add(tuple(start))
            near = newton_descent(quick, profile.solve(start, best))
            if quick is not profile and (not best or near.loss < best.loss * margin**3):
                near = coordinate_descent(roughly(quick), near)
            is_new = (abs(descended - near.thresholds).max(axis=1) > same).all()
            if best is None or near.loss < best.loss * (margin if is_new else 1):
                fit = coordinate_descent(profile, near)
                descended = np.vstack([descended, near.thresholds, fit.thresholds])
                tried.add(tuple(fit.thresholds))
                if best is None or fit.loss < best.loss * (1 - profile.tol):
                    best = fit
        assert best is not None
        if best is before or profile.is_perfect(best):
            break
        starts = other_starts(profile, best, best.loss)
    assert best is not None
    return best


def _about_an_error(profile: BendProfile) -> float:
    """Return the order of a threshold's standard error: x's range over root n."""
    n_rows = sum(sample.x.size for sample in profile.feasible.samples)
    return float(np.ptp(profile.x) / np.sqrt(n_rows))


def newton_descent(
    profile: BendProfile[Point], fit: Point, free: Array | None = None
) -> Point:
    """Move the free thresholds jointly, by Newton steps, while the loss falls."""
    region, count = profile.region, fit.thresholds.size
    if free is None:
        free = region.is_estimated(count)
    if region.candidates is not None or not free.any():
        return fit
    ends = region.ends(count)
    for _ in range(_MAX_ROUNDS):
        step = profile.newton_step(fit, free)
        for length in (1.0, 0.4):
            moved = fit.thresholds + length * step
            moved = np.where(free, moved.clip(*ends.T), moved)
            if profile.feasible.contains(moved):
                trial = profile.solve(moved, fit)
                if trial.loss < fit.loss * (1 - profile.tol):
                    break
        else:
            return fit
        gain = 1 - trial.loss / fit.loss
        fit = trial
        if gain < _LEAST_GAIN / profile.x.size or profile.is_perfect(fit):
            break
    return fit


def coordinate_descent(
    profile: BendProfile[Point], fit: Point, fixed: int | None = None
) -> Point:
    """Move each threshold in turn to its exact best, until none moves.

    If one is ``fixed``, only those near it are moved in that way.
    """
    x, count = profile.x, fit.thresholds.size
    ends = profile.region.ends(count)
    movable = profile.region.estimated(count)
    if fixed is not None:
        movable = [k for k in movable if 0 < abs(k - fixed) <= _FARTHEST_REFITTED]
    n_at_their_best = 0
    for k in movable * profile.max_iter:
        low, high = profile.feasible.conditional_ranges(fit.thresholds)[k]
        others = np.delete(fit.thresholds, k)
        moved = profile.minimise_one(others, low, high, incumbent=fit).fit
        improved = moved.loss < fit.loss * (1 - profile.tol)
        fit = moved
        n_at_their_best = 1 if improved else n_at_their_best + 1
        if n_at_their_best == len(movable):
            break
        if improved:
            # Single moves zigzag. Thresholds inside gaps can finish together.
            nearest = x.take(x.searchsorted(fit.thresholds), mode="clip")
            free = (nearest != fit.thresholds) & (np.arange(count) != fixed)
            free &= (ends[:, 0] < fit.thresholds) & (fit.thresholds < ends[:, 1])
            joint = newton_descent(profile, fit, free) if free.sum() > 1 else fit
            if joint is not fit:
                fit, n_at_their_best = joint, 0
    return fit


def other_minima(
    profile: BendProfile[Point], fit: Point, starts: list[Array], loss: float
) -> list[Array]:
    """Return the thresholds of the best few other local minima below ``loss``.

    Each comes from a Newton descent from one of ``starts``. They differ from each
    other, and from ``fit``.
    """
    minima = [newton_descent(profile, profile.solve(start, fit)) for start in starts]
    kept = [fit.thresholds]
    for minimum in sorted(minima, key=lambda each: each.loss):
        distance = abs(minimum.thresholds - kept).max(axis=1).min()
        if minimum.loss <= loss and distance > _about_an_error(profile):
            kept.append(minimum.thresholds)
    return kept[1 : 1 + _MOST_ARRANGEMENTS]


def refit_others(
    profile: BendProfile[Point],
    index: int,
    position: float,
    starts: Sequence[Array],
    near: Point | None,
    *,
    exactly: bool = True,
    enough: float = -np.inf,
) -> Point | None:
    """Fix one threshold at a position, and refit the others, off any grid.

    Coordinate descent cannot take a threshold past its neighbour, so each row of
    ``starts`` is one arrangement to try. Newton steps choose between the best two, and
    are all that is done unless ``exactly``. ``near`` is a warm start. A fit whose loss
    is below ``enough`` is returned as it is. Return ``None`` if the others have no
    room.
    """
    region, count = profile.region, starts[0].size
    is_fixed = np.arange(count) == index
    if region.fixed or count == 1:
        return profile.solve(np.sort(np.where(is_fixed, position, starts[0])), near)
    profile = profile.within(region.without_grid())
    free = region.is_estimated(count) & ~is_fixed
    fits = []
    for start in starts:
        moved = profile.feasible.pushed_apart(
            np.where(is_fixed, position, start), index
        )
        if region.in_range(moved)[~is_fixed].all():
            fits.append(profile.solve(moved, near))
            if fits[-1].loss < enough:
                break
    if not fits:
        return None
    fits.sort(key=lambda each: each.loss)
    if fits[0].loss >= enough and (len(fits) > 1 or not exactly):
        fits = [newton_descent(profile, each, free) for each in fits[:2]]
    best = min(fits, key=lambda each: each.loss)
    is_done = not exactly or best.loss < enough
    return best if is_done else coordinate_descent(profile, best, index)
