"""The moderated and the classical standard errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, minimize

from ctexpectile import BentLinePercentileRegressor as Percentile
from ctexpectile import GroupedBentLineRegressor as Grouped
from ctexpectile.datasets import make_bent_line
from tests import reference
from tests.helpers import (
    Multi,
    Regressor,
    ThresholdTest,
    assert_same,
    estimators,
    findings,
    quiet,
)

pytestmark = quiet
kinds = pytest.mark.parametrize("kind", ["auto", "classical"])
DAYS = np.arange(1.0, 11)
CREATININE = np.array([37.3, 47.1, 51.5, 67.6, 75.9, 73.3, 69.4, 61.5, 31.8, 19.4])


def design_at(x, threshold, *others):
    return np.column_stack([x**0, x, np.maximum(x - threshold, 0), *others])


@pytest.mark.parametrize("weighted", [False, True])
def test_classical_errors_at_a_fixed_threshold_are_weighted_least_squares(weighted):
    X, y = make_bent_line(25, random_state=0)
    weights = np.geomspace(0.1, 10, 25) if weighted else np.ones(25)
    model = Regressor(grid=[1.5], cov_type="classical").fit(X, y, weights)
    design = design_at(X[:, 0], 1.5, X[:, 1])
    bread = np.linalg.inv(design.T * weights @ design)
    coef = bread @ (design.T * weights) @ y
    covariance = bread * (weights @ (y - design @ coef) ** 2) / 21
    assert_allclose(model.covariance()[:4, :4], covariance)
    ends = stats.t.interval(0.95, 21, coef, np.sqrt(covariance.diagonal()))
    assert_allclose(model.conf_int()[:4], np.transpose(ends))
    assert "classical, on 21 degrees of freedom" in str(model.summary())


def test_the_classical_interval_for_a_threshold_is_the_f_interval():
    def squares(threshold):
        return np.linalg.lstsq(design_at(DAYS, threshold), CREATININE, None)[1][0]

    model = Regressor(cov_type="classical").fit(DAYS[:, None], CREATININE)
    cutoff = squares(model.threshold_) * (1 + stats.f.ppf(0.95, 1, 6) / 6)
    ends = [brentq(lambda t: squares(t) - cutoff, 6.4, end) for end in (3, 9)]
    assert_allclose(model.conf_int()[-1], ends, rtol=1e-6)
    assert_allclose(ends, [5.20, 7.37], atol=0.005)


def test_ten_rows_get_about_the_exact_interval():
    model = Regressor(cov_type="auto").fit(DAYS[:, None], CREATININE)
    assert_allclose(model.conf_int()[-1], [5.17, 7.50], atol=0.15)  # from R's lm.br


def steady_pattern(x, m, squares, counts):
    """Return the method page's sigma^2 without cosines, by a general minimiser."""
    order = x.argsort()
    ranks = (counts[order].cumsum() - counts[order] / 2) / counts.sum()
    distances = x - np.interp(0.5, ranks, x[order])
    trend = np.arcsinh(distances / (2 * np.average(abs(distances), weights=counts)))
    trend /= np.sqrt(np.cov(trend, aweights=counts, ddof=0))
    predictors = np.array([x**0, trend, np.log(m)])

    def minus_log_posterior(g, priors):
        scales = np.sqrt(np.exp(g @ predictors) / m)
        of_rows = counts @ stats.t.logpdf(np.sqrt(squares), 15, scale=scales)
        return -of_rows - stats.norm.logpdf(g[1:], scale=priors).sum()

    g = np.zeros(3)
    for _ in range(3):
        priors = np.hypot([0.4, 0.5], g[1:])
        g = minimize(minus_log_posterior, g, (priors,), jac="3-point", tol=1e-10).x
    return np.exp(g @ predictors) / m


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("tau", [0.5, 0.8, 0.03])
def test_the_moderated_sandwich_and_its_shifts_are_the_method_pages(tau, weighted):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, 30)
    y = abs(x - 4) + (0.4 + 0.05 * x) * rng.normal(size=30)
    m = rng.lognormal(size=30) if weighted else np.ones(30)
    model = Regressor(tau, grid=[4], cov_type="auto").fit(x[:, None], y, m)
    design, r = design_at(x, 4), y - model.predict(x[:, None])
    omega = np.where(r > 0, tau, 1 - tau)
    h, g = (reference.leverages(design, w) for w in (m * omega, m))

    def fitted(values, weights):
        return np.linalg.solve(design.T * weights @ design, design.T * weights @ values)

    u = (m * omega * r) ** 2 / (1 - g)
    about_mean = y - design @ fitted(y, m)
    pattern = steady_pattern(x, m, about_mean**2 / (1 - g), 1 - g)
    v = m**2 * pattern
    v *= np.average(u / v, weights=1 - g)
    d = omega.mean() / omega.max() * (1 - g) / g
    a = reference.moderated_weights(design, omega, m)
    bread = np.linalg.inv(design.T * a @ design)
    meat = design.T * (d * u + 4 * v) / (d + 4) @ design
    assert_allclose(model.covariance()[:3, :3], bread @ meat @ bread, rtol=1e-5)

    sigma, kappa = np.sqrt(pattern), (1 - g) / (1 - h)
    steps = [np.average((kappa**p - 1) * r / sigma, weights=omega) for p in (0.5, 1)]
    shifts = np.sort([fitted(sigma * step, a)[0] for step in steps])
    margins = model.conf_int()[:2] - model.params_[:2, None]
    quantile = margins[1, 1] / model.standard_errors()[1]
    unshifted = quantile * model.standard_errors()[0] * np.array([-1, 1])
    assert_allclose(margins[0] - unshifted, shifts, rtol=1e-4, atol=1e-12)
    assert_allclose(margins[1, 0], -margins[1, 1])
    assert_allclose(model.predict_band([[0.0]])[0], model.conf_int()[0])


def test_three_rows_that_happen_to_line_up_give_no_false_precision():
    x = np.arange(30.0)
    noise = np.random.default_rng(0).normal(size=30)
    noise[13:16] = 0.0
    y = np.interp(x, [0, 12.5, 15.5, 29], [0, 0, 30, 30]) + noise
    model = Regressor(n_thresholds=2, cov_type="auto").fit(x[:, None], y)
    error = model.summary().to_frame().loc["x0: slope 2"].std_error
    assert_allclose(error, np.sqrt(1 / 2), rtol=0.4)  # for three rows of unit noise


def test_a_far_out_x_is_given_noise_of_the_right_order():
    rng = np.random.default_rng(0)
    x = np.append(rng.lognormal(size=299), 30.0)
    y = 0.5 * (1 + 3 * x) * rng.normal(size=300)
    model = Regressor(n_thresholds=0, cov_type="auto").fit(x[:, None], y)
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    truth = np.linalg.norm(weights * 0.5 * (1 + 3 * x))
    assert 1 / 3 < model.standard_errors()[1] / truth < 3


def test_a_row_of_leverage_one_borrows_the_others_noise():
    X, y = make_bent_line(60, random_state=0)
    X = np.column_stack([X, np.arange(60) == 7])
    errors = [
        Regressor(cov_type=kind).fit(X, y).standard_errors()[-2]
        for kind in ("auto", "classical")
    ]
    assert_allclose(*errors, rtol=0.3)


@pytest.mark.parametrize("make", [Multi, Percentile])
@pytest.mark.parametrize("shared", [False, True])
@kinds
def test_on_many_rows_of_even_noise_all_sandwiches_agree(make, shared, kind):
    X, y = make_bent_line(6000, random_state=0)
    levels = (0.2, 0.7) if make is Multi else (20, 70)
    found, plain = (
        make(levels, shared_thresholds=shared, cov_type=each).fit(X, y)
        for each in (kind, "hc3")
    )
    errors = plain.standard_errors().ravel()
    difference = (found.covariance() - plain.covariance()) / np.outer(errors, errors)
    assert abs(difference).max() < 0.12
    widths = np.ptp(plain.conf_int(), axis=-1, keepdims=True)
    assert (abs(found.conf_int() - plain.conf_int()) < 0.05 * widths).all()


def test_on_many_rows_the_moderated_sandwich_follows_any_noise():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 30_000)
    y = abs(x - 4) + np.where(abs(x - 5) < 2, 3, 0.3) * rng.normal(size=x.size)
    auto, plain, classical = (
        Regressor(cov_type=kind).fit(x[:, None], y).standard_errors()
        for kind in ("auto", "hc3", "classical")
    )
    assert_allclose(auto, plain, rtol=0.02)
    assert abs(classical / plain - 1).max() > 0.3


@estimators
@kinds
def test_frequency_weights_are_repeated_rows(make, kind, data):
    X, y = data[0][:40], data[1][:40]
    counts = 1 + np.arange(40) % 3
    rows = np.arange(40).repeat(counts)
    counted = make(cov_type=kind, weight_type="frequency").fit(X, y, counts)
    assert_same(findings(counted), findings(make(cov_type=kind).fit(X[rows], y[rows])))


@estimators
@kinds
def test_the_units_of_x_y_and_the_weights_do_not_matter(make, kind, data):
    X, y = data[0][:40], data[1][:40]
    weights = np.linspace(1, 3, 40)
    expected = findings(make(cov_type=kind).fit(X, y, weights))
    scaled = make(cov_type=kind).fit(1e4 * X + 50, 1e-6 * y, 7 * weights)
    assert_same(findings(scaled, 1e4, 50, 1e-6), expected)


@pytest.mark.parametrize("seed", range(12))
@kinds
def test_awkward_data_get_intervals_around_their_estimates(seed, kind):
    x, z, y, weights, tau = reference.awkward_sample(seed, (12, 40))
    options = [{}, {"flat": "left"}, {"n_thresholds": "bic"}, {"keep_data": False}]
    model = Regressor(tau, cov_type=kind, max_thresholds=2, **options[seed % 4])
    table = model.fit(np.column_stack([x, z]), y, weights).summary().to_frame()
    known = table.dropna(subset=["lower", "upper"]).iloc[:-2]
    assert len(known) >= 2
    assert ((known.lower <= known.estimate) & (known.estimate <= known.upper)).all()


@kinds
def test_exact_data_have_no_error(kind):
    model = Regressor(cov_type=kind).fit(DAYS[:, None], abs(DAYS - 4.5))
    assert_allclose(np.ptp(model.conf_int(), axis=1), 0, atol=1e-9)


@kinds
def test_groups_are_compared_under_the_chosen_errors(kind):
    X, y = make_bent_line(2000, random_state=0)
    X = np.column_stack([X, np.arange(2000) % 2])
    found, plain = (
        Grouped(Regressor(cov_type=each), by=2, shared_thresholds=True).fit(X, y)
        for each in (kind, "hc3")
    )
    for name in ("test_equal_thresholds", "test_equal_slopes"):
        ratio = getattr(found, name)().statistic / getattr(plain, name)().statistic
        assert 1e-6 < abs(ratio - 1) < 0.25
    assert_allclose(found.predict_band(X[:9]), plain.predict_band(X[:9]), atol=0.03)


def test_classical_errors_allow_for_a_series(data):
    rows = np.argsort(data[0][:, 0])
    X, y = data[0][rows], data[1][rows]
    noise = np.convolve(np.random.default_rng(0).normal(size=302), [1, 1, 1], "valid")
    classical, plain = (
        Regressor(cov_type=kind).fit(X, y + noise, time=range(300)).standard_errors()
        for kind in ("classical", "hc3")
    )
    assert_allclose(classical, plain, rtol=0.3)


def test_with_clusters_auto_is_hc3_and_classical_is_refused(data):
    clusters = np.arange(300) % 30
    auto, plain = (
        Regressor(cov_type=kind).fit(*data, clusters=clusters)
        for kind in ("auto", "hc3")
    )
    assert_allclose(auto.conf_int(), plain.conf_int())
    # Their standard errors differ only in how they count a row on the threshold.
    auto, plain = (
        each.set_params(grid=[1.4, 1.5, 1.6]).fit(*data, clusters=clusters)
        for each in (auto, plain)
    )
    assert str(auto.summary()) == str(plain.summary())
    assert "hc3 sandwich, on 29 degrees of freedom" in str(auto.summary())
    for estimator in (Regressor, ThresholdTest):
        with pytest.raises(ValueError, match=r"cannot allow for clusters.*'auto'"):
            estimator(cov_type="classical").fit(*data, clusters=clusters)


def test_the_tests_draws_make_up_for_what_many_covariates_absorb():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 21)), rng.normal(size=60)
    auto, papers = (
        ThresholdTest(cov_type=kind, random_state=0).fit(X, y).null_distribution_.mean()
        for kind in ("auto", "hc0")
    )
    assert_allclose(auto / papers, np.sqrt(60 / 38), rtol=0.1)


def test_sup_f_keeps_its_power_under_precision_weights():
    x = np.linspace(1, 100, 50)
    curve = x + 0.1 * np.maximum(x - 60, 0)
    samples = curve * (1 + 0.03 * np.random.default_rng(0).normal(size=(30, 50)))
    test = ThresholdTest(method="lr", cov_type="auto", n_resamples=199, random_state=0)
    pvalues = [test.fit(x[:, None], y, curve**-2).pvalue_ for y in samples]
    assert np.median(pvalues) < 0.05  # Weighted sup-F has a power of 0.73.
