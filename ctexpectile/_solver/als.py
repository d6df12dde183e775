"""Asymmetric least squares (ALS): the solver that everything else calls."""

from dataclasses import dataclass

import numpy as np

from ctexpectile._solver.linalg import weigh, weighted_gram, whitener
from ctexpectile._typing import Array

MAX_HALVINGS = 50
_ROWS_WORTH_UPDATING = 2000


@dataclass(frozen=True)
class ALSResult:
    """The minimiser of the weighted sum of ``w * residuals**2``."""

    coef: Array
    residuals: Array
    loss: float
    n_iter: int
    converged: bool


def expectile_weights(
    residuals: Array, tau: float, weights: Array | None = None
) -> Array:
    """Return w (tau for positive residuals, else 1 - tau) times the weights."""
    # Adding to the lesser weight keeps its digits when tau is extreme.
    result = np.multiply(
        residuals > 0 if tau > 0.5 else residuals <= 0, abs(2 * tau - 1)
    )
    result += min(tau, 1 - tau)
    return result if weights is None else np.multiply(result, weights, out=result)


class Curvature:
    """The weights w and their Gram matrix, kept in step with the residuals' signs."""

    def __init__(
        self, design: Array, weights: Array | None, tau: float, residuals: Array
    ) -> None:
        self._design, self._sample_weights, self._tau = design, weights, tau
        self._above = residuals > 0
        self.weights = expectile_weights(residuals, tau, weights)
        self.gram = weighted_gram(design, self.weights)

    def follow(self, residuals: Array) -> bool:
        """Adopt these residuals' signs, and say whether any weight changed."""
        if self._tau == 0.5:
            return False
        above = residuals > 0
        flipped = (above != self._above).nonzero()[0]
        if flipped.size == 0:
            return False
        self._above = above
        own = self._sample_weights
        if above.size < _ROWS_WORTH_UPDATING + 8 * flipped.size:
            self.weights = expectile_weights(residuals, self._tau, own)
            self.gram = weighted_gram(self._design, self.weights)
        else:
            own = None if own is None else own[flipped]
            new = expectile_weights(residuals[flipped], self._tau, own)
            change = new - self.weights[flipped]
            self.gram += weighted_gram(self._design.take(flipped, axis=1), change)
            self.weights[flipped] = new
        return True


def fit_als(
    design: Array,
    y: Array,
    weights: Array | None,
    tau: float,
    *,
    start: Array | None = None,
    floor: float = 0.0,
    tol: float = 1e-10,
    max_iter: int = 100,
) -> ALSResult:
    """Minimise the expectile loss by Newton's method, halving steps that overshoot.

    ``start`` holds the residuals of any nearby fit, whose signs give the first
    weights. A loss below ``floor`` is rounding noise, whose signs never settle.
    """
    if start is None:
        start = y - whitener(design, weights).solve(design @ weigh(y, weights)) @ design
    curvature = Curvature(design, weights, tau, start)
    # A Newton step understates the distance to the minimum by at most this factor.
    asymmetry = max(tau, 1 - tau) / min(tau, 1 - tau)
    coef, residuals, loss = np.zeros(len(design)), y, np.inf
    scores = curvature.weights * y
    # Two buffers take turns, since fresh memory is dear on large samples.
    buffers = np.empty_like(y), np.empty_like(y)
    for n_iter in range(1, max_iter + 1):
        factor = whitener(design, curvature.weights, curvature.gram)
        gradient = design @ scores
        step = factor.solve(gradient)
        negligible = n_iter > 1 and (step @ gradient) * asymmetry <= 1e-3 * tol * loss
        for halvings in range(MAX_HALVINGS):
            trial = np.matmul(coef + step, design, out=buffers[n_iter % 2])
            np.subtract(y, trial, out=trial)
            settled = not curvature.follow(trial) and halvings == 0
            np.multiply(curvature.weights, trial, out=scores)
            trial_loss = float(scores @ trial)
            if settled or negligible or trial_loss < loss:
                break
            step /= 2
        else:  # Only rounding can stop a descent direction from descending.
            return ALSResult(coef, residuals, loss, n_iter, True)
        coef, residuals, loss = coef + step, trial, trial_loss
        # On an ill-conditioned design, or where the fit is nearly perfect, a second
        # step recovers the digits that the first one lost.
        accurate = n_iter > 1 or (
            factor.least_pivot > 1e-3 and loss > 1e-12 * (step @ gradient)
        )
        if negligible or (accurate and (settled or loss <= floor)):
            return ALSResult(coef, residuals, loss, n_iter, True)
    return ALSResult(coef, residuals, loss, max_iter, False)
