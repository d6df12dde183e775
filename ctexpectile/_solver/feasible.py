"""The feasible thresholds: each within its range, and no segment too short."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import SHARE_SLACK, Sample
from ctexpectile._typing import Array


class FeasibleSet:
    """The thresholds that a region allows on the rows of one sample, or of several.

    In every sample, a segment between two thresholds must contain two distinct x
    values and a ``trim`` share of the weight. Rows on its ends count. That makes the
    set closed, so the least loss is attained.
    """

    def __init__(self, region: Region, *samples: Sample) -> None:
        self.region = region
        self.samples = samples

    def _quotas(self, sample: Sample) -> Iterator[tuple[Array, float]]:
        """Yield each cumulative weight by which a segment may qualify, and how much."""
        share = self.region.trim - SHARE_SLACK
        yield sample.cumulative_weight, share * sample.total_weight
        if self.region.by_rows and sample.weights is not None:
            yield sample.unweighted.cumulative_weight, share * sample.x.size

    def _after_in(self, sample: Sample, thresholds: Array) -> Array:
        x = sample.x
        first = x.searchsorted(thresholds)
        by_share = reduce(
            np.minimum,
            (
                cumulative.searchsorted(cumulative[first] + quota) - 1
                for cumulative, quota in self._quotas(sample)
            ),
        )
        by_values = x.searchsorted(x.take(first, mode="clip"), "right")
        last = np.maximum(by_share, by_values)
        return np.where(last < x.size, x.take(last, mode="clip"), np.inf)

    def _before_in(self, sample: Sample, thresholds: Array) -> Array:
        x = sample.x
        stop = x.searchsorted(thresholds, "right")
        by_share = reduce(
            np.maximum,
            (
                cumulative.searchsorted(cumulative[stop] - quota, "right") - 1
                for cumulative, quota in self._quotas(sample)
            ),
        )
        by_values = x.searchsorted(x.take(stop - 1, mode="clip")) - 1
        first = np.minimum(by_share, by_values)
        return np.where(first >= 0, x.take(first, mode="clip"), -np.inf)

    def after(self, thresholds: Array) -> Array:
        """Return the least threshold that may follow each of these, or infinity."""
        return reduce(np.maximum, (self._after_in(s, thresholds) for s in self.samples))

    def before(self, thresholds: Array) -> Array:
        """Return the greatest that may precede each of these, or minus infinity."""
        limits = (self._before_in(sample, thresholds) for sample in self.samples)
        return reduce(np.minimum, limits)

    def contains(self, thresholds: Array) -> Array:
        """Say whether ascending thresholds, along the last axis, are feasible."""
        apart = self.after(thresholds[..., :-1]) <= thresholds[..., 1:]
        in_range = self.region.in_range(thresholds)
        return np.asarray(in_range.all(axis=-1) & apart.all(axis=-1))

    def feasible_range(self, n_thresholds: int, index: int) -> tuple[float, float]:
        """Return where one threshold can lie, if the others may be anywhere."""
        ends = self.region.ends(n_thresholds)
        low = ends[0, 0]
        for least in ends[1 : index + 1, 0]:
            low = max(self.after(low), least)
        high = ends[-1, 1]
        for greatest in ends[index:-1, 1][::-1]:
            high = min(self.before(high), greatest)
        return float(low), float(high)

    def conditional_ranges(self, thresholds: Array) -> Array:
        """Return where each threshold can lie, if the others stay where they are.

        Thresholds run along the last axis, and the result adds one for the two ends.
        """
        count = thresholds.shape[-1]
        ranges = np.zeros((*thresholds.shape, 2)) + self.region.ends(count)
        if count > 1:
            lows, highs = ranges[..., 1:, 0], ranges[..., :-1, 1]
            np.maximum(lows, self.after(thresholds[..., :-1]), out=lows)
            np.minimum(highs, self.before(thresholds[..., 1:]), out=highs)
        return ranges

    def pushed_apart(self, thresholds: Array, index: int) -> Array:
        """Move the others away from one threshold until no segment is too short."""
        pushed = thresholds.copy()
        for k in range(index + 1, pushed.size):
            pushed[k] = max(pushed[k], self.after(pushed[k - 1]))
        for k in reversed(range(index)):
            pushed[k] = min(pushed[k], self.before(pushed[k + 1]))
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
                position = float(self.after(np.array(position)))
        return np.array(thresholds)

    def has_room(self, n_thresholds: int) -> bool:
        """Say whether any choice of so many thresholds is feasible."""
        return self.region.fixed or self.leftmost(n_thresholds).size == n_thresholds


def capacity(region: Region, sample: Sample, most: int) -> int:
    """Return how many thresholds, up to ``most``, fit once the range is extended."""
    if region.fixed:
        return most
    return FeasibleSet(region.widest(), sample).leftmost(most).size
