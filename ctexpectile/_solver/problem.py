"""The loss on one sample, and the coefficients that minimise it at given thresholds.

The loss is n times the M_n of Zhang and Li (arXiv:1611.02609, equations 2 and 3). Its
least value at given thresholds is the profile loss: see ``profile_loss.py``.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctexpectile._model.matrix import Matrix
from ctexpectile._model.shape import NO_THRESHOLDS, Parts, Shape
from ctexpectile._solver.als import expectile_weights, fit_als
from ctexpectile._solver.linalg import whitener
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# Losses that differ by less than this share are tied, and the earlier fit wins. It is
# above their rounding, so that the units of the data cannot decide.
TIE = 1e-12
# A bend this close to a gap's end, as a share of its width, is taken to be at that end.
# Rounding then cannot move a threshold off the value of x on which it lies.
GAP_END = 1e-9
# A solver's residuals can be wrong by this share of y's spread.
_SOLVER_ERROR = 1e-10
# A large sample starts from the fit to so many rows. More would leave fewer signs to
# correct on all the rows, and would cost more themselves.
_PILOT_ROWS = 8192


@dataclass(frozen=True)
class ProfilePoint:
    """A profile loss at one choice of thresholds. It is all that a search reads."""

    thresholds: Array
    loss: float
    losses: Array  # of each level or group, of which `loss` is the weighted sum
    converged: bool

    def beats(self, other: "ProfilePoint | None") -> bool:
        return other is None or self.loss < other.loss * (1 - TIE)


@dataclass(frozen=True)
class Fit(ProfilePoint):
    """The best coefficients at one choice of thresholds, for each level."""

    coef: Array  # (n_levels, n_variables)
    residuals: tuple[Array, ...]
    n_iter: int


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
        return replace(self, taus=(self.taus[index],), level_weights=(1.0,))

    def is_perfect(self, fit: Fit) -> bool:
        return bool(fit.losses.max() <= self.sample.loss_floor)

    def is_on_curve(self, fit: Fit, level: int = 0) -> Array:
        """Say which rows one level's curve passes through, but for rounding.

        The rounding is that of y, of the solver, and of x and the thresholds. The last
        is what counts when x is far from 0, as Unix time is.
        """
        sample = self.sample
        slopes = self.shape.split(fit.coef[level], fit.thresholds.size).slopes
        of_x = np.spacing(abs(sample.x[[0, -1]]).max()) * abs(slopes).max()
        of_solver = _SOLVER_ERROR * abs(sample.y).mean()
        tolerance = 4 * (sample.rounding + of_x) + of_solver
        return np.asarray(abs(fit.residuals[level]) <= tolerance)

    def design(self, thresholds: Array, steps: Array = NO_THRESHOLDS) -> Matrix:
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

    def weights(self, residuals: tuple[Array, ...]) -> list[Array]:
        """Return each level's IRLS weights. Another loss is ``linearised`` first."""
        assert self.sample.loss.is_squared
        return [
            expectile_weights(each, tau, self.sample.weights)
            for each, tau in zip(residuals, self.taus, strict=True)
        ]

    def row_losses(self, fit: Fit) -> list[Array]:
        """Return each level's loss at each row, before the sample's weights."""
        return [
            expectile_weights(each, tau) * each**2
            for each, tau in zip(fit.residuals, self.taus, strict=True)
        ]

    def working_problem(self, fit: Fit | None) -> "Problem":
        """Return a squared-loss problem with the same scores and curvature at a fit.

        As in a GLM, its y is the working response, and its weights hold the curvature.
        """
        return self

    def for_guesses(self) -> "Problem":
        """Return the same problem, with a working problem that is quick to form."""
        return self

    def linearised(self, fit: Fit) -> tuple["Problem", Fit]:
        """Return the squared-loss ``working_problem`` at a fit, and the fit in it."""
        working = self.working_problem(fit)
        if working is self:
            return self, fit
        return working, working.evaluate(fit.thresholds, fit.coef)

    def solve(self, thresholds: Array, start: Fit | None = None) -> Fit:
        """Fit every level at these thresholds, warm-started from a nearby fit."""
        sample = self.sample
        design = self.design(thresholds)
        y = self.response(thresholds)
        box = self.shape.box(thresholds.size, len(design))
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
            thresholds=thresholds,
            loss=float(losses @ self.level_weights),
            losses=losses,
            converged=all(result.converged for result in results),
            coef=np.array([result.coef for result in results]),
            residuals=tuple(result.residuals for result in results),
            n_iter=max(result.n_iter for result in results),
        )

    def _guesses(
        self, thresholds: Array, design: Matrix, y: Array
    ) -> tuple[Array | None, ...]:
        """Return rough residuals to start IRLS, from a few thousand rows if many."""
        if self.taus == (0.5,):
            return (y,)  # The signs do not matter at the mean.
        if self.sample.x.size < 4 * _PILOT_ROWS:
            return (None,)
        pilot = replace(self, sample=self.sample.thinned(_PILOT_ROWS))
        return tuple(y - pilot.solve(thresholds).coef @ design)

    def solve_in_gaps(
        self, lows: Array, highs: Array, start: Fit | None
    ) -> tuple[Fit, bool]:
        """Fit with each threshold free in a gap in x, or fixed where its ends agree.

        On the rows, a bend at the share v of a gap is the same curve as bends at both
        its ends, with the slope v * left + (1 - v) * right between them. Leaving that
        middle slope free is a convex relaxation, so its loss is a lower bound.

        Return that fit, with the first level's v as its thresholds, and whether each v
        is strictly between 0 and 1. For one level, the fit is then the gaps' optimum.
        If not, take the line segment from any fit that bends inside the gap to this
        one. By convexity the loss falls along it, and it passes through v = 0 or 1. So
        an end of the gap is as good. Bounds on the other slopes change nothing in this,
        since the segment stays within them.
        """
        gaps = (lows < highs).nonzero()[0].tolist()
        shape, ends = self.shape, lows.tolist()
        for k in reversed(gaps):
            shape = shape.with_gap(k, len(ends))
            ends.insert(k + 1, highs[k])
        relaxed = self if shape is self.shape else replace(self, shape=shape)
        fit = relaxed.solve(np.array(ends), start)
        height, slopes, effects, _ = shape.split(fit.coef, len(ends))
        thresholds, inside = lows.copy(), True
        for k in gaps:
            left, middle, right = slopes[0, k : k + 3]
            v = (middle - right) / (left - right) if left != right else 0.0
            thresholds[k] += v * (highs[k] - lows[k])
            inside &= GAP_END < v < 1 - GAP_END and lows[k] < thresholds[k] < highs[k]
            if k == 0:  # The height is the curve's at the first threshold.
                height = height + left * (thresholds[0] - lows[0])
            slopes = np.delete(slopes, k + 1, axis=1)
        coef = self.shape.join(Parts(height, slopes, effects))
        return replace(fit, thresholds=thresholds, coef=coef), bool(inside)

    def evaluate(self, thresholds: Array, coef: Array) -> Fit:
        """Rebuild a fit from its coefficients."""
        residuals = tuple(self.response(thresholds) - coef @ self.design(thresholds))
        pairs = zip(self.weights(residuals), residuals, strict=True)
        losses = np.array([(w * r) @ r for w, r in pairs])
        loss = float(losses @ self.level_weights)
        return Fit(thresholds, loss, losses, True, coef, residuals, 0)

    def derivatives(self, fit: Fit, free: Array) -> tuple[Array, Array]:
        """Return half the profile's gradient and Hessian in the free thresholds.

        A move d of the thresholds adds steps of -b d to the curve, where b holds the
        slope changes. Let g be the steps' sum of w r, and I their information with the
        coefficients profiled out. By Gauss and Newton, the loss then changes by about

            2 d' (b g) + d' (b I b) d.

        Slopes on their bounds stay there. Both are 0 if a step is not identified.
        """
        n_free = np.count_nonzero(free)
        jacobian = self.design(fit.thresholds, fit.thresholds[free])
        gradient, hessian = np.zeros(n_free), np.zeros((n_free, n_free))
        box = self.shape.box(fit.thresholds.size, fit.coef.shape[1])
        for level_weight, weights, residuals, changes, coef in zip(
            self.level_weights,
            self.weights(fit.residuals),
            fit.residuals,
            self.slope_changes(fit)[:, free],
            fit.coef,
            strict=True,
        ):
            variables = jacobian
            if box is not None:
                active = (coef == box).any(axis=0).nonzero()
                variables = jacobian[np.delete(np.arange(len(jacobian)), active)]
            factor = whitener(variables, weights)
            if factor.null_space.size:
                return np.zeros_like(gradient), np.zeros_like(hessian)
            steps = factor.transform[:, -n_free:]
            information = np.linalg.inv(steps.T @ steps)
            scores = jacobian[-n_free:] @ (weights * residuals)
            gradient += level_weight * changes * scores
            hessian += level_weight * information * np.outer(changes, changes)
        return gradient, hessian


def first_least(losses: Array) -> int:
    """Return the flat index of the least loss; the first wins a tie."""
    least = max(float(losses.min()), -1e300)
    return int((losses <= least + TIE * abs(least)).argmax())
