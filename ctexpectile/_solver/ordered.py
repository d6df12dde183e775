"""Least loss at given thresholds, subject to the curves keeping their order.

The distance between two neighbouring curves is piecewise linear in x and linear
in the covariates. So it is least at a threshold or an end of x, and at a corner of
the covariates' box. Corners join the constraints as they are found to be violated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from ctexpectile._solver.als import MAX_HALVINGS, Curvature
from ctexpectile._solver.design import build_design, segment_slopes
from ctexpectile._solver.linalg import whitener
from ctexpectile._solver.problem import TIE, Problem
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
        flat, origin = self.problem.flat, self.problem.sample.origin
        below = build_design(points, z, thresholds[lower], flat, origin).T
        rows = np.zeros((points.size, len(thresholds), below.shape[1]))
        rows[:, lower] = -below
        rows[:, lower + 1] = build_design(
            points, z, thresholds[lower + 1], flat, origin
        ).T
        return rows.reshape(points.size, -1)

    def _worst(self, thresholds: Array, coef: Array) -> dict[Corner, float]:
        """Return each pair's worst corner, with the least distance there."""
        effects = coef[:, coef.shape[1] - self._box[0].size :]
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
        problem, sample = self.problem, self.problem.sample
        shares = np.array(problem.level_weights)
        designs = [problem.design(each) for each in thresholds]
        if start is None:
            fits = [problem.level(i).solve(each) for i, each in enumerate(thresholds)]
            residuals = np.array([fit.residuals[0] for fit in fits])
        else:
            residuals = start.residuals
        curvatures = [
            Curvature(design, sample.weights, tau, each)
            for design, tau, each in zip(designs, problem.taus, residuals, strict=True)
        ]

        def measure(coef: Array) -> tuple[Array, Array, bool]:
            residuals = sample.y - np.array(list(map(np.matmul, coef, designs)))
            changed = list(map(Curvature.follow, curvatures, residuals))
            scores = residuals * [curvature.weights for curvature in curvatures]
            return residuals, (scores * residuals).sum(axis=1), any(changed)

        rows = {
            each: self._rows(thresholds, each)
            for each in (start.corners if start else ())
        }
        coef = np.zeros((len(designs), len(designs[0])))
        residuals, loss, converged = np.tile(sample.y, (len(designs), 1)), np.inf, False
        for _ in range(problem.max_iter):
            free, roots = coef.copy(), []
            for level, (design, curvature) in enumerate(
                zip(designs, curvatures, strict=True)
            ):
                factor = whitener(design, curvature.weights, curvature.gram)
                free[level] += factor.solve(
                    design @ (curvature.weights * residuals[level])
                )
                roots.append(factor.transform / np.sqrt(shares[level]))
            target, multipliers = self._project(
                thresholds, free, block_diag(*roots), rows
            )
            for halvings in range(MAX_HALVINGS):
                trial = coef + (target - coef) / 2**halvings
                residuals, losses, changed = measure(trial)
                if not changed and halvings == 0:
                    converged = True
                if converged or losses @ shares <= loss * (1 + TIE):
                    break
            converged |= losses @ shares >= loss * (1 - TIE)
            coef, loss = trial, float(losses @ shares)
            if converged:
                break
        active = {corner: each for corner, each in multipliers.items() if each.any()}
        scores = residuals * [curvature.weights for curvature in curvatures]
        gradient = self._gradient(thresholds, coef, scores * shares[:, None], active)
        binding = np.isin(np.arange(len(coef) - 1), [lower for lower, _ in active])
        return OrderedFit(
            thresholds,
            coef,
            residuals,
            losses,
            loss,
            gradient,
            binding,
            tuple(active),
            converged,
        )

    def _project(
        self, thresholds: Array, free: Array, root: Array, rows: dict[Corner, Array]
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
        coef[1:, 0] += np.maximum(-np.array(list(worst.values())), 0.0).cumsum()
        return coef, multipliers

    def _gradient(
        self, thresholds: Array, coef: Array, scores: Array, active: dict[Corner, Array]
    ) -> Array:
        """Differentiate the Lagrangian in the thresholds (the envelope theorem)."""
        x, count = self.problem.sample.x, thresholds.shape[1]
        slopes = segment_slopes(coef, count, self.problem.flat)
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
