"""Tests of equal thresholds and of equal slopes, and intervals for a difference.

Each group says how far a value is from its own estimate, by a profile statistic. That
is turned into a chi-square through the group's own Student or F tail, so that groups of
any size and noise can be added. The least sum over a common value tests equality.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtrc, ndtr, ndtri

from ctexpectile._inference.covariance.sandwich import sandwich_with_split_ties
from ctexpectile._inference.groups.sharing import (
    INFERENCE_TOLERANCE,
    best_shared,
    spanning_loss,
)
from ctexpectile._inference.intervals.parameters import profile_intervals
from ctexpectile._inference.intervals.quantities import best_fit, parameters
from ctexpectile._inference.intervals.uncertainty import profile_intervals_of
from ctexpectile._inference.sets.confidence_sets import confidence_set
from ctexpectile._inference.working import as_infinite, infinite_indices, working
from ctexpectile._result import Result, refitted
from ctexpectile._typing import Array

# A difference's ends are sought at so many angles. Each costs both groups' intervals,
# and too few leave the ends a little short.
_N_ANGLES = 6
# The test of slopes alternates for at most so many rounds, from the median and from so
# many groups' own slopes. Fewer could stop above the least sum, and reject too often.
_MAX_ROUNDS = 30
_MOST_STARTS = 5
# A test of slopes tries each group's thresholds within its sets at this confidence
# level. A higher one would change only p-values below one less this.
_WIDEST = 0.9999


def off_grid(result: Result) -> Result:
    """Return a result refitted over every real threshold in the span of any grid.

    A grid's rounding would hide differences between the groups, or pass for them.
    """
    if not result.layout.n_steps or result.region.candidates is None:
        return result
    refit = refitted(replace(result, region=result.region.without_grid()))
    return replace(refit, solution=replace(refit.solution, moves=result.solution.moves))


def as_chi_square(statistic: Any, size: int, dof: Any) -> Array:
    """Convert a statistic to the chi-square that has the same tail probability.

    ``statistic / size`` is taken to follow F(size, dof).
    """
    tail = fdtrc(size, np.minimum(dof, 1e9), np.maximum(statistic, 0.0) / size)
    return np.asarray(chdtri(size, np.maximum(tail, 1e-300)))


def equal_thresholds(results: list[Result]) -> float:
    """Return the chi-square statistic for the groups' thresholds being equal.

    It is the least over t of the sum of each group's D(t), as a chi-square. That
    transform is nearly linear. So the sum is minimised with its slope at the last t as
    each group's weight, until that stops helping.
    """
    estimated, count = results[0].layout.estimated_bends, results[0].layout.n_steps
    n_thresholds = results[0].layout.n_thresholds
    scales, dof = np.empty((2, len(results)))
    for group, result in enumerate(results):
        estimate = sandwich_with_split_ties(result)[0]
        sets = [confidence_set(result, 0, index, 0.95) for index in estimated]
        floor = working(result).rows().rounding ** 2
        scales[group] = max(sum(each.scale for each in sets) / count, floor, 1e-280)
        dof[group] = min(estimate.dof, estimate.step_dof.min())
    if not np.isfinite(scales).all() or dof.min() <= 0:
        return np.nan
    least_losses = np.array([result.solution.losses[0] for result in results])
    slopes, least = np.ones(len(results)), np.inf
    for _ in range(3):
        weights = slopes / scales
        profile = spanning_loss(results, weights / weights.max())
        fit = best_shared(replace(profile, tol=INFERENCE_TOLERANCE), n_thresholds).fit
        excesses = np.maximum(fit.losses - least_losses, 0) / scales
        parts = as_chi_square(excesses, count, dof)
        if parts.sum() > least - 0.01:
            return min(least, float(parts.sum()))
        least = float(parts.sum())
        step = 0.01 * (1 + excesses)
        slopes = ((as_chi_square(excesses + step, count, dof) - parts) / step).clip(
            1e-6
        )
    return least


class _Slopes(NamedTuple):
    """One group's estimated slopes, with its thresholds fixed at many positions."""

    costs: Array  # D(t), as a chi-square
    centres: Array
    precisions: Array
    dof: float

    def nearest(self, common: Array, shrinkage: float) -> tuple[int, float]:
        """Return the index of the thresholds that suit the ``common`` slopes best.

        Also return Wald's statistic for those slopes there.
        """
        gaps = self.centres - common
        distances = np.einsum("mi,mij,mj->m", gaps, self.precisions, gaps)
        best = int((self.costs + shrinkage * distances).argmin())
        return best, float(distances[best])


def _slopes(result: Result) -> _Slopes | None:
    layout, (estimate, (spread,)) = result.layout, sandwich_with_split_ties(result)
    indices = [layout.indices.slopes[k] for k in layout.segments.free]
    rows = layout.coefficient_rows(result.solution.thresholds[0])[indices]
    if spread.is_unknown(rows).any() or estimate.dof <= 0:
        return None
    if (intervals := profile_intervals_of(result, 0)) is None:
        costs, centres = np.zeros(1), result.reported()[:, indices]
        covariances = (rows @ spread.covariance @ rows.T)[None]
    else:
        slopes, parts = parameters(layout, indices), []
        for window in intervals.windows:
            table = window.within(_WIDEST)
            covariances = table.covariances(slopes, slopes)
            parts.append((table.statistics, table.values(slopes), covariances))
        statistics, centres, covariances = map(np.concatenate, zip(*parts, strict=True))
        step_dof = min(estimate.dof, estimate.step_dof.min())
        costs = as_chi_square(statistics, layout.n_steps, step_dof)
        centres += (result.reported()[0] - layout.reported(*best_fit(result, 0)))[
            indices
        ]
    least = (working(result).rows().rounding / np.ptp(result.rows().x)) ** 2
    precisions = np.linalg.pinv(covariances + least * np.eye(len(rows)), hermitian=True)
    dof = min(estimate.dof, spread.dof(rows).min())
    return _Slopes(costs, centres, precisions, dof)


def equal_slopes(results: list[Result]) -> float:
    """Return the chi-square statistic for the groups' slopes being equal.

    It is the least sum, over common slopes c and each group's own thresholds t, of

        D(t) + (c(t) - c)' inv(V(t)) (c(t) - c),

    with both terms as chi-squares. It alternates between the best t and the best c.
    """
    groups = [each for each in map(_slopes, results) if each is not None]
    if len(groups) < len(results):
        return np.nan
    size = groups[0].centres.shape[1]
    dof = np.array([group.dof for group in groups])
    group_slopes = [group.centres[group.costs.argmin()] for group in groups]
    least = np.inf
    for common in (np.median(group_slopes, axis=0), *group_slopes[:_MOST_STARTS]):
        shrinkages = slopes = np.ones(len(groups))
        last = np.inf
        for _ in range(_MAX_ROUNDS):
            nearest = list(
                map(_Slopes.nearest, groups, [common] * len(groups), shrinkages)
            )
            distances = np.array([distance for _, distance in nearest])
            chosen = [(g, index) for g, (index, _) in zip(groups, nearest, strict=True)]
            parts = as_chi_square(distances, size, dof)
            total = float(parts.sum() + sum(g.costs[index] for g, index in chosen))
            least = min(least, total)
            if abs(total - last) < 1e-4:
                break
            last, step = total, 0.01 * (1 + distances)
            ahead = as_chi_square(distances + step, size, dof)
            slopes = ((ahead - parts) / step).clip(1e-6)
            shrinkages = ahead / (distances + step)
            precisions = [
                s * g.precisions[m] for s, (g, m) in zip(slopes, chosen, strict=True)
            ]
            weighted = [
                p @ g.centres[m] for p, (g, m) in zip(precisions, chosen, strict=True)
            ]
            common = np.linalg.lstsq(
                np.sum(precisions, 0), np.sum(weighted, 0), rcond=None
            )[0]
    return least


def differences(first: Result, second: Result, confidence: float) -> Array:
    """Return two groups' differences in thresholds and slopes, with intervals.

    Each is the second group's value less the first's. With each D as a chi-square, a
    difference d is kept if D1(c) + D2(c + d) <= q^2 for some c. So its ends come from
    the groups' own intervals at the normal quantiles q cos(a) and q sin(a), at the
    angle a that makes them farthest apart.
    """
    angles = np.linspace(0, np.pi / 2, _N_ANGLES + 1)[1:]
    confidences = 2 * ndtr(ndtri((1 + confidence) / 2) * np.sin(angles)) - 1
    confidences[-1] = confidence
    least_x = min(first.rows().x[0], second.rows().x[0])
    greatest_x = max(first.rows().x[-1], second.rows().x[-1])
    ends = []
    for result in (first, second):
        indices = [*result.layout.indices.thresholds, *result.layout.indices.slopes]
        point = result.reported()[..., None].repeat(2, axis=-1)
        infinite = infinite_indices(result)
        point[:, infinite] = as_infinite(point[:, infinite])
        nested = [point, *(profile_intervals(result, c) for c in confidences.tolist())]
        intervals = np.array(nested)[:, 0, indices]
        # A threshold that may lie at the end of one group's x may as well lie past it,
        # as far as the other's goes.
        for index in result.layout.estimated_bends:
            hulls, x = intervals[1:, index], result.rows().x
            hulls[hulls == x[0]] = least_x
            hulls[hulls == x[-1]] = greatest_x
        ends.append(intervals)
    with np.errstate(invalid="ignore"):  # Both slopes may be infinite.
        spans = ends[1] - ends[0][::-1, :, ::-1]
        estimates = ends[1][0, :, 0] - ends[0][0, :, 0]
    return np.column_stack([estimates, spans[..., 0].min(0), spans[..., 1].max(0)])
