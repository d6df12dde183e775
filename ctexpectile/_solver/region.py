"""Where thresholds may lie."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ctexpectile._shape import Shape
from ctexpectile._solver.sample import SHARE_SLACK, Sample
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Region:
    """A range, perhaps a grid within it, and the rule for inner segments.

    An inner segment, ends included, holds at least a ``trim`` share of the weight
    and two distinct x values. Counting the ends makes the region closed, so the
    least loss is attained.
    """

    low: float
    high: float
    trim: float
    candidates: Array | None = None
    fixed: bool = False  # whether the candidates are the thresholds themselves
    limits: tuple[float, float] | None = None  # how far ends that may give way can go
    extent: tuple[float, float] | None = None  # how far a confidence set can go
    by_rows: bool = False  # whether a share of the rows will do for one of the weight
    # Each threshold's own range within the whole. Equal ends fix it.
    ranges: tuple[tuple[float, float], ...] | None = None

    def ends(self, n_thresholds: int) -> Array:
        """Return the range of each threshold, of shape (n_thresholds, 2)."""
        if self.ranges is None:
            return np.array([[self.low, self.high]] * n_thresholds)
        low, high = np.array(self.ranges).T
        return np.column_stack([np.maximum(low, self.low), np.minimum(high, self.high)])

    def extended(self, left: bool, right: bool) -> "Region":
        """Return the region with these ends moved out to their limits."""
        if self.limits is None or not (left or right):
            return self
        low = self.limits[0] if left else self.low
        high = self.limits[1] if right else self.high
        if (low, high) == (self.low, self.high):
            return self
        return replace(self, low=low, high=high)

    def widest(self) -> "Region":
        """Return the region with both ends at their limits."""
        return self.extended(left=True, right=True)

    def extended_to(self, thresholds: Array) -> "Region":
        """Return the region with each end opened that these thresholds have reached."""
        if thresholds.size == 0:
            return self
        return self.extended(
            thresholds.min() <= self.low, thresholds.max() >= self.high
        )

    def extended_past(self, thresholds: Array) -> "Region":
        """Return the region with each end opened that these thresholds have passed."""
        if thresholds.size == 0:
            return self
        places = thresholds.ravel().tolist()
        return self.extended(min(places) < self.low, max(places) > self.high)

    def strict(self) -> "Region":
        """Return the region with ends that do not give way."""
        return replace(self, limits=None, extent=None)

    def spans(self, thresholds: Array) -> bool:
        """Say whether each of these ascending thresholds lies in its range."""
        if self.ranges is None:
            return bool(self.low <= thresholds[0] and thresholds[-1] <= self.high)
        return bool(in_ranges(thresholds, self.ends(thresholds.size)).all())

    def within(self, sample: Sample, shape: Shape) -> "Region | None":
        """Return the part in which these rows can place a bend, if there is one."""
        low, high = sample.interior(shape)
        if low > high:
            return None
        if self.candidates is None:
            low, high = max(low, self.low), min(high, self.high)
            return replace(self, low=low, high=high) if low <= high else None
        inside = self.candidates[
            (sample.x[0] < self.candidates) & (self.candidates < sample.x[-1])
        ]
        if inside.size < (self.candidates.size if self.fixed else 1):
            return None
        return replace(
            self, low=float(inside[0]), high=float(inside[-1]), candidates=inside
        )

    def without_grid(self) -> "Region":
        """Return every real threshold in the range."""
        return replace(self, candidates=None)

    def estimated(self, n_thresholds: int) -> list[int]:
        """Return the thresholds that are not fixed."""
        if self.fixed or self.ranges is None:
            return [] if self.fixed else list(range(n_thresholds))
        return [k for k, (low, high) in enumerate(self.ranges) if low < high]

    def room(self, sample: Sample, most: int) -> int:
        """Return how many thresholds fit within the limits, up to ``most``."""
        return most if self.fixed else self.widest().packed(sample, most).size

    def holds(self, sample: Sample, n_thresholds: int) -> bool:
        """Say whether there is room for so many thresholds."""
        return self.fixed or self.packed(sample, n_thresholds).size == n_thresholds

    def _measures(self, sample: Sample) -> list[tuple[Array, float]]:
        """Return each running total by which a segment may qualify, and its quota."""
        samples = [sample]
        if self.by_rows and sample.weights is not None:
            samples.append(sample.unweighted)
        share = self.trim - SHARE_SLACK
        return [(each.cumulative_weight, share * each.total_weight) for each in samples]

    def after(self, sample: Sample, thresholds: Array) -> Array:
        """Return the least next threshold that the rule allows, or infinity."""
        x = sample.x
        first = x.searchsorted(thresholds)
        by_share = reduce(
            np.minimum,
            (
                cumulative.searchsorted(cumulative[first] + quota) - 1
                for cumulative, quota in self._measures(sample)
            ),
        )
        by_values = x.searchsorted(x.take(first, mode="clip"), "right")
        last = np.maximum(by_share, by_values)
        return np.where(last < x.size, x.take(last, mode="clip"), np.inf)

    def before(self, sample: Sample, thresholds: Array) -> Array:
        """Return the greatest previous threshold allowed, or minus infinity."""
        x = sample.x
        stop = x.searchsorted(thresholds, "right")
        by_share = reduce(
            np.maximum,
            (
                cumulative.searchsorted(cumulative[stop] - quota, "right") - 1
                for cumulative, quota in self._measures(sample)
            ),
        )
        by_values = x.searchsorted(x.take(stop - 1, mode="clip")) - 1
        first = np.minimum(by_share, by_values)
        return np.where(first >= 0, x.take(first, mode="clip"), -np.inf)

    def admits(self, sample: Sample, thresholds: Array) -> bool:
        return self.spans(thresholds) and bool(
            (self.after(sample, thresholds[:-1]) <= thresholds[1:]).all()
        )

    def rooms(self, sample: Sample, thresholds: Array) -> Array:
        """Return the interval open to each threshold while the others stay put.

        Thresholds run along the last axis, and the result adds one for the two ends.
        """
        rooms = np.zeros((*thresholds.shape, 2)) + self.ends(thresholds.shape[-1])
        if thresholds.shape[-1] > 1:
            lows, highs = rooms[..., 1:, 0], rooms[..., :-1, 1]
            np.maximum(lows, self.after(sample, thresholds[..., :-1]), out=lows)
            np.minimum(highs, self.before(sample, thresholds[..., 1:]), out=highs)
        return rooms

    def packed(self, sample: Sample, most: int) -> Array:
        """Return as many thresholds as fit, up to ``most``, packed to the left."""
        thresholds: list[float] = []
        position = -np.inf
        for low, high in self.ends(most)[:most].tolist():
            position = max(position, low)
            if self.candidates is not None and position <= high:
                position = self.candidates[self.candidates.searchsorted(position)]
            if position > high:
                break
            thresholds.append(position)
            if len(thresholds) < most:
                position = float(self.after(sample, np.array(position)))
        return np.array(thresholds)

    def reach(
        self, sample: Sample, n_thresholds: int, index: int
    ) -> tuple[float, float]:
        """Return the interval open to one threshold when the others make way."""
        return reach_of(
            self.ends(n_thresholds),
            index,
            lambda threshold: float(self.after(sample, np.array(threshold))),
            lambda threshold: float(self.before(sample, np.array(threshold))),
        )

    def made_way(self, sample: Sample, thresholds: Array, index: int) -> Array:
        """Push the other thresholds just far enough from one to satisfy the rule.

        Thresholds run along the last axis.
        """
        after, before = partial(self.after, sample), partial(self.before, sample)
        return make_way(thresholds, index, after, before)


def in_ranges(thresholds: Array, ends: Array) -> Array:
    """Say which thresholds, along the last axis, lie in their own rows of ``ends``."""
    return (ends[:, 0] <= thresholds) & (thresholds <= ends[:, 1])


def make_way(
    thresholds: Array,
    index: int,
    after: Callable[[Any], Any],
    before: Callable[[Any], Any],
) -> Array:
    """As ``Region.made_way``, for any rule that gives the nearest neighbours."""
    pushed = thresholds.T.copy()
    for k in range(index + 1, len(pushed)):
        pushed[k] = np.maximum(pushed[k], after(pushed[k - 1]))
    for k in range(index - 1, -1, -1):
        pushed[k] = np.minimum(pushed[k], before(pushed[k + 1]))
    return pushed.T


def reach_of(
    ends: Array,
    index: int,
    after: Callable[[float], float],
    before: Callable[[float], float],
) -> tuple[float, float]:
    """Pack the other thresholds outward within their ranges; return the room left."""
    low, high = float(ends[0, 0]), float(ends[-1, 1])
    for least in ends[1 : index + 1, 0].tolist():
        low = max(after(low), least)
    for greatest in ends[index:-1, 1].tolist()[::-1]:
        high = min(before(high), greatest)
    return low, high
