"""The problem under the check loss: its solver, and its working least squares."""

from dataclasses import dataclass, replace

import numpy as np

from ctexpectile._solver.convex import ConvexProblem
from ctexpectile._solver.density import Density, density
from ctexpectile._solver.globs import simplex_on_fewer_rows
from ctexpectile._solver.irls import Programme, Solved
from ctexpectile._solver.linalg import whitener
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.sample import KnownNoise
from ctexpectile._solver.simplex import fit_simplex
from ctexpectile._typing import Array


@dataclass(frozen=True)
class QuantileProblem(ConvexProblem):
    """The fitting problem of quantile regression, under the check loss.

    A row's score is tau - 1{r < 0}, and its curvature the density f at the curve.
    """

    is_even: bool = False  # as in `density`

    def _first_residuals(self) -> Array:
        return self.sample.y - np.quantile(self.sample.y, self.taus[0])

    def start_at(self, fit: Fit | None) -> Array:
        return (self._first_residuals() if fit is None else fit.residuals[0])[None]

    def _minimise(
        self, programme: Programme, start: Array, target: float = np.nan
    ) -> Solved:
        if np.isnan(target):
            return fit_simplex(programme, start[0])
        return simplex_on_fewer_rows(programme, start[0], target)

    def for_guesses(self) -> Problem:
        return replace(self, is_even=True)

    def density(self, fit: Fit) -> Density:
        return density(self, fit, self.is_even)

    def _scores(self, fit: Fit) -> Array:
        """Return the scores. On the curve, they are what balances the other rows'."""
        sample, (tau,), (residuals,) = self.sample, self.taus, fit.residuals
        on_curve = np.flatnonzero(self.is_on_curve(fit))
        scores = tau - 1.0 * (residuals < 0)
        if not on_curve.size:
            return scores
        scores[on_curve] = tau - 0.5
        design, weights = self.design(fit.thresholds), sample.row_weights
        totals, rows = design @ (weights * scores), design[:, on_curve]
        scores[on_curve] -= whitener(rows, weights[on_curve]).solve(totals) @ rows
        return scores.clip(tau - 1, tau)

    def working_problem(self, fit: Fit | None) -> Problem:
        """Return the least-squares problem with the quantile's scores and curvature.

        It is at the mean, on the response eta + score / f, with the weights f.
        """
        sample, (tau,) = self.sample, self.taus
        if fit is None:
            # Outliers would mislead a start.
            ends = np.quantile(sample.y, [0.02, 0.98])
            return self._least_squares(
                sample.y.clip(*ends), np.ones(sample.x.size), 0.5
            )
        estimate = self.density(fit)
        y = sample.y - fit.residuals[0] + self._scores(fit) / estimate.values
        working = self._least_squares(y, estimate.values, 0.5)
        # At the mean, ALS's score is half the weighted residual.
        deviations = sample.row_weights * np.sqrt(tau * (1 - tau)) / 2
        if sample.repeats is not None:
            deviations /= np.sqrt(sample.repeats)
        # The squared sparsity's relative variance, 4 / rows, is chi-squared's 2 / dof.
        known = KnownNoise(deviations, max(estimate.n_rows / 2, 2.0), tau)
        return replace(working, sample=replace(working.sample, known=known))
