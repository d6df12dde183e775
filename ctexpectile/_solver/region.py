"""The range within which thresholds are searched for."""

from dataclasses import dataclass, replace

import numpy as np

from ctexpectile._model.shape import Shape
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Region:
    """A search range, perhaps with a grid, or with a range for each threshold.

    Under ``trim="auto"`` the range can be extended past its trimmed ends, as far as
    ``limits``. ``FeasibleSet`` adds the least length of a segment, which ``trim`` and
    ``by_rows`` describe.
    """

    low: float
    high: float
    trim: float
    candidates: Array | None = None
    fixed: bool = False  # whether the candidates are the thresholds themselves
    limits: tuple[float, float] | None = None  # how far the search may be extended
    extent: tuple[float, float] | None = None  # how far a confidence set may go
    by_rows: bool = False  # whether a share of the rows will do for one of the weight
    # Each threshold's own range within the whole. Equal ends fix it.
    ranges: tuple[tuple[float, float], ...] | None = None

    def ends(self, n_thresholds: int) -> Array:
        """Return the range of each threshold, of shape (n_thresholds, 2)."""
        if self.ranges is None:
            return np.array([[self.low, self.high]] * n_thresholds)
        low, high = np.array(self.ranges).T
        return np.column_stack([np.maximum(low, self.low), np.minimum(high, self.high)])

    def in_range(self, thresholds: Array) -> Array:
        """Say which thresholds, along the last axis, lie in their own ranges."""
        low, high = self.ends(thresholds.shape[-1]).T
        return np.asarray((low <= thresholds) & (thresholds <= high))

    def spans(self, thresholds: Array) -> bool:
        """Say whether all of these thresholds lie in their ranges."""
        return bool(self.in_range(thresholds).all())

    def estimated(self, n_thresholds: int) -> list[int]:
        """Return the indices of the thresholds that are not fixed."""
        if self.fixed:
            return []
        if self.ranges is None:
            return list(range(n_thresholds))
        return [k for k, (low, high) in enumerate(self.ranges) if low < high]

    def is_estimated(self, n_thresholds: int) -> Array:
        """Return a flag for each threshold, which is true unless it is fixed."""
        flags = np.zeros(n_thresholds, dtype=bool)
        flags[self.estimated(n_thresholds)] = True
        return flags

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
        """Return the region, extended at each end that these thresholds reach."""
        if thresholds.size == 0:
            return self
        return self.extended(
            thresholds.min() <= self.low, thresholds.max() >= self.high
        )

    def extended_past(self, thresholds: Array) -> "Region":
        """Return the region, extended at each end that these thresholds lie beyond."""
        if thresholds.size == 0:
            return self
        positions = thresholds.ravel().tolist()
        return self.extended(min(positions) < self.low, max(positions) > self.high)

    def strict(self) -> "Region":
        """Return the region with ends that cannot be extended."""
        return replace(self, limits=None, extent=None)

    def without_grid(self) -> "Region":
        """Return the region of every real threshold in the range."""
        return replace(self, candidates=None)

    def within(self, sample: Sample, shape: Shape) -> "Region | None":
        """Return the part of the region where these rows identify a bend, if any."""
        low, high = sample.interior(shape)
        if low > high:
            return None
        if self.candidates is None:
            low, high = max(low, self.low), min(high, self.high)
            return replace(self, low=low, high=high) if low <= high else None
        # An end of x itself will do where the shape leaves a bend there identified.
        x = sample.x
        first = min(low, np.nextafter(x[0], np.inf))
        last = max(high, np.nextafter(x[-1], -np.inf))
        if shape.jumps:  # Any position in the same gap of x will do.
            first = np.nextafter(x[x.searchsorted(low) - 1], np.inf)
            last = x[x.searchsorted(high)]
        inside = self.candidates[(first <= self.candidates) & (self.candidates <= last)]
        if inside.size < (self.candidates.size if self.fixed else 1):
            return None
        return replace(
            self, low=float(inside[0]), high=float(inside[-1]), candidates=inside
        )
