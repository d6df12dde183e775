"""Least loss at given thresholds, subject to the curves keeping their order.

The distance between two neighbouring curves is piecewise linear in x and linear
in the covariates. So it is least at a threshold or an end of x, and at a corner of
the covariates' box. Corners join the constraints as they are found to be violated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from ctexpectile._solver.als import ExpectileLoss, newton_tolerance
from ctexpectile._solver.newton import Step, damped_newton
from ctexpectile._solver.problem import Problem
from ctexpectile._typing import Array

Corner = tuple[int, tuple[float, ...]]  # the lower level of a pair, and covariates

_MOST_CORNER_ROUNDS = 500


@dataclass(frozen=True)
class OrderedFit:
    """Ordered curves, with one entry per level along each first axis."""

    thresholds: Array
    coef: Array
    residuals: Array
    losses: Array
    loss: float
    gradient: Array  # of the constrained loss, in the thresholds
    binding: Array
    corners: tuple[Corner, ...]  # those that bind
    converged: bool


class OrderedCurves:
    """The constrained problem over the training range of x and the covariates."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        sample = problem.sample
        self._box = sample.z.min(axis=1), sample.z.max(axis=1)
        self._slack = sample.rounding + 1e-11 * float(abs(sample.y).max())

    def _points(self, thresholds: Array, lower: int) -> Array:
        ends = self.problem.sample.x[[0, -1]]
        return np.concatenate([thresholds[lower], thresholds[lower + 1], ends])

    def _rows(self, thresholds: Array, corner: Corner) -> Array:
        """Return the rows that map all the coefficients to one pair's distances."""
        lower, covariates = corner
        points, z = self._points(thresholds, lower), np.array(covariates)[:, None]
        shape, origin = self.problem.shape, self.problem.sample.origin
        below, above = (
            shape.design(points, z, each, origin).T
            for each in thresholds[lower : lower + 2]
        )
        rows = np.zeros((points.size, len(thresholds), below.shape[1]))
        rows[:, lower] = -below
        rows[:, lower + 1] = above
        return rows.reshape(points.size, -1)

    def _worst(self, thresholds: Array, coef: Array) -> dict[Corner, float]:
        """Return each pair's worst corner, with the least distance there."""
        effects = self.problem.shape.split(coef, thresholds.shape[1]).effects
        sides = np.where(effects[1:] > effects[:-1], *self._box)
        corners = [(lower, tuple(side.tolist())) for lower, side in enumerate(sides)]
        return {
            corner: float((self._rows(thresholds, corner) @ coef.ravel()).min())
            for corner in corners
        }

    def crossings(self, thresholds: Array, coef: Array) -> Array:
        """Say which neighbouring curves cross by more than rounding."""
        return np.array(list(self._worst(thresholds, coef).values())) < -self._slack

    def solve(self, thresholds: Array, start: OrderedFit | None = None) -> OrderedFit:
        """Take Newton steps, each projected onto the constraints."""
        problem = self.problem
        if start is None:
            fits = [problem.level(i).solve(each) for i, each in enumerate(thresholds)]
            residuals = np.array([fit.residuals[0] for fit in fits])
        else:
            residuals = start.residuals
        corners = start.corners if start else ()
        rows = {corner: self._rows(thresholds, corner) for corner in corners}
        objective = _OrderedLoss(
            problem, thresholds, residuals, partial(self._project, thresholds, rows)
        )
        minimum = damped_newton(
            objective,
            objective.origin,
            tol=newton_tolerance(problem.tol, problem.taus),
            floor=problem.sample.loss_floor,
            max_iter=problem.max_iter,
        )
        active = {c: each for c, each in objective.multipliers.items() if each.any()}
        scores = objective.shares[:, None] * [each.scores for each in objective.levels]
        return OrderedFit(
            thresholds,
            minimum.coef,
            np.array([each.residuals for each in objective.levels]),
            objective.losses,
            minimum.loss,
            self._gradient(thresholds, minimum.coef, scores, active),
            np.isin(np.arange(len(thresholds) - 1), [lower for lower, _ in active]),
            tuple(active),
            minimum.converged,
        )

    def _project(
        self, thresholds: Array, rows: dict[Corner, Array], free: Array, root: Array
    ) -> tuple[Array, dict[Corner, Array]]:
        """Return the nearest ordered coefficients, and the Lagrange multipliers.

        Distance is the norm of u in ``free + u @ root``. ``rows`` gains new corners.
        """
        coef, multipliers = free, {}
        for _ in range(_MOST_CORNER_ROUNDS):
            if rows:
                stacked = np.vstack(list(rows.values()))
                step, dual = _least_distance(stacked @ root.T, -stacked @ free.ravel())
                coef = free + (step @ root).reshape(free.shape)
                multipliers = dict(zip(rows, dual.reshape(len(rows), -1), strict=True))
            worst = self._worst(thresholds, coef)
            new = [
                c
                for c, least in worst.items()
                if least < -self._slack and c not in rows
            ]
            if not new:
                break
            rows.update({corner: self._rows(thresholds, corner) for corner in new})
        # Lifting the upper curves removes whatever overlap the solver has left.
        overlaps = np.maximum(-np.array([0.0, *worst.values()]), 0.0)
        parts = self.problem.shape.split(coef, thresholds.shape[1])
        lifted = parts._replace(height=parts.height + overlaps.cumsum())
        return self.problem.shape.join(lifted), multipliers

    def _gradient(
        self, thresholds: Array, coef: Array, scores: Array, active: dict[Corner, Array]
    ) -> Array:
        """Differentiate the Lagrangian in the thresholds (the envelope theorem)."""
        x, count = self.problem.sample.x, thresholds.shape[1]
        slopes = self.problem.shape.split(coef, count).slopes
        changes = np.diff(slopes)
        gradient = np.zeros_like(thresholds)
        for (level, k), cut in np.ndenumerate(x.searchsorted(thresholds, "right")):
            gradient[level, k] = 2 * changes[level, k] * scores[level, cut:].sum()
        for (lower, _), multipliers in active.items():
            points = self._points(thresholds, lower)
            for level, sign in ((lower, -1.0), (lower + 1, 1.0)):
                beyond = points > thresholds[level, :, None]
                gradient[level] += sign * changes[level] * (beyond @ multipliers)
                # A constraint that sits on a threshold also moves with it.
                tilt = sign * multipliers * slopes[level, beyond.sum(axis=0)]
                gradient[lower : lower + 2] -= tilt[: 2 * count].reshape(2, count)
        return gradient


class _OrderedLoss:
    """The levels' summed loss, whose Newton steps end on ordered curves."""

    def __init__(
        self,
        problem: Problem,
        thresholds: Array,
        residuals: Array,
        project: Callable[[Array, Array], tuple[Array, dict[Corner, Array]]],
    ) -> None:
        sample = problem.sample
        designs = [problem.design(each) for each in thresholds]
        self.levels = [
            ExpectileLoss(design, sample.y, sample.weights, tau, start)
            for design, tau, start in zip(designs, problem.taus, residuals, strict=True)
        ]
        self.origin = np.zeros((len(designs), len(designs[0])))
        self.shares = np.array(problem.level_weights)
        self.losses = np.full(len(designs), np.inf)
        self.multipliers: dict[Corner, Array] = {}
        self._project = project

    def step(self, coef: Array) -> Step:
        free = coef.copy()
        gradients = np.empty_like(coef)
        roots = []
        for level, share in enumerate(self.shares):
            factor, gradient = self.levels[level].quadratic()
            free[level] += factor.solve(gradient)
            gradients[level] = share * gradient
            roots.append(factor.transform / np.sqrt(share))
        target, self.multipliers = self._project(free, block_diag(*roots))
        direction = target - coef
        # The quadratic falls by 2 g'd - d'H d, which is at most this.
        return Step(direction, 2 * float(np.sum(gradients * direction)), True)

    def move_to(self, coef: Array) -> tuple[float, bool]:
        moves = list(map(ExpectileLoss.move_to, self.levels, coef))
        self.losses = np.array([np.sum(at.scores * at.residuals) for at in self.levels])
        return float(self.losses @ self.shares), all(same for _, same in moves)


def _least_distance(rows: Array, bounds: Array) -> tuple[Array, Array]:
    """Minimise ``u @ u`` subject to ``rows @ u >= bounds``, through its NNLS dual."""
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    unit = (bounds / norms).max()
    if unit <= 0:
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    system = np.vstack([rows.T, bounds / unit]) / norms
    target = np.zeros(len(system))
    target[-1] = 1.0
    solution = nnls(system, target, maxiter=50 * len(rows))[0]
    dual = unit * solution / max(1 - system[-1] @ solution, 1e-14) / norms
    return dual @ rows, 2 * dual
