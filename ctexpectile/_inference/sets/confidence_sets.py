"""The profile loss of a threshold, and the confidence set that it gives.

The set holds every t with

    D(t) = (L(t) - L(t_hat)) / scale <= q^2,    scale = Var(t_hat) / inv(H)_tt.

Var is the sandwich variance, and H the Hessian in its bread. Where L is quadratic, D(t)
is the squared Wald statistic. But L has a kink at every x, and other local minima, and
D follows those. q is Student's quantile, on Satterthwaite's degrees of freedom if they
are fewer than the sandwich's.

That scale weighs the rows' noise as it matters for t near t_hat. A distant t depends on
other rows, which may be noisier. So the same ratio, of the score's variance to its
information, is also computed at the set's two ends. If either is clearly larger, the
set is found again with that.

A jump's position has another cutoff: see ``jump_law.py``.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctexpectile._inference.covariance.level_sandwich import ScoreVariance
from ctexpectile._inference.covariance.sandwich import (
    Sandwich,
    sandwich_with_split_ties,
    student_quantile,
)
from ctexpectile._inference.intervals.refits import BendRefitter
from ctexpectile._inference.sets.jump_law import JumpLaw, jump_law
from ctexpectile._inference.working import diverging, working
from ctexpectile._progress import each_of
from ctexpectile._result import Result, SharedThresholdFit, fit_of_level, once
from ctexpectile._solver.binning import binned
from ctexpectile._solver.problem import ProfilePoint
from ctexpectile._solver.profile_loss import (
    BendProfile,
    Point,
    ProfileLoss,
    SublevelSet,
)
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.grid import solve_each
from ctexpectile._solver.search.optimise import profile_loss
from ctexpectile._typing import Array

# Under even noise, the scales at two positions of a threshold differ by less than this
# factor, by chance. A smaller factor would follow uneven noise more closely, and widen
# sets needlessly.
_CLEARLY_LARGER = 1.2


@dataclass(frozen=True)
class ConfidenceSet(SublevelSet):
    """One threshold's confidence set, with the statistics that set its cutoff."""

    scale: float = 0.0  # of a bend's D(t); infinite if the data cannot estimate it
    dof: float = np.inf  # of a bend's quantile q
    law: JumpLaw | None = None  # of a jump's excess loss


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
    positions = values.clip(sample.x[0], sample.x[-1])
    if result.layout.n_thresholds == 1:
        losses = [
            each.losses for each in solve_each(profile, positions[:, None], n_jobs)
        ]
    else:
        refit = profile.refitter(fit, index, _binned(result, levels[0]))
        no_room = np.full(len(levels), np.inf)
        losses = [
            no_room if each is None else each.losses
            for each in each_of(refit, positions.tolist(), "profile")
        ]
    return np.reshape(losses, (values.size, len(levels))).T / sample.total_weight


def _is_outer(fit: ProfilePoint, index: int) -> Array:
    """Say whether a threshold is the first, and whether it is the last."""
    return np.array([index == 0, index == fit.thresholds.size - 1])


@once
def _binned(result: Result, level: int) -> BendProfile | None:
    _, problem, fit = unconstrained_fit(result, level)
    return binned(profile_loss(problem, result.region), fit)


def unconstrained_fit(result: Result, level: int) -> SharedThresholdFit:
    """Return a level's fit at its thresholds, with no constraint but the shape."""
    _, problem, fit = shared = fit_of_level(result, level)
    if not (result.solution.binding.any() or result.solution.has_idle_covariates):
        return shared
    return shared._replace(fit=problem.solve(fit.thresholds, fit))


def confidence_set(
    result: Result, level: int, index: int, confidence: float
) -> ConfidenceSet:
    """Return the confidence set of one level's threshold, counted from the left."""
    return confidence_sets(result, level, confidence)[index]


@once
def confidence_sets(
    result: Result, level: int, confidence: float
) -> list[ConfidenceSet]:
    """Return the confidence sets of one level's thresholds.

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
    hulls = in_order(np.reshape([each.hull for each in sets], (-1, 2)))
    return [each.cut_to(*hull) for each, hull in zip(sets, hulls, strict=True)]


def in_order(hulls: Array) -> Array:
    """Return the thresholds' intervals, cut so that both of their ends ascend."""
    lows = np.maximum.accumulate(hulls[:, 0])
    highs = np.minimum.accumulate(hulls[::-1, 1])[::-1]
    return np.column_stack([lows, highs])


def _own_set(
    result: Result, level: int, index: int, confidence: float
) -> ConfidenceSet:
    fit = fit_of_level(result, level).fit
    if index not in result.layout.free_thresholds:
        point = np.full((1, 2), fit.thresholds[index])
        return ConfidenceSet(point, fit.loss, (-np.inf, np.inf))
    return set_around(
        unconstrained_fit(result, level),
        *sandwich_with_split_ties(result),
        result.region,
        index,
        confidence,
        on_bins=_binned(result, level),
        analysed=unconstrained_fit(working(result), level),
    )


def set_around(
    shared: SharedThresholdFit,
    estimate: Sandwich,
    variances: list[ScoreVariance],
    region: Region,
    index: int,
    confidence: float,
    *,
    on_bins: BendProfile | None = None,
    analysed: SharedThresholdFit | None = None,
) -> ConfidenceSet:
    """Return the confidence set of one of a fit's estimated thresholds.

    ``on_bins`` is its ``binned`` loss, if the caller already has that. ``analysed`` is
    the same curve on the rows that the variances come from, under the squared loss.
    """
    levels, problem, fit = shared
    profile = profile_loss(problem, region)
    if problem.shape.jumps:
        law = jump_law(analysed or shared, estimate, variances[0], index)
        sublevel = _extended_set(profile, fit, index, law.allowance(confidence), None)
        return ConfidenceSet(**vars(sublevel), law=law)
    search = on_bins or binned(profile, fit)
    n_coef, count = fit.coef.shape[1], fit.thresholds.size
    estimated = region.estimated(count)
    step_index, size = estimated.index(index), n_coef + len(estimated)
    dof = min(estimate.dof, estimate.step_dof[levels[0], step_index])
    quantile = student_quantile(confidence, dof)

    def within(scale: float) -> ConfidenceSet:
        sublevel = _extended_set(profile, fit, index, quantile**2 * scale, search)
        return ConfidenceSet(**vars(sublevel), scale=scale, dof=dof)

    change = np.zeros((1, size))
    change[0, :n_coef] = problem.shape.change_rows(count, n_coef)[index]
    is_unknown = any(variances[level].is_unknown(change)[0] for level in levels)
    if is_unknown and len(diverging(problem, fit)):
        # The bend is infinite, but the other rows still show the dispersion.
        return within(estimate.pooled_scales[levels[0]])
    if is_unknown:
        return within(np.inf)
    # A step without a variance of its own starts from the pooled scale.
    step = np.eye(size)[n_coef + step_index, None]
    first_set = within(estimate.scales(step, levels[0])[0])
    if first_set.cutoff == np.inf or problem.is_perfect(fit):
        return first_set
    limits = region.widest()
    ends = first_set.hull.clip(limits.low, limits.high)
    candidates = [fit.thresholds[[k]] for k in estimated]
    candidates[step_index] = np.append(fit.thresholds[index], ends)
    choices = np.outer([1, 2], np.equal(estimated, index))
    refitter = BendRefitter(
        analysed or shared, variances, estimated, estimated, candidates
    )
    scale = refitter.at(choices).scale.max()
    return within(scale) if scale > _CLEARLY_LARGER * first_set.scale else first_set


def all_sets(result: Result, confidence: float) -> list[ConfidenceSet]:
    """Return the confidence set of every threshold at every level."""
    levels = each_of(
        lambda level: confidence_sets(result, level, confidence),
        range(result.n_levels),
        "confidence sets",
    )
    return [each for sets in levels for each in sets]


def _extended_set(
    profile: ProfileLoss[Point],
    fit: Point,
    index: int,
    allowance: float,
    on_bins: BendProfile | None,
) -> SublevelSet:
    """Return a threshold's set, which goes on past a trimmed end that it reaches.

    Past the last threshold that the data identify the loss is constant, so a set that
    gets that far runs to the end of x.
    """
    region = profile.region.extended_to(fit.thresholds)
    while True:
        sublevel = profile.within(region).sublevel_set(fit, index, allowance, on_bins)
        wider = region.extended(*sublevel.open_ends & _is_outer(fit, index))
        if wider is region:
            break
        region = wider
    if region.limits is None or region.extent is None:
        return sublevel
    pieces, feasible_range = sublevel.pieces.copy(), list(sublevel.feasible_range)
    for end in (0, -1):
        if pieces[end, end] == region.limits[end]:
            pieces[end, end] = feasible_range[end] = region.extent[end]
    return replace(
        sublevel, pieces=pieces, feasible_range=(feasible_range[0], feasible_range[1])
    )
