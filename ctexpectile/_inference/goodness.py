"""How well a curve fits: the share D^2 of the loss explained, and the residual SD.

Both rest on means over the rows. If m is the mean of some l, then log m has the terms
(l / m - 1) / n, and the rows' dependence gives their variance. The intervals are
symmetric in log(1 - D^2) and in the logarithm of the SD.

A series gets no intervals. Its residuals lack the slow noise that the curve has taken
up, so their SD is biased by about as much as it varies.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.sandwich import satterthwaite, student_quantile
from ctexpectile._inference.working import working
from ctexpectile._model.shape import NO_THRESHOLDS, Shape
from ctexpectile._result import Result, once
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# An interval that runs beyond this factor each way, in a variance, says nothing. A
# larger one would print more limits, with many digits.
_WIDEST_FACTOR = 100


@once
def goodness(result: Result) -> Array:
    """Return 1 - D^2 and the residuals' variance, of shape (n_levels, 2, 4).

    Each of the two has its value, the factor that corrects it for the parameters, the
    standard error of its logarithm, and that one's degrees of freedom.
    """
    sample = result.rows()
    statistics = np.full((result.n_levels, 2, 4), np.nan)
    n = sample.n_observations
    residual_dof = n - result.layout.n_coef - len(result.layout.free_thresholds)
    for level in range(result.n_levels):
        problem, fit = result.solution.alone(result.problem(), level)
        (residuals,) = fit.residuals
        # No shape and no covariates: the best constant.
        y = sample.y
        if not sample.loss.link_name:
            y = y if sample.offset is None else y + sample.offset
            y = y - y[0]
        rows = replace(sample, y=y, z=np.empty((0, y.size)), offset=None)
        constant = replace(problem, sample=rows, shape=Shape("both"))
        losses = problem.row_losses(fit) + constant.row_losses(
            constant.solve(NO_THRESHOLDS)
        )
        squares = (residuals - np.average(residuals, weights=sample.weights)) ** 2
        values = np.array([*losses, squares])
        means = np.average(values, axis=1, weights=sample.weights)
        if residual_dof <= 0 or np.ptp(y) == 0:
            continue
        statistics[level, :, :2] = [
            [means[0] / means[1], (n - 1) / residual_dof],
            [means[2], n / residual_dof],
        ]
        if sample.is_rounding(means[2] * sample.total_weight):
            statistics[level, :, 2:] = 0.0, np.inf
        elif sample.time is None:
            shares = values / means[:, None]
            statistics[level, 0, 2:] = _error_of_mean(sample, shares[0] - shares[1])
            statistics[level, 1, 2:] = _error_of_mean(sample, shares[2])
    return statistics


@once
def dispersion(result: Result) -> float:
    """Return Pearson's estimate of a GLM's dispersion, in the user's weights.

    It is NaN if those cannot be trials or exposures, and so have no natural unit.
    """
    if not result.settings.loss.link_name or result.settings.taus != (0.5,):
        return np.nan
    if result.rows().has_other_weights:
        return np.nan
    linear = working(result)
    dof = linear.rows().n_observations - result.layout.n_coordinates
    unit = result.given_weight / result.rows().total_weight
    return float(2 * linear.solution.losses[0] * unit / dof) if dof > 0 else np.nan


def _error_of_mean(sample: Sample, values: Array) -> tuple[float, float]:
    """Return the robust standard error of a mean, and its degrees of freedom."""
    dependence = dependence_of(sample)
    ones = np.ones((1, values.size))
    centred = values - np.average(values, weights=sample.weights)
    scores = dependence.scores(Span(ones, sample.row_weights), centred, "hc3")
    terms = dependence.terms(ones, scores)[0]
    error = float(np.linalg.norm(terms) / sample.total_weight)
    term_dof = float(satterthwaite(terms, dependence.repeats))
    return error, min(term_dof, dependence.dof(1, "hc3"))


def goodness_numbers(result: Result, level: int, confidence: float) -> Array:
    """Return D^2 and the residuals' deviation, each with its error and interval.

    Those are NaN where they cannot be known.
    """
    values, factors, errors, dof = goodness(result)[level].T
    margins = student_quantile(confidence, dof) * errors
    is_known = margins < np.log(_WIDEST_FACTOR)
    errors = np.where(is_known, errors, np.nan)
    margins = np.outer(np.where(is_known, margins, np.nan), [-1, 1])
    ends = (values * factors)[:, None] * np.exp(margins)
    explained = 1 - values[0]
    deviation = np.sqrt(values[1] * factors[1])
    return np.array(
        [
            [
                explained,
                values[0] * errors[0],
                np.maximum(1 - ends[0, 1], np.minimum(explained, 0.0)),
                np.maximum(1 - ends[0, 0], explained),
            ],
            [deviation, deviation * errors[1] / 2, *np.sqrt(ends[1])],
        ]
    )
