"""The profile loss of a threshold, and the confidence set that it gives.

The set holds every t with

    D(t) = (L(t) - L(t_hat)) / scale <= q^2,    scale = Var(t_hat) / inv(H)_tt.

Where L is quadratic, D(t) is the squared Wald statistic. But L has a kink at every x,
and rival minima, and D follows those. q is Student's quantile, on Satterthwaite's
degrees of freedom if they are fewer than the sandwich's.

That scale belongs to a small move from t_hat. A long one takes in other rows, which may
be noisier. So the scale is also found along the moves to the set's two ends, and if
either is clearly larger, the set is found again with that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ctexpectile._inference.profile.moves import MoveTable
from ctexpectile._inference.sandwich import (
    Sandwich,
    ScoreVariance,
    sandwich_with_split_ties,
)
from ctexpectile._progress import each_of
from ctexpectile._result import Result, SharedThresholdFit, fit_of_level, once
from ctexpectile._solver.one.sublevel import sublevel_set
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.grid import losses_at
from ctexpectile._solver.several.held import Walk, held_fit
from ctexpectile._solver.several.tabled import TabledProfile, can_table
from ctexpectile._typing import Array

# Under even noise, the scales of two moves differ by less than this factor, by chance.
_CLEARLY_LARGER = 1.2


@dataclass(frozen=True)
class ConfidenceSet:
    """The positions of one threshold whose profile loss is at most the cutoff."""

    pieces: Array  # (m, 2)
    cutoff: float
    reach: tuple[float, float]  # the positions that were open to it
    finished: bool = True
    scale: float = 0.0  # of D(t); infinite if the data cannot estimate it

    @property
    def hull(self) -> Array:
        return self.pieces[[0, -1], [0, 1]]

    @property
    def open_ends(self) -> Array:
        """Whether the range, not the data, ends the set on the left and the right."""
        return np.asarray(self.hull == self.reach)


def profile_losses(
    result: Result,
    bundle: SharedThresholdFit,
    values: Array,
    index: int,
    n_jobs: int | None,
) -> Array:
    """Return each level's least mean loss with one threshold held at each value."""
    levels, problem, fit = bundle
    sample = problem.sample
    # Beyond the data a hinge is a straight line, as it is at their end.
    inside = values.clip(sample.x[0], sample.x[-1])
    if result.layout.n_thresholds == 1:
        losses = losses_at(problem, inside[:, None], n_jobs)
    else:
        region = result.region.extended_to(fit.thresholds)
        region = region.extended(*_outer_ends(fit, index))
        low, high = region.reach(sample, fit.thresholds.size, index)
        tabled: dict[float, Array] = {}
        places = np.unique(inside[(low <= inside) & (inside <= high)])
        if (
            can_table(problem)
            and result.layout.n_steps > 2
            and places.size
            and _tabled(result, levels[0]).is_accurate
        ):
            found = _tabled(result, levels[0]).thresholds_at(
                region.without_grid(), index, places
            )
            tabled = dict(zip(places.tolist(), found, strict=True))

        def losses_with(place: float) -> Array:
            if place in tabled:
                return problem.solve(tabled[place], fit).losses
            held = held_fit(problem, region, fit, index, place)
            return np.full(len(levels), np.inf) if held is None else held.losses

        losses = np.array(each_of(losses_with, inside.tolist(), "profile"))
    return losses.reshape(values.size, len(problem.taus)).T / sample.total_weight


def _outer_ends(fit: Fit, index: int) -> Array:
    """Say whether a threshold is the first and the last, which may open those ends."""
    return np.array([index == 0, index == fit.thresholds.size - 1])


Tabled = Callable[[], TabledProfile]


@once
def _tabled(result: Result, level: int) -> TabledProfile:
    _, problem, fit = _free_bundle(result, level)
    return TabledProfile(problem, result.region.extended_to(fit.thresholds), fit)


def _free_bundle(result: Result, level: int) -> SharedThresholdFit:
    """Return a level's bundle, with the fit at its thresholds that may cross others."""
    _, problem, fit = bundle = fit_of_level(result, level)
    if not result.solution.binding.any():
        return bundle
    return bundle._replace(fit=problem.solve(fit.thresholds, fit))


@once
def confidence_set(
    result: Result, level: int, index: int, confidence: float
) -> ConfidenceSet:
    """Return the set for one level's threshold, counted from the left."""
    levels, _, fit = fit_of_level(result, level)
    if level != levels[0]:
        return confidence_set(result, levels[0], index, confidence)
    if index not in result.layout.estimated:
        point = np.full((1, 2), fit.thresholds[index])
        return ConfidenceSet(point, fit.loss, (-np.inf, np.inf))
    bundle, tabled = _free_bundle(result, level), partial(_tabled, result, level)
    return set_around(
        bundle,
        *sandwich_with_split_ties(result),
        result.region,
        index,
        confidence,
        tabled=tabled,
    )


def set_around(
    bundle: SharedThresholdFit,
    estimate: Sandwich,
    level_spreads: list[ScoreVariance],
    region: Region,
    index: int,
    confidence: float,
    *,
    tabled: Tabled | None = None,
) -> ConfidenceSet:
    """Return the set for one of a bundle's estimated thresholds."""
    levels, problem, fit = bundle
    tabled = tabled or cache(partial(TabledProfile, problem, region, fit))
    n_coef, count = fit.coef.shape[1], fit.thresholds.size
    estimated = region.estimated(count)
    position, size = estimated.index(index), n_coef + len(estimated)
    quantile = estimate.quantile(confidence, estimate.step_dof[levels[0], position])

    def within(scale: float) -> ConfidenceSet:
        found = _widening_set(problem, region, fit, index, quantile**2 * scale, tabled)
        return replace(found, scale=scale)

    change = np.zeros((1, size))
    change[0, :n_coef] = problem.shape.change_rows(count, n_coef)[index]
    if any(level_spreads[level].is_unknown(change)[0] for level in levels):
        return within(np.inf)
    # A step without a variance of its own starts from the pooled scale.
    step = np.eye(size)[n_coef + position, None]
    found = within(estimate.scales(step, levels[0])[0])
    if found.cutoff == np.inf or problem.is_perfect(fit):
        return found
    limits = region.widest()
    places = list(fit.thresholds[:, None])
    places[index] = np.append(places[index], found.hull.clip(limits.low, limits.high))
    table = MoveTable(bundle, level_spreads, places, estimated)
    choices = np.tile(table.firsts, (2, 1))
    choices[:, index] += [1, 2]
    scale = table.moves(choices).scale.max()
    return within(scale) if scale > _CLEARLY_LARGER * found.scale else found


def all_sets(result: Result, confidence: float) -> list[ConfidenceSet]:
    """Return the set of every threshold at every level."""
    which = list(np.ndindex(result.solution.thresholds.shape))
    return each_of(
        lambda k: confidence_set(result, k[0], k[1], confidence),
        which,
        "confidence sets",
    )


def _widening_set(
    problem: Problem,
    region: Region,
    fit: Fit,
    index: int,
    allowance: float,
    tabled: Tabled,
) -> ConfidenceSet:
    """Return the positions at which the loss exceeds the fit's by at most so much.

    A trimmed end that may give way does so when the set reaches it. Past the last
    threshold that the data identify the loss stays level, up to the end of x.
    """
    region = region.extended_to(fit.thresholds)
    while True:
        found = _set_in_region(problem, region, fit, index, allowance, tabled)
        wider = region.extended(*found.open_ends & _outer_ends(fit, index))
        if wider is region:
            break
        region = wider
    if region.limits is None or region.extent is None:
        return found
    pieces, reach = found.pieces.copy(), list(found.reach)
    for end in (0, -1):
        if pieces[end, end] == region.limits[end]:
            pieces[end, end] = reach[end] = region.extent[end]
    return replace(found, pieces=pieces, reach=(reach[0], reach[1]))


def _set_in_region(
    problem: Problem,
    region: Region,
    fit: Fit,
    index: int,
    allowance: float,
    tabled: Tabled,
) -> ConfidenceSet:
    reach = region.reach(problem.sample, fit.thresholds.size, index)
    cutoff = fit.loss + allowance
    if not np.isfinite(allowance):  # Without a variance, nothing is ruled out.
        return ConfidenceSet(np.array([reach]), np.inf, reach)
    if problem.is_perfect(fit):
        return _perfect_set(problem, region, fit, index, reach)
    if len(region.estimated(fit.thresholds.size)) == 1:
        pieces, finished = sublevel_set(problem, fit, index, *reach, cutoff)
        return ConfidenceSet(pieces, cutoff, reach, finished)
    if can_table(problem) and tabled().is_accurate:
        pieces = tabled().pieces(region.without_grid(), index, cutoff)
    else:
        pieces = Walk(problem, region, fit, index, cutoff).pieces()
    return ConfidenceSet(pieces, cutoff, reach)


def _perfect_set(
    problem: Problem, region: Region, fit: Fit, index: int, reach: tuple[float, float]
) -> ConfidenceSet:
    """On noise-free data, widen the estimate to where the fit stays perfect."""
    x, threshold = problem.sample.x, fit.thresholds[index]
    below = x.take(x.searchsorted(threshold) - 1, mode="clip")
    above = x.take(x.searchsorted(threshold, "right"), mode="clip")
    ends = [threshold]
    for place in np.clip([below, above, *reach], *reach):
        moved = held_fit(problem, region, fit, index, place)
        if moved is not None and problem.is_perfect(moved):
            ends.append(place)
    pieces = np.array([[min(ends), max(ends)]])
    return ConfidenceSet(pieces, problem.sample.loss_floor, reach)
