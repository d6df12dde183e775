"""Filling the table of fits for a curve that jumps.

The curve is refitted with one jump at a time in another gap of x. Its sandwich there
uses the best fit's weights and scores. The curve has no derivative in a jump's
position, so there is no score u, and C is 0. The excess loss of a jump is not
chi-squared either. So D(t) is z^2, for the normal quantile z of the confidence level at
which the gap enters the jump's set, and q is the normal quantile.

The data say nothing of where in its gap a jump is, though its size and the curve depend
on that. So each fit counts at both ends of the gap.
"""

import numpy as np
from scipy.special import ndtri

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.sandwich import score_variances
from ctexpectile._inference.intervals.membership import USUAL_CONFIDENCE
from ctexpectile._inference.intervals.moving import (
    common_covariance,
    orthonormalise,
    own_covariance,
)
from ctexpectile._inference.intervals.reading import ProfileIntervals, Window
from ctexpectile._inference.intervals.table import Covariance, FitTable
from ctexpectile._inference.sets.confidence_sets import ConfidenceSet, confidence_sets
from ctexpectile._inference.working import working
from ctexpectile._result import Result, fit_of_level, once
from ctexpectile._solver.linalg import Span, weighted_gram
from ctexpectile._solver.sample import just_above
from ctexpectile._typing import Array

# The table holds the gaps of each jump's set at this confidence level. A higher one
# would add distant gaps that change only p-values below one less this.
_WIDEST = 0.9999
# A set's gaps are cut into stretches, whose best gaps are refitted. There are so many,
# or on few rows this number over the rows, which gives every gap of 100 rows a fit.
_FEWEST_STRETCHES = 15
_ROWS_TIMES_STRETCHES = 10_000
# The outermost gaps at each of these confidence levels are refitted too. They decide
# the band, since a point beside the jump may lie on either side of it.
_CONFIDENCES = (0.3, 0.5, 0.7, 0.8, 0.9, USUAL_CONFIDENCE, 0.99, 0.999)


@once
def jump_intervals(result: Result) -> ProfileIntervals:
    """Return the intervals of a curve whose jumps are estimated. It has one level."""
    _, problem, best = fit_of_level(result, 0)
    x, moved = problem.sample.x, result.layout.estimated_jumps
    fits, statistics = [best], [0.0]
    # Each row of the table: the fit that it comes from, and its thresholds.
    sources, thresholds = [0], [best.thresholds]
    for index in moved:
        usual, widest = (
            confidence_sets(result, 0, confidence)[index]
            for confidence in (USUAL_CONFIDENCE, _WIDEST)
        )
        assert widest.law is not None
        gaps = [_chosen_gaps(result, each, index) for each in (usual, widest)]
        for gap in np.unique(np.vstack(gaps), axis=0):
            fits.append(problem.solve(gap, fits[-1]))
            entry = widest.law.confidence(fits[-1].loss - best.loss)
            statistics.append(float(ndtri((1 + entry) / 2) ** 2))
            row = x.searchsorted(gap[index])
            for end in np.clip(
                [just_above(x[row - 1]), x[row]], *widest.feasible_range
            ):
                sources.append(len(fits) - 1)
                thresholds.append(np.where(np.arange(gap.size) == index, end, gap))
    fitted = np.array([fit.thresholds for fit in fits])
    common, own, ranks = _sandwiches(result, fitted)
    # A fit loses rank where a covariate is this very step.
    is_identified = ranks[sources] >= ranks[0]
    rows, ends = np.array(sources)[is_identified], np.array(thresholds)[is_identified]
    coef = np.array([fit.coef[0] for fit in fits])
    coef, directions = problem.shape.same_lines(
        fitted[rows], ends, coef[rows], own.directions[rows]
    )
    own = Covariance(directions, own.weights)
    table = FitTable(ends, np.array(statistics)[rows], np.inf, coef, common, own)
    return ProfileIntervals(result, 0, [Window(table, moved)])


def _chosen_gaps(result: Result, jump_set: ConfidenceSet, index: int) -> Array:
    """Return all the thresholds at those gaps of one jump's set that are refitted."""
    assert jump_set.law is not None
    # Past the trimmed ends a segment may have two rows, and so any slope at all.
    rows = np.flatnonzero(result.search_range.in_range(jump_set.gaps)[:, index])
    rows = rows[jump_set.gap_losses[rows].argsort(kind="stable")]
    gaps, losses = jump_set.gaps[rows], jump_set.gap_losses[rows]
    ranks = gaps[:, index].argsort(kind="stable").argsort()
    count = max(_FEWEST_STRETCHES, _ROWS_TIMES_STRETCHES // result.rows().x.size)
    stretches = (2 * ranks + 1) * count // (2 * rows.size)
    chosen = np.unique(stretches, return_index=True)[1].tolist()
    entries = jump_set.law.confidence(losses - result.solution.losses[0])
    for n_inside in {*entries.searchsorted(_CONFIDENCES).tolist(), rows.size} - {0}:
        chosen += [ranks[:n_inside].argmin(), ranks[:n_inside].argmax()]
    return np.asarray(gaps[chosen])


def _sandwiches(
    result: Result, thresholds: Array
) -> tuple[Covariance, Covariance, Array]:
    """Return both parts of the covariance at each row of thresholds, and its rank.

    The slopes and the jumps are the moving variables of ``moving.py``.
    """
    problem, (variance,) = working(result).problem(), score_variances(result)
    sample, shape, weights = problem.sample, problem.shape, variance.curvatures
    dependence, n_coef = dependence_of(sample), result.layout.n_coef
    moving = np.arange(shape.n_heights, n_coef - len(sample.z))
    static = np.delete(np.arange(n_coef), moving)
    span = Span(problem.design(thresholds[0])[static], weights)
    static_terms = dependence.terms(span.basis, variance.scores)
    of_static = np.zeros((len(span.basis), n_coef))
    of_static[:, static] = span.factor.transform
    no_covariates = np.empty((0, sample.x.size))
    sums = []
    for each in thresholds:
        variables = shape.design(sample.x, no_covariates, each, sample.origin)[moving]
        loadings = (span.basis @ (variables * weights).T).T
        variables -= loadings @ span.basis
        terms = dependence.terms(variables, variance.scores)
        gram, meat = weighted_gram(variables, weights), weighted_gram(terms, None)
        sums.append((loadings, gram, meat, (static_terms @ terms.T).T))
    loadings, grams, meats, cross = map(np.array, zip(*sums, strict=True))
    norms = grams.diagonal(axis1=1, axis2=2) + (loadings**2).sum(axis=2)
    roots, ranks = orthonormalise(grams, norms)
    influence = roots @ (np.eye(n_coef)[moving] - loadings @ of_static)
    meats = roots @ meats @ roots.swapaxes(1, 2)
    own = own_covariance(influence, meats, roots @ cross @ of_static, influence[:, :0])
    return common_covariance(of_static, weighted_gram(static_terms, None)), own, ranks
