"""Under ``trim="auto"``, thresholds may come closer than trimming allows.

An inner segment must hold 5% of the rows, so that a few outliers cannot make a spike.
But a real episode may be shorter, and the fit then misses both of its ends. So a fit
with shorter segments is taken if its gain dwarfs the noise. That noise is measured on
those segments' own rows too, where an outlier that has drawn them leaves a large
residual.
"""

import numpy as np

from ctexpectile._solver.feasible import FeasibleSet, with_short_segments
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.optimise import optimise
from ctexpectile._typing import Array

# A fit with a shorter segment must gain so many times the mean loss of a row. Noise
# alone seldom gains half as much. A smaller multiple would find more short episodes,
# and take more runs of noise for them.
_LEAST_GAIN = 60.0
# A segment may be held back by its least length if it is within this factor of that.
# Noise often leaves it a few rows longer.
_NEARLY_SHORTEST = 1.5


def shortened(problem: Problem, region: Region, best: Optimum[Fit]) -> Optimum[Fit]:
    """Return a far better fit with shorter inner segments, or else ``best``."""
    fit, count = best.fit, best.fit.thresholds.size
    looser = with_short_segments(region.extended_past(fit.thresholds), problem.sample)
    if count < 2 or looser.trim >= region.trim or problem.is_perfect(fit):
        return best
    # The rows around a segment that is held back must misfit by much of that gain.
    is_near = _around_short(problem, fit, _NEARLY_SHORTEST * region.trim, reach=1.0)
    near, elsewhere, n_near = _mean_losses(problem, fit, is_near)
    if (near - elsewhere) * n_near <= _LEAST_GAIN / 2 * elsewhere:
        return best
    other = optimise(problem, looser, count, start=fit)
    if FeasibleSet(region, problem.shape, problem.sample).are_apart(
        other.fit.thresholds
    ):
        return best
    is_short = _around_short(problem, other.fit, region.trim, reach=0.0)
    noise = max(_mean_losses(problem, other.fit, is_short)[:2])
    return other if fit.loss - other.fit.loss >= _LEAST_GAIN * noise else best


def _around_short(problem: Problem, fit: Fit, share: float, reach: float) -> Array:
    """Flag the rows of each inner segment that holds under a share of the weight.

    Also flag ``reach`` times as many rows again, on each side of it.
    """
    sample = problem.sample
    rows = sample.x.searchsorted(fit.thresholds)
    of_weight = np.diff(sample.cumulative_weight[rows]) / sample.total_weight
    is_flagged = np.zeros(sample.x.size, dtype=bool)
    for k in np.flatnonzero(of_weight < share):
        extra = int(reach * (rows[k + 1] - rows[k]))
        is_flagged[max(rows[k] - extra, 0) : rows[k + 1] + extra + 1] = True
    return is_flagged


def _mean_losses(
    problem: Problem, fit: Fit, is_flagged: Array
) -> tuple[float, float, float]:
    """Return the mean loss of the flagged rows and of the rest, and the flag count."""
    sample = problem.sample
    losses = weigh(
        np.dot(problem.level_weights, problem.row_losses(fit)), sample.weights
    )
    counts = weigh(np.ones(losses.size), sample.repeats)
    n_flagged, n_others = counts[is_flagged].sum(), counts[~is_flagged].sum()
    flagged = losses[is_flagged].sum() / max(n_flagged, 1)
    return flagged, losses[~is_flagged].sum() / max(n_others, 1), n_flagged
