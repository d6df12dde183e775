"""Whether a fit under a link is so near separation that its intervals are too wide.

Intervals for the coefficients take the loss as quadratic in them. At a row that is
fitted almost exactly at an end of y's range, the curvature V(mu) is nearly 0, and it
grows exponentially as the curve leaves that end. The quadratic then admits curves that
the row itself rules out: the Hauck-Donner effect.
"""

import numpy as np

from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.working import infinite_indices
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._solver.convex import ConvexProblem

# One row's loss must rise by so many times what the quadratic allows all rows together.
# A smaller factor would also warn where intervals are only a little too wide.
_FACTOR = 4.0
# The best-fitted rows that are tried. More would seldom matter, and each costs a
# variance.
_MOST_ROWS = 100


def is_nearly_separated(result: Result) -> bool:
    """Say whether one row rules out an end of the 95% Wald interval for its own eta."""
    loss = result.settings.loss
    if not loss.link_name or infinite_indices(result):
        return False
    _, problem, fit = shared_threshold_fits(result)[0]
    assert isinstance(problem, ConvexProblem)
    sample = problem.sample
    rows = np.flatnonzero(np.isin(sample.y, loss.support))
    if not rows.size or (estimate := sandwich(result)).dof <= 0:
        return False
    rows = np.sort(rows[abs(fit.residuals[0][rows]).argsort()[:_MOST_ROWS]])
    y, layout = sample.y[rows], result.layout
    steps = fit.thresholds[layout.estimated_bends]
    z = np.asarray(sample.z[:, rows])
    jacobian = layout.shape.design(
        sample.x[rows], z, fit.thresholds, layout.origin, steps
    ).T
    eta = problem.curve(fit.thresholds, fit.coef[0])[rows]
    quantile, is_low = estimate.quantile(0.95), y == loss.support[0]
    margins = quantile * np.sqrt(estimate.variances(jacobian, 0))
    limits = eta + np.where(is_low, margins, -margins)
    (tau,) = problem.taus
    weights = sample.row_weights[rows] * np.where(is_low, 1 - tau, tau)
    rises = weights * (loss.at(y, limits).deviances - loss.at(y, eta).deviances)
    return bool((rises > _FACTOR * quantile**2 * estimate.scales(jacobian, 0)).any())
