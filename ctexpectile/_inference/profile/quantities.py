"""The linear functions of a curve that get profile intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctexpectile._layout import Layout
from ctexpectile._result import Result
from ctexpectile._shape import OPEN
from ctexpectile._typing import Array


class Quantities(NamedTuple):
    """Linear functions of one level's curve, such as a slope or its value at some x.

    ``rows`` describes them at the estimated thresholds. ``x``, ``less`` and ``passed``
    say how they load on the ramps of ``moves.py``, and so how they change with t. For
    jumps, ``function`` says that instead.
    """

    rows: Array  # (n, n_coordinates): their derivatives at the best fit
    x: Array | None = None  # where on the curve they are, if they are points on it
    dof: Array | None = None  # of their quantiles, if not each one's own

    less: Array | None = None  # points whose values are subtracted from those at `x`
    passed: Array | None = None  # (n, K): 1 for each threshold whose ramp counts as 1
    checked: Array | None = None  # in place of `rows`, to say if they have a variance
    # Their values at any thresholds and coefficients, unless `rows` holds for all.
    function: Callable[[Array, Array], Array] | None = None

    @property
    def checked_rows(self) -> Array:
        return self.rows if self.checked is None else self.checked

    def part(self, rows: slice | list[int] | Array) -> "Quantities":
        arrays = [None if each is None else each[rows] for each in self[:-1]]
        return Quantities._make([*arrays, lambda *fit: self.at(*fit)[..., rows]])

    def at(self, thresholds: Array, coef: Array) -> Array:
        """Return their values up to a constant, for each row of coefficients."""
        if self.function is None:
            return coef @ self.rows.T
        return self.function(thresholds, coef)


def segment_lines(layout: Layout, thresholds: Array) -> Quantities:
    """Return the intercepts of the segments after the first.

    Segment k has beta0 - sum over j < k of beta_j t_j, for the slope changes beta_j,
    plus any jumps before it.
    """
    places, count = layout.places, thresholds.size
    rows = layout.coefficient_rows(thresholds)
    passed = np.tri(count)
    lines = rows[places.intercept] - (passed * thresholds) @ rows[places.changes]
    lines[:, layout.n_coef :] += passed[:, layout.estimated]
    if places.jumps:
        lines += passed @ rows[places.jumps]
    return Quantities(
        lines,
        np.full(count, -np.inf),
        passed=passed,
        function=lambda *fit: layout.segment_intercepts(*fit)[..., 1:],
    )


def parameters(layout: Layout, thresholds: Array) -> Quantities:
    """Return the reported quantities, with rows of 0 for the thresholds.

    The intercept belongs to the leftmost segment, where every ramp is 0. For a curve
    through a point, though, the ramps are taken less their value there. So the
    intercept is placed at x = -inf, and all else at that point, where they vanish.
    """
    rows = layout.coefficient_rows(thresholds)
    if layout.shape.through is None:
        return Quantities(rows, function=layout.reported)
    x = np.full(len(rows), layout.shape.through[0])
    x[layout.places.intercept] = -np.inf
    return Quantities(rows, x)


def bounded_slopes(result: Result, level: int) -> tuple[Array, Array]:
    """Return the rows of the bounded slopes, and their bounds less their estimates."""
    layout, segments = result.layout, result.layout.segments
    bounded = [k for k in segments.free if segments.bounds[k] != OPEN]
    places = np.array(layout.places.slopes)[bounded]
    rows = layout.coefficient_rows(result.solution.thresholds[level])[places]
    return rows, np.array(segments.bounds)[bounded].T - result.reported()[level, places]
