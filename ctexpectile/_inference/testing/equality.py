"""The score test of whether every expectile level bends at the same position."""

import numpy as np
from scipy.special import chdtrc

from ctexpectile._inference.covariance.level_sandwich import Recipe, jacobian
from ctexpectile._inference.covariance.sandwich import (
    analyse,
    stack_blocks,
    step_contrasts,
)
from ctexpectile._result import Result, separate_fits
from ctexpectile._solver.levels.solution import fit_levels
from ctexpectile._typing import Array


def equal_thresholds(result: Result, n_jobs: int | None) -> tuple[float, float, float]:
    """Test for equal thresholds across levels: return the statistic, p-value and dof.

    At the fit with shared thresholds, one Newton step gives each level a coefficient
    for the step 1{x > t}, which is 0 if that level is best served by t. That is linear
    in the data, whereas separately estimated thresholds are far from normal in samples
    of realistic size.

    The contrasts of those coefficients that no common change of t explains are tested
    against 0, by ``matched_chi_square``.
    """
    problem = result.problem()
    layout = result.layout
    count = layout.n_thresholds
    region = (
        result.search_range.without_grid()
    )  # A step would repair a grid's rounding.
    shared = fit_levels(problem, region, count, shared=True, n_jobs=n_jobs)
    unshared = separate_fits(problem, shared)
    if all(alone.is_perfect(fit) for _, alone, fit in unshared):
        return 0.0, 1.0, 0.0
    papers_ties = result.settings.papers_ties
    recipe = Recipe(
        layout.estimated_bends, result.settings.small_sample_cov_type, papers_ties
    )
    estimate, variances = analyse(unshared, recipe)
    derivatives = jacobian(
        problem, shared.thresholds[0], layout.estimated_bends, papers_ties
    )
    scores = [derivatives @ each.raw_scores for each in variances]
    steps = stack_blocks([layout.step_rows] * result.n_levels)
    covariance = estimate.of(steps)
    if np.isnan(covariance).any():
        return np.nan, np.nan, np.nan
    step_estimates = steps @ estimate.bread @ np.concatenate(scores)
    changes = layout.slope_changes(shared.coef)[:, layout.estimated_bends]
    sizes = np.sqrt(covariance.diagonal())
    contrasts = step_contrasts(changes / sizes.reshape(changes.shape)) / sizes
    return matched_chi_square(
        contrasts @ step_estimates, contrasts @ covariance @ contrasts.T
    )


def matched_chi_square(
    differences: Array, covariance: Array, excess: float = 0.0
) -> tuple[float, float, float]:
    """Test that the levels' differences are 0: return the statistic, p-value and dof.

    Neighbouring levels are so alike that inverting the covariance S of the differences
    d would magnify its noise. Instead, d'd tr(S) / tr(S^2) is referred to a chi-square
    on tr(S)^2 / tr(S^2) degrees of freedom, which has its mean and variance
    (Satterthwaite). ``excess`` is what d'd has of variance beyond a normal d's.
    """
    total = covariance.trace()
    squares = (covariance**2).sum() + excess / 2
    if not squares > 0:
        return np.nan, np.nan, np.nan
    df = total**2 / squares
    statistic = differences @ differences * total / squares
    return float(statistic), float(chdtrc(df, statistic)), float(df)
