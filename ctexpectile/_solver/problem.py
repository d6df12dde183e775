"""What is minimised, and its solution at given thresholds.

The loss is n times the M_n of Zhang and Li (arXiv:1611.02609, equations 2 and 3). Its
least value at given thresholds is the profile loss, which the searches minimise.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctexpectile._shape import NO_THRESHOLDS, Shape
from ctexpectile._solver.als import expectile_weights, fit_als
from ctexpectile._solver.linalg import whitener
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# Losses that differ by less than this share are tied, and the earlier fit wins.
TIE = 1e-12
_PILOT_ROWS = 8192


@dataclass(frozen=True)
class Fit:
    """The best coefficients for one set of thresholds, at each level."""

    thresholds: Array
    coef: Array  # (n_levels, n_variables)
    residuals: tuple[Array, ...]
    losses: Array  # (n_levels,)
    loss: float  # the levels' weighted sum
    n_iter: int
    converged: bool

    def beats(self, other: "Fit | None") -> bool:
        return other is None or self.loss < other.loss * (1 - TIE)


@dataclass(frozen=True)
class Optimum:
    """A search's best fit, with a proven bound on its relative excess loss."""

    fit: Fit
    excess_bound: float = np.nan  # NaN where nothing is proven
    finished: bool = True  # False if the cap on the work stopped the search
    passed_over: Array | None = None  # far better thresholds, outside the range


@dataclass(frozen=True)
class Problem:
    """A weighted sum of expectile losses whose levels share their thresholds.

    Most problems have one level.
    """

    sample: Sample
    taus: tuple[float, ...]
    shape: Shape
    tol: float = 1e-10
    max_iter: int = 100
    level_weights: tuple[float, ...] = (1.0,)

    def level(self, index: int) -> "Problem":
        """Return the problem of one level alone."""
        taus = (self.taus[index],)
        return Problem(self.sample, taus, self.shape, self.tol, self.max_iter)

    def is_perfect(self, fit: Fit) -> bool:
        return bool(fit.losses.max() <= self.sample.loss_floor)

    def design(self, thresholds: Array, steps: Array = NO_THRESHOLDS) -> Array:
        sample = self.sample
        return self.shape.design(sample.x, sample.z, thresholds, sample.origin, steps)

    def response(self, thresholds: Array) -> Array:
        """Return y, less the part of the curve that fixed slopes make."""
        sample = self.sample
        if not self.shape.segments(thresholds.size).has_offset:
            return sample.y
        return sample.y - self.shape.offset(sample.x, thresholds, sample.origin)

    def slope_changes(self, fit: Fit) -> Array:
        return self.shape.slope_changes(fit.coef, fit.thresholds.size)

    def solve(self, thresholds: Array, start: Fit | None = None) -> Fit:
        """Fit every level at these thresholds, warm-started from a nearby fit."""
        sample, design = self.sample, self.design(thresholds)
        y, box = self.response(thresholds), self.shape.box(thresholds.size, len(design))
        guesses = (
            self._guesses(thresholds, design, y) if start is None else start.residuals
        )
        results = [
            fit_als(
                design,
                y,
                sample.weights,
                tau,
                box=box,
                start=guesses[min(level, len(guesses) - 1)],
                floor=sample.loss_floor,
                tol=self.tol,
                max_iter=self.max_iter,
            )
            for level, tau in enumerate(self.taus)
        ]
        losses = np.array([result.loss for result in results])
        return Fit(
            thresholds,
            np.array([result.coef for result in results]),
            tuple(result.residuals for result in results),
            losses,
            float(losses @ self.level_weights),
            max(result.n_iter for result in results),
            all(result.converged for result in results),
        )

    def _guesses(
        self, thresholds: Array, design: Array, y: Array
    ) -> tuple[Array | None, ...]:
        """Return rough residuals, from a few thousand rows of a large sample."""
        if self.taus == (0.5,):
            return (y,)  # The signs do not matter at the mean.
        if self.sample.x.size < 4 * _PILOT_ROWS:
            return (None,)
        pilot = replace(self, sample=self.sample.thinned(_PILOT_ROWS))
        return tuple(y - pilot.solve(thresholds).coef @ design)

    def evaluate(self, thresholds: Array, coef: Array) -> Fit:
        """Rebuild a fit from its coefficients."""
        residuals = tuple(self.response(thresholds) - coef @ self.design(thresholds))
        losses = np.array(
            [
                (weights * each) @ each
                for weights, each in zip(
                    self.weights(residuals), residuals, strict=True
                )
            ]
        )
        loss = float(losses @ self.level_weights)
        return Fit(thresholds, coef, residuals, losses, loss, 0, True)

    def weights(self, residuals: tuple[Array, ...]) -> list[Array]:
        """Return each level's expectile weights times the sample weights."""
        return [
            expectile_weights(each, tau, self.sample.weights)
            for each, tau in zip(residuals, self.taus, strict=True)
        ]

    def newton_step(self, fit: Fit, free: Array) -> Array:
        """Return the Gauss-Newton step of the free thresholds, moved jointly.

        With the coefficients profiled out, a move d of the thresholds is a set of steps
        -b d, where b holds the slope changes. If I is the steps' information and g
        their sum of w r, the loss changes by about d' (b I b) d + 2 d' (b g). Slopes
        that are on their bounds stay there.
        """
        n_thresholds, n_free = fit.thresholds.size, np.count_nonzero(free)
        jacobian = self.design(fit.thresholds, fit.thresholds[free])
        curvature, gradient = np.zeros((n_free, n_free)), np.zeros(n_free)
        box = self.shape.box(n_thresholds, fit.coef.shape[1])
        for share, weights, residuals, changes, coef in zip(
            self.level_weights,
            self.weights(fit.residuals),
            fit.residuals,
            self.slope_changes(fit)[:, free],
            fit.coef,
            strict=True,
        ):
            moving = jacobian
            if box is not None:
                moving = np.delete(
                    jacobian, (coef == box).any(axis=0).nonzero(), axis=0
                )
            factor = whitener(moving, weights)
            if factor.null_space.size:
                return np.zeros(n_thresholds)
            steps = factor.transform[:, -n_free:]
            information = np.linalg.inv(steps.T @ steps)
            curvature += share * information * np.outer(changes, changes)
            gradient += share * changes * (jacobian[-n_free:] @ (weights * residuals))
        step = np.zeros(n_thresholds)
        step[free] = -np.linalg.lstsq(curvature, gradient, rcond=None)[0]
        return step


def first_least(losses: Array) -> int:
    """Return the flat position of the least loss; the first wins a tie."""
    least = max(float(losses.min()), -1e300)
    return int((losses <= least + TIE * abs(least)).argmax())
