"""The models of a series' noise, and their average, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.signal import lfilter
from scipy.special import logsumexp, softmax

from ctexpectile._inference.series import averaging
from ctexpectile._inference.series.autoregression import Autoregression
from ctexpectile._inference.series.equivalent import equivalent
from ctexpectile._inference.series.likelihood import fit_autoregression
from ctexpectile._inference.series.noise import Noise


def correlations(phi, steps):
    """Return the correlation matrix, from the moving-average form."""
    psi = lfilter([1], np.r_[1, np.negative(phi)], np.eye(1, 4000)[0])
    covariances = np.correlate(psi, psi, "full")[psi.size - 1 :]
    return (covariances / covariances[0])[abs(steps[:, None] - steps)]


def matrix_of(model):
    autoregression, share, _, fitted = model
    identity = np.eye(autoregression.steps.size)
    dense = correlations(autoregression.coefficients, autoregression.steps)
    dense = share * dense + (1 - share) * identity
    if fitted is None:
        return dense
    root = np.linalg.cholesky(correlations(fitted.coefficients, fitted.steps))
    return root @ dense @ root.T


def regression(phi, n=80, seed=0):
    """Return autoregressive errors, a bent line's orthonormal variables, and steps."""
    draws = np.random.default_rng(seed).normal(size=n + 200)
    x = np.linspace(0, 1, n)
    design = np.linalg.qr(np.column_stack([x**0, x, np.maximum(x - 0.6, 0)]))[0]
    return lfilter([1], np.r_[1, np.negative(phi)], draws)[200:], design.T, np.arange(n)


def restricted(matrix, y, design, n_flat):
    """Return the restricted log-likelihood, and the estimate of the variance."""
    inverse = np.linalg.inv(matrix)
    gram = design @ inverse @ design.T
    r = y - np.linalg.solve(gram, design @ inverse @ y) @ design
    logdets = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram)[1]
    squares, dof = r @ inverse @ r, y.size - n_flat
    return -(logdets + dof * np.log(squares)) / 2, squares / dof


@pytest.mark.parametrize(
    ("partials", "kept"),
    [([0.7, -0.3, 0.2], slice(None)), ([0.8], np.arange(60) % 7 < 5), ([-0.6], None)],
)
@pytest.mark.parametrize("has_white", [False, True])
def test_the_factor_is_exact_without_holes_or_at_order_one(partials, kept, has_white):
    rng = np.random.default_rng(0)
    steps = np.arange(60)[rng.random(60) < 0.6 if kept is None else kept]
    model, n = Autoregression(np.array(partials), steps), steps.size
    deviations, white = rng.uniform(0.5, 2, n), rng.uniform(0, 2, n) * has_white
    noise = Noise(model.a, deviations, white)
    dense = correlations(model.coefficients, steps) * np.outer(deviations, deviations)
    dense += np.diag(white)
    root = noise.colour(np.eye(n)).T
    assert_allclose(root @ root.T, dense, atol=1e-7)
    assert_allclose(noise.whiten(root.T), np.eye(n), atol=1e-7)
    assert_allclose(noise.log_determinant, np.linalg.slogdet(dense)[1], atol=1e-6)
    values, batches = rng.normal(size=(2, n)), []
    later = values[:, :0]
    for stop in range(n, 0, -2):
        rows = slice(max(stop - 2, 0), stop)
        terms, later = noise.terms(values[:, rows], rows, later)
        batches.insert(0, terms)
    assert_allclose(np.hstack(batches), values @ root, atol=1e-9)


def test_with_holes_a_higher_order_gives_nearly_the_right_variance():
    steps = np.flatnonzero(np.random.default_rng(0).random(300) < 0.7)
    model = Autoregression(np.array([0.6, 0.2, 0.1]), steps)
    trend = steps - steps.mean()
    exact = trend @ correlations(model.coefficients, steps) @ trend
    assert_allclose(np.sum(model.a.solve_transposed(trend) ** 2), exact, rtol=0.05)


@pytest.mark.parametrize("phi", [(0.7,), (0.4, 0.3)])
def test_a_fitted_autoregression_maximises_the_restricted_likelihood(phi):
    y, design, steps = regression(phi, 150)
    angles = fit_autoregression(np.vstack([design, y]), steps, len(phi)).angles
    found = Autoregression(np.tanh(angles), steps).coefficients
    best = optimize.minimize(
        lambda each: -restricted(correlations(each, steps), y, design, 3)[0],
        0.8 * found,
        method="Nelder-Mead",
    )
    assert_allclose(found, best.x, atol=2e-3)


@pytest.mark.parametrize("phi", [0.5, -0.7])
def test_the_weights_are_priors_times_restricted_likelihoods(phi, monkeypatch):
    monkeypatch.setattr(averaging, "_unevenness", lambda *arguments: 1.0)
    y, design, steps = regression((phi,))
    found = averaging.posterior(y, design, steps, None, np.arange(y.size))
    logs, variances = np.transpose(
        [restricted(matrix_of(model), y, design, 3) for model in found.models]
    )
    assert len(found.models) > 10
    expected = softmax(logs + [model.log_prior for model in found.models])
    assert_allclose(found.weights, expected, rtol=1e-4)
    assert_allclose(found.variances, variances, rtol=1e-4)


def test_three_models_integrate_over_a_fitted_coefficient():
    y, design, steps = regression((0.5,), 120)
    fitted = fit_autoregression(np.vstack([design, y]), steps, 1)
    three = [
        model.log_prior + restricted(matrix_of(model), y, design, 3)[0]
        for model in averaging._around(fitted, steps, 1.0)
    ]
    lags = abs(steps[:, None] - steps)
    fine = [restricted(x**lags, y, design, 3)[0] for x in np.arange(-99, 100, 2) / 100]
    assert_allclose(logsumexp(three), logsumexp(fine) - np.log(100), atol=0.02)


def test_the_likelihood_ratio_weighs_the_models_for_each_regression():
    y, design, steps = regression((0.5,))
    y += 8 * design[2]
    like = averaging.posterior(y, design, steps, None, np.arange(y.size))
    models = [
        x for each in averaging._candidates(steps, None, like.fitted) for x in each
    ]
    smaller, larger = (
        logsumexp([x.log_prior + restricted(matrix_of(x), y, j, 2)[0] for x in models])
        for j in (design[:2], design)
    )
    found = averaging.likelihood_ratio((y, design[:2]), (y, design), like)
    assert_allclose(found, 2 * (larger - smaller), atol=1e-3)


@pytest.mark.parametrize("phi", [0.0, 0.5, 0.8])
def test_the_equivalent_models_intervals_cover_as_the_mixture_says(phi):
    y, design, steps = regression((phi,), 120)
    found = averaging.posterior(y, design, steps, None, np.arange(y.size))
    model = equivalent(found, (steps + 0.5) / 120)
    dense = model.coloured * correlations(model.autoregression.coefficients, steps)
    dense += model.white * np.eye(120)
    matrices = np.array([matrix_of(each) for each in found.models])
    for a in design[1:]:
        margin = stats.t.ppf(0.975, model.dof) * np.sqrt(a @ dense @ a)
        deviations = np.sqrt(found.variances * (a @ matrices @ a))
        missed = found.weights @ (2 * stats.norm.sf(margin / deviations))
        assert 0.035 < missed < 0.065
