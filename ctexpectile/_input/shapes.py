"""``flat``, ``slope_bounds``, ``through`` and ``jumps`` become the model's shape."""

from collections.abc import Collection, Mapping, Set
from typing import Any

import numpy as np

from ctexpectile._input.columns import LARGEST
from ctexpectile._input.containers import as_collection
from ctexpectile._input.dates import Axis
from ctexpectile._input.parameters import check_option, is_real
from ctexpectile._model.shape import FLAT, OPEN, Bound, Shape
from ctexpectile._typing import Array

# In ranges of y. At this distance the residuals keep about five digits.
_FARTHEST_POINT = 1e10


def read_shape(
    flat: Any,
    slope_bounds: Any,
    through: Any,
    jumps: Any,
    axis: Axis,
    n_thresholds: int | None,
) -> Shape:
    """Return the shape for this many thresholds, or for any number if ``None``."""
    flat = check_option(flat, "flat", None, "left", "right", "both")
    jumps = check_option(jumps, "jumps", False, True, "only")
    if slope_bounds is None and through is None and not jumps:
        return Shape(flat)
    bounds = _read_bounds(slope_bounds, n_thresholds)
    for side, (low, high) in (("left", bounds[0]), ("right", bounds[-1])):
        if flat in (side, "both") and not low <= 0 <= high:
            raise ValueError(
                f"flat={flat!r} holds the {side}most slope at 0, but slope_bounds "
                f"keeps it between {low:g} and {high:g}. Use flat=None, or change that "
                "pair."
            )
    if jumps == "only":
        flat, bounds = None, (_common_bound((*bounds, FLAT if flat else OPEN)),)
    shape = Shape(flat, bounds, _read_point(through, axis), jumps)
    if bounds != (OPEN,):
        _check_neighbours(shape, 2 if n_thresholds is None else n_thresholds)
    return shape


def is_sequence(given: Any) -> bool:
    """Say whether this holds several values in an order."""
    if isinstance(given, np.ndarray):
        return given.ndim > 0
    return isinstance(given, Collection) and not isinstance(given, str | Set | Mapping)


def is_list_of_pairs(given: Any) -> bool:
    return is_sequence(given) and any(is_sequence(x) and len(x) != 1 for x in given)


def _read_bounds(given: Any, n_thresholds: int | None) -> tuple[Bound, ...]:
    given = as_collection(given, "slope_bounds")
    if not is_list_of_pairs(given):
        return (_read_bound(given, "slope_bounds"),)
    if n_thresholds is None:
        raise ValueError(
            "slope_bounds has a pair for each segment, but n_thresholds='bic' leaves "
            "their number open. Give one pair (low, high) for all segments, or set "
            "n_thresholds to a number."
        )
    if len(given) != n_thresholds + 1:
        raise ValueError(
            f"slope_bounds has {len(given)} pairs, but n_thresholds={n_thresholds} "
            f"needs {n_thresholds + 1}: one for each segment. Change either, or give "
            "one pair (low, high) for all segments."
        )
    return tuple(_read_bound(x, f"slope_bounds[{k}]") for k, x in enumerate(given))


def _read_bound(given: Any, name: str) -> Bound:
    if given is None:
        return OPEN
    if not is_sequence(given) or len(given) != 2:
        raise ValueError(
            f"{name} must be a pair (low, high), with None for an open end, got "
            f"{given!r}. For a curve that never falls, use (0, None)."
        )
    ends = []
    for end, open_end in zip(given, OPEN, strict=True):
        if end is None or (is_real(end) and end == open_end):
            ends.append(open_end)
        elif is_real(end) and abs(end) <= LARGEST:
            ends.append(float(end) + 0.0)
        else:
            raise ValueError(
                f"{name} must hold finite numbers, or None for an open end, got "
                f"{given!r}. If x holds dates, slopes are per day."
            )
    if ends[0] > ends[1]:
        raise ValueError(
            f"{name} must be (low, high) with low <= high, got {given!r}. Swap them."
        )
    return ends[0], ends[1]


def _common_bound(bounds: tuple[Bound, ...]) -> Bound:
    low, high = max(low for low, _ in bounds), min(high for _, high in bounds)
    if low > high:
        raise ValueError(
            "jumps='only' keeps one slope throughout, but no slope is within every "
            "segment's slope_bounds. Give one pair (low, high), or use jumps=True."
        )
    return low, high


def _check_neighbours(shape: Shape, n_thresholds: int) -> None:
    false_bend = shape.false_bend(n_thresholds)
    if false_bend is not None:
        k, slope = false_bend
        raise ValueError(
            f"Segments {k + 1} and {k + 2} are both fixed at the slope {slope:g}, so "
            "the threshold between them would be no bend. Free one of them in "
            "slope_bounds, use fewer thresholds, or let the curve jump there with "
            "jumps=True."
        )


def _read_point(given: Any, axis: Axis) -> tuple[float, float] | None:
    if given is None:
        return None
    given = as_collection(given, "through")
    if not is_sequence(given) or len(given) != 2 or is_list_of_pairs(given):
        raise ValueError(
            f"through must be None or one point (x0, y0), got {given!r}. For the "
            "origin, use through=(0, 0)."
        )
    x0, y0 = given
    if not (is_real(y0) and abs(y0) <= LARGEST):
        raise ValueError(f"through must have a finite number as its y0, got {y0!r}.")
    position = axis.positions(x0, "through's x0").item()
    if abs(position) > LARGEST:
        raise ValueError(f"through's x0 must be at most {LARGEST:g} in size.")
    return position, float(y0)


def check_point(shape: Shape, y: Array) -> None:
    """Refuse a point so far from y that subtracting it would round the data away."""
    if shape.through is None:
        return
    spread, distance = np.ptp(y), abs(shape.through[1] - y[0])
    if 0 < spread * _FARTHEST_POINT < distance:
        raise ValueError(
            f"through has y = {shape.through[1]:g}, which is {distance / spread:.2g} "
            "times y's range from the data, so floating point cannot hold both. Check "
            "its units. So distant a point only fixes the outer slope: use "
            "slope_bounds for that."
        )
