"""The search under ``trim="auto"``.

Trimming stops a few outlying rows from capturing a threshold. It should not cut off a
loss that is still falling. So a trimmed end gives way when the best threshold inside
the range, or its confidence set, reaches that end.

A bend out there must still be one that the data identify. Where two or three rows
decide the outer segment, it passes close to them whatever their noise, and its
residuals then understate that noise. Such a fit is taken only if its gain dwarfs the
noise of the rows around it.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._inference.profile.confidence_sets import set_around
from ctexpectile._inference.sandwich import analyse
from ctexpectile._result import SharedThresholdFit
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.problem import Fit, Optimum, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.optimise import optimise

_CONFIDENCE = 0.95
# A fit outside is far better if it gains this many times a confidence set's allowance.
_FAR_BETTER = 5.0
# With a leverage above this, a few rows decide a bend. It must then gain so many times
# the mean loss of the trimmed rows, or of the outermost ten.
_MOST_LEVERAGE = 0.4
_OVERWHELMING = 200.0
_FEWEST_NEIGHBOURS = 10


def search_past_trim(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    start: Fit | None = None,
    n_jobs: int | None = None,
) -> Optimum:
    """As ``optimise``, opening the range where it hides a bend."""

    def best_in(where: Region) -> Optimum:
        return optimise(problem, where, n_thresholds, start=start, n_jobs=n_jobs)

    if region.limits is None or n_thresholds == 0:
        return best_in(region)
    # Mostly the best of all lies inside, and then nothing needs deciding.
    whole = best_in(region.widest())
    if region.spans(whole.fit.thresholds):
        return whole
    if not region.holds(problem.sample, n_thresholds):
        return whole
    inside = best_in(region)
    fit = inside.fit
    if not whole.fit.beats(fit) or problem.is_perfect(fit):
        return inside
    # How the rows depend on each other changes no estimate, so it has no say here.
    independent = replace(problem, sample=problem.sample.independent)
    estimated = region.estimated(n_thresholds)
    bundle = SharedThresholdFit(range(len(problem.taus)), independent, fit)
    estimate, spreads = analyse([bundle], estimated, "hc3")
    strict = region.strict()
    outer = {
        index: set_around(bundle, estimate, spreads, strict, index, _CONFIDENCE)
        for index in {estimated[0], estimated[-1]}
    }
    opened = region.extended(
        outer[estimated[0]].open_ends[0], outer[estimated[-1]].open_ends[1]
    )
    further = whole if opened.spans(whole.fit.thresholds) else inside
    if further is inside and opened is not region:
        further = best_in(opened)
    found = inside
    if further.fit.beats(fit) and _is_identified(problem, region, further.fit, fit):
        found = further
    allowance = max(each.cutoff for each in outer.values()) - fit.loss
    if found.fit.loss - whole.fit.loss > _FAR_BETTER * allowance:
        return replace(found, passed_over=whole.fit.thresholds)
    return found


def _is_identified(problem: Problem, region: Region, outer: Fit, inner: Fit) -> bool:
    """Say whether each bend past a trimmed end is more than a few rows' noise."""
    sample, thresholds = problem.sample, outer.thresholds
    x, no_covariates = sample.x, sample.z[:0]
    counts = weigh(np.ones(x.size), sample.repeats)
    steps = thresholds[region.estimated(thresholds.size)]
    curve = problem.shape.design(x, no_covariates, thresholds, 0.0, steps)
    leverage = Span(curve, sample.weights).leverages() / counts
    losses = np.multiply(problem.weights(outer.residuals), np.square(outer.residuals))
    losses = np.dot(problem.level_weights, losses)
    ends = [(region.low, thresholds[0], 1), (region.high, thresholds[-1], -1)]
    for end, threshold, inward in ends:
        trimmed = inward * (end - x) >= 0
        if inward * (end - threshold) <= 0 or leverage[trimmed].max() < _MOST_LEVERAGE:
            continue
        rank = counts[::inward].cumsum().searchsorted(_FEWEST_NEIGHBOURS)
        near = trimmed | (inward * (x[::inward].take(rank, mode="clip") - x) >= 0)
        noise = losses[near].sum() / counts[near].sum()
        if inner.loss - outer.loss < _OVERWHELMING * noise:
            return False
    return True
