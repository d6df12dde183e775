"""The score test of whether every level bends at the same place."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ctexpectile._inference.sandwich import analyse, stack_blocks, step_contrasts
from ctexpectile._result import Result, separate_fits
from ctexpectile._solver.levels.solution import fit_levels


def in_words(
    null: str, alternative: str, statistic: float, df: float, pvalue: float
) -> str:
    """State a chi-squared test's hypotheses and its result."""
    noun = "degree" if df == 1 else "degrees"
    p = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"
    return (
        f"Null hypothesis: {null}.\nAlternative: {alternative}.\nResult: chi-square = "
        f"{statistic:.2f} on {round(df, 1):g} {noun} of freedom, {p}."
    )


@dataclass(frozen=True, repr=False)
class EqualThresholdsResult:
    """The outcome of ``test_equal_thresholds``, which prints in words.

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

    def __repr__(self) -> str:
        null, alternative = "every level bends at the same x", "at least one differs"
        return in_words(null, alternative, self.statistic, self.df, self.pvalue)


def equal_thresholds(result: Result, n_jobs: int | None) -> EqualThresholdsResult:
    """Ask whether any level would gain from leaving the shared thresholds.

    At the shared fit, a level's wish to move is the coefficient that a step at the
    threshold would take. That is linear in the data, whereas separately estimated
    thresholds are far from normal in samples of realistic size.

    Let d hold the contrasts of those coefficients that no common move explains, with
    the covariance S. Then d'd tr(S) / tr(S^2) is referred to a chi-squared on
    tr(S)^2 / tr(S^2) degrees of freedom, which has its mean and variance.
    """
    problem, layout = result.problem(), result.layout
    count = layout.n_thresholds
    region = result.searched.without_grid()  # A step would repair a grid's rounding.
    shared = fit_levels(problem, region, count, shared=True, n_jobs=n_jobs)
    freed = separate_fits(problem, shared)
    if all(alone.is_perfect(fit) for _, alone, fit in freed):
        return EqualThresholdsResult(0.0, 1.0, 0.0)
    estimate = analyse(freed, layout.estimated, "hc3", split_ties=False)[0]
    thresholds = shared.thresholds[0]
    jacobian = problem.design(thresholds, thresholds[layout.estimated])
    scores = [
        jacobian @ (alone.weights(fit.residuals)[0] * fit.residuals[0])
        for _, alone, fit in freed
    ]
    steps = stack_blocks([layout.step_rows] * result.n_levels)
    covariance = estimate.of(steps)
    if np.isnan(covariance).any():
        return EqualThresholdsResult(np.nan, np.nan, np.nan)
    wishes = steps @ estimate.bread @ np.concatenate(scores)
    changes = layout.slope_changes(shared.coef)[:, layout.estimated]
    sizes = np.sqrt(covariance.diagonal())
    contrasts = step_contrasts(changes / sizes.reshape(changes.shape)) / sizes
    differences = contrasts @ wishes
    covariance = contrasts @ covariance @ contrasts.T
    # Neighbouring levels are so alike that inverting this covariance would magnify
    # its noise. The plain sum of squares is matched to a chi-squared instead.
    total = covariance.trace()
    squares = (covariance**2).sum()
    if not squares > 0:
        return EqualThresholdsResult(np.nan, np.nan, np.nan)
    df = total**2 / squares
    statistic = differences @ differences * total / squares
    return EqualThresholdsResult(
        float(statistic), float(chdtrc(df, statistic)), float(df)
    )
