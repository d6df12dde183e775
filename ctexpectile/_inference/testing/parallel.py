"""The score test of whether the curves of several expectile levels are parallel.

Newey and Powell (1987, Econometrica 55, 819-847) test for uneven noise by comparing the
slopes of several expectiles. If the noise has the same distribution in every row, the
curves differ only in height, and so they also share their thresholds.

Let r be the residuals from one curve with those thresholds, e_k their expectile at the
level tau_k, and w_k the expectile weights. To first order, the error of level k's
coefficients is that of a least squares regression of

    u_k = w_k (r - e_k) / mean(w_k)

on the design. So the curves are parallel if the differences between the u_k have no
regression on the design, beyond a constant. Those differences do not change, to first
order, with the curve that gave r. So the thresholds may be taken as known.

The differences measure a row's spread and skewness. Under the null hypothesis they have
one distribution in all rows, so their variance is pooled, as in Koenker's form of the
Breusch-Pagan test. A sandwich would lose most of the power where x is skewed, and is
used only for clusters. A series' model is fitted to the differences themselves, since
they are less autocorrelated than r.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.level_sandwich import Terms, meat
from ctexpectile._inference.covariance.moderation import unexplained_shares
from ctexpectile._inference.testing.equality import matched_chi_square
from ctexpectile._model.matrix import cross_products, stacked
from ctexpectile._result import Result
from ctexpectile._solver.als import expectile_weights, fit_als
from ctexpectile._solver.levels.solution import fit_levels
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array


def equal_slopes(result: Result, n_jobs: int | None) -> tuple[float, float, float]:
    """Test whether the curves are parallel: return the statistic, p-value and dof.

    Let d hold the regressions of the differences on an orthonormal basis of the design,
    with the covariance S under the null hypothesis. Neighbouring levels are too alike
    for S to be inverted. So d'd is matched to a chi-square, by ``matched_chi_square``.
    """
    problem, sample = result.problem(), result.rows()
    region, count = result.search_range, result.layout.n_thresholds
    shared = fit_levels(problem, region, count, shared=True, n_jobs=n_jobs)
    mean = replace(problem, taus=(0.5,), level_weights=(1.0,))
    fit = mean.solve(shared.thresholds[0])
    if mean.is_perfect(fit):
        return 0.0, 1.0, 0.0
    weights = sample.row_weights
    span = Span(problem.design(fit.thresholds), weights)
    # Without this, the rows of high leverage would seem to be quieter than the rest.
    remaining = unexplained_shares(sample, span)
    residuals = fit.residuals[0] / np.sqrt(np.where(remaining > 0, remaining, np.inf))
    influences = [_influence(sample, residuals, tau) for tau in problem.taus]
    differences = helmert(len(influences)) @ influences

    # The basis less its mean, which leaves the regressions beyond a constant.
    height = span.basis @ weights / np.sqrt(weights.sum())
    centring = np.eye(height.size) - np.outer(height, height)
    regressions = [centring @ (span.basis @ (weights * each)) for each in differences]
    if sample.is_independent:
        covariance, excess = _pooled_covariance(sample, span, differences)
    else:
        covariance, excess = _dependent_covariance(sample, span, differences), 0.0
    centring = np.kron(np.eye(len(differences)), centring)
    covariance = centring @ covariance @ centring
    return matched_chi_square(np.concatenate(regressions), covariance, excess)


def _pooled_covariance(
    sample: Sample, span: Span, differences: Array
) -> tuple[Array, float]:
    """Return S for independent rows, and what heavy tails add to the variance of d'd.

    Let the differences v of one row have the covariance C, and let b be that row of the
    centred basis, times its weight. Then S is the Kronecker product of C and sum(b b').
    The addition is k sum(|b|^4), for the kurtosis k = E|v|^4 - tr(C)^2 - 2 tr(C^2). It
    matters where a few rows have a high leverage, and is never taken to be negative.
    """
    weights, each = sample.row_weights, sample.observation_weights
    shares = weights / weights.sum()
    pooled = differences * shares @ differences.T
    fourth = shares @ (differences**2).sum(axis=0) ** 2
    kurtosis = fourth - pooled.trace() ** 2 - 2 * (pooled**2).sum()
    # This is |b|^2, summed over a row's repeats.
    squares = each * (span.leverages() - shares)
    excess = kurtosis * np.sum(squares**2 * each / weights)
    gram = cross_products(span.basis * (weights * each), span.basis)
    return np.kron(pooled, gram), max(float(excess), 0.0)


def _dependent_covariance(sample: Sample, span: Span, differences: Array) -> Array:
    """Return S for clusters, from a sandwich, or for a series, from its model."""
    dependence = dependence_of(sample)
    is_even = dependence.is_modelled and sample.weights is None
    constant = Span(np.ones((1, sample.x.size)), span.weights)
    scores = [
        dependence.scores(
            constant, each, "classical" if is_even else "hc3", lambda: span.basis
        )
        for each in differences
    ]
    terms = stacked([dependence.terms(span.basis, each) for each in scores])
    return meat(Terms(terms, [(each, len(span.basis)) for each in scores]))


def _influence(sample: Sample, residuals: Array, tau: float) -> Array:
    """Return u for one expectile level."""
    ones = np.ones((1, residuals.size))
    centred = fit_als(ones, residuals, sample.weights, tau).residuals
    weights = expectile_weights(centred, tau)
    return np.asarray(weights * centred / np.average(weights, weights=sample.weights))
