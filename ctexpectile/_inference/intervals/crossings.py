"""Inverse prediction: where a curve reaches a target, with an interval for each x.

The interval of a crossing is the stretch of x around it in which the curve's pointwise
band holds the target. So it inverts the test that the curve equals the target at x. For
a straight line with a classical covariance, that is Fieller's interval. Crossings whose
stretches join have the same interval.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ctexpectile._typing import Array

# The band is first read at so many even steps over the data. More would take longer,
# and could only shorten an interval, by finding a brief stretch that excludes the
# target.
_N_STEPS = 100
# It is also read at these distances past the data, as multiples of their range. An
# interval that reaches the last is open.
_DISTANCES = 2.0 ** np.arange(-5, 21)
# The step in which an interval ends is cut into so many parts, so many times. That
# places the end to a billionth of the step.
_N_PARTS, _N_CUTS = 64, 5


def find_crossings(difference: Callable[[Array], Array], knots: Array) -> Array:
    """Return each x at which a function is 0 or changes its sign, in ascending order.

    The function must be monotone between neighbouring ``knots``. Where it is 0 along a
    whole stretch, the crossing is the x at which it arrives there. If it starts at 0,
    the crossing is the x at which it leaves.
    """
    values = difference(knots)
    signs = np.sign(values) * (abs(values) > 1e-12 * abs(values).max())
    is_zero = signs == 0
    arrives = is_zero & ~np.append(False, is_zero[:-1])
    if is_zero[0] and not is_zero.all():
        arrives[0], arrives[is_zero.argmin() - 1] = False, True
    roots = knots[arrives].tolist()
    for k in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        low, high = knots[k : k + 2]
        if np.nextafter(low, high) == high:  # The function jumps across 0.
            roots.append(high)
            continue
        tolerance = 1e-14 * (high - low)
        roots.append(
            brentq(lambda x: difference(np.array([x]))[0], low, high, xtol=tolerance)
        )
    return np.sort(roots)


def crossing_intervals(
    band: Callable[[Array], Array], crossings: Array, x: Array, certain: Array
) -> Array:
    """Return the stretch around each crossing in which a band holds 0.

    ``band`` takes n positions, and returns edges of shape (n, 2). ``x`` holds the
    data's positions in order. ``certain`` has a row for each crossing: a stretch that
    belongs to its interval whatever the band says. The result has the same shape. It is
    NaN for a crossing at which the band is.
    """

    def holds_zero(positions: Array) -> Array:
        low, high = band(positions).T
        is_certain = (certain[:, :1] <= positions) & (positions <= certain[:, 1:])
        return np.asarray(~((low > 0) | (high < 0)) | is_certain.any(axis=0))

    reach = (x[-1] - x[0]) * _DISTANCES
    inside = np.linspace(x[0], x[-1], _N_STEPS), x[:: x.size // _N_STEPS + 1]
    grid = np.unique(np.r_[x[0] - reach, *inside, *certain, x[-1] + reach])
    excluded = np.r_[-np.inf, grid[~holds_zero(grid)], np.inf]
    after = excluded.searchsorted(crossings)
    outer = np.column_stack([excluded[after - 1], excluded[after]])
    is_closed = np.isfinite(outer)
    ends = outer.copy()
    if is_closed.any():
        inner = grid[(grid.searchsorted(outer) + np.array([1, -1]))[is_closed]]
        ends[is_closed] = _last_true(holds_zero, inner, outer[is_closed])
    ends[np.isnan(band(crossings)).any(axis=1)] = np.nan
    return ends


def _last_true(test: Callable[[Array], Array], inner: Array, outer: Array) -> Array:
    """Return how far a test stays true, from each inner point toward its outer one."""
    each = np.arange(inner.size)
    for _ in range(_N_CUTS):
        points = np.linspace(inner, outer, _N_PARTS + 1, axis=1)
        is_true = test(points.ravel()).reshape(points.shape)
        is_true[:, 0], is_true[:, -1] = True, False
        first_false = is_true.argmin(axis=1)
        inner, outer = points[each, first_false - 1], points[each, first_false]
    return inner
