"""From any one fit, bounds on the squared loss with a jump in every gap of x.

This is the scan of ``bounds/scan.py``, with two moving variables in place of the hinge:
the step u, which is 1 on one side of the jump, and v = x u. With M the projection off
the model's other variables, and D the Gram matrix of M u and M v, they gain

    G = a' inv(D) a,    a = (<M y*, u>, <M y*, v>).

All of these are running sums over the rows. If the slope change d is known, as where
there is none, then u alone is fitted to y* - d v.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._solver.bounds.curves import ROUNDING, Kind
from ctexpectile._solver.bounds.scan import working_response
from ctexpectile._solver.linalg import Span, inner, weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

# Which way each kind of bound must err, in the loss.
_SIGNS = {"lower": -1.0, "upper": 1.0, "guess": 0.0}
# A running sum's relative error, in units of `ROUNDING`, which is that of a plain sum.
_RUNNING_ERROR = 10


class _Side(NamedTuple):
    """Some jumps whose steps all cover the rows from one end of their segment."""

    rows: slice  # from that end inward
    lasts: Array  # the last of those that each step covers
    x: Array  # measured from that end, so that a short step cancels nothing

    def sums(self, values: Array) -> tuple[Array, Array]:
        """Return the inner products of ``values`` with the step u and with v = x u."""
        return values.cumsum()[self.lasts], (values * self.x).cumsum()[self.lasts]


class _Norms(NamedTuple):
    """The Gram matrix D of the projected u and v, with its diagonal's rounding."""

    uu: Array
    uv: Array
    vv: Array
    u_error: Array
    v_error: Array


class JumpScan:
    """Bounds on one jump's profile loss, between two of the fixed ``others``.

    ``rows`` holds the first row after each position that is tried. The scan knows the
    shape's fixed slopes but not its bounds, so under those only its lower bound holds.
    """

    def __init__(self, problem: Problem, others: Array, rows: Array) -> None:
        sample, x = problem.sample, problem.sample.x
        posts = np.concatenate([[0], x.searchsorted(others), [x.size]])
        segment = int(posts.searchsorted(rows[0])) - 1
        start, stop = posts[segment : segment + 2].tolist()
        base, direction, self._change = problem.shape.hinge(segment, others.size + 1)
        without = Problem(sample, problem.taus, base)
        self._problem = problem
        self._span = Span(without.design(others), sample.weights)
        self._projected_y = self._span.project_out(without.response(others))
        # Each step covers the nearer end, unless a fixed slope must be left alone.
        turn = {"left": rows.size, "right": 0}.get(
            direction or "", int(rows.searchsorted((start + stop) // 2))
        )
        self._sides = []
        if turn:
            left = slice(start, rows[turn - 1])
            lasts = rows[:turn] - start - 1
            self._sides.append(_Side(left, lasts, x[left] - x[start]))
        if turn < rows.size:
            right = slice(stop - 1, rows[turn] - 1, -1)
            lasts = stop - 1 - rows[turn:]
            self._sides.append(_Side(right, lasts, x[right] - x[stop - 1]))
        self._norms = list(map(self._norms_of, self._sides))

    def _norms_of(self, side: _Side) -> _Norms:
        basis, weights = self._span.basis, self._span.weights
        weights = np.ones(side.x.size) if weights is None else weights[side.rows]
        uu, uv = side.sums(weights)
        vv = (weights * side.x**2).cumsum()[side.lasts]
        errors = _RUNNING_ERROR * ROUNDING * uu, _RUNNING_ERROR * ROUNDING * vv
        for j in range(len(basis)):  # One at a time, since there may be hundreds.
            variable = np.asarray(basis[j : j + 1])[0, side.rows]
            on_u, on_v = side.sums(variable * weights)
            uu -= on_u**2
            uv -= on_u * on_v
            vv -= on_v**2
        return _Norms(uu, uv, vv, *errors)

    def curve(self, fit: Fit | None, kind: Kind) -> Array:
        """Return the bound on the loss at each position that touches ``fit``.

        Without a fit, it is the bound that least squares gives.
        """
        residuals = None if fit is None else fit.residuals[0]
        (tau,), sign = self._problem.taus, _SIGNS[kind]
        factor, projected, constant, _ = working_response(
            self._span, self._projected_y, residuals, tau, kind
        )
        weighted = weigh(projected, self._span.weights)
        total = inner(weighted, projected)
        gains = [
            self._gains(*side.sums(weighted[side.rows]), norms, sign)
            for side, norms in zip(self._sides, self._norms, strict=True)
        ]
        rest = total - constant + sign * ROUNDING * (total + abs(constant))
        return np.asarray(factor * (rest - np.concatenate(gains)))

    def _gains(self, a: Array, b: Array, norms: _Norms, sign: float) -> Array:
        """Return the jump's gain G, from the inner products a with u and b with v.

        A variable that rounding could account for has no bound on its gain.
        """
        unknown = np.inf if sign < 0 else 0.0
        uu = norms.uu + sign * norms.u_error
        with np.errstate(all="ignore"):
            if (d := self._change) is not None:
                vv = norms.vv + sign * norms.v_error
                of_slope = d * (2 * b - d * vv)
                a = a - d * norms.uv
            else:
                on_u = norms.uv / uu
                left = norms.vv - on_u * norms.uv
                of_slope = (b - on_u * a) ** 2 / (left + sign * norms.v_error)
                of_slope[~(left > norms.v_error)] = unknown
            gains = a * a / uu + of_slope
        gains[~(norms.uu > norms.u_error)] = unknown if sign <= 0 else -np.inf
        return np.asarray(gains)
