"""The scan: what one more threshold would do to the loss, at every position.

Let r be the residuals of any fit. For a constant k, replace the loss by its
tangent at that fit plus k times the squared step. That is a least-squares problem
in ``y + r * (w / k - 1)``, whose profile has a closed form in each cell. With
k = min(tau, 1 - tau) it lies below the true profile, with k = max(tau, 1 - tau)
above it, and with k the mean of w close to it.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ctexpectile._solver.als import expectile_weights
from ctexpectile._solver.hinges import Hinges, flat_direction
from ctexpectile._solver.linalg import orthonormalise, weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

Kind = Literal["lower", "upper", "guess"]

# The relative error allowed for in any one sum.
_ROUNDING = 2e-14


@dataclass(frozen=True)
class Curve:
    """A profile's value at each knot, and its extreme value in each cell."""

    at_knots: Array
    in_cells: Array  # the greatest value for an upper bound, otherwise the least
    offsets: Array  # how far past its left knot a cell's stationary point lies


class Scan:
    """Profiles of one threshold in one segment, while the others stay fixed."""

    def __init__(self, problem: Problem, others: Array, knots: Array) -> None:
        self._problem = problem
        sample = problem.sample
        self._basis = orthonormalise(problem.design(others), sample.weights)[0]
        self._detrended = self._project_out(sample.y)
        segment = int(others.searchsorted(knots[0]))
        posts = [sample.x[0], *others, sample.x[-1]]
        self._edges = (posts[segment], posts[segment + 1])
        self._points = flat_direction(
            problem.flat, segment == 0, segment == others.size
        )
        self.set_knots(knots)

    def set_knots(self, knots: Array) -> None:
        """Compute each cell's quadratic: the hinge's squared norm off the basis."""
        sample = self._problem.sample
        self.hinges = hinges = Hinges(sample.x, knots, self._edges, self._points)
        squared, cross, slope_squared, error = hinges.squares(sample.weights)
        at_knots, slopes = hinges.sums(weigh(self._basis, sample.weights))
        widths = hinges.widths
        # Cells are measured from 0 to 1, and norms in units of the largest, so
        # that products of these terms cannot overflow.
        self._unit = max(float(squared.max()), np.finfo(float).tiny)
        self._norms = (squared - _dot(at_knots, at_knots)) / self._unit
        self._linear = (cross - _dot(at_knots[:, :-1], slopes)) * widths / self._unit
        self._square = (slope_squared - _dot(slopes, slopes)) * widths**2 / self._unit
        self._noise = _ROUNDING * squared / self._unit
        self._error = np.sqrt(error / self._unit)
        with np.errstate(all="ignore"):
            bottom = np.fmin(np.fmax(-self._linear / self._square, 0.0), 1.0)
        least = _quadratic(self._norms[:-1], self._linear, self._square, bottom)
        self._least = np.maximum(least, 0.0)
        self._cell_noise = np.maximum(self._noise[:-1], self._noise[1:])

    def _project_out(self, values: Array) -> Array:
        weighted = weigh(values, self._problem.sample.weights)
        part = (self._basis @ weighted) @ self._basis
        return np.subtract(values, part, out=part)

    def _working_response(
        self, residuals: Array | None, tau: float, kind: Kind
    ) -> tuple[float, Array, float]:
        """Return k, the response off the basis, and the constant left over."""
        sample = self._problem.sample
        k = max(tau, 1 - tau) if kind == "upper" else min(tau, 1 - tau)
        if residuals is None or tau == 0.5:
            return k, self._detrended, 0.0
        shift = expectile_weights(residuals, tau)
        if kind == "guess":
            k = float(weigh(shift, sample.weights).sum()) / sample.total_weight
        shift /= k
        shift -= 1.0
        shift *= residuals
        weighted = weigh(shift, sample.weights)
        constant = float(weighted @ residuals + weighted @ shift)
        response = self._project_out(shift)
        response += self._detrended
        return k, response, constant

    def curve(self, fit: Fit | None, kind: Kind) -> Curve:
        """Return the profile that touches ``fit``, or that of least squares."""
        problem, hinges = self._problem, self.hinges
        n_levels, n_knots = len(problem.taus), hinges.knots.size
        values, slopes = (
            np.empty((n_levels, n_knots)),
            np.empty((n_levels, n_knots - 1)),
        )
        base = size = 0.0
        energy = np.zeros(n_knots - 1)
        for level, tau in enumerate(problem.taus):
            residuals = None if fit is None else fit.residuals[level]
            k, response, constant = self._working_response(residuals, tau, kind)
            k *= problem.level_weights[level]
            weighted = weigh(response, problem.sample.weights)
            total = float(weighted @ response)
            base += k * (total - constant)
            size += k * (total + abs(constant))
            values[level], slopes[level] = hinges.sums(weighted)
            values[level] *= np.sqrt(k / self._unit)
            slopes[level] *= np.sqrt(k / self._unit) * hinges.widths
            if kind != "guess" and self._error.any():
                energy += k * hinges.group_sums(weighted * response)[2:-2]
        with np.errstate(all="ignore"):
            at_knots, in_cells, where = self._gains(values, slopes, energy, kind)
        base += {"lower": -size, "upper": size, "guess": 0.0}[kind] * _ROUNDING
        return Curve(base - at_knots, base - in_cells, where * hinges.widths)

    def _gains(
        self, values: Array, slopes: Array, energy: Array, kind: Kind
    ) -> tuple[Array, Array, Array]:
        """Return the drop in the loss: a ratio of quadratics in each cell."""
        numerators = _dot(values, values)
        n0, n1, n2 = numerators[:-1], _dot(values[:, :-1], slopes), _dot(slopes, slopes)
        d0, d1, d2 = self._norms[:-1], self._linear, self._square
        a, b, c = n2 * d1 - n1 * d2, n2 * d0 - n0 * d2, n1 * d0 - n0 * d1
        root = np.sqrt(np.maximum(b * b - 4 * a * c, 0.0))
        if kind == "upper":
            root = -root
        where = np.where(b * root > 0, -(b + root) / (2 * a), 2 * c / (root - b))
        where = np.fmin(np.fmax(where, 0.0), 1.0)
        inner = _quadratic(n0, n1, n2, where) / _quadratic(d0, d1, d2, where)
        if kind == "guess":
            gains = np.where(self._norms > self._noise, numerators / self._norms, 0.0)
            return gains, np.where(self._least > self._cell_noise, inner, 0.0), where
        # Interpolation moves a hinge by at most `error`, and rounding its squared
        # norm by `noise`. A hinge that they could account for bounds nothing.
        slack = np.sqrt(energy) * self._error
        if kind == "upper":
            gains = numerators / (np.maximum(self._norms, 0.0) + self._noise)
            extreme = np.minimum(np.minimum(gains[:-1], gains[1:]), inner)
            top = np.maximum(np.sqrt(extreme * self._least) - slack, 0.0)
            cells = (top / (np.sqrt(self._least + self._cell_noise) + self._error)) ** 2
            return np.fmax(gains, 0.0), np.fmax(cells, 0.0), where
        margin = self._norms - self._noise
        gains = np.where(margin > 0, numerators / margin, np.inf)
        extreme = np.maximum(np.maximum(gains[:-1], gains[1:]), inner)
        bottom = np.sqrt(self._least - self._cell_noise) - self._error
        cells = ((np.sqrt(extreme * self._least) + slack) / bottom) ** 2
        return gains, np.where(bottom > 0, np.fmin(cells, np.inf), np.inf), where


def _dot(first: Array, second: Array) -> Array:
    """Return inner products along the first axis."""
    return first[0] * second[0] if len(first) == 1 else (first * second).sum(0)


def _quadratic(constant: Array, half_linear: Array, square: Array, u: Array) -> Array:
    return constant + u * (2 * half_linear + u * square)
