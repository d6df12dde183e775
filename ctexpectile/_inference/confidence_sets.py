"""The profile loss of a threshold, and the confidence set that it gives.

The set holds every t with

    D(t) = (L(t) - L(t_hat)) / scale <= q^2,    scale = Var(t_hat) / inv(H)_tt.

Where L is quadratic, D(t) is the squared Wald statistic. But L has a kink at every x,
and rival minima, and D follows those. q is Student's quantile, on Satterthwaite's
degrees of freedom if they are fewer than the sandwich's.
"""

from dataclasses import dataclass

import numpy as np

from ctexpectile._inference.sandwich import sandwich
from ctexpectile._result import Bundle, Result, bundle_of, once
from ctexpectile._solver.grid import losses_at
from ctexpectile._solver.one.sublevel import sublevel_set
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.several.held import Walk, held_fit
from ctexpectile._typing import Array


@dataclass(frozen=True)
class ConfidenceSet:
    """The positions of one threshold whose profile loss is at most the cutoff."""

    pieces: Array  # (m, 2)
    cutoff: float
    reach: tuple[float, float]  # the positions that were open to it
    finished: bool = True

    @property
    def hull(self) -> Array:
        return self.pieces[[0, -1], [0, 1]]

    @property
    def open_ends(self) -> Array:
        """Whether the range, not the data, ends the set on the left and the right."""
        return np.asarray(self.hull == self.reach)


def profile_losses(
    result: Result, bundle: Bundle, values: Array, index: int, n_jobs: int | None
) -> Array:
    """Return each level's least mean loss with one threshold held at each value."""
    _, problem, fit = bundle
    sample = problem.sample
    # Beyond the data a hinge is a straight line, as it is at their end.
    inside = values.clip(sample.x[0], sample.x[-1])
    if result.layout.n_thresholds == 1:
        losses = losses_at(problem, inside[:, None], n_jobs)
    else:
        fits = (held_fit(problem, result.region, fit, index, each) for each in inside)
        missing = np.full(len(problem.taus), np.inf)
        losses = np.array([missing if each is None else each.losses for each in fits])
    return losses.reshape(values.size, len(problem.taus)).T / sample.total_weight


@once
def confidence_set(
    result: Result, level: int, index: int, confidence: float
) -> ConfidenceSet:
    """Return the set for one level's threshold, counted from the left."""
    levels, problem, fit = bundle_of(result, level)
    if level != levels[0]:
        return confidence_set(result, levels[0], index, confidence)
    if result.solution.binding.any():
        fit = problem.solve(fit.thresholds, fit)
    allowance = 0.0
    if result.layout.n_steps:
        estimate = sandwich(result)
        quantile = estimate.quantile(confidence, estimate.step_dof[level, index])
        allowance = quantile**2 * estimate.scales(result.layout.step_rows, level)[index]
    return set_within(problem, result.region, fit, index, allowance)


def all_sets(result: Result, confidence: float) -> list[ConfidenceSet]:
    """Return the set of every threshold at every level."""
    return [
        confidence_set(result, level, index, confidence)
        for level, index in np.ndindex(result.solution.thresholds.shape)
    ]


def set_within(
    problem: Problem, region: Region, fit: Fit, index: int, allowance: float
) -> ConfidenceSet:
    """Return the positions at which the loss exceeds the fit's by at most so much."""
    if region.fixed:
        point = np.full((1, 2), fit.thresholds[index])
        return ConfidenceSet(point, fit.loss, (-np.inf, np.inf))
    reach = region.reach(problem.sample, fit.thresholds.size, index)
    cutoff = fit.loss + allowance
    if np.isnan(allowance):  # With no degrees of freedom, nothing is ruled out.
        return ConfidenceSet(np.array([reach]), np.inf, reach)
    if problem.is_perfect(fit):
        return _perfect_set(problem, region, fit, index, reach)
    if fit.thresholds.size == 1:
        pieces, finished = sublevel_set(problem, fit, *reach, cutoff)
        return ConfidenceSet(pieces, cutoff, reach, finished)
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
