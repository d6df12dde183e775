"""Iteratively reweighted least squares for a deviance, within linear constraints.

It minimises the sum of c d(y, mu), where each row has one weight c for lying above the
curve and another for lying below. With the weights w = c V(mu) and the scores
s = c (y - mu) of ``losses.py``, Newton's step maximises 2 g'b - b'H b, for

    H = sum of w J J',    g = sum of s J.

Within constraints, that is Lawson and Hanson's least distance programme.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import nnls

from ctexpectile._matrix import Matrix
from ctexpectile._solver.linalg import weighted_gram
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
# By then a step is below the last digit of the coefficients.
_MAX_HALVINGS = 60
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
    residuals, deviances, variances = programme.loss.at(programme.y, eta)
    sides = np.where(residuals > 0, programme.above, programme.below)
    loss = float(sides @ deviances)
    return _Point(loss, residuals, sides * variances, sides * residuals)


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
    move, active = least_distance(matrix @ root.T, shortfalls)
    return (whitened + move) @ root, float(whitened @ whitened - move @ move), active


def least_distance(matrix: Array, limits: Array) -> tuple[Array, Array]:
    """Return the shortest u with ``matrix @ u >= limits``, and which of those bind."""
    norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    unit = (limits / norms).max()
    system = np.vstack([matrix.T, limits / unit]) / norms
    multipliers = nnls(system, np.eye(len(system))[-1])[0]
    combined = system @ multipliers
    return combined[:-1] * unit / max(1 - combined[-1], 1e-300), multipliers > 0


def _first(programme: Programme, mu: Array) -> tuple[Array, _Point]:
    """Return least squares on the working response at these fitted values."""
    eta = programme.loss.link(mu)
    _, _, weights, scores = _point(programme, eta)
    scores += weights * (eta - programme.offset)
    coef = _step(programme, np.zeros(len(programme.design)), weights, scores)[0]
    return coef, _at(programme, coef)


def fit_irls(programme: Programme, start: Array, enough: float = -np.inf) -> Solved:
    """Minimise the loss, or stop once it is below ``enough``.

    ``start`` holds the residuals of any nearby fit. Full steps can overshoot, so one
    that raises the loss is halved.
    """
    y, (low, high) = programme.y, programme.loss.support
    mean = float(y.mean())
    margin = max(_LEAST_START * min(mean - low, high - mean), 1e-15 * mean, 1e-100)
    coef, point = _first(programme, (y - start).clip(low + margin, high - margin))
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
        for _ in range(_MAX_HALVINGS):
            trial = _at(programme, coef + step)
            if trial.loss < point.loss:
                break
            step, gain = step / 2, gain / 2
            if gain <= _TOLERANCE * point.loss:  # Only rounding stops a descent.
                return Solved(coef, point.residuals, point.loss, n_iter, True, active)
        coef, point = coef + step, trial
    return Solved(coef, point.residuals, point.loss, programme.max_iter, False, active)
