"""``threshold_range``, ``trim`` and ``grid`` become the region that is searched."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ctexpectile._input.containers import as_collection
from ctexpectile._input.dates import Axis
from ctexpectile._input.parameters import (
    MOST_GRID_POINTS,
    MOST_THRESHOLDS,
    check_below,
    check_count,
    is_integer,
)
from ctexpectile._layout import Shape
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, distinct
from ctexpectile._typing import Array


def read_range(sample: Sample, axis: Axis, name: str, given: Any, trim: Any) -> Region:
    """Return every real threshold that the range and the trim allow."""
    trim = check_below(trim, "trim", 0.5)
    first, last = sample.interior()
    if first > last:
        raise ValueError(
            f"x (column {name!r}) has {distinct(sample.x).size} distinct values with "
            "positive weight, but a bend needs at least 3. Check that "
            "threshold_feature names the column that bends."
        )
    low, high = sample.quantiles(np.array([trim, 1 - trim])).tolist()
    low, high = max(low, first), min(high, last)
    if low > high:  # x is mostly one value.
        low, high = first, last
    if given is None:
        return Region(low, high, trim)
    start, stop = _read_ends(given, axis)
    if start is not None:
        low, high = max(start, first), high if high >= start else last
    if stop is not None:
        high = min(stop, last)
        low = first if start is None and low > stop else low
    if low > high:
        raise ValueError(
            f"threshold_range={given!r} misses the data: a threshold can lie from "
            f"{axis.show(first)} to {axis.show(last)}. Give the range in the units "
            "that x has when it reaches this estimator, after any scaler."
        )
    return Region(low, high, trim)


def _read_ends(given: Any, axis: Axis) -> list[float | None]:
    given = as_collection(given, "threshold_range")
    if isinstance(given, str) or not isinstance(given, Collection) or len(given) != 2:
        raise ValueError(
            f"threshold_range must be None or a pair (low, high), got {given!r}."
        )
    ends: list[float | None] = []
    for end in given:
        if end is None or (isinstance(end, float) and np.isinf(end)):
            ends.append(end)
        else:
            ends.append(axis.positions(end, "threshold_range").item())
    if ends[0] is not None and ends[1] is not None and ends[0] > ends[1]:
        raise ValueError(
            f"threshold_range must be (low, high) with low <= high, got {given!r}."
        )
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
    region: Region, sample: Sample, axis: Axis, grid: Any, n_thresholds: int | None
) -> Region:
    """Confine the region to the grid's candidates that lie inside the data."""
    candidates = read_grid(grid, region, axis)
    if candidates is None:
        return region
    fixed = not is_integer(grid) and candidates.size == n_thresholds
    confined = replace(region, candidates=candidates, fixed=fixed).within(sample)
    if confined is None:
        raise ValueError(
            f"grid runs from {axis.show(candidates[0])} to {axis.show(candidates[-1])} "
            "and misses the data: a threshold must lie strictly between "
            f"{axis.show(sample.x[0])} and {axis.show(sample.x[-1])}. Give the grid in "
            "the units that x has when it reaches this estimator, after any scaler."
        )
    return confined


def check_room(region: Region, sample: Sample, n_thresholds: int, shape: Shape) -> None:
    """Refuse a number of thresholds that the model or the data cannot hold."""
    if not shape.allows(n_thresholds):
        raise ValueError(
            "flat='both' with one threshold leaves no segment to slope. Use "
            "n_thresholds=2, or flat='left' or 'right'."
        )
    wanted = min(n_thresholds, MOST_THRESHOLDS)
    room = wanted if region.fixed else region.packed(sample, wanted).size
    if room < n_thresholds:
        raise ValueError(
            f"n_thresholds={n_thresholds} is too many: the largest number that these "
            f"data can hold is {room}, and the limit for any data is "
            f"{MOST_THRESHOLDS}. Each inner segment needs two distinct x values and a "
            f"share trim={region.trim:g} of the weight, within the range or grid. "
            "Lower n_thresholds or trim."
        )
