"""The best of all partitions into lines, by dynamic programming (Bai and Perron).

Without covariates, the sum of squares is a sum over the segments. A segment whose rows
have the centred sums Syy, Sxy and Sxx costs Syy - 2 b Sxy + b^2 Sxx at the slope b. So
the best way to reach each gap with k jumps follows from the best ways with k - 1.

If the segments share one slope, that gives the least sum f(b) at any b. Each
partition's sum is a parabola whose leading coefficient is at most the Sxx of all rows.
So between b1 and b2, f is at least its chord less Sxx (b - b1) (b2 - b), and branch and
bound on the slope finds the least.
"""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from ctexpectile._model.shape import Bound
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._typing import Array


class Partition(NamedTuple):
    loss: float
    rows: Array  # the first after each jump


class Partitions:
    """The costs of all segments between some cuts of the rows.

    ``choices`` holds the rows at which each jump may start a new segment.
    """

    def __init__(
        self, feasible: FeasibleSet, y: Array, weights: Array, choices: list[Array]
    ) -> None:
        x = feasible.samples[0].x
        self._x, self._y, self._weights = x, y, weights
        self._starts = starts = np.unique(np.concatenate([[0], *choices]))
        self._is_allowed = [np.isin(starts, rows) for rows in choices]
        fewest = feasible.shape.fewest_values(len(choices))[1:-1]
        self._earliest = [feasible.rows_after(starts, each) for each in fewest]
        totals = np.add.reduceat(weights, starts)
        counts = np.diff(starts, append=x.size)
        means = [np.add.reduceat(weights * each, starts) / totals for each in (x, y)]
        within = [
            each - m.repeat(counts) for each, m in zip((x, y), means, strict=True)
        ]
        # Entry (i, j) is for the blocks from i to j. Its sums are about block i's
        # means, so that a short segment cancels nothing.
        w = np.triu(np.broadcast_to(totals, (totals.size, totals.size)))
        offsets = [m - m[:, None] for m in means]
        sums = [(w * each).cumsum(axis=1) for each in offsets]
        sizes = np.maximum(w.cumsum(axis=1), np.finfo(float).tiny)

        def centred(a: int, b: int) -> Array:
            products = np.add.reduceat(weights * within[a] * within[b], starts)
            terms = np.triu(products + w * offsets[a] * offsets[b])
            return np.asarray(terms.cumsum(axis=1) - sums[a] * sums[b] / sizes)

        self._xx, self._xy, self._yy = centred(0, 0), centred(0, 1), centred(1, 1)

    def _costs(self, bound: Bound) -> Array:
        """Return each segment's least sum of squares, with its slope so bounded."""
        b: Array | float = bound[0]
        if bound[0] < bound[1]:
            b = (self._xy / np.where(self._xx > 0, self._xx, np.inf)).clip(*bound)
        return np.asarray(self._yy + b * (b * self._xx - 2 * self._xy))

    def best(self, bounds: tuple[Bound, ...]) -> Partition:
        """Return the best partition, if each segment's slope has these bounds."""
        costs = {bound: self._costs(bound) for bound in set(bounds)}
        starts = self._starts
        # The least cost of the rows before each block, if a jump starts that block.
        reach = np.append(np.inf, costs[bounds[0]][0, :-1])
        reach[~self._is_allowed[0]] = np.inf
        previous = []
        for bound, earliest, is_allowed in zip(
            bounds[1:-1], self._earliest, self._is_allowed[1:], strict=True
        ):
            totals = reach[:, None] + costs[bound][:, :-1]
            totals[starts[1:] < earliest[:, None]] = np.inf
            previous.append(np.append(0, totals.argmin(axis=0)))
            reach = np.append(np.inf, totals.min(axis=0))
            reach[~is_allowed] = np.inf
        reach = reach + costs[bounds[-1]][:, -1]
        blocks = [reach.argmin()]
        for before in reversed(previous):
            blocks.append(before[blocks[-1]])
        return Partition(float(reach.min()), starts[blocks[::-1]])

    def best_with_one_slope(
        self, bound: Bound, tol: float, most: int
    ) -> tuple[Partition, bool]:
        """Return the best partition whose segments share one slope.

        Also say whether it was proven within ``most`` trial slopes.
        """
        n_segments, curvature = len(self._is_allowed) + 1, self._xx[0, -1]
        by_slope: dict[float, Partition] = {}

        def at(b: float) -> float:
            by_slope[b] = self.best(((b, b),) * n_segments)
            return by_slope[b].loss

        def cell(low: float, high: float) -> tuple[float, float, float]:
            first, rise = by_slope[low].loss, by_slope[high].loss - by_slope[low].loss
            sag = curvature * (high - low) ** 2
            v = np.clip((1 - rise / sag) / 2, 0, 1) if sag else 0.0
            return first + v * rise - sag * v * (1 - v), low, high

        low, high = self._slope_range().clip(*bound).tolist()
        least = min(at(low), at(high))
        rounding = np.finfo(float).eps * self._yy[0, -1]
        cells = [cell(low, high)]
        while cells[0][0] < least * (1 - tol) - rounding and len(by_slope) < most:
            _, low, high = heappop(cells)
            middle = low / 2 + high / 2
            if not low < middle < high:
                break
            least = min(least, at(middle))
            heappush(cells, cell(low, middle))
            heappush(cells, cell(middle, high))
        return min(by_slope.values(), key=lambda each: each.loss), len(by_slope) < most

    def _slope_range(self) -> Array:
        """Return the extreme slopes between neighbouring x, which bound any fit's."""
        starts = np.flatnonzero(np.diff(self._x, prepend=-np.inf))
        means = np.add.reduceat(self._weights * self._y, starts)
        means /= np.add.reduceat(self._weights, starts)
        slopes = np.diff(means) / np.diff(self._x[starts])
        return np.array([slopes.min(), slopes.max()])
