"""The positions at which each bend is tried, for the table of fits.

They span the bend's whole feasible range, so that one table serves every confidence
level. They are dense in its 95% set, and ever sparser away from that.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.sample import between, distinct
from ctexpectile._typing import Array


class _Spacing(NamedTuple):
    n_inside: int  # candidates in the confidence set
    first_step: float  # out of the set, as a share of its width
    growth: float  # from each step to the next
    longest_step: float  # as a share of the feasible range


# For one, two and more thresholds. Closer candidates bring an interval nearer to its
# limit, which the first reaches to about 2% of the width. With several thresholds, the
# work grows with the square of their number.
_SPACINGS = (
    _Spacing(24, 1 / 24, 1.3, 1 / 24),
    _Spacing(24, 1 / 16, 1.8, 1 / 8),
    _Spacing(16, 1 / 16, 2.0, 1 / 6),
)
# The first step is at least this share of the range, or a set without width would never
# be left.
_SHORTEST_STEP = 1e-6
# The values of x that are tried near an end, by their rank from it. An outer segment of
# a few rows can have nearly any slope, so these often decide a small p-value.
_OUTER_RANKS = np.array([2, 3, 5, 9])


class Lattice(NamedTuple):
    """One bend's candidate positions. The first is its estimate."""

    positions: Array
    is_inside: Array  # whether each lies within the hull of the confidence set

    @property
    def sparse(self) -> Array:
        """The indices of the estimate, of those outside, and of a third of the rest."""
        inside = np.flatnonzero(self.is_inside)[1:]
        ranks = np.arange(inside.size)
        is_kept = ~self.is_inside
        is_kept[[0, *inside[np.minimum(ranks, ranks[::-1]) % 3 == 0]]] = True
        return np.flatnonzero(is_kept)


def lattice(
    x: Array,
    thresholds: Array,
    index: int,
    pieces: Array,
    feasible_range: tuple[float, float],
    search_range: tuple[float, float],
) -> Lattice:
    """Return one bend's candidates, given the pieces of its 95% set, of shape (m, 2).

    The profile loss has a kink at each value of x, so those are added if they are few.
    """
    spacing = _SPACINGS[min(thresholds.size, len(_SPACINGS)) - 1]
    hull = pieces[0, 0], pieces[-1, 1]
    low, high = min(feasible_range[0], hull[0]), max(feasible_range[1], hull[1])
    candidates = [_inside(pieces, spacing.n_inside), np.clip(search_range, low, high)]
    for ends in (hull, (low, high)):
        kinks = between(x, *ends)
        if np.count_nonzero(kinks[1:] > kinks[:-1]) < spacing.n_inside:
            candidates.append(distinct(kinks))
    first, last = x.take([_OUTER_RANKS, x.size - 1 - _OUTER_RANKS], mode="clip")
    if index == 0:
        candidates.append(first[(low < first) & (first < hull[0])])
    if index == thresholds.size - 1:
        candidates.append(last[(hull[1] < last) & (last < high)])
    # Steps run from each piece to the end of the range, or halfway to the next piece.
    middles = [left[1] / 2 + right[0] / 2 for left, right in pairwise(pieces)]
    stops = np.array([low, *middles, high]).repeat(2)[1:-1]
    width = float(np.diff(pieces).sum())
    for start, stop in zip(pieces.ravel(), stops, strict=True):
        candidates.append(_outward(start, stop, width, high - low, spacing))
    others = np.setdiff1d(np.concatenate(candidates), thresholds[index])
    is_inside = (hull[0] <= others) & (others <= hull[1])
    return Lattice(np.append(thresholds[index], others), np.append(True, is_inside))


def _inside(pieces: Array, count: int) -> Array:
    """Return about so many Chebyshev points in a set's pieces, and their ends.

    They are densest at a piece's ends, where a quantity's range closes like an ellipse.
    """
    widths = pieces[:, 1] - pieces[:, 0]
    shares = widths / max(widths.sum(), np.finfo(float).tiny)
    positions = [pieces.ravel()]
    for (low, high), share in zip(pieces, shares, strict=True):
        angles = np.linspace(0, np.pi, 3 + round(count * share))[1:-1]
        positions.append(low + (high - low) * (1 - np.cos(angles)) / 2)
    return np.concatenate(positions)


def _outward(
    start: float, stop: float, width: float, span: float, spacing: _Spacing
) -> Array:
    """Return ever longer steps from the end of a set of this width, up to ``stop``."""
    first = max(spacing.first_step * width, _SHORTEST_STEP * span)
    steps = first * spacing.growth ** np.arange(60)
    distances = steps.clip(max=spacing.longest_step * span).cumsum()
    distances = distances[distances < abs(stop - start) - first / 2]
    return np.append(start + np.sign(stop - start) * distances, stop)
