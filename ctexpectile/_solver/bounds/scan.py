"""The scan: from any one fit, bounds on the profile loss at every threshold.

Take a fit with residuals r and IRLS weights w. A row's loss rho has the derivative
2 w r, and a second derivative between 2 min(tau, 1 - tau) and 2 max(tau, 1 - tau). So
if the fitted value moves by e,

    rho(r - e) >= w r^2 - 2 w r e + k e^2    for k = min(tau, 1 - tau),

and the reverse holds for k = max(tau, 1 - tau). Completing the square, the right side
sums over the rows to

    k (|y* - f|^2 - C),    y* = y + s,    s = r (w / k - 1),    C = <s, s + r>,

where f is the new fit. That is least squares in the working response y*. With M the
projection off the model's other variables, its least value with a hinge at t is

    k (|M y*|^2 - C - G(t)),    G(t) = <M y*, h>^2 / |M h|^2,

where h is that hinge; ``gains.py`` finds G's extremes. This bounds the profile loss at
every t, from below or from above. With k the mean of w it is a close guess instead.
Levels that share a threshold add their bounds.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._solver.als import expectile_weights
from ctexpectile._solver.bounds.curves import ROUNDING, Curve, Kind
from ctexpectile._solver.bounds.gains import (
    HingeNorms,
    fixed_gains,
    free_chords,
    free_gains,
)
from ctexpectile._solver.hinges import Hinges, hinges_for
from ctexpectile._solver.linalg import Span, StackedSpan, inner, weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array


class WorkingResponse(NamedTuple):
    """The least-squares problem in y* that bounds one level's expectile loss."""

    factor: Any  # k, times the level's weight
    projected: Array  # M y*
    constant: Any  # C
    explained: Array | float  # the rest of s, in the basis of the span that M removes


def working_shift(
    residuals: Array, w: Array, k: Any, weights: Array | None
) -> tuple[Array, Any]:
    """Return the working response's shift s = y* - y, and the constant C.

    The expectile weights ``w`` are overwritten.
    """
    shift = np.divide(w, k, out=w)
    shift -= 1.0
    shift *= residuals
    weighted = weigh(shift, weights)
    return shift, inner(weighted, residuals) + inner(weighted, shift)


def working_response(
    span: Span | StackedSpan,
    projected_y: Array,
    residuals: Array | None,
    tau: float,
    kind: Kind,
    level_weight: float = 1.0,
) -> WorkingResponse:
    """Return the working response y* for a fit's residuals, given the projected y.

    Without residuals, y* is y.
    """
    k: Any = max(tau, 1 - tau) if kind == "upper" else min(tau, 1 - tau)
    if residuals is None or tau == 0.5:
        return WorkingResponse(k * level_weight, projected_y, 0.0, 0.0)
    w, weights = expectile_weights(residuals, tau), span.weights
    if kind == "guess" and weights is None:
        k = w.mean()
    elif kind == "guess" and weights is not None:
        k = inner(w, weights) / weights.sum(axis=-1, keepdims=weights.ndim > 1)
    shift, constant = working_shift(residuals, w, k, weights)
    explained, projected = span.split(shift)
    projected += projected_y
    return WorkingResponse(k * level_weight, projected, constant, explained)


def profile_curve(
    hinges: Hinges,
    norms: HingeNorms,
    weights: Array | None,
    levels: Iterable[WorkingResponse],
    kind: Kind,
    *,
    slope_change: float | None = None,
    with_chords: bool = False,
) -> Curve:
    """Return a bound on the profile loss, or a guess at it, at each knot and cell.

    It is the sum over the levels of k (|M y*|^2 - C - G(t)). ``slope_change`` is the
    hinge's coefficient, if that is known.
    """
    products, rises, roots = [], [], []
    energy = np.zeros(hinges.knots.size - 1)
    needs_energy = kind != "guess" and norms.error.any()
    without_hinge = 0.0
    magnitude = 0.0
    for factor, projected, constant, _ in levels:
        weighted = weigh(projected, weights)
        total = inner(weighted, projected)
        without_hinge += factor * (total - constant)
        magnitude += factor * (total + abs(constant))
        at_knots, in_cells = hinges.sums(weighted)
        roots.append(np.sqrt(factor / norms.unit))
        products.append(at_knots * roots[-1])
        rises.append(in_cells * (roots[-1] * hinges.widths))
        if needs_energy:
            energy = energy + factor * hinges.bin_sums(weighted * projected)[..., 2:-2]
    values, slopes = np.array(products), np.array(rises)
    chords = None
    with np.errstate(all="ignore"):
        if slope_change is None:
            gains = free_gains(norms, values, slopes, energy, kind)
            if with_chords:
                chords = free_chords(norms, values, hinges.n_inside == 0)
        else:
            d = slope_change * norms.unit * np.array(roots)
            gains, chords = fixed_gains(
                norms, d @ values, d @ slopes, float(d @ d), energy, kind
            )
    side = {"lower": -1.0, "upper": 1.0, "guess": 0.0}[kind]
    base = without_hinge + side * magnitude * ROUNDING
    return Curve(
        base - gains.at_knots,
        base - gains.in_cells,
        gains.where * hinges.widths,
        base - chords if with_chords and chords is not None else None,
    )


class Scan:
    """Bounds on one threshold's profile loss, between two of the fixed ``others``.

    It knows the shape's fixed slopes, but not its bounds: see ``active_set.py``.
    """

    def __init__(self, problem: Problem, others: Array, knots: Array) -> None:
        sample = problem.sample
        self.problem = problem
        self.others = others
        self.segment = int(others.searchsorted(knots[0]))
        self.hinge = problem.shape.hinge(self.segment, others.size + 1)
        without = Problem(sample, problem.taus, self.hinge.base)
        self.span = Span(without.design(others), sample.weights)
        self.explained_y, self._projected_y = self.span.split(without.response(others))
        first, last = problem.shape.edges(sample.x)
        posts = [first, *others, last]
        self._edges = (posts[self.segment], posts[self.segment + 1])
        self.is_exact = problem.taus == (0.5,)
        self.set_knots(knots)

    def set_knots(self, knots: Array) -> None:
        shape, x = self.problem.shape, self.problem.sample.x
        self.hinges = hinges_for(shape, x, knots, self._edges, self.hinge.direction)
        self.norms = HingeNorms.of(self.hinges, self.span)

    def working_response(
        self, fit: Fit | None, level: int, kind: Kind
    ) -> WorkingResponse:
        return working_response(
            self.span,
            self._projected_y,
            None if fit is None else fit.residuals[level],
            self.problem.taus[level],
            kind,
            self.problem.level_weights[level],
        )

    def curve_of(
        self, levels: Iterable[WorkingResponse], kind: Kind, with_chords: bool
    ) -> Curve:
        return profile_curve(
            self.hinges,
            self.norms,
            self.span.weights,
            levels,
            kind,
            slope_change=self.hinge.change,
            with_chords=with_chords,
        )

    def curve(self, fit: Fit | None, kind: Kind, with_chords: bool = False) -> Curve:
        """Return the bound on the profile loss that touches ``fit``.

        Without a fit, it is the bound that least squares gives.
        """
        levels = range(len(self.problem.taus))
        responses = (self.working_response(fit, level, kind) for level in levels)
        return self.curve_of(responses, kind, with_chords)
