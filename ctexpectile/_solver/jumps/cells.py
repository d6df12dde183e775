"""Bounds on one jump's loss over a run of neighbouring gaps, under any convex loss.

Only the rows between the first and the last of the jump's positions can change sides.
Leave them out, and let the other rows have the least loss L at the coefficients b. For
each position, let l be the loss at b of the rows left out, each on its side of that
jump, and -2 g its gradient. Then the profile loss is at most L + l. By convexity, l is
above its tangent, so the profile loss is at least

    L + l - G,    G = the greatest 2 g'e - (the rise of L at b + e).

L's Hessian is at least 2 H, for H = min(tau, 1 - tau) sum of w v J J', where v is a
row's curvature. Under the squared loss that holds everywhere, and G <= g' inv(H) g = q.
Under a log or logit link, v falls at most by the factor exp(-|change in eta|), which is
self-concordance. With p the greatest J' inv(H) J of any row, and u^2 = p q, that gives

    G <= 2 (u + (1 - u) log(1 - u)) / p <= q (1 + u),    if u <= 1.

Bounds on the slopes only lessen G. And L alone is always a lower bound.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._model.matrix import squares_by_row
from ctexpectile._solver.bounds.curves import ROUNDING
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array


def cell_bounds(
    problem: Problem, first: Array, last: Array, rows: Array, near: Fit
) -> tuple[Array, Array]:
    """Return lower and upper bounds on the loss with a jump before each of ``rows``.

    ``first`` and ``last`` are all the thresholds, with the jump at its first position
    and at its last.
    """
    sample, shape, (tau,) = problem.sample.independent, problem.shape, problem.taus
    outside = np.r_[: rows[0], rows[-1] : sample.x.size]
    rest = replace(problem, sample=sample.subset(outside))
    fit = rest.solve(first, replace(near, residuals=(near.residuals[0][outside],)))
    if not fit.converged:
        return np.zeros(rows.size), np.full(rows.size, np.inf)
    inside, coef = sample.subset(np.arange(rows[0], rows[-1])), fit.coef[0]

    def terms(thresholds: Array) -> Array:
        """Return each inside row's part of the gradient g, and then of the loss l.

        All those rows are taken to lie on the same side of the jump.
        """
        moved, to_moved = shape.same_lines(first, thresholds, coef, np.eye(coef.size))
        eta = shape.curve(inside.x, inside.z, thresholds, 0.0, moved)
        losses = sample.loss.at(inside.y, eta)
        w = weigh(np.where(losses.residuals > 0, tau, 1 - tau), inside.weights)
        jacobian = to_moved @ shape.design(inside.x, inside.z, thresholds, 0.0)
        return np.vstack([jacobian * (w * losses.scores), w * losses.deviances])

    # Each side is summed from its own end. A line may be far off at the other.
    on_left, on_right = (
        np.pad(each.cumsum(axis=1), [(0, 0), (1, 0)])
        for each in (terms(last), terms(first)[:, ::-1])
    )
    sums = on_left[:, rows - rows[0]] + on_right[:, rows[-1] - rows]
    upper = fit.loss + sums[-1]
    gains = _gains(rest, fit, sums[:-1])
    return np.maximum(upper * (1 - ROUNDING) - gains, fit.loss), upper


def _gains(rest: Problem, fit: Fit, gradients: Array) -> Array:
    """Return an upper bound on the gain G from refitting, for each gradient g."""
    sample, (tau,) = rest.sample, rest.taus
    design = rest.design(fit.thresholds)
    eta = rest.shape.curve(sample.x, sample.z, fit.thresholds, 0.0, fit.coef[0])
    curvatures = sample.loss.at(sample.y, eta).curvatures
    span = Span(design, min(tau, 1 - tau) * weigh(curvatures, sample.weights))
    if span.factor.null_space.size:
        return np.full(gradients.shape[1], np.inf)
    whitened = (span.factor.transform @ gradients).clip(-1e100, 1e100)
    q = np.square(whitened).sum(axis=0)
    if sample.loss.is_squared:
        return np.asarray(q)
    u = np.sqrt(q) * np.sqrt(squares_by_row(span.basis).max())
    return np.where(u <= 1, q * (1 + np.minimum(u, 1)), np.inf)
