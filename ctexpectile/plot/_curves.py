"""What ``BentLineDisplay`` draws of one model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctexpectile._result import Points, Result
from ctexpectile._solver.linalg import weigh
from ctexpectile._typing import Array

# Points along each curve. More make a band smoother, and slower to compute.
_N_POSITIONS = 200
# Further points for a logarithmic axis, which trade the same.
_N_LOG_POSITIONS = 30
# Bins for outcomes of 0 and 1. More follow the curve closer, and scatter more.
_MOST_BINS = 30

Sets = list[list[Array]]  # the pieces of a confidence set, by level and threshold


class Drawn(NamedTuple):
    """One model's part of the display's attributes."""

    x: Array
    y: Array
    weights: Array
    curves: Array
    bands: Array
    thresholds: Array
    intervals: Array


@dataclass(frozen=True)
class Subject:
    """One fitted model, with the points to show beside it."""

    name: str  # of its group or its column
    result: Result
    points: Points
    bands: Callable[..., Array]  # as `checked_bands`, without its first argument
    sets: Callable[[float], Sets]
    # The covariates at which its curves are drawn.
    reference: Array = field(default_factory=lambda: np.empty(0))
    offset: float = 0.0  # a known part of those curves
    point_offsets: Array | float = 0.0  # and the same at each point

    @property
    def span(self) -> Array:
        """The least and the greatest x at which its curves are drawn."""
        result = self.result
        ends = np.append(self.points[0], [result.region.low, result.region.high])
        ends = np.append(ends, result.solution.thresholds)
        return np.array([ends.min(), ends.max()])

    @property
    def is_binary(self) -> bool:
        """Whether each y is at an end of its range, so that single rows show little."""
        y = self.points.y
        return bool(y.size and np.isin(y, self.result.settings.loss.support).all())

    @property
    def _has_exposures(self) -> bool:
        """Whether y is a rate, whose weights are then its exposures or its trials."""
        y = self.points.y
        return bool(self.result.settings.loss.link_name and (y != y.round()).any())

    def carried_on(self, positions: Array) -> Array:
        """Return the line before each fixed jump, over the segment after that jump."""
        layout, (thresholds, *_) = self.result.layout, self.result.solution.thresholds
        if len(layout.free_thresholds) == layout.n_thresholds or not layout.shape.jumps:
            raise ValueError(
                "counterfactual=True needs a jump at a known place. Fit one column "
                "with jumps=True, and give the first x of the new regime as grid=[x]."
            )
        z = self.reference[:, None].repeat(positions.size, axis=1)
        _, slopes, _, jumps = layout.split(self.result.coef[0])
        last = thresholds.searchsorted(positions, "right") - 1
        effects = jumps[last] + np.diff(slopes)[last] * (positions - thresholds[last])
        line = self.result.curves(positions, z)[0] - effects
        is_drawn = (last >= 0) & ~np.isin(last, layout.free_thresholds)
        is_drawn &= positions <= self.span[1]
        return np.where(is_drawn, self.result.settings.loss.inverse(line), np.nan)

    def drawn(
        self,
        positions: Array,
        confidence: float,
        band: str | None,
        most: int,
        sets: Sets,
    ) -> Drawn:
        """Return its arrays, with NaN past its span and up to ``most`` thresholds."""
        result, reference = self.result, self.reference
        x, covariates, y, weights = self.points
        low, high = self.span
        effects = result.reported()[result.central_level, result.layout.indices.effects]
        inside = (low <= positions) & (positions <= high)
        z = reference[:, None].repeat(np.count_nonzero(inside), axis=1)
        curves = np.full((result.n_levels, positions.size), np.nan)
        loss = result.settings.loss
        curves[:, inside] = loss.inverse(
            result.curves(positions[inside], z) + self.offset
        )
        bands = np.full((*curves.shape, 2), np.nan)
        if band:
            together = band == "simultaneous"
            bands[:, inside] = self.bands(positions[inside], z, confidence, together, 0)
        marks = np.full((result.n_levels, most, 3), np.nan)
        for (level, k), place in np.ndenumerate(result.solution.thresholds):
            marks[level, k] = place, sets[level][k][0, 0], sets[level][k][-1, 1]
        shifts = effects @ reference - effects @ covariates
        shifts += self.offset - self.point_offsets
        eta = result.curves(x, covariates)[result.central_level] + self.point_offsets
        adjusted = loss.adjusted(y, eta, shifts)
        if self.is_binary:
            x, adjusted, weights = in_bins(x, adjusted, weights)
        elif self._has_exposures and weights is not None:
            x, adjusted, weights = pooled(x, adjusted, weights, 1 / np.nanmax(curves))
        weights = weigh(np.ones(x.size), weights)
        return Drawn(x, adjusted, weights, curves, bands, marks[..., 0], marks[..., 1:])


def positions_for(subjects: list[Subject]) -> Array:
    """Return the values of x at which curves that share an axes are drawn."""
    spans = np.concatenate([each.span for each in subjects])
    thresholds = np.concatenate(
        [x.result.solution.thresholds.ravel() for x in subjects]
    )
    knots = [np.linspace(spans.min(), spans.max(), _N_POSITIONS), spans, thresholds]
    if subjects[0].result.layout.shape.jumps:
        # The curve has one value on a threshold, and another just before.
        knots.append(np.nextafter(thresholds, -np.inf))
    # These keep a logarithmic axis smooth, on which a dose of 0 is not shown.
    x = np.concatenate([spans, *(each.points.x for each in subjects)])
    least = x[x > 0].min(initial=np.inf)
    if spans.min() >= 0 and 20 * least < spans.max():
        knots.append(np.geomspace(least, spans.max(), _N_LOG_POSITIONS)[1:-1])
        knots.append(np.array([least]))
    return np.unique(np.concatenate(knots))


def in_bins(x: Array, y: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """Return the means of x and y, and the weight, in bins of equally many rows."""
    weights = weigh(np.ones(x.size), weights)
    values, bins = np.unique(x, return_inverse=True)
    if values.size > _MOST_BINS:
        count = int(np.clip(np.sqrt(x.size), 1, _MOST_BINS))
        cuts = np.quantile(x, np.arange(1, count) / count)
        bins = np.unique(cuts.searchsorted(x), return_inverse=True)[1]
    return _means(bins, x, y, weights)


def pooled(
    x: Array, y: Array, exposures: Array, least: float
) -> tuple[Array, Array, Array]:
    """Pool each rate whose exposure is below ``least`` with its neighbours in x.

    ``least`` is the exposure at which a single event gives a rate as high as the top of
    the curve. If many rows fall short, their pools are as large as bins would be.
    """
    is_tiny = exposures < least
    if not is_tiny.any():
        return x, y, exposures
    order = x.argsort(kind="stable")
    enough = max(least, exposures[is_tiny].sum() / _MOST_BINS)
    # A pool is closed once it has enough exposure, or by a row that could stand alone.
    shares = np.where(is_tiny, exposures / enough, 1.0)[order]
    pools = np.empty(x.size, dtype=np.intp)
    n_closed, filled = 0, 0.0
    for row, share in zip(order.tolist(), shares.tolist(), strict=True):
        pools[row] = n_closed
        filled += share
        if filled >= 1:
            n_closed, filled = n_closed + 1, 0.0
    return _means(pools.clip(max=max(n_closed - 1, 0)), x, y, exposures)


def _means(
    bins: Array, x: Array, y: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the weighted means of x and of y in each bin, and each bin's weight."""
    totals = np.bincount(bins, weights)
    means = (np.bincount(bins, weights * each) / totals for each in (x, y))
    return next(means), next(means), totals
