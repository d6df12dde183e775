"""The search for two or more thresholds. It is deterministic, but proves nothing.

A table of candidate pairs proposes starts. Each start takes joint Newton steps,
and those that come close to the best are settled by exact one-threshold moves.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._solver.newton import asymmetry
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, distinct, subdivided
from ctexpectile._solver.search.branch_and_bound import search_threshold
from ctexpectile._solver.starts.pair_table import PairTable
from ctexpectile._solver.starts.shaped_table import ShapedTable
from ctexpectile._typing import Array

_N_CANDIDATES = 96
_N_NEIGHBOURS = 4
_MAX_ROUNDS = 20
_N_RIVALS = 8
# Margins within which a rival is tried and is settled, in units of the loss per
# distinct x. The first also allows for the table's coarseness.
_TRY_MARGIN, _TRY_SHARE = 12.0, 0.002
_SETTLE_MARGIN = 1.5


def search_several(problem: Problem, region: Region, n_thresholds: int) -> Fit:
    """Return the best fit found with this many thresholds, which must have room."""
    sample = problem.sample
    values = distinct(sample.x)
    spread = _spread_candidates(sample, region, values)
    packed = region.packed(sample, n_thresholds)
    table = _table(problem, region, np.union1d(spread, packed), None, n_thresholds)
    choices = [table.greedy(n_thresholds)]
    if n_thresholds > 2 or choices[0] is None:
        choices.append(tuple(table.candidates.searchsorted(packed).tolist()))
    starts = [table.candidates[list(table.exchange(each))] for each in choices if each]
    best: Fit | None = None
    tried = set()
    for _ in range(_MAX_ROUNDS):
        before = best
        for start in starts:
            if tuple(start) in tried:
                continue
            tried.add(tuple(start))
            fit = descend(problem, region, problem.solve(start, best))
            margin = 1 + _SETTLE_MARGIN / values.size
            if best is None or fit.loss < best.loss * margin:
                fit = settle(problem, region, fit)
                tried.add(tuple(fit.thresholds))
                if best is None or fit.loss < best.loss * (1 - problem.tol):
                    best = fit
        assert best is not None
        if best is before or problem.is_perfect(best):
            break
        starts = rivals(problem, region, best, best.loss)
    assert best is not None
    return best


def rivals(problem: Problem, region: Region, fit: Fit, loss: float) -> list[Array]:
    """Return other sets of thresholds near which the loss might be this low."""
    values = distinct(problem.sample.x)
    candidates = np.union1d(
        _spread_candidates(problem.sample, region, values),
        _neighbours(region, values, fit.thresholds),
    )
    choice = tuple(candidates.searchsorted(fit.thresholds).tolist())
    # In the tails a rival has other rows on its thin side, which this fit's weights
    # misjudge. So the margin widens, and equal weights get a say too.
    ratio = asymmetry(problem.taus)
    margin = _TRY_MARGIN * np.sqrt(ratio) / values.size
    table = _table(problem, region, candidates, fit, len(choice))
    found = table.rivals(choice, loss * (1 + margin + _TRY_SHARE), _N_RIVALS)
    if ratio > 1 and margin > 0.5:
        table = _table(problem, region, candidates, None, len(choice))
        found += table.rivals(choice, np.inf, _N_RIVALS)
    return found


def _table(
    problem: Problem, region: Region, candidates: Array, fit: Fit | None, count: int
) -> PairTable:
    if problem.shape.is_free and region.ranges is None:
        return PairTable(problem, region, candidates, fit)
    return ShapedTable(problem, region, candidates, fit, count)


def _spread_candidates(sample: Sample, region: Region, values: Array) -> Array:
    """Return a short list of thresholds that covers the region."""
    if region.ranges is not None:
        parts = []
        for low, high in np.unique(region.ends(len(region.ranges)), axis=0).tolist():
            pool = region.candidates
            pool = None if pool is None else pool[(low <= pool) & (pool <= high)]
            own = replace(region, low=low, high=high, candidates=pool, ranges=None)
            parts.append(_spread_candidates(sample, own, values))
        return np.unique(np.concatenate(parts))
    if region.candidates is not None:
        return region.candidates[:: -(-region.candidates.size // (2 * _N_CANDIDATES))]
    inside = values[(values > region.low) & (values < region.high)]
    knots = np.concatenate([[region.low], inside, [region.high]])
    if knots.size <= _N_CANDIDATES:
        return np.unique(subdivided(knots, _N_CANDIDATES // knots.size))
    by_rank = knots[np.linspace(0, knots.size - 1, _N_CANDIDATES).astype(int)]
    # Where x is sparse, a few rows can pull a threshold a long way.
    by_value = np.linspace(region.low, region.high, _N_CANDIDATES // 4)
    return np.union1d(by_rank, by_value)


def _neighbours(region: Region, values: Array, thresholds: Array) -> Array:
    """Return the thresholds and the nearest candidates on either side of each."""
    pool = values if region.candidates is None else region.candidates
    steps = np.arange(-_N_NEIGHBOURS, _N_NEIGHBOURS + 1)
    near = pool.take(pool.searchsorted(thresholds)[:, None] + steps, mode="clip")
    return np.union1d(near.clip(region.low, region.high), thresholds)


def descend(
    problem: Problem, region: Region, fit: Fit, free: Array | None = None
) -> Fit:
    """Move the free thresholds jointly, by Newton steps, while the loss falls."""
    if free is None:
        free = np.isin(
            range(fit.thresholds.size), region.estimated(fit.thresholds.size)
        )
    if region.candidates is not None or not free.any():
        return fit
    x, ends = problem.sample.x, region.ends(fit.thresholds.size)
    for _ in range(_MAX_ROUNDS):
        step = problem.newton_step(fit, free)
        for length in (1.0, 0.4):
            moved = fit.thresholds + length * step
            moved = np.where(free, moved.clip(*ends.T), moved)
            if region.admits(problem.sample, moved):
                trial = problem.solve(moved, fit)
                if trial.loss < fit.loss * (1 - problem.tol):
                    break
        else:
            return fit
        gain, fit = 1 - trial.loss / fit.loss, trial
        # Past this point the kinks at data values spoil Newton's model.
        if gain < 1e-3 / x.size or problem.is_perfect(fit):
            break
    return fit


def settle(problem: Problem, region: Region, fit: Fit, held: int | None = None) -> Fit:
    """Move each threshold but ``held`` to its exact best, until none moves."""
    sample, ends = problem.sample, region.ends(fit.thresholds.size)
    movable = [k for k in region.estimated(fit.thresholds.size) if k != held]
    n_settled = 0
    for k in movable * problem.max_iter:
        low, high = region.rooms(sample, fit.thresholds)[k]
        moved = search_threshold(
            problem,
            np.delete(fit.thresholds, k),
            low,
            high,
            candidates=region.candidates,
            incumbent=fit,
        ).fit
        improved = moved.loss < fit.loss * (1 - problem.tol)
        fit, n_settled = moved, 1 if improved else n_settled + 1
        if n_settled == len(movable):
            break
        if improved:
            # Single moves zigzag. Thresholds inside gaps can finish together.
            nearest = sample.x.take(sample.x.searchsorted(fit.thresholds), mode="clip")
            free = (nearest != fit.thresholds) & (np.arange(nearest.size) != held)
            free &= (ends[:, 0] < fit.thresholds) & (fit.thresholds < ends[:, 1])
            joint = descend(problem, region, fit, free) if free.sum() > 1 else fit
            if joint is not fit:
                fit, n_settled = joint, 0
    return fit
