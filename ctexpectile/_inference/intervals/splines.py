"""One pass over the rows, for the sums that give the fit at any candidate bends.

Whatever depends on the candidates is a linear spline with a knot at each of them. So
the sums are taken for the linear B-splines, of which only two are not 0 in any row.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.interface import correlations
from ctexpectile._inference.covariance.level_sandwich import ScoreVariance
from ctexpectile._model.matrix import Matrix, stacked
from ctexpectile._solver.linalg import weighted_gram
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array


class SplineSums(NamedTuple):
    """Sums over the rows, for each level's own variables and then the B-splines."""

    grams: list[Array]  # for each level, the Gram matrix under its curvatures
    scores: list[Array]  # for each level, the sums of w r times each variable
    meat: Array  # the covariance of all levels' sums of w r, one level after another


def b_splines(x: Array, knots: Array, is_local: bool) -> tuple[Array, Array]:
    """Return the linear B-splines at x, one to a row, and the indices of their knots.

    The first and the last are 1 beyond their knots. If ``is_local``, those that are 0
    at every x are left out.
    """
    after = knots.searchsorted(x).clip(1, knots.size - 1)
    first, last = (after.min() - 1, after.max()) if is_local else (0, knots.size - 1)
    shares = (x - knots[after - 1]) / np.diff(knots)[after - 1]
    shares = shares.clip(0.0, 1.0)
    values = np.zeros((last + 1 - first, x.size))
    values[after - 1 - first, np.arange(x.size)] = 1 - shares
    values[after - first, np.arange(x.size)] = shares
    return values, np.arange(first, last + 1)


def spline_sums(
    sample: Sample,
    variances: list[ScoreVariance],
    bases: list[Matrix],
    shared: Array,
    knots: Array,
) -> SplineSums:
    """Return the sums for each level's basis, then ``shared``, then the B-splines.

    A percentile curve's level is estimated too. That adds (sum of a d) delta to the sum
    for each variable a, in the terms of ``calibration.py``. Delta has two parts, which
    are two more variables of the meat until the end.
    """
    sizes = [len(basis) + len(shared) + knots.size for basis in bases]
    starts = np.cumsum([0, *sizes])
    scores = [variance.scores for variance in variances]
    deltas = [(k, v.calibrated) for k, v in enumerate(variances) if v.calibrated]
    parts_of_deltas = []
    for level, delta in deltas:
        scores += [scores[level], delta.indicators]
        parts_of_deltas += [delta.loadings, delta.ones]
    extra = starts[-1] + np.arange(len(parts_of_deltas))
    with_deltas = np.zeros((starts[-1], extra.size))
    grams = [np.zeros((size, size)) for size in sizes]
    totals = [np.zeros(size) for size in sizes]
    meat = np.zeros((starts[-1] + extra.size,) * 2)

    for rows, terms_of, is_local in dependence_of(sample).batches(starts[-1], scores):
        splines, used = b_splines(sample.x[rows], knots, is_local)
        variables, indices, terms = [], [], []
        for level, (basis, variance) in enumerate(zip(bases, variances, strict=True)):
            values = stacked([basis[:, rows], shared[:, rows], splines])
            n_dense = len(basis) + len(shared)
            local = np.append(np.arange(n_dense), n_dense + used)
            gram = weighted_gram(values, variance.curvatures[rows])
            grams[level][np.ix_(local, local)] += gram
            totals[level][local] += values @ variance.raw_scores[rows]
            variables.append(values)
            indices.append(starts[level] + local)
            terms.append(terms_of(level, values))
        for k, (level, delta) in enumerate(deltas):
            rates = variables[level] @ delta.rates[rows]
            with_deltas[indices[level], 2 * k : 2 * k + 2] += rates[:, None]
        for k, part in enumerate(parts_of_deltas, len(bases)):
            terms.append(terms_of(k, part[None, rows]))
        every = np.concatenate([*indices, extra])
        joined = stacked(terms) if len(terms) > 1 else terms[0]
        meat[np.ix_(every, every)] += weighted_gram(joined, None)

    meat *= correlations(scores, sizes + [1] * extra.size)
    if deltas:
        to_sums = np.hstack([np.eye(starts[-1]), with_deltas])
        meat = to_sums @ meat @ to_sums.T
    return SplineSums(grams, totals, meat)
