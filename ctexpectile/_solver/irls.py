"""Iteratively reweighted least squares for a deviance, within linear constraints.

It minimises the sum of c d(y, mu), where each row has one weight c for lying above the
curve and another for lying below. Let w be c times the row's curvature, and s be c
times its score, as ``losses.py`` defines them. Newton's step maximises 2 g'b - b'H b,
for

    H = sum of w J J',    g = sum of s J.

Within constraints, that is Lawson and Hanson's least distance programme.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ctexpectile._model.matrix import Matrix
from ctexpectile._solver.linalg import least_distance, row_blocks, weighted_gram
from ctexpectile._solver.losses import Loss, RowLosses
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
# A loss is certain to stay above a target if it is further above it than so many times
# what the next step would gain. Even toward an infinite slope, all the steps together
# gain only a few times the first.
_CLEAR_MARGIN = 1e3
# A first step has overshot if its loss is so many times that of a curve that is wrong
# by all of y. A good fit to rare outcomes of 0 or 1 has a few times that.
_OVERSHOOT = 10.0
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

    def rows(self, which: Array | slice) -> Self:
        """Return the programme of some of the rows."""
        offset, above, below = (
            each[which] if isinstance(each, np.ndarray) else each
            for each in (self.offset, self.above, self.below)
        )
        design, y = self.design[:, which], self.y[which]
        return replace(
            self, design=design, offset=offset, y=y, above=above, below=below
        )

    def blocks(self) -> Iterator[tuple[slice, Self]]:
        """Yield the rows in runs that fit in the processor's cache."""
        runs = row_blocks(len(self.design), self.y.size)
        if len(runs) == 1 or not isinstance(self.design, np.ndarray):
            yield slice(None), self
        else:
            yield from ((run, self.rows(run)) for run in runs)


class Solved(NamedTuple):
    coef: Array
    residuals: Array
    loss: float
    n_iter: int
    converged: bool
    active: Array  # whether each constraint binds


class _Point(NamedTuple):
    """The loss at some coefficients, and its quadratic approximation there."""

    loss: float
    residuals: Array
    hessian: Array  # H
    gradient: Array  # g


def _curvatures(rows: RowLosses) -> Array:
    return np.maximum(rows.curvatures, abs(rows.scores) / _LONGEST_STEP)


def _at(programme: Programme, coef: Array) -> _Point:
    residuals, loss = np.empty(programme.y.size), 0.0
    hessian, gradient = np.zeros((coef.size, coef.size)), np.zeros(coef.size)
    for run, part in programme.blocks():
        rows = part.loss.at(part.y, coef @ part.design + part.offset)
        sides = np.where(rows.residuals > 0, part.above, part.below)
        residuals[run] = rows.residuals
        loss += float(sides @ rows.deviances)
        hessian += weighted_gram(part.design, sides * _curvatures(rows))
        gradient += part.design @ (sides * rows.scores)
    return _Point(loss, residuals, hessian, gradient)


def _step(
    constraints: Constraints, coef: Array, hessian: Array, gradient: Array
) -> tuple[Array, float, Array]:
    """Return Newton's step, what it would gain, and which constraints it ends on."""
    (matrix, limits), diagonal = constraints, np.maximum(hessian.diagonal(), 1e-200)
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


def _inside(loss: Loss, y: Array, mu: Array) -> Array:
    """Return the link of fitted values, once they are off the ends of y's range."""
    mean, (low, high) = float(y.mean()), loss.support
    margin = max(_LEAST_START * min(mean - low, high - mean), 1e-15 * mean, 1e-100)
    return loss.link(mu.clip(low + margin, high - margin))


def irls_start(loss: Loss, y: Array, residuals: Array) -> Array:
    """Return the start that any nearby fit gives, of shape (3, n).

    It holds each row's residual, its curvature, and its working response.
    """
    eta = _inside(loss, y, y - residuals)
    rows = loss.at(y, eta)
    curvatures = _curvatures(rows)
    working = eta + rows.scores / np.where(curvatures > 0, curvatures, 1.0)
    return np.array([rows.residuals, curvatures, working])


def _projected(programme: Programme, start: Array) -> tuple[Array, _Point]:
    """Return the weighted least squares fit to a start's working response."""
    size = len(programme.design)
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    for run, part in programme.blocks():
        residuals, curvatures, working = start[:, run]
        weights = np.where(residuals > 0, part.above, part.below) * curvatures
        hessian += weighted_gram(part.design, weights)
        gradient += part.design @ (weights * (working - part.offset))
    coef = _step(programme.constraints, np.zeros(size), hessian, gradient)[0]
    return coef, _at(programme, coef)


def _first(programme: Programme, start: Array) -> tuple[Array, _Point]:
    """Return starting coefficients: one IRLS step from the start's fitted values.

    If that step overshoots, start from a constant curve instead.
    """
    stepped, y = _projected(programme, start), programme.y
    if stepped[1].loss <= _OVERSHOOT * programme.size:
        return stepped
    mean = np.full(y.size, y.mean())
    constant = [y - mean, np.ones(y.size), _inside(programme.loss, y, mean)]
    flat = _projected(programme, np.array(constant))
    return stepped if stepped[1].loss <= flat[1].loss else flat


def fit_irls(programme: Programme, start: Array, target: float = np.nan) -> Solved:
    """Minimise a programme's loss by IRLS, from an ``irls_start``.

    With a ``target``, stop once the least loss is known to lie on one side of it. Full
    steps can overshoot, so one that raises the loss is halved.
    """
    coef, point = _first(programme, start)
    active = np.zeros(len(programme.constraints.limits), dtype=bool)
    last_gain = np.inf
    for n_iter in range(1, programme.max_iter + 1):
        if point.loss < target or point.loss <= programme.floor:
            return Solved(coef, point.residuals, point.loss, n_iter, True, active)
        step, gain, active = _step(programme.constraints, coef, *point[2:])
        if (least := point.loss - _CLEAR_MARGIN * gain) > target:
            return Solved(coef, point.residuals, least, n_iter, True, active)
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
