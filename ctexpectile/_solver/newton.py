"""Damped Newton's method, for a loss that is convex and piecewise quadratic."""

from typing import NamedTuple, Protocol

import numpy as np

from ctexpectile._typing import Array

# By then a step is below the last digit of the coefficients.
_MAX_HALVINGS = 50


class Step(NamedTuple):
    """A Newton step, to the minimum of the loss's present quadratic piece."""

    direction: Array
    gain: float  # the drop in the loss, were the piece to hold that far
    well_conditioned: bool


class Objective(Protocol):
    """A loss that remembers the last point at which it was measured."""

    def step(self, coef: Array) -> Step: ...

    def move_to(self, coef: Array) -> tuple[float, bool]:
        """Return the loss, and whether the point lies on the same quadratic piece."""


class Minimum(NamedTuple):
    coef: Array
    loss: float
    n_iter: int
    converged: bool


def asymmetry(taus: tuple[float, ...]) -> float:
    """Return the greatest ratio of the two weights, tau and 1 - tau, at any level."""
    return max(max(tau, 1 - tau) / min(tau, 1 - tau) for tau in taus)


def damped_newton(
    objective: Objective, coef: Array, *, tol: float, floor: float, max_iter: int
) -> Minimum:
    """Minimise an objective by Newton steps, halving any that raises the loss.

    Full steps alone can cycle. A full step that stays on its quadratic piece has
    reached the exact minimum. The search also ends when a step would gain less than a
    share ``tol`` of the loss, or when the loss is below ``floor``: rounding noise has
    signs that never settle. The objective is left at the point returned.
    """
    loss = np.inf
    for n_iter in range(1, max_iter + 1):
        step = objective.step(coef)
        negligible = n_iter > 1 and step.gain <= tol * loss
        for halvings in range(_MAX_HALVINGS):
            trial = coef + step.direction / 2**halvings
            trial_loss, same_piece = objective.move_to(trial)
            exact = same_piece and halvings == 0
            if exact or negligible or trial_loss < loss:
                break
        else:  # Only rounding can stop a descent direction from descending.
            return Minimum(coef, objective.move_to(coef)[0], n_iter, True)
        coef = trial
        loss = trial_loss
        # On an ill-conditioned design, or where the fit is nearly perfect, a second
        # step recovers the digits that the first one lost.
        accurate = n_iter > 1 or (step.well_conditioned and loss > 1e-12 * step.gain)
        if negligible or (accurate and (exact or loss <= floor)):
            return Minimum(coef, loss, n_iter, True)
    return Minimum(coef, loss, max_iter, False)
