"""The search under ``trim="auto"``.

Trimming stops a few outlying rows from capturing a threshold. It should not cut off a
loss that is still falling. So a trimmed end gives way when the best threshold inside
the range, or its confidence set, reaches that end.
"""

from dataclasses import replace

from ctexpectile._inference.profile.confidence_sets import set_around
from ctexpectile._inference.sandwich import analyse
from ctexpectile._result import Bundle
from ctexpectile._solver.optimise import optimise
from ctexpectile._solver.problem import Fit, Optimum, Problem
from ctexpectile._solver.region import Region

_CONFIDENCE = 0.95
# A fit outside is far better if it gains this many times a confidence set's allowance.
_FAR_BETTER = 5.0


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
    whole = best_in(region.opened(True, True))
    if region.spans(whole.fit.thresholds):
        return whole
    if not region.holds(problem.sample, n_thresholds):
        return whole
    inside = best_in(region)
    fit = inside.fit
    if not whole.fit.beats(fit) or problem.is_perfect(fit):
        return inside
    # How the rows depend on each other changes no estimate, so it has no say here.
    independent = replace(problem, sample=replace(problem.sample, clusters=None))
    bundle = Bundle(range(len(problem.taus)), independent, fit)
    estimate, spreads = analyse([bundle], n_thresholds, "hc3")
    strict = region.strict()
    outer = {
        index: set_around(bundle, estimate, spreads, strict, index, _CONFIDENCE)
        for index in {0, n_thresholds - 1}
    }
    opened = region.opened(outer[0].open_ends[0], outer[n_thresholds - 1].open_ends[1])
    if opened.spans(whole.fit.thresholds):
        return whole
    found = inside
    if (opened.low, opened.high) != (region.low, region.high):
        further = best_in(opened)
        found = further if further.fit.beats(fit) else inside
    allowance = max(each.cutoff for each in outer.values()) - fit.loss
    if found.fit.loss - whole.fit.loss > _FAR_BETTER * allowance:
        return replace(found, passed_over=whole.fit.thresholds)
    return found
