"""Binning: a few hundred rows whose loss imitates a large sample's near one fit.

With the IRLS weights w frozen, the loss is weighted least squares. Cut x into bins. In
a bin without a threshold every variable of the curve is a line in x, so the bin's rows
count only through the sums of w, w d, w d^2, w v and w d v, where d is x less the bin's
least and v is y or a covariate. Two rows have the same sums:

    at d = sum(w d^2) / sum(w d),   the weight sum(w d)^2 / sum(w d^2) and
                                    v = sum(w d v) / sum(w d);
    at d = 0,                       what is left of sum(w) and of sum(w v).

What v varies about those lines depends on no threshold, and a few more rows carry it.
So the binned loss is exact at the fit, and close to the true one near it.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._model.matrix import Matrix, SplitMatrix, stacked, sum_by
from ctexpectile._solver.linalg import row_blocks, weighted_triangle
from ctexpectile._solver.problem import Problem
from ctexpectile._solver.profile_loss import (
    BendProfile,
    Point,
    ProfileLoss,
    WeightedRows,
)
from ctexpectile._solver.profiles.groups import GroupSum
from ctexpectile._solver.profiles.one_sample import SingleFit
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# Smaller samples are searched as they are: they would be no quicker in bins.
FEWEST_ROWS = 1000
# Bins with equally many rows. More follow the true loss more closely far from the fit,
# and make each search on them slower.
_N_BINS = 100
# This many more bins, on each side of a threshold and at each end of x, grow from one
# row. A sharp bend's whole confidence set may span only a few rows.
_N_GROWING_BINS = 10
# The search on the bins stops within this share of the loss per row. That moves the end
# of an interval by about a ten-thousandth of its width.
_TOLERANCE = 1e-3


def binned(profile: ProfileLoss[Point], fit: Point) -> BendProfile | None:
    """Return the loss on binned rows, for refitting thresholds around one of them.

    Return ``None`` if the rows are few, if only one threshold is estimated, or if the
    loss jumps from row to row.
    """
    n_rows = min(problem.sample.x.size for problem in profile.problems)
    n_estimated = len(profile.region.estimated(fit.thresholds.size))
    if n_rows <= FEWEST_ROWS or n_estimated < 2 or not profile.is_continuous:
        return None
    like = profile.problems[0]
    terms = profile.least_squares_terms(fit)
    samples = [binned_rows(term, fit.thresholds) for term in terms]
    problems = tuple(
        Problem(sample, (0.5,), like.shape, like.tol, like.max_iter)
        for sample in samples
    )
    tol = max(profile.tol, _TOLERANCE / profile.x.size)
    if len(problems) == 1:
        return SingleFit(profile.feasible, tol, problems[0])
    return GroupSum(profile.feasible, tol, problems)


def _bin_starts(x: Array, thresholds: Array) -> Array:
    """Return each bin's first row. No bin parts equal x, or straddles a threshold."""
    centres = np.concatenate([[0], x.searchsorted(thresholds), [x.size]])
    growing = np.geomspace(1, x.size / _N_BINS, _N_GROWING_BINS).astype(np.intp)
    near = centres[:, None] + np.concatenate([-growing, [0], growing])
    even = np.arange(_N_BINS) * x.size // _N_BINS
    return np.unique(x.searchsorted(x.take(np.append(even, near), mode="clip")))


def binned_rows(term: WeightedRows, thresholds: Array) -> Sample:
    """Return the rows that stand for these, in bins that end at the thresholds."""
    sample, w = term
    starts = _bin_starts(sample.x, thresholds)
    counts = np.diff(starts, append=sample.x.size)
    least_x = sample.x[starts]
    d = sample.x - least_x.repeat(counts)
    v = stacked([sample.y[None], sample.z])

    bins = np.arange(starts.size).repeat(counts)

    def sums(values: Matrix) -> Array:
        if isinstance(values, SplitMatrix):
            return sum_by(bins, values)
        return np.asarray(np.add.reduceat(values, starts, axis=-1))

    wd = w * d
    total, moment = sums(w), sums(wd)
    varies = moment > 0
    moment[~varies] = 1.0
    far_d = np.where(varies, sums(wd * d) / moment, 1.0)
    far_w = varies * moment / far_d
    far_v = sums(v * wd) / moment
    # The first row is at d = 0, so only rounding could leave less weight there.
    near_w = np.maximum(total - far_w, w[starts])
    near_v = (sums(v * w) - far_w * far_v) / near_w
    rates = (far_v - near_v) / far_d

    # The rows of R have the cross products of what is left. The heaviest row is split
    # into pairs that lie so far to either side of it, and so keep its mean.
    triangle = np.empty((len(v), 0))
    for rows in row_blocks(len(v), d.size):
        lines = near_v[:, bins[rows]] + rates[:, bins[rows]] * d[rows]
        left = (np.asarray(v[:, rows]) - lines) * np.sqrt(w[rows])
        triangle = weighted_triangle(np.hstack([triangle, left]), None).T
    host, n_split = near_w.argmax(), 2 * triangle.shape[1]
    spread = np.hstack([triangle, -triangle]) * np.sqrt(n_split / 2 / near_w[host])
    copies = np.ones(starts.size, dtype=np.intp)
    copies[host] = n_split
    near_v = near_v.repeat(copies, axis=1)
    near_v[:, host : host + n_split] += spread

    x = np.append(least_x.repeat(copies), (least_x + far_d)[varies])
    weights = np.append((near_w / copies).repeat(copies), far_w[varies])
    order = x.argsort()
    values = np.hstack([near_v, far_v[:, varies]])[:, order]
    return replace(
        sample.independent,
        x=x[order],
        y=values[0],
        z=values[1:],
        weights=2 * weights[order],  # At the mean, a row's loss is half its square.
    )
