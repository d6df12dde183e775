"""The feasible thresholds: each within its range, and no segment too short."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from ctexpectile._model.shape import Shape
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import SHARE_SLACK, Sample, distinct, just_above, midway
from ctexpectile._typing import Array

# Where trim="auto" gives way between thresholds, a segment still holds so many rows.
# With fewer, one outlier could be fitted too closely to show that it is one.
_FEWEST_ROWS_BETWEEN = 5


class FeasibleSet:
    """The thresholds that a region allows on the rows of one sample, or of several.

    In every sample, a segment between two thresholds must contain two distinct x
    values and a ``trim`` share of the weight. Rows on its ends count. That makes the
    set closed, so the least loss is attained. A segment whose slope is known needs no
    rows, so its ends may be neighbouring floating-point numbers.

    Between two jumps, a row on the right end does not count, and one distinct value is
    enough unless the segment has a slope of its own. The limits are then midway between
    two values of x.
    """

    def __init__(self, region: Region, shape: Shape, *samples: Sample) -> None:
        self.region = region
        self.shape = shape
        self.samples = samples

    def _quotas(self, sample: Sample) -> Iterator[tuple[Array, float]]:
        """Yield each cumulative weight by which a segment may qualify, and how much."""
        share = self.region.trim - SHARE_SLACK
        yield sample.cumulative_weight, share * sample.total_weight
        if self.region.by_rows and sample.weights is not None:
            yield sample.unweighted.cumulative_weight, share * sample.x.size

    def _last_row(self, sample: Sample, first: Array, fewest: Array | int) -> Array:
        """Return the last row that a segment must hold, if it starts at row ``first``.

        It needs its share of the weight, and ``fewest`` distinct x values: 1 or 2.
        """
        x = sample.x
        by_share = reduce(
            np.minimum,
            (
                cumulative.searchsorted(cumulative[first] + quota) - 1
                for cumulative, quota in self._quotas(sample)
            ),
        )
        second = x.searchsorted(x.take(first, mode="clip"), "right")
        return np.asarray(np.maximum(by_share, np.where(fewest > 1, second, first)))

    def _first_row(self, sample: Sample, stop: Array, fewest: Array | int) -> Array:
        """Return the first row that a segment must hold, if it ends before ``stop``."""
        x = sample.x
        by_share = reduce(
            np.maximum,
            (
                cumulative.searchsorted(cumulative[stop] - quota, "right") - 1
                for cumulative, quota in self._quotas(sample)
            ),
        )
        second = x.searchsorted(x.take(stop - 1, mode="clip")) - 1
        return np.asarray(np.minimum(by_share, np.where(fewest > 1, second, stop - 1)))

    def _after_in(self, sample: Sample, thresholds: Array) -> Array:
        x = sample.x
        last = self._last_row(sample, x.searchsorted(thresholds), 2)
        return np.where(last < x.size, x.take(last, mode="clip"), np.inf)

    def _before_in(self, sample: Sample, thresholds: Array) -> Array:
        x = sample.x
        first = self._first_row(sample, x.searchsorted(thresholds, "right"), 2)
        return np.where(first >= 0, x.take(first, mode="clip"), -np.inf)

    def after(self, thresholds: Array) -> Array:
        """Return the least threshold that leaves enough rows after each of these."""
        return reduce(np.maximum, (self._after_in(s, thresholds) for s in self.samples))

    def before(self, thresholds: Array) -> Array:
        """Return the greatest threshold that leaves enough rows before each one."""
        limits = (self._before_in(sample, thresholds) for sample in self.samples)
        return reduce(np.minimum, limits)

    def rows_after(self, rows: Array, fewest: Array) -> Array:
        """Return where the next segment may start, if one starts at these rows."""
        (sample,) = self.samples
        last = self._last_row(sample, rows, fewest)
        return sample.x.searchsorted(sample.x.take(last, mode="clip"), "right")

    def _rows_before(self, rows: Array, fewest: Array) -> Array:
        """Return the latest start of a segment that ends before these rows."""
        (sample,) = self.samples
        first = self._first_row(sample, rows, fewest)
        return sample.x.searchsorted(sample.x.take(first, mode="clip"))

    def _next(self, thresholds: Array, count: int, k: int | slice) -> Array:
        """Return the least position for threshold k + 1, given threshold k's.

        There are ``count`` thresholds. The result is infinite if there is no room.
        """
        if self.shape.jumps:
            x, fewest = self.samples[0].x, self.shape.fewest_values(count)[1:-1][k]
            return midway(x, self.rows_after(x.searchsorted(thresholds), fewest))
        is_known = self.shape.known_inner_slopes(count)[k]
        earliest = self.after(thresholds)
        if not is_known.any():
            return earliest
        return np.where(is_known, just_above(thresholds), earliest)

    def _previous(self, thresholds: Array, count: int, k: int | slice) -> Array:
        """Return the greatest position for threshold k, given threshold k + 1's.

        There are ``count`` thresholds. The result is minus infinity without room.
        """
        if self.shape.jumps:
            x, fewest = self.samples[0].x, self.shape.fewest_values(count)[1:-1][k]
            return midway(x, self._rows_before(x.searchsorted(thresholds), fewest))
        is_known = self.shape.known_inner_slopes(count)[k]
        latest = self.before(thresholds)
        if not is_known.any():
            return latest
        return np.where(is_known, -just_above(-thresholds), latest)

    def are_apart(self, thresholds: Array) -> Array:
        """Say whether thresholds, along the last axis, leave no segment too short."""
        earliest = self._next(thresholds[..., :-1], thresholds.shape[-1], slice(None))
        return np.asarray((earliest <= thresholds[..., 1:]).all(axis=-1))

    def contains(self, thresholds: Array) -> Array:
        """Say whether ascending thresholds, along the last axis, are feasible."""
        in_range = self.region.in_range(thresholds).all(axis=-1)
        return np.asarray(in_range & self.are_apart(thresholds))

    def feasible_range(self, n_thresholds: int, index: int) -> tuple[float, float]:
        """Return where one threshold can lie, if the others may be anywhere."""
        ends = self.region.ends(n_thresholds)
        low = ends[0, 0]
        for k in range(index):
            low = max(self._next(low, n_thresholds, k), ends[k + 1, 0])
        high = ends[-1, 1]
        for k in reversed(range(index, n_thresholds - 1)):
            high = min(self._previous(high, n_thresholds, k), ends[k, 1])
        return float(low), float(high)

    def conditional_ranges(self, thresholds: Array) -> Array:
        """Return where each threshold can lie, if the others stay where they are.

        Thresholds run along the last axis, and the result adds one for the two ends.
        """
        count = thresholds.shape[-1]
        ranges = np.zeros((*thresholds.shape, 2)) + self.region.ends(count)
        if count > 1:
            lows, highs = ranges[..., 1:, 0], ranges[..., :-1, 1]
            every = slice(None)
            np.maximum(lows, self._next(thresholds[..., :-1], count, every), out=lows)
            latest = self._previous(thresholds[..., 1:], count, every)
            np.minimum(highs, latest, out=highs)
        return ranges

    def pushed_apart(self, thresholds: Array, index: int) -> Array:
        """Move the other thresholds away from one until no segment is too short."""
        pushed = thresholds.copy()
        for k in range(index + 1, pushed.size):
            pushed[k] = max(pushed[k], self._next(pushed[k - 1], pushed.size, k - 1))
        for k in reversed(range(index)):
            pushed[k] = min(pushed[k], self._previous(pushed[k + 1], pushed.size, k))
        return pushed

    def leftmost(self, most: int) -> Array:
        """Return as many thresholds as fit, up to ``most``, each as low as can be."""
        candidates = self.region.candidates
        thresholds: list[float] = []
        position = -np.inf
        for low, high in self.region.ends(most)[:most].tolist():
            position = max(position, low)
            if candidates is not None and position <= high:
                position = candidates[candidates.searchsorted(position)]
            if position > high:
                break
            thresholds.append(position)
            if len(thresholds) < most:
                position = float(
                    self._next(np.array(position), most, len(thresholds) - 1)
                )
        return np.array(thresholds)

    def has_room(self, n_thresholds: int) -> bool:
        """Say whether any choice of so many thresholds is feasible."""
        return self.region.fixed or self.leftmost(n_thresholds).size == n_thresholds


def with_short_segments(region: Region, sample: Sample) -> Region:
    """Return the region with the shortest inner segments that ``trim`` allows."""
    if region.limits is None:
        return region
    share = _FEWEST_ROWS_BETWEEN / sample.n_observations
    return replace(region, trim=min(region.trim, share))


def admitting(
    region: Region, shape: Shape, sample: Sample, thresholds: Array
) -> Region:
    """Return the region, with shorter segments if some row of thresholds has one."""
    if (
        thresholds.shape[-1] < 2
        or FeasibleSet(region, shape, sample).are_apart(thresholds).all()
    ):
        return region
    return with_short_segments(region, sample)


def capacity(region: Region, shape: Shape, sample: Sample, most: int) -> int:
    """Return how many thresholds, up to ``most``, fit once the range is extended."""
    if shape.segments(1).is_shared:  # Each segment needs a value, and their slope one.
        most = min(most, distinct(sample.x).size - 2)
    if region.fixed:
        assert region.candidates is not None
        return min(most, region.candidates.size)
    return FeasibleSet(region.widest(), shape, sample).leftmost(most).size
