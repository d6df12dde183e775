"""The score test of whether every level bends at the same place."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ctexpectile._inference.model import Model
from ctexpectile._inference.sandwich import sandwich, step_contrasts
from ctexpectile._solver.design import slope_changes
from ctexpectile._solver.optimise import fit_levels


@dataclass(frozen=True)
class EqualThresholdsResult:
    """The outcome of ``test_equal_thresholds``.

    Attributes
    ----------
    statistic : float
        Chi-squared on ``df`` degrees of freedom if the thresholds are equal.
    pvalue : float
        Small values are evidence that the thresholds differ between levels.
    df : float
        Satterthwaite's degrees of freedom, which need not be a whole number.
    """

    statistic: float
    pvalue: float
    df: float


def equal_thresholds(model: Model, n_jobs: int | None) -> EqualThresholdsResult:
    """Ask whether any level would gain from leaving the shared thresholds.

    At the shared fit, a level's wish to move is the coefficient that a step at the
    threshold would take. That is linear in the data, whereas separately estimated
    thresholds are far from normal in samples of realistic size.
    """
    problem, count = model.problem(), model.n_thresholds
    shared = fit_levels(problem, model.region, count, shared=True, n_jobs=n_jobs)
    thresholds = shared.thresholds[0]
    levels = [problem.level(level) for level in range(model.n_levels)]
    groups = [
        (own, own.evaluate(thresholds, coef[None]))
        for own, coef in zip(levels, shared.coef, strict=True)
    ]
    if all(own.is_perfect(fit) for own, fit in groups):
        return EqualThresholdsResult(0.0, 1.0, 0.0)
    estimate = sandwich(groups, count, "hc3")
    jacobian = problem.design(thresholds, thresholds)
    scores = [
        jacobian @ (own.weights(fit.residuals)[0] * fit.residuals[0])
        for own, fit in groups
    ]
    is_step = np.tile(np.arange(len(jacobian)) >= len(jacobian) - count, model.n_levels)
    steps = np.eye(is_step.size)[is_step]
    covariance = estimate.of(steps)
    if np.isnan(covariance).any():
        return EqualThresholdsResult(np.nan, np.nan, np.nan)
    wishes = steps @ estimate.bread @ np.concatenate(scores)
    changes = slope_changes(shared.coef, count, problem.flat)
    sizes = np.sqrt(covariance.diagonal())
    contrasts = step_contrasts(changes / sizes.reshape(changes.shape)) / sizes
    differences, covariance = contrasts @ wishes, contrasts @ covariance @ contrasts.T
    # Neighbouring levels are so alike that inverting this covariance would magnify
    # its noise. The plain sum of squares is matched to a chi-squared instead.
    total, squares = covariance.trace(), (covariance**2).sum()
    if not squares > 0:
        return EqualThresholdsResult(np.nan, np.nan, np.nan)
    df, statistic = total**2 / squares, differences @ differences * total / squares
    return EqualThresholdsResult(
        float(statistic), float(chdtrc(df, statistic)), float(df)
    )
