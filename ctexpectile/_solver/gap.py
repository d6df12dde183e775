"""From a fit with a free slope across a gap in x, to the one bend that it equals."""

import numpy as np

from ctexpectile._shape import Parts

# A solution this close to a gap's end, as a share of its width, is that end.
SNAP = 1e-9


def as_one_bend(
    parts: Parts, k: int, low: float, high: float
) -> tuple[Parts, float, bool]:
    """Merge the bends k and k + 1, which stand at the ends of a gap.

    The slope between them is v * left + (1 - v) * right for a bend at the share v of
    the gap. Return the parts without that slope, the first level's bend, and whether it
    lies strictly inside.
    """
    height, slopes, effects = parts
    left, middle, right = slopes[0, k : k + 3]
    share = (middle - right) / (left - right) if left != right else 0.0
    threshold = low + share * (high - low)
    if k == 0:
        height = height + left * (threshold - low)
    inside = SNAP < share < 1 - SNAP and low < threshold < high
    return Parts(height, np.delete(slopes, k + 1, axis=1), effects), threshold, inside
