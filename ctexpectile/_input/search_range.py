"""``threshold_range``, ``trim`` and ``grid`` become the region that is searched."""

from collections.abc import Collection
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ctexpectile._input.containers import as_collection
from ctexpectile._input.dates import Axis
from ctexpectile._input.features import Features
from ctexpectile._input.parameters import (
    MOST_GRID_POINTS,
    check_below,
    check_count,
    check_option,
    is_integer,
)
from ctexpectile._input.room import check_values_for_jumps
from ctexpectile._input.shapes import is_list_of_pairs
from ctexpectile._model.shape import Shape
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import SHARE_SLACK, Sample, distinct, midway
from ctexpectile._typing import Array

# The share trimmed from each end before trim="auto" extends the range. More keeps a few
# outlying rows from capturing the threshold, but more true bends then need the
# extension.
_AUTO_TRIM = 0.05

Ends = list[float | None]


def read_range(
    sample: Sample,
    shape: Shape,
    features: Features,
    given: Any,
    trim: Any,
    n_thresholds: int | None,
) -> Region:
    """Return every real threshold that the range, or each one's range, allows."""
    if given is None:
        return _whole_range(sample, shape, features, [[None, None]], given, trim)
    given = as_collection(given, "threshold_range")
    if is_list_of_pairs(given):
        pairs = _read_pairs(given, features.axis, n_thresholds)
    else:
        pairs = [_read_ends(given, features.axis, "threshold_range")]
    region = _whole_range(sample, shape, features, pairs, given, trim)
    ranges = tuple(
        (-np.inf if low is None else low, np.inf if high is None else high)
        for low, high in pairs
    )
    # Under "bic", one fixed threshold is either kept or not.
    count = 1 if n_thresholds is None else n_thresholds
    fixed = len(ranges) == count and all(low == high for low, high in ranges)
    if not (fixed or is_list_of_pairs(given)):
        return region
    positions = np.array(ranges)[:, 0]
    if fixed and (np.diff(positions) > 0).all() and region.spans(positions):
        return replace(region.strict(), candidates=positions, fixed=True)
    return replace(region, ranges=ranges)


def _whole_range(
    sample: Sample,
    shape: Shape,
    features: Features,
    pairs: list[Ends],
    given: Any,
    trim: Any,
) -> Region:
    """Return the range from the first threshold's lower end to the last one's upper."""
    automatic = isinstance(trim, str)
    if automatic:
        check_option(trim, "trim, if not a number,", "auto")
    share = _AUTO_TRIM if automatic else check_below(trim, "trim", 0.5)
    first, last = sample.interior(shape)
    if first > last:
        check_values_for_jumps(sample, shape, 1)
        raise ValueError(
            f"x (column {features.x_name!r}) has {distinct(sample.x).size} distinct "
            "values with positive weight, but a bend needs at least 3. Check that "
            "threshold_feature names the column that bends."
        )
    low, high = _trimmed(sample, shape, share)
    # Precision weights can put nearly all the weight on a few rows at one end.
    by_rows = automatic and sample.weights is not None and not sample.frequency
    if by_rows:
        low_row, high_row = _trimmed(sample.unweighted, shape, share)
        low, high = min(low, low_row), max(high, high_row)
    low, high = max(low, first), min(high, last)
    if low > high:  # x is mostly one value.
        low, high = first, last
    start, stop = pairs[0][0], pairs[-1][1]
    for end in [end for pair in pairs for end in pair][1:-1]:
        if end is not None and np.isfinite(end):
            low, high = (first if end < low else low), (last if end > high else high)
    if shape.jumps:  # A stated end may lie anywhere in the outermost gaps.
        x = sample.x
        if start is not None and x[x.searchsorted(last)] >= start > last:
            last = start
        if stop is not None and x[x.searchsorted(first) - 1] < stop < first:
            first = stop
    if start is not None:
        low, high = max(start, first), high if high >= start else last
    if stop is not None:
        high = min(stop, last)
        low = first if start is None and low > stop else low
    if low > high:
        show = features.axis.show
        raise ValueError(
            f"threshold_range={given!r} misses the data: a threshold can lie from "
            f"{show(first)} to {show(last)}. Give the range in the units "
            "that x has when it reaches this estimator, after any scaler."
        )
    if not automatic:
        return Region(low, high, share, by_rows=by_rows)
    limits = (first if start is None else low, last if stop is None else high)
    extent = (
        float(sample.x[0]) if start is None else low,
        float(sample.x[-1]) if stop is None else high,
    )
    return Region(low, high, share, limits=limits, extent=extent, by_rows=by_rows)


def _trimmed(sample: Sample, shape: Shape, share: float) -> list[float]:
    """Return the thresholds that leave this share of the weight at each end of x."""
    x = sample.x
    (low,) = sample.quantiles(np.array([share]))
    # The upper end is the mirror image of the lower, which its quantile need not be.
    most = (1 - share + SHARE_SLACK) * sample.total_weight
    last = int(most)
    if sample.weights is not None:
        last = int(sample.cumulative_weight.searchsorted(most, "right")) - 1
    high = x.take(last, mode="clip")
    if not shape.jumps:
        return [float(low), float(high)]
    rows = [x.searchsorted(low, "right"), x.searchsorted(high)]
    return list(midway(x, np.array(rows)).tolist())


def _read_pairs(given: Any, axis: Axis, n_thresholds: int | None) -> list[Ends]:
    if n_thresholds is None:
        raise ValueError(
            "threshold_range has a pair for each threshold, but n_thresholds='bic' "
            "leaves their number open. Give one pair (low, high) for all, or set "
            "n_thresholds to a number."
        )
    if len(given) != n_thresholds:
        raise ValueError(
            f"threshold_range has {len(given)} pairs, but n_thresholds={n_thresholds}. "
            "Give one pair for each threshold, or one pair (low, high) for all."
        )
    pairs: list[Ends] = [
        [None, None] if x is None else _read_ends(x, axis, f"threshold_range[{k}]")
        for k, x in enumerate(given)
    ]
    for (j, (low, _)), (k, (_, high)) in combinations(enumerate(pairs, 1), 2):
        if low is not None and high is not None and low >= high:
            raise ValueError(
                f"threshold_range leaves no thresholds in order: threshold {j} is at "
                f"least {axis.show(low)}, but threshold {k} is at most "
                f"{axis.show(high)}. Give the ranges from left to right."
            )
    return pairs


def _read_ends(given: Any, axis: Axis, name: str) -> Ends:
    if isinstance(given, str) or not isinstance(given, Collection) or len(given) != 2:
        raise ValueError(
            f"{name} must be None or a pair (low, high), got {given!r}. Equal ends fix "
            "a threshold."
        )
    ends: Ends = []
    for end in given:
        if end is None or (isinstance(end, float) and np.isinf(end)):
            ends.append(end)
        else:
            ends.append(axis.positions(end, name).item())
    if ends[0] is not None and ends[1] is not None and ends[0] > ends[1]:
        raise ValueError(f"{name} must be (low, high) with low <= high, got {given!r}.")
    return ends


def read_grid(grid: Any, region: Region, axis: Axis) -> Array | None:
    """Return the grid's distinct candidates, in ascending order."""
    if grid is None:
        return None
    grid = as_collection(grid, "grid")
    if isinstance(grid, str) or not isinstance(grid, Collection):
        count = check_count(grid, "grid", 2, MOST_GRID_POINTS)
        return np.unique(np.linspace(region.low, region.high, count))
    if not 1 <= len(grid) <= MOST_GRID_POINTS:
        raise ValueError(
            f"grid must hold 1 to {MOST_GRID_POINTS:,} candidates, got {len(grid):,}. "
            "grid=None searches every threshold."
        )
    candidates = axis.positions(grid, "grid")
    if candidates.ndim != 1:
        raise ValueError(f"grid must be one-dimensional, got shape {candidates.shape}.")
    return np.unique(candidates)


def apply_grid(
    region: Region,
    sample: Sample,
    shape: Shape,
    axis: Axis,
    grid: Any,
    n_thresholds: int | None,
) -> Region:
    """Confine the region to the grid's candidates that lie inside the data."""
    candidates = read_grid(grid, region, axis)
    if candidates is None or region.fixed:
        return region
    count = 1 if n_thresholds is None else n_thresholds
    fixed = not is_integer(grid) and candidates.size == count
    if region.ranges is not None:
        unconfined = replace(region, low=-np.inf, high=np.inf)
        fixed = fixed and unconfined.spans(candidates)
        lows, highs = np.array(region.ranges).T
        candidates = np.union1d(candidates, lows[lows == highs])
    gridded = replace(region.strict(), candidates=candidates, fixed=fixed)
    confined = gridded.within(sample, shape)
    if confined is None and shape.jumps:
        first, last = (
            sample.x[sample.x.searchsorted(t)] for t in sample.interior(shape)
        )
        raise ValueError(
            f"grid runs from {axis.show(candidates[0])} to {axis.show(candidates[-1])} "
            "and leaves an outer segment too few distinct values of x. The first x "
            f"after a jump can be from {axis.show(first)} to {axis.show(last)}. Give "
            "the grid within those, in the units that x has when it reaches this "
            "estimator."
        )
    if confined is None:
        is_outside = candidates[0] < sample.x[0] or candidates[-1] > sample.x[-1]
        remedy = "Move it inward: at an end of x, the outer slope would have no rows."
        if is_outside:
            remedy = (
                "Give the grid in the units that x has when it reaches this estimator, "
                "after any scaler."
            )
        raise ValueError(
            f"grid runs from {axis.show(candidates[0])} to {axis.show(candidates[-1])} "
            "and misses the data: a threshold must lie strictly between "
            f"{axis.show(sample.x[0])} and {axis.show(sample.x[-1])}. {remedy}"
        )
    return confined
