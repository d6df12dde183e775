"""The threshold search under ``trim="auto"``, which may go past the trimmed range.

Trimming stops a few outlying rows from capturing a threshold. It should not cut off a
loss that is still falling. So the search range is extended past a trimmed end if the
best threshold inside it, or that threshold's confidence set, reaches that end.

A bend out there must still be one that the data identify. Where two or three rows
decide the outer segment, it passes close to them whatever their noise, and its
residuals then understate that noise. Such a fit is taken only if its gain dwarfs the
noise of the rows around it. Those rows may also misfit a smooth curve, which is no
noise. So where they curve steadily, it is measured by the residuals' second
differences.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._inference.covariance.level_sandwich import Recipe, jacobian
from ctexpectile._inference.covariance.sandwich import analyse
from ctexpectile._inference.sets.confidence_sets import set_around
from ctexpectile._inference.short_segments import shortened
from ctexpectile._inference.working import diverging, working_fit
from ctexpectile._result import SharedThresholdFit
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import distinct
from ctexpectile._solver.search.optimise import optimise, profile_loss
from ctexpectile._typing import Array

# The confidence level of that set. A higher one would extend the range more often.
_CONFIDENCE = 0.95
# Its cutoff is estimated from about so many rows, which give it to a few percent.
_ROWS_FOR_SCALE = 100_000
# A fit outside is warned of if it gains this many times the loss that a confidence set
# allows. A smaller multiple would warn of more outliers, and of more noise.
_FAR_BETTER = 5.0
# With a leverage above this, a few rows decide a bend.
_MOST_LEVERAGE = 0.4
# Such a bend must gain so many times the mean loss of the trimmed rows. A smaller
# multiple would find more sharp bends at the ends, and take more outliers for them.
_LEAST_GAIN = 200.0
# That mean is over at least so many of the outermost rows, or it could be near 0.
_FEWEST_NEIGHBOURS = 10
# With fewer distinct values of x, a median of second differences is too often near 0.
_FEWEST_FOR_ROUGHNESS = 30
# The data must curve one way through so many outermost values of x, as outliers do not.
# More would ask for less noise.
_N_CURVING = 5
_MEDIAN_CHI_SQUARE = 0.455  # on one degree of freedom


def search_past_trim(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    start: Fit | None = None,
    n_jobs: int | None = None,
) -> Optimum[Fit]:
    """Return the best fit, extending the trimmed search range where it hides a bend.

    The arguments are those of ``optimise``, which keeps to the range. The least length
    of an inner segment may give way too: see ``short_segments.py``.
    """
    best = _past_the_ends(problem, region, n_thresholds, start, n_jobs)
    return shortened(problem, region, best)


def sketch_past_trim(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    start: Fit | None = None,
    n_jobs: int | None = None,
) -> Optimum[Fit]:
    """Return a good fit from a short search of the widest range, as a ``Search``."""
    fit = profile_loss(problem, region.widest()).sketch(n_thresholds)
    return shortened(problem, region, Optimum(fit))


def _past_the_ends(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    start: Fit | None,
    n_jobs: int | None,
) -> Optimum[Fit]:
    def best_in(where: Region, near: Fit | None = start) -> Optimum[Fit]:
        return optimise(problem, where, n_thresholds, start=near, n_jobs=n_jobs)

    if region.limits is None or n_thresholds == 0:
        return best_in(region)
    # Mostly the best of all lies inside, and then nothing needs deciding.
    whole = best_in(region.widest())
    if region.spans(whole.fit.thresholds):
        return whole
    if not FeasibleSet(region, problem.shape, problem.sample).has_room(n_thresholds):
        return whole
    inside = best_in(region, whole.fit)
    fit = inside.fit
    if not whole.fit.beats(fit) or problem.is_perfect(fit):
        return inside
    # How the rows depend on each other changes no estimate, so it has no say here.
    independent = replace(problem, sample=problem.sample.independent)
    estimated = region.estimated(n_thresholds)
    shared = SharedThresholdFit(range(len(problem.taus)), independent, fit)
    analysed = working_fit(_thinned(shared))
    estimate, variances = analyse(
        [analysed], Recipe(_with_steps(problem, estimated), "hc3")
    )
    strict = region.strict()
    outer = {
        k: set_around(
            shared, estimate, variances, strict, k, _CONFIDENCE, analysed=analysed
        )
        for k in {estimated[0], estimated[-1]}
    }
    extended = region.extended(
        outer[estimated[0]].open_ends[0], outer[estimated[-1]].open_ends[1]
    )
    further = whole if extended.spans(whole.fit.thresholds) else inside
    if further is inside and extended is not region:
        further = best_in(extended, whole.fit)
    chosen = inside
    if further.fit.beats(fit) and _is_identified(problem, region, further.fit, fit):
        chosen = further
    allowance = max(each.cutoff for each in outer.values()) - fit.loss
    if chosen.fit.loss - whole.fit.loss > _FAR_BETTER * allowance:
        return replace(chosen, passed_over=whole.fit.thresholds)
    return chosen


def _with_steps(problem: Problem, estimated: list[int]) -> list[int]:
    """Return the thresholds that have a step in the Jacobian, as a jump's has not."""
    return [] if problem.shape.jumps else estimated


def _thinned(shared: SharedThresholdFit) -> SharedThresholdFit:
    """Return the same curve on few enough rows to estimate its noise quickly."""
    levels, problem, fit = shared
    if problem.sample.x.size < 2 * _ROWS_FOR_SCALE:
        return shared
    some = replace(problem, sample=problem.sample.thinned(_ROWS_FOR_SCALE))
    return SharedThresholdFit(levels, some, some.evaluate(fit.thresholds, fit.coef))


def _is_identified(problem: Problem, region: Region, outer: Fit, inner: Fit) -> bool:
    """Say whether each bend past a trimmed end is more than a few rows' noise."""
    gain, thresholds = inner.loss - outer.loss, outer.thresholds
    if len(diverging(problem, outer)) > len(diverging(problem, inner)):
        # A few zeros at an end are fitted exactly, and show none of their noise.
        return gain >= _LEAST_GAIN * outer.loss / problem.sample.n_observations
    problem, outer = problem.linearised(outer)
    sample = problem.sample
    x = sample.x
    counts = weigh(np.ones(x.size), sample.repeats)
    estimated = _with_steps(problem, region.estimated(thresholds.size))
    in_x_alone = replace(problem, sample=replace(sample, z=sample.z[:0]))
    curve = jacobian(in_x_alone, thresholds, estimated)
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
        if distinct(x).size >= _FEWEST_FOR_ROUGHNESS and _curves(
            problem, outer, inward
        ):
            noise = min(noise, _roughness(problem, outer, near))
        if gain < _LEAST_GAIN * noise:
            return False
    return True


def _curves(problem: Problem, fit: Fit, inward: int) -> bool:
    """Say whether the data curve steadily at one end of x.

    They do if the slopes between the outermost values of x all rise, or all fall.
    """
    sample = problem.sample
    effects = problem.shape.split(fit.coef[0], fit.thresholds.size).effects
    starts = np.flatnonzero(np.diff(sample.x, prepend=-np.inf))
    totals = np.add.reduceat(
        weigh(sample.y - effects @ sample.z, sample.weights), starts
    )
    means = totals / np.add.reduceat(sample.row_weights, starts)
    x, y = (each[::inward][:_N_CURVING] for each in (sample.x[starts], means))
    changes = np.diff(np.diff(y) / np.diff(x))
    return bool((changes > 0).all() or (changes < 0).all())


def _roughness(problem: Problem, fit: Fit, near: Array) -> float:
    """Return the loss per row that the residuals' second differences imply.

    The residuals are first averaged at each x. The median is over the rows ``near`` an
    end, or over all rows if that is greater.
    """
    starts = np.flatnonzero(np.diff(problem.sample.x, prepend=-np.inf))
    squares = np.zeros(starts.size - 2)
    for share, w, r in zip(
        problem.level_weights,
        problem.weights(fit.residuals),
        fit.residuals,
        strict=True,
    ):
        totals = np.add.reduceat(w, starts)
        variances = np.convolve(1 / totals, [1, 4, 1], "valid")
        squares += (
            share * np.diff(np.add.reduceat(w * r, starts) / totals, 2) ** 2 / variances
        )
    local = squares[near[starts[:-2]] | near[starts[2:]]]
    return float(max(np.median(local), np.median(squares)) / _MEDIAN_CHI_SQUARE)
