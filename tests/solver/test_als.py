import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ctexpectile._solver.als import fit_als
from tests import reference


@pytest.mark.parametrize("tau", [0.001, 0.1, 0.5, 0.8, 0.999])
def test_a_constant_gives_scipys_expectile(tau):
    rng = np.random.default_rng(0)
    y, weights = rng.standard_t(2, 300), rng.lognormal(size=300)
    result = fit_als(np.ones((1, 300)), y, weights, tau)
    assert_allclose(result.coef[0], stats.expectile(y, tau, weights=weights))


@pytest.mark.parametrize("tau", [0.0001, 0.01, 0.9999])
def test_extreme_levels_do_not_cycle(tau):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        design = np.vstack([np.ones(12), rng.standard_cauchy((3, 12))])
        y = rng.standard_cauchy(12)
        result = fit_als(design, y, None, tau)
        assert result.converged
        assert_allclose(result.loss, reference.als(design.T, y, tau)[1], rtol=1e-8)


def test_updating_the_gram_matrix_on_many_rows_reaches_the_same_fit():
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(30_000), rng.normal(size=(2, 30_000))])
    y, weights = rng.standard_t(4, 30_000), rng.random(30_000)
    expected = reference.als(design.T, y, 0.95, weights)[0]
    assert_allclose(fit_als(design, y, weights, 0.95).coef, expected, atol=1e-8)


def test_a_repeated_variable_changes_no_residual():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(2, 40)), rng.normal(size=40)
    repeated = fit_als(design[[0, 1, 1]], y, None, 0.2)
    assert_allclose(repeated.residuals, fit_als(design, y, None, 0.2).residuals)
    assert_allclose(repeated.coef[1], repeated.coef[2])
