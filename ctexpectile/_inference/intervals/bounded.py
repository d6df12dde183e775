"""The range of a linear quantity over a confidence ellipsoid that bounds cut off.

Let c and the slopes s have the centre m and the covariance V. Over the ellipsoid of
squared radius r^2, c is greatest at m + r V_c / sqrt(V_cc). If some slopes are out of
bounds there, then at the greatest c within the bounds one of those lies on its bound,
since both sets are convex. Making that bound active leaves a smaller ellipsoid, with
the conditional centre and covariance. So each is tried in turn, and the best is kept.
"""

import numpy as np

from ctexpectile._typing import Array

# A conditional variance below this share of the original is taken for rounding. A
# larger value would ignore real variation, and a smaller one divide by noise.
_NEGLIGIBLE = 1e-12


def bounded_ranges(
    centres: Array, covariances: Array, squared_radii: Array, bounds: Array
) -> tuple[Array, Array]:
    """Return the least and greatest c; infinity and minus infinity where none is left.

    Each row of ``centres`` holds c and then the slopes, whose lower and upper
    ``bounds`` are the two rows of that array.
    """
    signs = np.append(-1.0, np.ones(bounds.shape[1]))
    floors = _NEGLIGIBLE * covariances.diagonal(axis1=1, axis2=2)
    mirrored = (centres * signs, covariances * np.outer(signs, signs))
    tried = np.full((len(centres), bounds.shape[1]), np.nan)
    return (
        -_greatest(*mirrored, squared_radii, floors, bounds, tried.copy()),
        _greatest(centres, covariances, squared_radii, floors, bounds, tried),
    )


def _greatest(
    centres: Array,
    covariances: Array,
    squares: Array,
    floors: Array,
    bounds: Array,
    tried: Array,
) -> Array:
    """Return the greatest c within the bounds, by recursion on the active set.

    ``tried`` holds any bound of each slope that an earlier branch made active. No later
    branch need do so again, in another order.
    """
    variances = covariances.diagonal(axis1=1, axis2=2)
    varies = variances > floors
    lengths = np.sqrt(squares / np.where(varies[:, 0], variances[:, 0], np.inf))
    points = centres + lengths[:, None] * covariances[:, 0] * varies
    nearest = points[:, 1:].clip(*bounds)
    outside = (nearest - points[:, 1:]) ** 2 > floors[:, 1:]
    greatest = np.where(outside.any(axis=1), -np.inf, points[:, 0])
    for j in 1 + np.flatnonzero(outside.any(axis=0)):
        is_new = nearest[:, j - 1] != tried[:, j - 1]
        rows = np.flatnonzero(outside[:, j - 1] & varies[:, j] & is_new)
        gaps = nearest[rows, j - 1] - centres[rows, j]
        left = squares[rows] - gaps**2 / variances[rows, j]
        rows = rows[left >= 0]
        gaps = gaps[left >= 0]
        left = left[left >= 0]
        if not rows.size:
            continue
        column = covariances[rows, j]
        regression = column / column[:, j, None]
        conditional = centres[rows] + regression * gaps[:, None]
        conditional[:, j] = nearest[rows, j - 1]
        rest = covariances[rows] - regression[:, :, None] * column[:, None, :]
        rest[:, j] = rest[:, :, j] = 0.0
        found = _greatest(conditional, rest, left, floors[rows], bounds, tried[rows])
        tried[rows, j - 1] = nearest[rows, j - 1]
        greatest[rows] = np.maximum(greatest[rows], found)
    return greatest


def joint_covariances(variances: Array, cross: Array, of_slopes: Array) -> Array:
    """Put c's variance and its covariances with the slopes beside the slopes' own."""
    size = 1 + cross.shape[-1]
    joint = np.empty((len(cross), size, size))
    joint[:, 0, 0] = variances
    joint[:, 0, 1:] = joint[:, 1:, 0] = cross
    joint[:, 1:, 1:] = of_slopes
    return joint
