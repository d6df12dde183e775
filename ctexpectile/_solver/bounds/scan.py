"""The scan: what one more threshold would do to the loss, at every position.

Take any fit, with residuals r and weights w. A row's loss rho has the derivative 2 w r
and a second derivative between 2 min(tau, 1 - tau) and 2 max(tau, 1 - tau). So if the
fitted value moves by e,

    rho(r - e) >= w r^2 - 2 w r e + k e^2    for k = min(tau, 1 - tau),

and the reverse holds for k = max(tau, 1 - tau). Completing the square, the right side
sums over the rows to

    k (|y* - f|^2 - C),    y* = y + s,    s = r (w / k - 1),    C = <s, s + r>,

where f is the new fit. That is least squares in the working response y*. With M the
projection off the model's other variables and h the hinge at t, its least value is

    k (|M y*|^2 - C - gain(t)),    gain(t) = <M y*, h>^2 / |M h|^2.

This bounds the profile loss at every t, from below or from above. With k the mean of
w it is a close guess instead. Levels that share a threshold add their bounds. Between
two fixed slopes the hinge's coefficient d is known, and the gain is
2 d <M y*, h> - d^2 |M h|^2.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ctexpectile._solver.als import expectile_weights
from ctexpectile._solver.hinges import ProjectedHinges, dot, hinges_for
from ctexpectile._solver.linalg import Span, inner, weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

Kind = Literal["lower", "upper", "guess"]

# The relative error allowed for in any one sum.
ROUNDING = 2e-14


@dataclass(frozen=True)
class Curve:
    """A profile's value at each knot, and its extreme value in each cell."""

    at_knots: Array
    in_cells: Array  # the greatest value for an upper bound, otherwise the least
    offsets: Array  # how far past its left knot a cell's stationary point lies
    ends: Array | None = None  # (2, n_cells): a lower bound is above their chord

    def by_place(self, widths: Array) -> Array:
        """Return the least value at each knot, and then in each cell.

        A cell whose best point is an end ties with that end, and so comes after it.
        """
        inside = (self.offsets > 0) & (self.offsets < widths)
        ends = np.minimum(self.at_knots[..., :-1], self.at_knots[..., 1:])
        in_cells = np.where(inside, self.in_cells, ends)
        return np.concatenate([self.at_knots, in_cells], axis=-1)


def add_curves(curves: list[Curve]) -> Curve:
    """Return a bound on the sum of several profiles, from a bound on each.

    The sum of each one's least value in a cell is too low by an amount in proportion to
    the cell's width. The sum of their chords is least at an end, and is too low only by
    the width squared.
    """
    at_knots = np.sum([np.maximum(curve.at_knots, 0.0) for curve in curves], axis=0)
    levels = [np.maximum(curve.in_cells, 0.0) for curve in curves]
    in_cells, offsets = np.sum(levels, axis=0), np.mean([c.offsets for c in curves], 0)
    if curves[0].ends is None:
        return Curve(at_knots, in_cells, offsets)
    ends = np.zeros((2, in_cells.size))
    for curve, level in zip(curves, levels, strict=True):
        assert curve.ends is not None
        ends += np.where(curve.ends.mean(axis=0) > level, curve.ends, level)
    return Curve(at_knots, np.maximum(in_cells, ends.min(axis=0)), offsets, ends)


def tighter(first: Curve, second: Curve) -> Curve:
    """Return the greater of two lower bounds, at each knot and in each cell."""
    ends = first.ends
    if ends is not None and second.ends is not None:
        ends = np.where(ends.sum(axis=0) >= second.ends.sum(axis=0), ends, second.ends)
    return Curve(
        np.maximum(first.at_knots, second.at_knots),
        np.maximum(first.in_cells, second.in_cells),
        np.where(first.in_cells >= second.in_cells, first.offsets, second.offsets),
        ends,
    )


def working_shift(
    residuals: Array, w: Array, k: Any, weights: Array | None
) -> tuple[Array, Any]:
    """Return s and C, from the expectile weights w, which this overwrites."""
    shift = np.divide(w, k, out=w)
    shift -= 1.0
    shift *= residuals
    weighted = weigh(shift, weights)
    return shift, inner(weighted, residuals) + inner(weighted, shift)


def _total(values: Array) -> Any:
    return values.sum(axis=-1, keepdims=values.ndim > 1)


class _Working(NamedTuple):
    """One level's least-squares problem."""

    factor: float  # k, times the level's weight
    response: Array  # M y*
    constant: float  # C
    explained: Array  # the rest of y*, in the span's basis


class Scan:
    """Profiles of one threshold in one segment, while the others stay fixed.

    It knows the shape's fixed slopes, but not its bounds: see ``held.py``.
    """

    def __init__(self, problem: Problem, others: Array, knots: Array) -> None:
        self._problem = problem
        self._others = others
        self._segment = segment = int(others.searchsorted(knots[0]))
        sample, shape = problem.sample, problem.shape
        base, self._direction, self._change = shape.hinge(segment, others.size + 1)
        self._base = Problem(sample, problem.taus, base)
        self._span = Span(self._base.design(others), sample.weights)
        self._explained, self._detrended = self._span.split(self._base.response(others))
        first, last = shape.edges(sample.x)
        posts = [first, *others, last]
        self._edges = (posts[segment], posts[segment + 1])
        self.is_exact = problem.taus == (0.5,)  # whether the fit makes no difference
        self.set_knots(knots)

    def set_knots(self, knots: Array) -> None:
        """Write |M h|^2 in each cell as d0 + 2 d1 v + d2 v^2, for v from 0 to 1."""
        shape, x = self._problem.shape, self._problem.sample.x
        self.hinges = hinges_for(shape, x, knots, self._edges, self._direction)
        squares = ProjectedHinges(self.hinges, self._span).squares()
        whole = squares.size
        widths = self.hinges.widths
        # Norms are in units of the largest, so that their products cannot overflow.
        self._unit = max(float(whole.max()), np.finfo(float).tiny)
        self._norms = squares.hh / self._unit
        d0 = self._norms[..., :-1]
        d1 = squares.hs * widths / self._unit
        d2 = squares.ss * widths**2 / self._unit
        self._denominator: tuple[Array, ...] = (d0, d1, d2)
        self._noise = ROUNDING * whole / self._unit
        self._cell_noise = np.maximum(self._noise[..., :-1], self._noise[..., 1:])
        self._error = np.sqrt(squares.error / self._unit)
        self._interpolates = bool(self._error.any())
        with np.errstate(all="ignore"):
            bottom = as_share(-d1 / d2)
        self._least = np.maximum(quadratic(d0, d1, d2, bottom), 0.0)

    @property
    def _greatest(self) -> Array:
        """The greatest |M h|^2 in each cell, which is at an end."""
        return np.maximum(np.maximum(self._norms[:-1], self._norms[1:]), 0.0)

    def _working_response(
        self, residuals: Array | None, level: int, kind: Kind
    ) -> _Working:
        problem, sample = self._problem, self._problem.sample
        tau, share = problem.taus[level], problem.level_weights[level]
        k = max(tau, 1 - tau) if kind == "upper" else min(tau, 1 - tau)
        if residuals is None or tau == 0.5:
            return _Working(k * share, self._detrended, 0.0, self._explained)
        w = expectile_weights(residuals, tau)
        if kind == "guess":
            weights = sample.weights
            k = w.mean() if weights is None else inner(w, weights) / _total(weights)
        shift, constant = working_shift(residuals, w, k, sample.weights)
        explained, response = self._span.split(shift)
        response += self._detrended
        return _Working(k * share, response, constant, explained + self._explained)

    def curve(self, fit: Fit | None, kind: Kind, with_ends: bool = False) -> Curve:
        """Return the profile that touches ``fit``, or that of least squares."""
        levels = (
            self._working_response(
                None if fit is None else fit.residuals[level], level, kind
            )
            for level in range(len(self._problem.taus))
        )
        return self._profile(levels, kind, with_ends)

    def _profile(
        self, levels: Iterable[_Working], kind: Kind, with_ends: bool
    ) -> Curve:
        problem, hinges = self._problem, self.hinges
        products, rises, roots = [], [], []
        energy = np.zeros(hinges.knots.size - 1)
        without_hinge = 0.0
        magnitude = 0.0
        for factor, response, constant, _ in levels:
            weighted = weigh(response, problem.sample.weights)
            total = inner(weighted, response)
            without_hinge += factor * (total - constant)
            magnitude += factor * (total + abs(constant))
            at_knots, in_cells = hinges.sums(weighted)
            roots.append(np.sqrt(factor / self._unit))
            products.append(at_knots * roots[-1])
            rises.append(in_cells * (roots[-1] * hinges.widths))
            if kind != "guess" and self._interpolates:
                energy = (
                    energy + factor * hinges.bin_sums(weighted * response)[..., 2:-2]
                )
        values, slopes = np.array(products), np.array(rises)
        with np.errstate(all="ignore"):
            if self._change is None:
                at_knots, in_cells, where = self._gains(values, slopes, energy, kind)
                ends = self._ends(values) if with_ends else None
            else:
                d = self._change * self._unit * np.array(roots)
                at_knots, in_cells, where, ends = self._fixed_gains(
                    d @ values, d @ slopes, float(d @ d), energy, kind
                )
        side = {"lower": -1.0, "upper": 1.0, "guess": 0.0}[kind]
        base = without_hinge + side * magnitude * ROUNDING
        chords = base - ends if with_ends and ends is not None else None
        return Curve(base - at_knots, base - in_cells, where * hinges.widths, chords)

    def _fixed_gains(
        self, values: Array, slopes: Array, square: float, energy: Array, kind: Kind
    ) -> tuple[Array, Array, Array, Array]:
        """As ``_gains`` and then ``_ends``, for a known coefficient d.

        The gain is 2 (``values + v * slopes``) - ``square`` D(v), which is concave. So
        it lies below its tangent at the middle, and above its chord.
        """
        d0, d1, d2 = self._denominator
        where = as_share((slopes - square * d1) / (square * d2))
        gains = 2 * values - square * self._norms
        peak = 2 * (values[:-1] + where * slopes)
        peak -= square * quadratic(d0, d1, d2, where)
        slack = 2 * np.sqrt(square * energy) * self._error + square * self._cell_noise
        slack += square * self._error * (2 * np.sqrt(self._greatest) + self._error)
        ends = np.array([gains[:-1], gains[1:]])
        if kind == "guess":
            return gains, peak, where, ends
        if kind == "upper":
            return gains - square * self._noise, ends.min(axis=0) - slack, where, ends
        extreme = np.maximum(ends.max(axis=0), peak) + slack
        return (
            gains + square * self._noise,
            extreme,
            where,
            ends + square * d2 / 4 + slack,
        )

    def _ends(self, values: Array) -> Array:
        """Return two gains for each gap, whose chord lies above the gain across it.

        D is convex, so it is above its tangent T at the middle of the gap, which is
        D - d2 / 4 at either end. N / T is a square over a line, and so is convex. A
        cell with rows inside gets infinity.
        """
        numerators = dot(values, values)
        slack = self._denominator[2] / 4 + self._cell_noise
        tangents = np.array([self._norms[:-1], self._norms[1:]]) - slack
        usable = (tangents > 0).all(axis=0) & (self.hinges.n_inside == 0)
        gains = [numerators[:-1], numerators[1:]] / np.where(usable, tangents, 1.0)
        return np.where(usable, gains, np.inf)

    def _gains(
        self, values: Array, slopes: Array, energy: Array, kind: Kind
    ) -> tuple[Array, Array, Array]:
        """Return the gain at each knot, its extreme in each cell, and where that is.

        In a cell, <M y*, h> is ``values + v * slopes``. So the gain is N(v) / D(v),
        with N = n0 + 2 n1 v + n2 v^2 and D likewise. Its derivative has the sign of

            a v^2 + b v + c,
            a = n2 d1 - n1 d2,    b = n2 d0 - n0 d2,    c = n1 d0 - n0 d1,

        which falls through 0 at the one maximum and rises through 0 at the one minimum.
        The extreme G over the cell is there or at an end.

        In a cell with rows inside, the true hinge is the interpolated one plus some e
        that lives on those rows, with |e| at most ``error``. By Cauchy and Schwarz, e
        moves the inner product by at most ``slack``: |e| times the root of ``energy``,
        the cell's share of |M y*|^2. It moves |M h| by at most |e|. So

            sqrt(gain) <= (sqrt(G D) + slack) / (sqrt(D) - error),
            sqrt(gain) >= (sqrt(G D) - slack) / (sqrt(D) + error),

        and each is weakest at the cell's least D. Rounding moves D by up to ``noise``.
        A hinge that these errors could account for bounds nothing.
        """
        numerators = dot(values, values)
        n0 = numerators[..., :-1]
        n1 = dot(values[..., :-1], slopes)
        n2 = dot(slopes, slopes)
        d0, d1, d2 = self._denominator
        a = n2 * d1 - n1 * d2
        b = n2 * d0 - n0 * d2
        c = n1 * d0 - n0 * d1
        root = np.sqrt(np.maximum(b * b - 4 * a * c, 0.0))
        if kind == "upper":
            root = -root
        # Both forms are the same root. Each is used where it cancels nothing.
        where = np.where(b * root > 0, -(b + root) / (2 * a), 2 * c / (root - b))
        where = as_share(where)
        peak = quadratic(n0, n1, n2, where) / quadratic(d0, d1, d2, where)
        if kind == "guess":
            gains = np.where(self._norms > self._noise, numerators / self._norms, 0.0)
            return gains, np.where(self._least > self._cell_noise, peak, 0.0), where
        slack = np.sqrt(energy) * self._error
        if kind == "upper":
            gains = numerators / (np.maximum(self._norms, 0.0) + self._noise)
            extreme = np.minimum(np.minimum(gains[:-1], gains[1:]), peak)
            top = np.maximum(np.sqrt(extreme * self._least) - slack, 0.0)
            cells = (top / (np.sqrt(self._least + self._cell_noise) + self._error)) ** 2
            return np.fmax(gains, 0.0), np.fmax(cells, 0.0), where
        margin = self._norms - self._noise
        gains = np.where(margin > 0, numerators / margin, np.inf)
        extreme = np.maximum(np.maximum(gains[..., :-1], gains[..., 1:]), peak)
        bottom = np.sqrt(self._least - self._cell_noise) - self._error
        cells = ((np.sqrt(extreme * self._least) + slack) / bottom) ** 2
        return gains, np.where(bottom > 0, np.fmin(cells, np.inf), np.inf), where


def quadratic(constant: Array, half_linear: Array, square: Array, v: Array) -> Array:
    return constant + v * (2 * half_linear + v * square)


def as_share(values: Array) -> Array:
    """Clip to the range from 0 to 1, with 0 for NaN."""
    return np.fmin(np.fmax(values, 0.0), 1.0)
