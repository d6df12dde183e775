"""The design of a bent line, with one variable for each segment's slope.

The paper's variables, x and (x - t)+, are nearly collinear when x has an outlier.
Here a segment's variable is x clipped to that segment, which is not, and a flat
segment simply has no variable. The coefficients are the curve's height at the
first threshold, the free slopes, and the covariates' effects.
"""

import numpy as np

from ctexpectile._typing import Array


def flat_sides(flat: str | None) -> tuple[bool, bool]:
    """Say whether the leftmost and the rightmost segment are flat."""
    return flat in ("left", "both"), flat in ("right", "both")


def sloped_segments(n_thresholds: int, flat: str | None) -> range:
    """Return the segments, numbered from the left, whose slope is estimated."""
    left, right = flat_sides(flat)
    return range(left, n_thresholds + 1 - right)


def build_design(
    x: Array,
    z: Array,
    thresholds: Array,
    flat: str | None,
    origin: float,
    steps: Array | tuple[float, ...] = (),
) -> Array:
    """Return the design, followed by ``1{x > t}`` for each t in ``steps``.

    Up to a factor, a step is the curve's derivative in that threshold.
    ``origin`` stands in for the first threshold where there is none.
    """
    segments = sloped_segments(len(thresholds), flat)
    first_step = 1 + len(segments) + len(z)
    design = np.empty((first_step + len(steps), x.size))
    design[0] = 1.0
    for variable, k in zip(design[1:], segments, strict=False):
        start = thresholds[max(k - 1, 0)] if len(thresholds) else origin
        np.subtract(x, start, out=variable)
        if k > 0:
            np.maximum(variable, 0.0, out=variable)
        if k < len(thresholds):
            np.minimum(variable, thresholds[k] - start, out=variable)
    design[1 + len(segments) : first_step] = z
    for variable, threshold in zip(design[first_step:], steps, strict=True):
        variable[:] = x > threshold
    return design


def segment_slopes(coef: Array, n_thresholds: int, flat: str | None) -> Array:
    """Return every segment's slope, flat ones included, along the last axis."""
    segments = sloped_segments(n_thresholds, flat)
    slopes = np.zeros((*coef.shape[:-1], n_thresholds + 1))
    slopes[..., segments.start : segments.start + len(segments)] = coef[
        ..., 1 : 1 + len(segments)
    ]
    return slopes


def slope_changes(coef: Array, n_thresholds: int, flat: str | None) -> Array:
    """Return the change of slope at each threshold, along the last axis."""
    slopes = segment_slopes(coef, n_thresholds, flat)
    return slopes[..., 1:] - slopes[..., :-1]
