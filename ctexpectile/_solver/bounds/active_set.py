"""The scan when slopes have bounds.

The scan's least squares now has constraints. *Hold* some slopes on their bounds, and
leave the others free: that is a model with fixed slopes, whose profile has a closed
form. At any one t, by the conditions of Karush, Kuhn and Tucker,

- it is a lower bound if every held slope pushes against its bound, since its residuals
  u then give multipliers of the right sign;
- it is an upper bound if every free slope is within its bounds, since it is feasible.

Both hold where those are the slopes that bind. So the slopes that a fit has on their
bounds give a bound that touches that fit, and is tight as far as they stay the same.
Holding none is always a lower bound.

With the hinge's coefficient d(t) = <M y*, h> / |M h|^2, each condition bounds

    a - d(t) (<v, h(t)> + e),

for some vector v and numbers a and e. Interval arithmetic checks it for a whole cell.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.bounds.scan import Curve, Kind, Scan, add_curves, tighter
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

Sides = tuple[int, ...]  # as `Shape.sides`


def scan_of(problem: Problem, others: Array, knots: Array) -> "Scan | BoundedScan":
    """Return the scan that suits the problem's shape."""
    if problem.shape.segments(others.size + 1).is_bounded:
        return BoundedScan(problem, others, knots)
    return Scan(problem, others, knots)


class BoundedScan:
    """As ``Scan``, for the slopes that each level of a fit has on their bounds."""

    is_exact = False

    def __init__(self, problem: Problem, others: Array, knots: Array) -> None:
        self._problem = problem
        self._others = others
        self._none_held: Sides = (0,) * (others.size + 2)
        self._scans: dict[Sides, _HeldScan] = {}
        self.set_knots(knots)

    def set_knots(self, knots: Array) -> None:
        self._knots = knots
        self.hinges = self._holding(self._none_held).hinges

    def _holding(self, sides: Sides) -> "_HeldScan":
        if sides not in self._scans:
            scan = _HeldScan(self._problem, self._others, self._knots, sides)
            self._scans[sides] = scan
        scan = self._scans[sides]
        if scan.hinges.knots is not self._knots:
            scan.set_knots(self._knots)
        return scan

    def curve(self, fit: Fit | None, kind: Kind, with_ends: bool = False) -> Curve:
        problem = self._problem
        free = self._holding(self._none_held)
        if fit is None:
            return free.curve(None, kind, with_ends)
        slopes = problem.shape.split(fit.coef, fit.thresholds.size).slopes
        with_ends = kind == "lower" and (with_ends or len(problem.taus) > 1)
        curves = []
        for level, sides in enumerate(problem.shape.sides(slopes).tolist()):
            held = self._holding(tuple(sides))
            curve = held.of_level(fit, level, kind, with_ends)
            if kind != "upper" and held is not free:
                curve = tighter(curve, free.of_level(fit, level, kind, with_ends))
            curves.append(curve)
        return curves[0] if len(curves) == 1 else add_curves(curves)


class _Range(NamedTuple):
    """The least and greatest of some value: at each knot, and then in each cell."""

    low: Array
    high: Array

    def times(self, other: "_Range") -> "_Range":
        products = np.array([first * second for first in self for second in other])
        return _Range(products.min(axis=0), products.max(axis=0))

    def plus(self, values: Array | float) -> "_Range":
        return _Range(self.low + values, self.high + values)

    def taken_from(self, value: float) -> "_Range":
        return _Range(value - self.high, value - self.low)


class _HeldScan(Scan):
    """The scan with some slopes held, which knows where that is a valid bound."""

    def __init__(
        self, problem: Problem, others: Array, knots: Array, sides: Sides
    ) -> None:
        self._sides = sides
        self._bounds = problem.shape.segments(others.size + 1).bounds
        held = replace(problem, shape=problem.shape.holding(sides))
        super().__init__(held, others, knots)

    def of_level(self, fit: Fit, level: int, kind: Kind, with_ends: bool) -> Curve:
        """Return one level's profile, which is infinite where it bounds nothing."""
        working = self._working_response(fit.residuals[level], level, kind)
        curve = self._profile([working], kind, with_ends)
        if kind != "upper" and not any(self._sides):
            return curve
        with np.errstate(all="ignore"):
            if kind == "upper":
                conditions = self._within_bounds(working.response, working.explained)
            else:
                conditions = self._pushing(working.response)
            invalid = ~np.all([self._everywhere, *conditions], axis=0)
        void = np.inf if kind == "upper" else -np.inf
        at_knots, in_cells = np.split(invalid, [self.hinges.knots.size])
        curve.at_knots[at_knots] = curve.in_cells[in_cells] = void
        if curve.ends is not None:
            curve.ends[:, in_cells] = void
        return curve

    @property
    def _everywhere(self) -> Array:
        return np.ones(2 * self.hinges.knots.size - 1, dtype=bool)

    def _products(self, vector: Array) -> _Range:
        """Return <v, h>. It is linear in a cell, but for the hinge's interpolation."""
        weighted = weigh(vector, self._span.weights)
        values, slopes = self.hinges.sums(weighted)
        ends = np.array([values[:-1], values[:-1] + slopes * self.hinges.widths])
        slack = self._error * np.sqrt(self._unit * (weighted @ vector))
        return _Range(
            np.append(values, ends.min(axis=0) - slack),
            np.append(values, ends.max(axis=0) + slack),
        )

    def _squares(self) -> _Range:
        """Return |M h|^2, which is convex in a cell."""
        low = np.maximum(np.sqrt(self._least) - self._error, 0.0) ** 2
        high = (np.sqrt(self._greatest) + self._error) ** 2
        noise = np.append(self._noise, self._cell_noise)
        return _Range(
            self._unit * np.maximum(np.append(self._norms, low) - noise, 0.0),
            self._unit * (np.append(self._norms, high) + noise),
        )

    def _coefficient(self, response: Array) -> _Range:
        """Return d(t)."""
        if self._change is not None:
            return _Range(*[self._change * self._everywhere] * 2)
        least, greatest = self._squares()
        return self._products(response).times(_Range(1 / greatest, 1 / least))

    def _merged(self, segment: int) -> int:
        """Return the segment that holds this one in the model without the threshold."""
        return segment - (segment > self._segment)

    def _pushing(self, response: Array) -> Iterator[Array]:
        """Yield where each held slope's sum <u, its variable> has the right sign.

        Here u = M y* - d M h. A neighbour of the threshold has the merged segment's
        variable, less the hinge or plus it, and <u, h> is 0 unless d is held too.
        """
        sample, d = self._problem.sample, self._coefficient(response)
        for segment, side in enumerate(self._sides):
            if not side:
                continue
            variable = self._base.shape.segment_variable(
                sample.x, self._others, sample.origin, self._merged(segment)
            )
            total = float(weigh(response, sample.weights) @ variable)
            pushed = d.times(self._products(self._span.project_out(variable)))
            low, high = pushed.taken_from(total)
            if self._change is not None and self._merged(segment) == self._segment:
                products, moved = self._products(response), d.times(self._squares())
                on_hinge = (products.low - moved.high, products.high - moved.low)
                if segment == self._segment:
                    low, high = low - on_hinge[1], high - on_hinge[0]
                else:
                    low, high = on_hinge
            yield low >= 0 if side > 0 else high <= 0

    def _within_bounds(self, response: Array, explained: Array) -> Iterator[Array]:
        """Yield where each free slope lies within its bounds.

        Adding the hinge takes d times the hinge's own coefficient from each of the
        others, and adds d to the slope on the side to which the hinge points.
        """
        span, shape, count = self._span, self._base.shape, self._others.size
        d = self._coefficient(response)
        in_basis = shape.rates(count, span.factor.transform.shape[1]).slopes
        in_basis = span.factor.transform @ in_basis
        points_left = self.hinges.points_left
        points_left = np.append(points_left, points_left[:-1])
        for segment, (least, greatest) in enumerate(self._bounds):
            if self._sides[segment] or least == greatest:
                continue
            merged = self._merged(segment)
            without = shape.segments(count).known[merged]
            without += explained @ in_basis[:, merged]
            loadings = self._products(in_basis[:, merged] @ span.basis)
            if segment == self._segment:
                loadings = loadings.plus(1.0 * points_left)
            elif segment == self._segment + 1:
                loadings = loadings.plus(-1.0 * ~points_left)
            low, high = d.times(loadings).taken_from(without)
            if least > -np.inf:
                yield low >= least
            if greatest < np.inf:
                yield high <= greatest
