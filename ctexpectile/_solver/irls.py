"""Iteratively reweighted least squares for a deviance, within linear constraints.

It minimises the sum of c d(y, mu), where each row has one weight c for lying above the
curve and another for lying below. Let w be c times the row's curvature, and s be c
times its score, as ``losses.py`` defines them. Newton's step maximises 2 g'b - b'H b,
for

    H = sum of w J J',    g = sum of s J.

Within constraints, that is Lawson and Hanson's least distance programme.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ctexpectile._model.matrix import Matrix
from ctexpectile._solver.linalg import least_distance, weighted_gram
from ctexpectile._solver.losses import Loss
from ctexpectile._typing import Array

# H's diagonal is raised by the first of these shares that lets it be factored, so that
# a coefficient which no row identifies can still move to meet a constraint. That
# changes the steps, and not where they end.
_RIDGES = (1e-14, 1e-11, 1e-6)
# A fit ends when a step would gain less than this share of its loss. The steps converge
# quadratically, so a looser one would seldom save a step.
_TOLERANCE = 1e-14
# A gain within so many times the floor of the loss is rounding too.
_ROUNDINGS = 100
# A row far out on the wrong side has next to no curvature, and would ask for an endless
# step in eta. It is given enough to ask for no more than this.
_LONGEST_STEP = 1e5
# A step that fails, but promised less than this share of the loss, failed by rounding.
_NEGLIGIBLE = 1e-9
# A start's mu is kept so far from an end of its range, as a share of y's mean distance.
_LEAST_START = 1e-4


class Constraints(NamedTuple):
    """``matrix @ coef >= limits``."""

    matrix: Array
    limits: Array


@dataclass(frozen=True)
class Programme:
    """A convex loss in the coefficients, for the curve ``offset + coef @ design``."""

    loss: Loss
    design: Matrix
    offset: Array | float
    y: Array
    above: Array | float  # each row's weight if y lies above the curve
    below: Array | float
    constraints: Constraints
    size: float  # about the loss of a curve that is wrong by all of y
    floor: float  # a loss below this is rounding
    max_iter: int


class Solved(NamedTuple):
    coef: Array
    residuals: Array
    loss: float
    n_iter: int
    converged: bool
    active: Array  # whether each constraint binds


class _Point(NamedTuple):
    loss: float
    residuals: Array
    weights: Array  # w
    scores: Array  # s


def _point(programme: Programme, eta: Array) -> _Point:
    rows = programme.loss.at(programme.y, eta)
    sides = np.where(rows.residuals > 0, programme.above, programme.below)
    loss = float(sides @ rows.deviances)
    curvatures = np.maximum(rows.curvatures, abs(rows.scores) / _LONGEST_STEP)
    return _Point(loss, rows.residuals, sides * curvatures, sides * rows.scores)


def _at(programme: Programme, coef: Array) -> _Point:
    return _point(programme, coef @ programme.design + programme.offset)


def _step(
    programme: Programme, coef: Array, weights: Array, scores: Array
) -> tuple[Array, float, Array]:
    """Return Newton's step, what it would gain, and which constraints it ends on."""
    design, (matrix, limits) = programme.design, programme.constraints
    hessian, gradient = weighted_gram(design, weights), design @ scores
    diagonal = np.maximum(hessian.diagonal(), 1e-200)
    for ridge in _RIDGES:
        hessian.flat[:: len(hessian) + 1] = diagonal * (1 + ridge)
        factor, failed = dpotrf(hessian, lower=1)
        if not failed:
            break
    root = dtrtri(factor, lower=1)[0]  # root' root = inv(H)
    whitened = root @ gradient
    shortfalls = limits - matrix @ (coef + whitened @ root)
    if not (shortfalls > 0).any():
        return whitened @ root, float(whitened @ whitened), shortfalls > 0
    move, multipliers = least_distance(matrix @ root.T, shortfalls)
    total = whitened + move
    return total @ root, abs(float(total @ (whitened - move))), multipliers > 0


def _projected(
    programme: Programme, eta: Array, weights: Array
) -> tuple[Array, _Point]:
    """Return the curve nearest to eta by weighted least squares."""
    scores = weights * (eta - programme.offset)
    coef = _step(programme, np.zeros(len(programme.design)), weights, scores)[0]
    return coef, _at(programme, coef)


def _first(programme: Programme, start: Array) -> tuple[Array, _Point]:
    """Return starting coefficients: one IRLS step from the start's fitted values.

    If that step overshoots, start from a constant curve instead.
    """
    y, link, (low, high) = programme.y, programme.loss.link, programme.loss.support
    mean = float(y.mean())
    margin = max(_LEAST_START * min(mean - low, high - mean), 1e-15 * mean, 1e-100)
    eta = link((y - start).clip(low + margin, high - margin))
    _, _, weights, scores = _point(programme, eta)
    working = eta + scores / np.where(weights > 0, weights, 1.0)
    stepped = _projected(programme, working, weights)
    if stepped[1].loss <= programme.size:
        return stepped
    constant = link(np.full(y.size, mean).clip(low + margin, high - margin))
    flat = _projected(programme, constant, np.ones(y.size))
    return stepped if stepped[1].loss <= flat[1].loss else flat


def fit_irls(programme: Programme, start: Array, enough: float = -np.inf) -> Solved:
    """Minimise a programme's loss by IRLS, or stop once it is below ``enough``.

    ``start`` holds the residuals of any nearby fit. Full steps can overshoot, so one
    that raises the loss is halved.
    """
    coef, point = _first(programme, start)
    active = np.zeros(len(programme.constraints.limits), dtype=bool)
    last_gain = np.inf
    for n_iter in range(1, programme.max_iter + 1):
        if point.loss < enough or point.loss <= programme.floor:
            return Solved(coef, point.residuals, point.loss, n_iter, True, active)
        step, gain, active = _step(programme, coef, point.weights, point.scores)
        # Toward an infinite slope, gains shrink slowly until they are lost in rounding.
        is_lost = (
            last_gain / 10 < gain < min(_ROUNDINGS * programme.floor, point.loss / 10)
        )
        last_gain = gain
        if gain <= _TOLERANCE * point.loss or is_lost:
            return Solved(
                coef + step, point.residuals, point.loss, n_iter, True, active
            )
        length = 1.0
        while not (trial := _at(programme, coef + length * step)).loss < point.loss:
            length /= 2
            if not length * gain > _TOLERANCE * point.loss:
                least = max(_NEGLIGIBLE * point.loss, _ROUNDINGS * programme.floor)
                converged = gain <= least
                return Solved(
                    coef, point.residuals, point.loss, n_iter, converged, active
                )
        coef, point = coef + length * step, trial
    return Solved(coef, point.residuals, point.loss, programme.max_iter, False, active)
