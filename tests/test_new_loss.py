"""A family that is written to the documented interface alone gives a correct model."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from ctexpectile._solver.losses import LinkLoss, RowLosses
from tests.helpers import Regressor, quiet

pytestmark = quiet
GAMMA = sm.families.Gamma(sm.families.links.Log())


class GammaLoss(LinkLoss):
    """The log link is not the gamma's canonical one, so its score is no residual."""

    family = "gamma"
    link_name = "log"
    support = (0.0, np.inf)

    def link(self, mu):
        return np.log(mu)

    def inverse(self, eta):
        return np.exp(eta)

    def at(self, y, eta):
        mu = np.exp(eta.clip(-300, 300))
        ratios = y / mu
        deviances = 2 * (ratios - 1 - np.log(ratios))
        return RowLosses(y - mu, deviances, ratios - 1, ratios, np.ones_like(mu))

    def size(self, y):
        return np.ones_like(y)

    def check_range(self, least, greatest, name):
        if least <= 0:
            raise ValueError(f"{name} must be positive.")


class GammaRegressor(Regressor):
    def _loss(self):
        return GammaLoss()


def sample(seed, n=120):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.uniform(0, 10, n), rng.normal(size=n)])
    mean = np.exp(1 + 0.5 * np.maximum(X[:, 0] - 4, 0) + 0.3 * X[:, 1])
    return X, mean * rng.gamma(4, 1 / 4, n)


def design(X, threshold, jumps=False):
    x, z = X.T
    steps = [x >= threshold] * jumps
    return np.column_stack([x**0, x, np.maximum(x - threshold, 0), z, *steps])


def glm(X, y, threshold, jumps=False, **options):
    return sm.GLM(y, design(X, threshold, jumps), GAMMA, **options).fit(tol=1e-13)


def test_at_a_fixed_threshold_it_is_statsmodels_glm():
    X, y = sample(0)
    weights = np.linspace(1, 3, y.size)
    model = GammaRegressor(grid=[4], cov_type="classical").fit(X, y, weights)
    expected = glm(X, y, 4, var_weights=weights)
    assert_allclose(model.params_[:4], expected.params, rtol=1e-6)
    assert_allclose(model.standard_errors()[:4], expected.bse, rtol=1e-6)
    assert_allclose(model.predict(X), expected.mu, rtol=1e-6)
    summary = str(model.summary())
    assert f"Pearson's dispersion: {expected.scale:.3g}" in summary
    assert "Family: gamma. The bent line is the log of the mean." in summary


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_its_threshold_is_the_best_of_statsmodels_fits(seed, jumps):
    X, y = sample(seed, 60)
    model = GammaRegressor(trim=0.1, jumps=jumps).fit(X, y)
    deviance = glm(X, y, model.threshold_, jumps).deviance
    assert_allclose(2 * y.size * model.loss_, deviance, rtol=1e-8)
    others = [glm(X, y, t, jumps) for t in np.linspace(*model.threshold_range_, 60)]
    assert deviance <= min(each.deviance for each in others) * (1 + 1e-9)
    assert model.optimality_gap_ < 1e-9


def test_its_profile_intervals_near_statsmodels_on_many_rows():
    X, y = sample(0, 4000)
    model = GammaRegressor().fit(X, y)
    t = model.threshold_
    jacobian = np.column_stack([design(X, t), X[:, 0] > t])
    expected = sm.GLM(y, jacobian, GAMMA).fit().bse[:4]
    assert_allclose(np.ptp(model.conf_int()[:4], axis=1), 3.92 * expected, rtol=0.1)


def test_its_expectile_minimises_the_asymmetric_deviance():
    X, y = sample(1)
    model = GammaRegressor(0.9, grid=[4]).fit(X, y)

    def loss(coef):
        mu = np.exp(design(X, 4) @ coef)
        return np.mean(np.where(y > mu, 0.9, 0.1) * GAMMA.resid_dev(y, mu) ** 2)

    best = minimize(loss, glm(X, y, 4).params, tol=1e-10)
    assert_allclose(model.params_[:4], best.x, atol=1e-4)


def test_it_checks_its_own_response():
    X, y = sample(0)
    with pytest.raises(ValueError, match="y must be positive"):
        GammaRegressor().fit(X, y - y.min())
