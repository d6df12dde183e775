"""A test of bends against as many jumps, by a wild bootstrap from the continuous fit.

With L0 the least loss of the bends, L1 that with a jump at each threshold too, and p
the number of that model's coefficients, the statistic is

    F = (n - p) (L0 - L1) / L1.

Both models search for their thresholds, in the data and in every draw. A draw adds
noise like the rows' own to the continuous curve.

Away from the mean, or with a link, both losses are sums of squares of the *working
response*: the continuous curve plus each score over the mean IRLS weight. The draws'
noise then has the curve as its mean. In a tail the scores are skewed, so a drawn one is
negative as often as the fit's own are.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.interface import Scores
from ctexpectile._inference.covariance.sandwich import level_fits
from ctexpectile._inference.working import infinite_indices, working
from ctexpectile._model.shape import Shape
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._result import Result, refitted
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.problem import Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._solver.search.optimise import optimise
from ctexpectile._typing import Array

# Draws in a batch. Each has its own random stream, so this also decides the draws.
_BATCH_SIZE = 25
# The searches stop within this share of the loss per row, which moves F by as much.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class _Models:
    """The model with bends and the one with jumps, for any y on one sample's rows."""

    sample: Sample
    bends: Shape
    regions: tuple[Region, Region]
    count: int
    max_iter: int

    def statistic(self, y: Array, unseen: float = 0.0) -> float:
        """Return the statistic F of bends against jumps, for this y.

        ``unseen`` is any loss that lies among a row's own repeats.
        """
        sample = replace(self.sample, y=y)
        tol = _TOLERANCE / sample.n_observations
        null, free = (
            optimise(
                Problem(sample, (0.5,), shape, tol, self.max_iter),
                region,
                self.count,
                prove=False,
            ).fit
            for shape, region in zip(
                (self.bends, replace(self.bends, jumps=True)), self.regions, strict=True
            )
        )
        # Often the best two lines cross in their gap, and the losses are the same.
        if sample.is_rounding(null.loss) or null.loss < free.loss * (1 + 2 * tol):
            return 0.0
        dof = max(sample.n_observations - free.coef.size, 0)
        left = max(free.loss + unseen, 1e-12 * null.loss)
        return float(dof * (null.loss - free.loss) / left)


def continuous_shape(shape: Shape, count: int) -> Shape:
    """Return the bends of the null model: any, if this shape allows none."""
    bends = replace(shape, jumps=False)
    return bends if shape.can_bend and bends.allows(count) else Shape()


def _room(region: Region, sample: Sample, shape: Shape, count: int) -> Region | None:
    """Return the part of a range with room for ``count`` thresholds, or ``None``."""
    room = region.within(sample, shape)
    return room if room and FeasibleSet(room, shape, sample).has_room(count) else None


def _refitted(result: Result, shape: Shape) -> Result:
    """Return the fit of this shape, off any grid, in the range that was searched."""
    region = result.search_range.strict()
    region = region if region.fixed else region.without_grid()
    room = _room(region, result.rows(), shape, result.layout.n_thresholds)
    if room is None:
        raise ValueError(
            "x has too few distinct values to tell a jump from a bend: each sloping "
            "segment needs two of its own. Use fewer thresholds, or a wider range."
        )
    layout = replace(result.layout, shape=shape)
    return refitted(replace(result, layout=layout, region=room))


class Continuity(NamedTuple):
    statistic: float
    pvalue: float
    is_infinite: bool  # whether the continuous fit has a slope without limit


def continuity(
    result: Result, n_resamples: int, seed: int, n_jobs: int | None
) -> Continuity:
    """Test bends against jumps, and return the statistic F and its p-value."""
    count = result.layout.n_thresholds
    bends = continuous_shape(result.layout.shape, count)
    null, free = (_refitted(result, replace(bends, jumps=x)) for x in (False, True))
    # The rows that an infinite slope fits exactly are not among the working rows.
    sample, is_infinite = working(null).rows(), bool(infinite_indices(null))
    of_bends, of_jumps = (
        _room(x.region, sample, x.layout.shape, count) for x in (null, free)
    )
    if of_bends is None or of_jumps is None:
        return Continuity(0.0, 1.0, is_infinite)
    ((curve, curvatures, raw_scores, scores),) = level_fits(null)
    if dependence_of(sample).is_modelled:  # It would take a jump for autocorrelation.
        scores = level_fits(free)[0].scores
    mean_weights = sample.row_weights * (curvatures.sum() / sample.total_weight)
    models = _Models(
        sample, bends, (of_bends, of_jumps), count, result.settings.max_iter
    )
    statistic = models.statistic(curve + raw_scores / mean_weights)
    chance = 0.5
    if result.settings.taus != (0.5,):
        below = np.average(sample.y < curve, weights=sample.repeats)
        chance = float(np.clip(below, 0.01, 0.99))
    draws = run_batches(
        _draw_batch,
        (models, curve, mean_weights, scores.signed(), chance),
        n_items=n_resamples,
        batch_size=_BATCH_SIZE,
        seed=seed,
        n_jobs=n_jobs,
        what="draws",
    )
    exceedances = np.count_nonzero(np.concatenate(draws) >= statistic)
    return Continuity(
        statistic, float(1 + exceedances) / (1 + n_resamples), is_infinite
    )


def _draw_batch(
    batch: Batch,
    models: _Models,
    curve: Array,
    weights: Array,
    scores: Scores,
    chance: float,
) -> Array:
    sample, generator = models.sample, batch.generator()
    dependence = dependence_of(sample)
    statistics = np.empty(len(batch))
    for k in range(len(batch)):
        noise, unseen = dependence.wild_scores(generator, scores, chance) / weights, 0.0
        if sample.repeats is not None:
            squares = sample.repeats * (scores.values / weights) ** 2
            unseen = float(sample.row_weights @ (squares - noise**2)) / 2
        statistics[k] = models.statistic(curve + noise, unseen)
    return statistics
