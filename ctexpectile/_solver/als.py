"""Asymmetric least squares (ALS), which fits an expectile at given thresholds.

At given thresholds it finds the profile estimate of Zhang and Li (arXiv:1611.02609,
section 2.2, step 1): the xi that minimises

    L = sum of w r^2,    r = y - xi' V(t),    w = tau if r > 0, else 1 - tau.

L is quadratic for as long as no residual changes sign, so iteratively reweighted
least squares (IRLS) is Newton's method on it. With bounds on the coefficients, each
step is least squares within those bounds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from ctexpectile._model.matrix import Matrix
from ctexpectile._solver.linalg import (
    Whitener,
    cholesky_stack,
    stacked_gram,
    weigh,
    weighted_gram,
    whitener,
)
from ctexpectile._solver.newton import Step, asymmetry, damped_newton
from ctexpectile._typing import Array

# From about so many rows, it is quicker to correct the Gram matrix for the rows that
# changed sign than to form it again.
_ROWS_WORTH_UPDATING = 2000
# A stack waits so many steps for its slowest problem, and leaves the rest to `fit_als`.
_MOST_STACKED_STEPS = 12


@dataclass(frozen=True)
class ALSResult:
    """The coefficients that minimise the expectile loss L, with its weighted value."""

    coef: Array
    residuals: Array
    loss: float
    n_iter: int
    converged: bool


def expectile_weights(
    residuals: Array, tau: float, weights: Array | None = None
) -> Array:
    """Return w = |tau - 1{r <= 0}|, the paper's omega, times the sample weights."""
    # Adding to the lesser weight keeps its digits when tau is extreme.
    result = np.multiply(
        residuals > 0 if tau > 0.5 else residuals <= 0, abs(2 * tau - 1)
    )
    result += min(tau, 1 - tau)
    return result if weights is None else np.multiply(result, weights, out=result)


def newton_tolerance(tol: float, taus: tuple[float, ...]) -> float:
    """Return the Newton gain below which a fit is well within ``tol`` of its minimum.

    A Newton step understates the excess loss by at most the ratio of the two weights.
    """
    return 1e-3 * tol / asymmetry(taus)


class ExpectileLoss:
    """The expectile loss L on one design, as an objective for ``damped_newton``.

    The IRLS weights w and their Gram matrix are kept in step with the residuals.

    It starts at coefficients of 0, with the weights that the signs of ``start`` give.
    """

    def __init__(
        self, design: Matrix, y: Array, weights: Array | None, tau: float, start: Array
    ) -> None:
        self._design = design
        self._y = y
        self._sample_weights = weights
        self._tau = tau
        self._above = start > 0
        self._weights = expectile_weights(start, tau, weights)
        self._gram = weighted_gram(design, self._weights)
        # Both are overwritten at each move, since fresh memory is dear on many rows.
        self.residuals = np.empty_like(y)
        self.scores = self._weights * y

    def quadratic(self) -> tuple[Whitener, Array]:
        """Return the factor of H = sum of w V V', and g = sum of w r V."""
        factor = whitener(self._design, self._weights, self._gram)
        return factor, self._design @ self.scores

    def step(self, coef: Array) -> Step:
        factor, gradient = self.quadratic()
        direction = factor.solve(gradient)
        return Step(direction, float(direction @ gradient), factor.least_pivot > 1e-3)

    def move_to(self, coef: Array) -> tuple[float, bool]:
        if isinstance(self._design, np.ndarray):
            fitted = np.matmul(coef, self._design, out=self.residuals)
        else:
            fitted = coef @ self._design
        np.subtract(self._y, fitted, out=self.residuals)
        same_weights = not self._follow_signs()
        np.multiply(self._weights, self.residuals, out=self.scores)
        return float(self.scores @ self.residuals), same_weights

    def _follow_signs(self) -> bool:
        """Adopt the residuals' signs, and say whether any weight changed."""
        if self._tau == 0.5:
            return False
        above = self.residuals > 0
        flipped = (above != self._above).nonzero()[0]
        if flipped.size == 0:
            return False
        self._above = above
        sample_weights = self._sample_weights
        if above.size < _ROWS_WORTH_UPDATING + 8 * flipped.size:
            self._weights = expectile_weights(self.residuals, self._tau, sample_weights)
            self._gram = weighted_gram(self._design, self._weights)
            return True
        if sample_weights is not None:
            sample_weights = sample_weights[flipped]
        new = expectile_weights(self.residuals[flipped], self._tau, sample_weights)
        change = new - self._weights[flipped]
        self._gram += weighted_gram(self._design[:, flipped], change)
        self._weights[flipped] = new
        return True


class _BoundedLoss(ExpectileLoss):
    """The expectile loss, with Newton steps kept in a ``box`` of coefficient bounds."""

    def __init__(
        self,
        design: Matrix,
        y: Array,
        weights: Array | None,
        tau: float,
        start: Array,
        box: Array,
    ) -> None:
        super().__init__(design, y, weights, tau, start)
        self._box = box
        # -1 or 1 where the last step ends on a lower or an upper bound.
        self._sides = np.zeros(len(design))

    def step(self, coef: Array) -> Step:
        factor, gradient = self.quadratic()
        direction = factor.solve(gradient)
        low, high = self._box - coef
        self._sides = np.zeros(coef.size)
        if (direction < low).any() or (direction > high).any():
            # With T'T the inverse of H, the loss at d is |T H d - T g|^2 and a
            # constant.
            root, target = factor.transform @ self._gram, factor.transform @ gradient
            sizes = np.sqrt(self._gram.diagonal())
            sizes[sizes == 0] = 1.0
            reach = np.linalg.norm((direction.clip(low, high) - direction) * sizes)
            unit = max(np.linalg.norm(target), reach) or 1.0
            bounds = (low * sizes / unit, high * sizes / unit)
            solution = lsq_linear(
                root / sizes, target / unit, bounds, "bvls", 1e-15, max_iter=1000
            )
            direction, self._sides = solution.x * unit / sizes, solution.active_mask
        # The quadratic falls by 2 g'd - d'H d, which is at most this.
        gain = 2 * abs(float(direction @ gradient))
        return Step(direction, gain, factor.least_pivot > 1e-3)

    def on_bounds(self, coef: Array, converged: bool) -> Array:
        """Remove the rounding that leaves a coefficient just off its bound."""
        active = np.where(self._sides < 0, *self._box)
        return np.where(converged & (self._sides != 0), active, coef).clip(*self._box)


def fit_als(
    design: Matrix,
    y: Array,
    weights: Array | None,
    tau: float,
    *,
    box: Array | None = None,
    start: Array | None = None,
    floor: float = 0.0,
    tol: float = 1e-10,
    max_iter: int = 100,
) -> ALSResult:
    """Minimise the expectile loss L, within any ``box`` of bounds on the coefficients.

    ``start`` holds the residuals of any nearby fit, whose signs give the first
    weights. A loss below ``floor`` is rounding noise.
    """
    if start is None:
        start = y - whitener(design, weights).solve(design @ weigh(y, weights)) @ design
    objective = (
        ExpectileLoss(design, y, weights, tau, start)
        if box is None
        else _BoundedLoss(design, y, weights, tau, start, box)
    )
    coef, loss, n_iter, converged = damped_newton(
        objective,
        np.zeros(len(design)),
        tol=newton_tolerance(tol, (tau,)),
        floor=floor,
        max_iter=max_iter,
    )
    if isinstance(objective, _BoundedLoss):
        coef = objective.on_bounds(coef, converged)
    return ALSResult(coef, objective.residuals, loss, n_iter, converged)


def fit_als_stack(
    shared: Array,
    per_problem: Array,
    y: Array,
    weights: Array,
    tau: float,
    start: Array,
) -> tuple[Array, Array, Array, Array]:
    """Minimise the expectile loss of many small problems at once.

    Return each problem's coefficients, residuals and loss, and whether it converged.
    The design is the variables that all problems have in common, ``shared``, and then
    ``per_problem``, of shape (n_variables, n_problems, n). The last may be all 0.

    These are full Newton steps, until no residual changes sign. A problem that is ill
    conditioned or does not converge needs ``fit_als``.
    """
    count, size = len(y), len(shared) + len(per_problem)
    coef, residuals = np.zeros((count, size)), np.empty_like(y)
    losses, converged = np.zeros(count), np.zeros(count, dtype=bool)
    active, w = np.arange(count), expectile_weights(start, tau, weights)
    for _ in range(_MOST_STACKED_STEPS):
        products = stacked_gram(shared, [*per_problem, y], w)
        grams = products[:, :-1, :-1]
        last = grams[:, -1, -1]
        last[last == 0] = 1.0
        regular = cholesky_stack(grams)[1]
        grams[~regular] = np.eye(size)
        new_coef = np.linalg.solve(grams, products[:, :-1, -1:])[..., 0]
        left = y - new_coef[:, : len(shared)] @ shared
        left -= np.einsum("ij,jin->in", new_coef[:, len(shared) :], per_problem)
        new = w if tau == 0.5 else expectile_weights(left, tau, weights)
        coef[active], residuals[active] = new_coef, left
        losses[active] = np.einsum("in,in,in->i", new, left, left)
        same = np.ones_like(regular) if new is w else (new == w).all(axis=1)
        converged[active] = regular & same
        going = regular & ~same
        if not going.any():
            break
        w = new
        if not going.all():
            active, y, weights, w = (x[going] for x in (active, y, weights, w))
            per_problem = per_problem[:, going]
    return coef, residuals, losses, converged
