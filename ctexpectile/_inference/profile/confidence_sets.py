"""The profile loss of a threshold, and the confidence set that it gives.

The set holds every t with

    D(t) = (L(t) - L(t_hat)) / scale <= q^2,    scale = Var(t_hat) / inv(H)_tt.

Var is the sandwich variance, and H the Hessian in its bread. Where L is quadratic, D(t)
is the squared Wald statistic. But L has a kink at every x, and rival minima, and D
follows those. q is Student's quantile, on Satterthwaite's degrees of freedom if they
are fewer than the sandwich's.

That scale weighs the rows' noise as it matters for t near t_hat. A distant t depends on
other rows, which may be noisier. So the same ratio, of the score's variance to its
information, is also computed at the set's two ends. If either is clearly larger, the
set is found again with that.

A jump's place has another cutoff: see ``jumps/law.py``.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ctexpectile._inference.jumps.law import PlaceLaw, place_law
from ctexpectile._inference.jumps.sets import jump_set
from ctexpectile._inference.level_sandwich import ScoreVariance
from ctexpectile._inference.profile.moves import MoveTable
from ctexpectile._inference.profile.sublevel_set import sublevel_set
from ctexpectile._inference.sandwich import (
    Sandwich,
    sandwich_with_split_ties,
)
from ctexpectile._inference.working import diverging, working
from ctexpectile._progress import each_of
from ctexpectile._result import Result, SharedThresholdFit, fit_of_level, once
from ctexpectile._solver.binning import binned
from ctexpectile._solver.jumps.search import refit_other_jumps
from ctexpectile._solver.problem import Fit, ProfilePoint
from ctexpectile._solver.profile_loss import LevelSum, Point, ProfileLoss, profile_loss
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.coordinate_descent import refit_others, rival_minima
from ctexpectile._solver.search.grid import solve_each
from ctexpectile._solver.starts.proposals import N_RIVALS_FOR_PROFILE, rival_starts
from ctexpectile._typing import Array

# Under even noise, the scales of two moves differ by less than this factor, by chance.
# A smaller factor would follow uneven noise more closely, and widen sets needlessly.
_CLEARLY_LARGER = 1.2
# A profile is also refitted from the rival minima within this of the least loss, in
# units of the loss per row. That is well past any usual cutoff; each rival costs time.
_RIVAL_MARGIN = 30


@dataclass(frozen=True)
class ConfidenceSet:
    """The positions of one threshold whose profile loss is at most the cutoff."""

    pieces: Array  # (m, 2)
    cutoff: float
    feasible_range: tuple[float, float]
    finished: bool = True
    scale: float = 0.0  # of D(t); infinite if the data cannot estimate it
    # For a jump: the law behind the cutoff, and `JumpSet.choices`.
    law: PlaceLaw | None = None
    choices: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def hull(self) -> Array:
        return self.pieces[[0, -1], [0, 1]]

    @property
    def open_ends(self) -> Array:
        """Whether the range, not the data, ends the set on the left and the right."""
        return np.asarray(self.hull == self.feasible_range)

    @property
    def is_one_gap(self) -> bool:
        """Whether this is a jump's set, and as small as one can be."""
        return self.law is not None and len(np.unique(self.choices, axis=0)) == 1

    def cut_to(self, low: float, high: float) -> "ConfidenceSet":
        kept = (self.pieces[:, 1] >= low) & (self.pieces[:, 0] <= high)
        return replace(self, pieces=self.pieces[kept].clip(low, high))


def profile_losses(
    result: Result,
    shared: SharedThresholdFit,
    values: Array,
    index: int,
    n_jobs: int | None,
) -> Array:
    """Return each level's least mean loss with one threshold fixed at each value."""
    levels, problem, fit = shared
    sample = problem.sample
    region = result.region.extended_to(fit.thresholds)
    profile = profile_loss(problem, region.extended(*_is_outer(fit, index)))
    # Beyond the data a hinge is a straight line, as it is at their end.
    places = values.clip(sample.x[0], sample.x[-1])
    if result.layout.n_thresholds == 1:
        losses = [each.losses for each in solve_each(profile, places[:, None], n_jobs)]
    elif problem.shape.jumps:
        refits = each_of(
            lambda place: refit_other_jumps(profile, fit, index, place),
            places.tolist(),
            "profile",
        )
        losses = [np.array([np.inf]) if x is None else x.losses for x in refits]
    else:
        # One other threshold is refitted exactly. More take too long on many rows.
        search: ProfileLoss = profile
        if result.layout.n_steps > 2:
            search = _binned(result, levels[0]).within(profile.region)
        near = search.solve(fit.thresholds)
        starts = [fit.thresholds]
        if result.layout.n_steps > 2:
            search = search.within(search.region.without_grid())
            ceiling = near.loss + fit.loss * _RIVAL_MARGIN / sample.n_observations
            proposed = rival_starts(search, near, ceiling, N_RIVALS_FOR_PROFILE)
            starts += rival_minima(search, near, proposed, ceiling)

        def losses_at(place: float) -> Array:
            found = refit_others(search, index, place, starts, near)
            if found is None:
                return np.full(len(levels), np.inf)
            if result.layout.n_steps <= 2:
                return found.losses
            return profile.solve(found.thresholds, fit).losses

        losses = each_of(losses_at, places.tolist(), "profile")
    return np.reshape(losses, (values.size, len(levels))).T / sample.total_weight


def _is_outer(fit: ProfilePoint, index: int) -> Array:
    """Say whether a threshold is the first, and whether it is the last."""
    return np.array([index == 0, index == fit.thresholds.size - 1])


@once
def _binned(result: Result, level: int) -> ProfileLoss:
    _, problem, fit = _unconstrained(result, level)
    return binned(profile_loss(problem, result.region), fit)


def _unconstrained(result: Result, level: int) -> SharedThresholdFit:
    """Return a level's fit at its thresholds, with no constraint but the shape."""
    _, problem, fit = shared = fit_of_level(result, level)
    if not (result.solution.binding.any() or result.solution.has_idle_covariates):
        return shared
    return shared._replace(fit=problem.solve(fit.thresholds, fit))


def confidence_set(
    result: Result, level: int, index: int, confidence: float
) -> ConfidenceSet:
    """Return the set for one level's threshold, counted from the left."""
    return confidence_sets(result, level, confidence)[index]


@once
def confidence_sets(
    result: Result, level: int, confidence: float
) -> list[ConfidenceSet]:
    """Return the sets for one level's thresholds.

    Each has a cutoff of its own. So a set is cut where it would start before an earlier
    threshold's, or end after a later one's.
    """
    first = fit_of_level(result, level).levels[0]
    if level != first:
        return confidence_sets(result, first, confidence)
    sets = each_of(
        lambda index: _own_set(result, level, index, confidence),
        range(result.layout.n_thresholds),
        "confidence sets",
    )
    hulls = in_order(np.reshape([found.hull for found in sets], (-1, 2)))
    return [found.cut_to(*hull) for found, hull in zip(sets, hulls, strict=True)]


def in_order(hulls: Array) -> Array:
    """Return the thresholds' intervals, cut so that both of their ends ascend."""
    lows = np.maximum.accumulate(hulls[:, 0])
    highs = np.minimum.accumulate(hulls[::-1, 1])[::-1]
    return np.column_stack([lows, highs])


def _own_set(
    result: Result, level: int, index: int, confidence: float
) -> ConfidenceSet:
    fit = fit_of_level(result, level).fit
    if index not in result.layout.searched:
        point = np.full((1, 2), fit.thresholds[index])
        return ConfidenceSet(point, fit.loss, (-np.inf, np.inf))
    return set_around(
        _unconstrained(result, level),
        *sandwich_with_split_ties(result),
        result.region,
        index,
        confidence,
        on_bins=None if result.layout.shape.jumps else _binned(result, level),
        analysed=_unconstrained(working(result), level),
    )


def set_around(
    shared: SharedThresholdFit,
    estimate: Sandwich,
    variances: list[ScoreVariance],
    region: Region,
    index: int,
    confidence: float,
    *,
    on_bins: ProfileLoss | None = None,
    analysed: SharedThresholdFit | None = None,
) -> ConfidenceSet:
    """Return the set for one of a fit's estimated thresholds.

    ``on_bins`` is its ``binned`` loss, if the caller already has that. ``analysed`` is
    the same curve on the rows that the variances come from, under the squared loss.
    """
    levels, problem, fit = shared
    profile = profile_loss(problem, region)
    if problem.shape.jumps:
        law = place_law(analysed or shared, estimate, variances[0], index)
        found = _extended_set(profile, fit, index, law.allowance(confidence), profile)
        return replace(found, law=law)
    search = on_bins or binned(profile, fit)
    n_coef, count = fit.coef.shape[1], fit.thresholds.size
    estimated = region.estimated(count)
    position, size = estimated.index(index), n_coef + len(estimated)
    quantile = estimate.quantile(confidence, estimate.step_dof[levels[0], position])

    def within(scale: float) -> ConfidenceSet:
        found = _extended_set(profile, fit, index, quantile**2 * scale, search)
        return replace(found, scale=scale)

    change = np.zeros((1, size))
    change[0, :n_coef] = problem.shape.change_rows(count, n_coef)[index]
    is_unknown = any(variances[level].is_unknown(change)[0] for level in levels)
    if is_unknown and len(diverging(problem, fit)):
        # The bend is infinite, but the other rows still show the dispersion.
        return within(estimate.pooled_scales[levels[0]])
    if is_unknown:
        return within(np.inf)
    # A step without a variance of its own starts from the pooled scale.
    step = np.eye(size)[n_coef + position, None]
    found = within(estimate.scales(step, levels[0])[0])
    if found.cutoff == np.inf or problem.is_perfect(fit):
        return found
    limits = region.widest()
    places = list(fit.thresholds[:, None])
    places[index] = np.append(places[index], found.hull.clip(limits.low, limits.high))
    table = MoveTable(analysed or shared, variances, places, estimated)
    choices = np.tile(table.firsts, (2, 1))
    choices[:, index] += [1, 2]
    scale = table.moves(choices).scale.max()
    return within(scale) if scale > _CLEARLY_LARGER * found.scale else found


def all_sets(result: Result, confidence: float) -> list[ConfidenceSet]:
    """Return the set of every threshold at every level."""
    levels = each_of(
        lambda level: confidence_sets(result, level, confidence),
        range(result.n_levels),
        "confidence sets",
    )
    return [found for sets in levels for found in sets]


def _extended_set(
    profile: ProfileLoss[Point],
    fit: Point,
    index: int,
    allowance: float,
    on_bins: ProfileLoss,
) -> ConfidenceSet:
    """As ``set_within``, extending the range past a trimmed end that the set reaches.

    Past the last threshold that the data identify the loss is constant, so a set that
    gets that far runs to the end of x.
    """
    region = profile.region.extended_to(fit.thresholds)
    while True:
        found = set_within(profile.within(region), fit, index, allowance, on_bins)
        wider = region.extended(*found.open_ends & _is_outer(fit, index))
        if wider is region:
            break
        region = wider
    if region.limits is None or region.extent is None:
        return found
    pieces, feasible_range = found.pieces.copy(), list(found.feasible_range)
    for end in (0, -1):
        if pieces[end, end] == region.limits[end]:
            pieces[end, end] = feasible_range[end] = region.extent[end]
    return replace(
        found, pieces=pieces, feasible_range=(feasible_range[0], feasible_range[1])
    )


def set_within(
    profile: ProfileLoss[Point],
    fit: Point,
    index: int,
    allowance: float,
    on_bins: ProfileLoss,
) -> ConfidenceSet:
    """Return the feasible positions whose loss exceeds the fit's by at most so much."""
    if profile.shape.jumps:
        assert isinstance(profile, LevelSum)
        assert isinstance(fit, Fit)
        cutoff = max(fit.loss + allowance, profile.problem.sample.loss_floor)
        pieces, reach, finished, choices = jump_set(profile, fit, index, cutoff)
        return ConfidenceSet(pieces, cutoff, reach, finished, choices=choices)
    feasible_range = profile.feasible.feasible_range(fit.thresholds.size, index)
    if not np.isfinite(allowance):  # Without a variance, nothing is ruled out.
        return ConfidenceSet(np.array([feasible_range]), np.inf, feasible_range)
    if profile.is_perfect(fit):
        return _perfect_set(profile, fit, index, feasible_range)
    cutoff = fit.loss + allowance
    pieces, finished = sublevel_set(profile, fit, index, cutoff, on_bins)
    return ConfidenceSet(pieces, cutoff, feasible_range, finished)


def _perfect_set(
    profile: ProfileLoss[Point],
    fit: Point,
    index: int,
    feasible_range: tuple[float, float],
) -> ConfidenceSet:
    """On noise-free data, widen the estimate to where the fit stays perfect."""
    x, estimate = profile.x, fit.thresholds[index]
    below = x.take(x.searchsorted(estimate) - 1, mode="clip")
    above = x.take(x.searchsorted(estimate, "right"), mode="clip")
    ends = [estimate]
    for place in np.clip([below, above, *feasible_range], *feasible_range):
        moved = refit_others(profile, index, place, [fit.thresholds], fit)
        if moved is not None and profile.is_perfect(moved):
            ends.append(place)
    floor = sum(problem.sample.loss_floor for problem in profile.problems)
    return ConfidenceSet(np.array([[min(ends), max(ends)]]), floor, feasible_range)
