"""The intervals of one bend or jump, whichever number it has among the thresholds."""

import numpy as np

from ctexpectile._inference.intervals.quantities import estimates_of
from ctexpectile._inference.intervals.reading import ProfileIntervals
from ctexpectile._typing import Array


def followed(
    intervals: ProfileIntervals, index: int, confidence: float
) -> tuple[Array, Array]:
    """Return the limits of the position and the size of a fitted bend or jump.

    In each fit of the table, it is the threshold that lies nearest to its estimate.
    """
    result, layout = intervals.result, intervals.result.layout
    estimate = result.solution.thresholds[intervals.level, index]
    indices = layout.indices.jumps or layout.indices.changes

    def nearest(thresholds: Array) -> Array:
        return np.asarray(abs(thresholds - estimate).argmin(axis=1)[:, None])

    def size(thresholds: Array, coordinates: Array) -> Array:
        sizes = layout.reported(thresholds[:, None], coordinates)[..., indices]
        return np.take_along_axis(sizes, nearest(thresholds)[:, None], axis=2)

    admitted = np.vstack([w.within(confidence).thresholds for w in intervals.windows])
    positions = np.take_along_axis(admitted, nearest(admitted), axis=1)
    limits = estimates_of(size, result, intervals.level) + intervals.margins(
        size, confidence
    )
    return np.array([positions.min(), positions.max()]), limits[0]
