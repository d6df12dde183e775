"""A lower bound on the loss over each *box*: a pair of cells, one for each threshold.

As for one threshold (see ``scan.py``), any fit turns the loss into least squares in
a working response y*, and two hinges lower its sum of squares by a gain G. In a box the
hinges are h + u s and h' + v s', for u and v from 0 to 1. With u given, the best v has
a closed form. The best u is 0 or 1, or goes with a v of 0 or 1, or else is stationary.
Then it is the ratio of the coefficients of s and h, in least squares on all four. So
the greatest G lies on one of five lines across the box.

In a cell with rows inside, the true hinge is the interpolated one plus some e on those
rows, with |e| at most an error eps. Split the curve's distance from the fit as g + d e,
where d is the hinge's coefficient. For any theta between 0 and 1,

    |g + d e|^2 >= (1 - theta) |g|^2 - (1 / theta - 1) d^2 |e|^2.

So take the working response with k (1 - theta) in place of k. Let rho be a hinge's
least distance from the span of the other cell's, and m^2 the most that it adds to the
other's gain. For a curve at the distance N from the least-squares one, |d| <= (m + N) /
rho. So with R the cell's norm of w r / k, each cell's error costs at most

    2 a (m + N) + b (m + N)^2,    a = eps R / rho,    b = (eps / rho)^2 / theta,

while the distance costs N^2. At the worst N, the gain is G plus

    sum of (2 a m + b m^2) + (sum of (a + b m))^2 / (1 - sum of b).
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._solver.als import expectile_weights
from ctexpectile._solver.bounds.curves import ROUNDING
from ctexpectile._solver.bounds.gains import as_share, quadratic
from ctexpectile._solver.bounds.hinge_sums import HingeSums, products
from ctexpectile._solver.bounds.scan import working_shift
from ctexpectile._solver.hinges import hinges_across
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.problem import Problem
from ctexpectile._typing import Array

# A greater theta makes wide cells' errors cheaper, and weakens the bound elsewhere.
_THETA = 0.05


class BoxBounds(NamedTuple):
    lower: Array
    estimates: Array  # the bounds, were the hinges' interpolation exact
    shares: Array  # (2, n_boxes): the u and v at which those are least
    costs: Array  # (2, n_boxes): what each cell's error takes from the bound


class PairScan:
    """Lower bounds on the loss as two thresholds move, at one level, the rest fixed."""

    def __init__(self, problem: Problem, others: Array) -> None:
        self._problem = problem
        self._span = Span(problem.design(others), problem.sample.weights)
        self._detrended = self._span.project_out(problem.sample.y)
        self._is_ramp = problem.shape.is_ramp

    def set_knots(self, knots: Array) -> None:
        self.hinges = hinges_across(self._problem.shape, self._problem.sample.x, knots)
        self._sums = HingeSums(self.hinges, self._span)
        # Norms are in units of the largest, so that their products cannot overflow.
        self._unit = max(float(self._sums.sizes.max()), np.finfo(float).tiny)

    def gram(self, boxes: Array) -> Array:
        """Return the boxes' inner products, which no fit changes, in ten rows.

        They are hh, hs and ss of the first cell, those of the second, and ``products``.
        """
        sums, widths = self._sums, self.hinges.widths[boxes]
        first, second = sums.at(boxes[0]), sums.at(boxes[1])
        (w1, w2), noise = widths, 2 * ROUNDING * sums.sizes[boxes]
        hh, hs, sh, ss = products(first, second)
        rows = [first.hh - noise[0], first.hs * w1, first.ss * w1 * w1]
        rows += [second.hh - noise[1], second.hs * w2, second.ss * w2 * w2]
        return np.array([*rows, hh, hs * w2, sh * w1, ss * w1 * w2]) / self._unit

    def bounds(self, residuals: Array | None, boxes: Array, gram: Array) -> BoxBounds:
        """Return lower bounds on the loss in each box, from a fit's residuals.

        The bounds touch that fit. Without residuals, they are least squares' guess.
        """
        hinges, weights, (tau,) = self.hinges, self._span.weights, self._problem.taus
        errors = self._sums.error[boxes] / self._unit
        inexact = residuals is not None and bool(errors.any())
        k = min(tau, 1 - tau) * (1 - _THETA * inexact)
        response, constant = self._detrended, 0.0
        if residuals is not None and k != 0.5:
            shift, constant = working_shift(
                residuals, expectile_weights(residuals, tau), k, weights
            )
            response = response + self._span.project_out(shift)
        weighted = weigh(response, weights)
        total = float(weighted @ response)
        at_knots, slopes = hinges.sums(weighted)
        scores = np.array([at_knots[:-1], slopes * hinges.widths])[:, boxes]
        base = total - constant - ROUNDING * (total + abs(constant))
        with np.errstate(all="ignore"):
            scores /= np.sqrt(self._unit)
            gains, shares, distances = _gains(gram, scores, self._is_ramp)
            estimates = k * (base - gains)
            if not inexact:
                lower = np.where(errors.any(axis=0), -np.inf, estimates)
                return BoxBounds(lower, estimates, shares, errors)
            energies = hinges.bin_sums(weigh((residuals + shift) ** 2, weights))[2:-2]
            ratios = np.where(
                errors > 0, np.where(distances > 0, errors / distances, np.inf), 0
            )
            a, b = np.sqrt(ratios * energies[boxes]), ratios / _THETA
            alone = _least_gains(gram, scores) * (not self._is_ramp)
            m = np.sqrt(np.maximum(gains - alone[::-1], 0.0))
            direct = m * (2 * a + b * m)
            costs = np.where(b < 0.5, direct + a * a, np.inf)
            left = 1 - b.sum(axis=0)
            cost = direct.sum(axis=0) + (a + b * m).sum(axis=0) ** 2 / left
            lower = np.where(
                (left > 0) & (cost < np.inf), estimates - k * cost, -np.inf
            )
        costs = np.where(errors > 0, np.fmin(costs, np.inf), 0.0)
        return BoxBounds(lower, estimates, shares, costs)


def _least_gains(gram: Array, scores: Array) -> Array:
    """Return a lower bound on each cell's gain alone."""
    hh, hs, ss = gram[:6].reshape(2, 3, -1).swapaxes(0, 1)
    start, stop = scores[0], scores[0] + scores[1]
    least = np.minimum(start * start, stop * stop) * (start * stop > 0)
    return np.fmax(least / np.maximum(hh, hh + 2 * hs + ss), 0.0)


def _least(d0: Array, d1: Array, d2: Array) -> Array:
    """Return the least of d0 + 2 d1 v + d2 v^2, for v from 0 to 1."""
    v = as_share(-d1 / d2)
    return np.minimum(quadratic(d0, d1, d2, v), np.minimum(d0, d0 + 2 * d1 + d2))


def _gains(gram: Array, scores: Array, is_ramp: bool) -> tuple[Array, Array, Array]:
    """Return each box's greatest gain, its u and v, and each cell's rho^2.

    Arrays have a first axis for the cell. ``own`` is that cell, ``other`` the other.
    """
    hh, hs, ss = gram[:6].reshape(2, 3, -1).swapaxes(0, 1)
    h_h, h_s, s_h, s_s = gram[6], gram[7:9], gram[8:6:-1], gram[9]
    on_h, on_s = scores
    # Project the other cell's s out, and then what is left of its h.
    other_ss = np.where(ss > 0, ss, np.inf)[::-1]
    of_h, of_s, of_other = h_s / other_ss, s_s / other_ss, hs[::-1] / other_ss
    d0, d1, d2 = hh - of_h * h_s, hs - of_h * s_s, ss - of_s * s_s
    n0, n1 = on_h - of_h * on_s[::-1], on_s - of_s * on_s[::-1]
    c0, c1 = h_h - of_other * h_s, s_h - of_other * s_s
    rest, on_rest = (hh[::-1] - of_other * hs[::-1]), on_h[::-1] - of_other * on_s[::-1]
    free = (d0 - c0 * c0 / rest, d1 - c0 * c1 / rest, d2 - c1 * c1 / rest)
    distances = np.where(rest > 0, _least(*free), 0.0)
    if is_ramp:  # The two coefficients cancel, so the model has the hinges' difference.
        d0, d1, n0 = d0 - 2 * c0 + rest, d1 - c1, n0 - on_rest
    else:
        (d0, d1, d2), n0, n1 = free, n0 - c0 * on_rest / rest, n1 - c1 * on_rest / rest
    stationary = as_share(
        (n1[0] * d0[0] - n0[0] * d1[0]) / (n0[0] * d2[0] - n1[0] * d1[0])
    )
    # The five lines: u is 0 or 1, v is 0 or 1, and u is stationary.
    fixed = np.array([0, 0, 1, 1, 0])
    moving = 1 - fixed
    u = np.empty((5, stationary.size))
    u[:4], u[4] = np.array([[0.0], [1.0], [0.0], [1.0]]), stationary
    norm = quadratic(hh[fixed], hs[fixed], ss[fixed], u)
    score = on_h[fixed] + u * on_s[fixed]
    c0, c1 = h_h + u * s_h[fixed], h_s[fixed] + u * s_s
    if is_ramp:
        first = np.zeros_like(norm)
        d0, d1, d2 = hh[moving] - 2 * c0 + norm, hs[moving] - c1, ss[moving]
        n0, n1 = on_h[moving] - score, on_s[moving]
    else:
        first, of_h, of_s = score * score / norm, c0 / norm, c1 / norm
        d0 = hh[moving] - of_h * c0
        d1 = hs[moving] - of_h * c1
        d2 = ss[moving] - of_s * c1
        n0, n1 = on_h[moving] - of_h * score, on_s[moving] - of_s * score
    v = as_share((n1 * d0 - n0 * d1) / (n0 * d2 - n1 * d1))
    inner = (n0 + v * n1) ** 2 / quadratic(d0, d1, d2, v)
    at_0, at_1 = n0 * n0 / d0, (n0 + n1) ** 2 / (d0 + 2 * d1 + d2)
    at_ends = np.maximum(at_0, at_1)
    v = np.where(inner > at_ends, v, at_1 > at_0)
    gains = first + np.maximum(inner, at_ends)
    gains[~((_least(d0, d1, d2) > 0) & (is_ramp | (norm > 0)))] = np.inf
    line, box = gains.argmax(axis=0), np.arange(stationary.size)
    u, v = u[line, box], v[line, box]
    return gains[line, box], np.where(fixed[line], [v, u], [u, v]), distances
