"""Bounds on one threshold's profile loss when the slopes have bounds too.

The least squares of ``scan.py`` then has constraints. Choose an *active set*: fix some
slopes on their bounds, and leave the others free. That is a model with fixed slopes,
whose profile has a closed form. At any one t, by the conditions of Karush, Kuhn and
Tucker,

- it is a lower bound if every active bound's Lagrange multiplier has the right sign;
- it is an upper bound if every free slope is within its bounds, since it is feasible.

Both are true of the optimal active set. So a fit's own active set gives a bound that
touches that fit, and is tight as far as the set stays optimal. The empty set always
gives a lower bound.

With the hinge's coefficient d(t) = <M y*, h> / |M h|^2, each condition bounds

    a - d(t) (<v, h(t)> + e),

for some vector v and numbers a and e. Interval arithmetic checks it for a whole cell.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.bounds.curves import Curve, Kind, add_curves, tighter
from ctexpectile._solver.bounds.scan import Scan
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

ActiveSet = tuple[int, ...]  # for each slope, as `Shape.sides`


def scan_of(problem: Problem, others: Array, knots: Array) -> "Scan | BoundedScan":
    """Return the scan that suits the problem's shape."""
    if problem.shape.segments(others.size + 1).is_bounded:
        return BoundedScan(problem, others, knots)
    return Scan(problem, others, knots)


class BoundedScan:
    """Bounds on one threshold's profile loss, for a shape with bounded slopes.

    It has the interface of ``Scan``, and uses the active set of each level of a fit.
    """

    is_exact = False

    def __init__(self, problem: Problem, others: Array, knots: Array) -> None:
        self._problem = problem
        self._others = others
        self._knots = knots
        self._scans: dict[ActiveSet, _ActiveSetScan] = {}

    def set_knots(self, knots: Array) -> None:
        self._knots = knots

    def _scan_with(self, active: ActiveSet) -> "_ActiveSetScan":
        if active not in self._scans:
            scan = _ActiveSetScan(self._problem, self._others, self._knots, active)
            self._scans[active] = scan
        scan = self._scans[active]
        if scan.hinges.knots is not self._knots:
            scan.set_knots(self._knots)
        return scan

    def curve(self, fit: Fit | None, kind: Kind, with_chords: bool = False) -> Curve:
        problem = self._problem
        free = self._scan_with((0,) * (self._others.size + 2))
        if fit is None:
            return free.curve(None, kind, with_chords)
        slopes = problem.shape.split(fit.coef, fit.thresholds.size).slopes
        with_chords = kind == "lower" and (with_chords or len(problem.taus) > 1)
        curves = []
        for level, active in enumerate(problem.shape.sides(slopes).tolist()):
            scan = self._scan_with(tuple(active))
            curve = scan.of_level(fit, level, kind, with_chords)
            if kind != "upper" and scan is not free:
                curve = tighter(curve, free.of_level(fit, level, kind, with_chords))
            curves.append(curve)
        return curves[0] if len(curves) == 1 else add_curves(curves)


class _Interval(NamedTuple):
    """The least and greatest of some value: at each knot, and then in each cell."""

    low: Array
    high: Array

    def times(self, other: "_Interval") -> "_Interval":
        products = np.array([first * second for first in self for second in other])
        return _Interval(products.min(axis=0), products.max(axis=0))

    def plus(self, values: Array | float) -> "_Interval":
        return _Interval(self.low + values, self.high + values)

    def taken_from(self, value: float) -> "_Interval":
        return _Interval(value - self.high, value - self.low)


class _ActiveSetScan(Scan):
    """The scan with some slopes fixed on their bounds, and where its bound is valid."""

    def __init__(
        self, problem: Problem, others: Array, knots: Array, active: ActiveSet
    ) -> None:
        self._active = active
        self._bounds = problem.shape.segments(others.size + 1).bounds
        fixed = replace(problem, shape=problem.shape.with_active(active))
        super().__init__(fixed, others, knots)

    def of_level(self, fit: Fit, level: int, kind: Kind, with_chords: bool) -> Curve:
        """Return one level's bound on the profile loss, infinite where invalid."""
        working = self.working_response(fit, level, kind)
        curve = self.curve_of([working], kind, with_chords)
        if kind != "upper" and not any(self._active):
            return curve
        with np.errstate(all="ignore"):
            if kind == "upper":
                explained = working.explained + self.explained_y
                conditions = self._free_slopes_feasible(working.projected, explained)
            else:
                conditions = self._multiplier_signs_valid(working.projected)
            invalid = ~np.all([self._everywhere, *conditions], axis=0)
        void = np.inf if kind == "upper" else -np.inf
        at_knots, in_cells = np.split(invalid, [self.hinges.knots.size])
        curve.at_knots[at_knots] = curve.in_cells[in_cells] = void
        if curve.chords is not None:
            curve.chords[:, in_cells] = void
        return curve

    @property
    def _everywhere(self) -> Array:
        return np.ones(2 * self.hinges.knots.size - 1, dtype=bool)

    def _products(self, vector: Array) -> _Interval:
        """Return the range of the inner product <v, h> of a vector with the hinge.

        It is linear in a cell, but for the hinge's interpolation.
        """
        weighted = weigh(vector, self.span.weights)
        values, slopes = self.hinges.sums(weighted)
        ends = np.array([values[:-1], values[:-1] + slopes * self.hinges.widths])
        slack = self.norms.error * np.sqrt(self.norms.unit * (weighted @ vector))
        return _Interval(
            np.append(values, ends.min(axis=0) - slack),
            np.append(values, ends.max(axis=0) + slack),
        )

    def _squares(self) -> _Interval:
        """Return the range of the hinge's |M h|^2, which is convex in a cell."""
        norms = self.norms
        low = np.maximum(np.sqrt(norms.least) - norms.error, 0.0) ** 2
        high = (np.sqrt(norms.greatest) + norms.error) ** 2
        noise = np.append(norms.noise, norms.cell_noise)
        return _Interval(
            norms.unit * np.maximum(np.append(norms.at_knots, low) - noise, 0.0),
            norms.unit * (np.append(norms.at_knots, high) + noise),
        )

    def _coefficient(self, response: Array) -> _Interval:
        """Return the range of the hinge's coefficient d(t)."""
        if self.hinge.change is not None:
            known = self.hinge.change * self._everywhere
            return _Interval(known, known)
        least, greatest = self._squares()
        return self._products(response).times(_Interval(1 / greatest, 1 / least))

    def _merged(self, segment: int) -> int:
        """Return a segment's index in the model that lacks the moving threshold."""
        return segment - (segment > self.segment)

    def _multiplier_signs_valid(self, response: Array) -> Iterator[Array]:
        """Yield where each active bound's multiplier has the right sign.

        The multiplier is <u, the slope's variable>, for the residuals u = M y* - d M h.
        A neighbour of the threshold has the merged segment's variable, less the hinge
        or plus it, and <u, h> is 0 unless d is fixed too.
        """
        sample, d = self.problem.sample, self._coefficient(response)
        for segment, side in enumerate(self._active):
            if not side:
                continue
            merged = self._merged(segment)
            variable = self.hinge.base.segment_variable(
                sample.x, self.others, sample.origin, merged
            )
            total = float(weigh(response, sample.weights) @ variable)
            by_hinge = d.times(self._products(self.span.project_out(variable)))
            low, high = by_hinge.taken_from(total)
            if self.hinge.change is not None and merged == self.segment:
                products, moved = self._products(response), d.times(self._squares())
                on_hinge = (products.low - moved.high, products.high - moved.low)
                if segment == self.segment:
                    low, high = low - on_hinge[1], high - on_hinge[0]
                else:
                    low, high = on_hinge
            yield low >= 0 if side > 0 else high <= 0

    def _free_slopes_feasible(
        self, response: Array, explained: Array
    ) -> Iterator[Array]:
        """Yield where each free slope lies within its bounds.

        Adding the hinge takes d times the hinge's own coefficient from each of the
        others, and adds d to the slope on the side to which the hinge points.
        """
        span, shape, count = self.span, self.hinge.base, self.others.size
        d = self._coefficient(response)
        in_basis = shape.rates(count, span.factor.transform.shape[1]).slopes
        in_basis = span.factor.transform @ in_basis
        points_left = self.hinges.points_left
        points_left = np.append(points_left, points_left[:-1])
        for segment, (least, greatest) in enumerate(self._bounds):
            if self._active[segment] or least == greatest:
                continue
            merged = self._merged(segment)
            without = shape.segments(count).known[merged]
            without += explained @ in_basis[:, merged]
            loadings = self._products(in_basis[:, merged] @ span.basis)
            if segment == self.segment:
                loadings = loadings.plus(1.0 * points_left)
            elif segment == self.segment + 1:
                loadings = loadings.plus(-1.0 * ~points_left)
            low, high = d.times(loadings).taken_from(without)
            if least > -np.inf:
                yield low >= least
            if greatest < np.inf:
                yield high <= greatest
