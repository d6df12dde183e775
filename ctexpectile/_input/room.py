"""Refusals of more thresholds than the model or the values of x can hold."""

import numpy as np

from ctexpectile._input.dates import Axis
from ctexpectile._input.parameters import MOST_THRESHOLDS
from ctexpectile._model.shape import Shape
from ctexpectile._solver.feasible import capacity
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, distinct


def check_values_for_jumps(sample: Sample, shape: Shape, count: int) -> None:
    """Refuse more segments between jumps than the values of x can identify."""
    if not (shape.jumps and count):
        return
    has_one_slope = shape.segments(1).is_shared
    needed = shape.fewest_values(min(count, MOST_THRESHOLDS)).sum() + has_one_slope
    n_values = distinct(sample.x).size
    if n_values >= needed:
        return
    rule, remedy = "each segment needs one", "Check threshold_feature"
    if has_one_slope:
        rule += ", and the slope one more"
        remedy = "Use slope_bounds=(0, 0) for a staircase"
    elif shape.can_bend:
        rule, remedy = "each sloping segment needs two of its own", "Use jumps='only'"
    raise ValueError(
        f"x has {n_values} distinct values with positive weight, which are too few for "
        f"{count + 1} segments with jumps between them: {rule}. "
        f"{remedy}{', or lower n_thresholds' if count > 1 else ''}."
    )


def _check_fixed_jumps(
    region: Region, sample: Sample, shape: Shape, axis: Axis
) -> None:
    assert region.candidates is not None
    positions = region.candidates
    counts = np.diff(distinct(sample.x).searchsorted(positions))
    needed = shape.fewest_values(positions.size)[1:-1]
    for k in np.flatnonzero(counts < needed)[:1]:
        or_only = ", or keep one slope with jumps='only'" if counts[k] else ""
        raise ValueError(
            f"The segment between the jumps at {axis.show(positions[k])} and "
            f"{axis.show(positions[k + 1])} has {counts[k]} distinct values of x, and "
            f"needs {needed[k]}. Drop one of those thresholds{or_only}."
        )


def check_room(
    region: Region, sample: Sample, n_thresholds: int, shape: Shape, axis: Axis
) -> None:
    """Refuse a number of thresholds that the model or the data cannot hold."""
    if not shape.allows(n_thresholds):
        raise ValueError(
            "flat='both' with one threshold leaves no segment to slope. Use "
            "n_thresholds=2, or flat='left' or 'right'."
        )
    check_values_for_jumps(sample, shape, n_thresholds)
    if shape.jumps and region.fixed and n_thresholds > 1:
        _check_fixed_jumps(region, sample, shape, axis)
    if (
        region.ranges is not None
        and (room := capacity(region, shape, sample, n_thresholds)) < n_thresholds
    ):
        first, last = sample.interior(shape)
        on_grid = region.candidates is not None
        raise ValueError(
            "threshold_range leaves no thresholds in order: there is no room for "
            f"threshold {room + 1}. Each must lie "
            f"{'on the grid and ' if on_grid else ''}from {axis.show(first)} to "
            f"{axis.show(last)}, and each inner segment needs two distinct x values "
            f"and a share trim={region.trim:g} of the weight. Widen the ranges"
            f"{' or the grid' if on_grid else ''}, or lower trim."
        )
    if n_thresholds <= 1:  # Any region has room for one.
        return
    if (
        region.low == region.high
        and len(set(sample.interior(shape))) > 1
        and region.candidates is None
        and region.limits in (None, (region.low, region.high))
    ):
        raise ValueError(
            f"n_thresholds={n_thresholds} is too many for a range that is one point. "
            "To fix one threshold among several, give threshold_range a pair for each."
        )
    wanted = min(n_thresholds, MOST_THRESHOLDS)
    room = capacity(region, shape, sample, wanted)
    if room < n_thresholds and region.candidates is not None:
        without = capacity(region.without_grid(), shape, sample, wanted)
        if region.candidates.size < n_thresholds or room < without:
            raise ValueError(
                f"grid is too short for n_thresholds={n_thresholds}: it has "
                f"{region.candidates.size} inside the data, and room for {room} with "
                "enough rows between them. Give it more points, or use grid=None."
            )
    if room < n_thresholds:
        raise ValueError(
            f"n_thresholds={n_thresholds} is too many: the largest number that these "
            f"data can hold is {room}, and the limit for any data is "
            f"{MOST_THRESHOLDS}. Each inner segment needs two distinct x values and a "
            f"share trim={region.trim:g} of the weight, within the range or grid. "
            "Lower n_thresholds or trim."
        )
