"""Thresholds from which to start a local search, from a table of candidate pairs."""

from dataclasses import replace

import numpy as np

from ctexpectile._solver.profile_loss import Point, ProfileLoss
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import distinct, subdivided
from ctexpectile._solver.starts.pair_table import PairTable
from ctexpectile._solver.starts.shaped_table import ShapedTable
from ctexpectile._typing import Array

# The table's candidates. More would see narrower minima, at a cost that grows with
# their square.
_N_CANDIDATES = 96
# So many values of x on either side of each threshold join them, since the nearest
# other local minima are a few rows away.
_N_NEIGHBOURS = 4
# The most other local minima that are tried. Each costs a Newton descent.
N_OTHER_STARTS = 8
# A profile needs other arrangements of the thresholds too. The table's ranking of those
# is rough, so more are tried.
N_OTHER_STARTS_FOR_PROFILE = 24
# A local minimum's loss in the table may be too high by so many times the loss per
# distinct x, for its frozen weights, and by such a share of the loss, for the coarse
# candidates. Wider margins miss fewer minima, and propose more that come to nothing.
_WEIGHTS_MARGIN = 12.0
_COARSENESS_MARGIN = 0.002


def first_starts(profile: ProfileLoss, n_thresholds: int) -> list[Array]:
    """Return starting thresholds, by greedy choice and exchanges at the mean."""
    leftmost = profile.feasible.leftmost(n_thresholds)
    spread = _spread_candidates(profile.region, distinct(profile.x))
    table = _table(profile, np.union1d(spread, leftmost), None, n_thresholds)
    choices = [table.greedy(n_thresholds)]
    if n_thresholds > 2 or choices[0] is None:
        choices.append(tuple(table.candidates.searchsorted(leftmost).tolist()))
    return [table.candidates[list(table.exchange(each))] for each in choices if each]


def other_starts(
    profile: ProfileLoss[Point], fit: Point, loss: float, most: int = N_OTHER_STARTS
) -> list[Array]:
    """Return starting thresholds near other local minima that may be below ``loss``.

    The most promising come first.
    """
    values = distinct(profile.x)
    candidates = np.union1d(
        _spread_candidates(profile.region, values),
        _neighbours(profile.region, values, fit.thresholds),
    )
    choice = tuple(candidates.searchsorted(fit.thresholds).tolist())
    # In the tails another local minimum has other rows beyond its curve, which this
    # fit's weights misjudge. So the margin widens, and equal weights get a say too.
    margin = _WEIGHTS_MARGIN * np.sqrt(profile.asymmetry) / values.size
    table = _table(profile, candidates, fit, len(choice))
    shift = profile.least_squares_loss(fit) - fit.loss
    starts = table.local_minima(
        choice, loss * (1 + margin + _COARSENESS_MARGIN) + shift, most
    )
    if profile.asymmetry > 1 and margin > 0.5:
        table = _table(profile, candidates, None, len(choice))
        starts += table.local_minima(choice, np.inf, most)
    return starts


def _table(
    profile: ProfileLoss[Point], candidates: Array, fit: Point | None, count: int
) -> PairTable:
    terms = profile.least_squares_terms(fit)
    if profile.shape.is_free and profile.region.ranges is None:
        return PairTable(terms, profile.shape, profile.feasible, candidates)
    return ShapedTable(terms, profile.shape, profile.feasible, candidates, count)


def _spread_candidates(region: Region, values: Array) -> Array:
    """Return a short list of thresholds that covers the region."""
    if region.ranges is not None:
        parts = []
        for low, high in np.unique(region.ends(len(region.ranges)), axis=0).tolist():
            pool = region.candidates
            pool = None if pool is None else pool[(low <= pool) & (pool <= high)]
            single = replace(region, low=low, high=high, candidates=pool, ranges=None)
            parts.append(_spread_candidates(single, values))
        return np.unique(np.concatenate(parts))
    if region.candidates is not None:
        return region.candidates[:: -(-region.candidates.size // (2 * _N_CANDIDATES))]
    inside = values[(values > region.low) & (values < region.high)]
    knots = np.concatenate([[region.low], inside, [region.high]])
    if knots.size <= _N_CANDIDATES:
        return np.unique(subdivided(knots, _N_CANDIDATES // knots.size))
    by_rank = knots[np.linspace(0, knots.size - 1, _N_CANDIDATES).astype(int)]
    # Where x is sparse, a few rows can draw a threshold a long way.
    by_value = np.linspace(region.low, region.high, _N_CANDIDATES // 4)
    return np.union1d(by_rank, by_value)


def _neighbours(region: Region, values: Array, thresholds: Array) -> Array:
    """Return the thresholds and the nearest candidates on either side of each."""
    pool = values if region.candidates is None else region.candidates
    steps = np.arange(-_N_NEIGHBOURS, _N_NEIGHBOURS + 1)
    near = pool.take(pool.searchsorted(thresholds)[:, None] + steps, mode="clip")
    return np.union1d(near.clip(region.low, region.high), thresholds)
