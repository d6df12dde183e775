"""Inference in far tails, and under noise that is no steady trend."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.neighbors import KNeighborsRegressor

from ctexpectile import BentLineQuantileRegressor as Quantile
from ctexpectile._solver.noise import noise_pattern
from ctexpectile._solver.sample import Sample
from ctexpectile.exceptions import ThresholdWarning
from tests.helpers import Regressor, ThresholdTest, quiet

DYING = [29, 33, 27, 31, 34, 28, 30, 14, 6, 3, 1, 1]
X = np.linspace(0, 10, 300)


def fitted_sds(errors, x=X):
    """Return the model's SD at each row, scaled to fit the errors."""
    sample = Sample(x, np.empty((0, x.size)), errors, None, 0.0)
    variances = noise_pattern(sample, errors**2, np.ones(x.size)).variances
    return np.sqrt(variances * np.mean(errors**2 / variances))


@pytest.mark.parametrize(
    "sds", [0.2 + 0.06 * (X - 5) ** 2, 0.1 + np.exp(-((X - 4) ** 2) / 4), 1 + 0 * X]
)
def test_the_model_of_the_noise_follows_any_smooth_pattern(sds):
    errors = sds * np.random.default_rng(0).normal(size=X.size)
    assert np.quantile(abs(np.log(fitted_sds(errors) / sds)), 0.9) < 0.3


@pytest.mark.parametrize(("law", "least"), [(stats.norm(), 0.95), (stats.t(4), 0.8)])
def test_even_noise_seldom_gets_more_than_a_trend(law, least):
    samples = law.rvs((60, 100), random_state=np.random.default_rng(0))
    changes = np.diff([fitted_sds(errors, X[::3]) for errors in samples])
    is_monotone = (changes > 0).all(axis=1) | (changes < 0).all(axis=1)
    assert is_monotone.mean() >= least


@quiet
@pytest.mark.parametrize("n_zeros", [40, 400])
@pytest.mark.parametrize("kind", ["counts", "shares that reach 0", "that reach 1"])
def test_zeros_that_the_curve_predicts_change_almost_nothing(kind, n_zeros):
    def fit(count, **options):
        y = np.append(DYING, np.zeros(count))
        years = np.arange(y.size)[:, None]
        if kind == "counts":
            return Regressor(family="poisson", **options).fit(years, y)
        y = y / 60 if kind.endswith("0") else 1 - y / 60
        return Regressor(family="binomial", **options).fit(
            years, y, np.full(y.size, 60)
        )

    few, many = fit(3).conf_int(), fit(n_zeros).conf_int()
    assert (abs(many - few) < 0.1 * np.diff(few)).all()
    if kind == "counts":
        assert_allclose(many[-1], [5.7, 6.5], atol=0.1)
    assert fit(n_zeros, n_thresholds="bic", max_thresholds=2).n_thresholds_ == 1


@quiet
@pytest.mark.parametrize("n_zeros", [25, 100])
def test_zeros_change_little_in_a_series_too(n_zeros):
    rise = [4, 4, 6, 5, 9, 10, 16, 16, 15, 29, 27, 36, 65, 64, 94, 128]
    fall = [66, 39, 38, 20, 14, 7, 3, 2, 3, 2, 1, 0, 0, 1]
    errors = []
    for count in (3, n_zeros):
        y = np.r_[rise, fall, np.zeros(count)]
        days = np.arange(y.size)
        model = Regressor(family="poisson").fit(days[:, None], y, time=days)
        errors.append(model.standard_errors())
    assert_allclose(*errors, rtol=0.3)


@quiet
@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.parametrize("seed", range(4))
def test_a_plateau_without_noise_gets_a_narrow_band_from_either_side(seed, tau):
    x = X[::3, None]
    noise = np.random.default_rng(seed).normal(size=x.size) * (x[:, 0] > 5)
    y = np.maximum(x[:, 0] - 5 + noise, 0)
    bands = [
        Regressor(tau, grid=[5 * s]).fit(s * x, y).predict_band(s * x) for s in (1, -1)
    ]
    assert_allclose(*bands, atol=1e-6)
    widths = np.ptp(bands[0], axis=1)
    assert widths[15] < 0.15 * widths[-1]


@pytest.mark.parametrize("quiet_sd", [0.1, 0.01])
def test_a_medians_slope_beside_a_quiet_plateau_has_the_right_error(quiet_sd):
    # The plateau's height is all but known, so this is a median line on its own rows.
    rising = X < 6
    truth = np.sqrt(np.pi / 2 / np.sum((X[rising] - X[rising].mean()) ** 2))
    errors = []
    for rng in map(np.random.default_rng, range(12)):
        y = 3 * X.clip(max=6) + np.where(rising, 1, quiet_sd) * rng.normal(size=X.size)
        errors.append(Quantile(flat="right").fit(X[:, None], y).standard_errors()[1])
    assert_allclose(np.median(errors), truth, rtol=0.15)


def test_a_clipped_y_warns_and_the_advised_jitter_gives_the_right_error():
    rng = np.random.default_rng(0)
    y = np.round((3 * X + rng.normal(size=X.size)).clip(max=18), 1)
    with pytest.warns(ThresholdWarning, match="no density.*uniform noise"):
        Quantile(flat="right").fit(X[:, None], y)
    jittered = y + rng.uniform(-0.05, 0.05, X.size)
    model = Quantile(flat="right").fit(X[:, None], jittered)
    truth = np.sqrt(np.pi / 2 / np.sum((X[X < 6] - 3) ** 2))
    assert_allclose(model.standard_errors()[1], truth, rtol=0.35)


def proportional(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(300, 1))
    return x, (1 + x + 2 * (x - 2).clip(0))[:, 0] * rng.normal(1, 0.5, 300)


@quiet
def test_proportional_noise_typically_gets_intervals_like_hc3s():
    widths = [
        [
            np.ptp(Regressor(cov_type=k).fit(*data).conf_int()[1])
            for k in ("auto", "hc3")
        ]
        for data in map(proportional, range(21))
    ]
    assert np.median(np.divide(*np.transpose(widths))) < 1.1


@quiet
def test_the_advice_on_weights_works_when_followed_to_the_letter(data):
    advice = "weights would sharpen"
    assert advice not in " ".join(str(Regressor().fit(*data).summary()).split())
    gains = []
    for x, y in map(proportional, range(3)):
        plain = Regressor().fit(x, y)
        notes = " ".join(str(plain.summary()).split())
        assert advice in notes
        assert "KNeighborsRegressor(35)" in notes
        sizes = abs(y - plain.predict(x))
        p = KNeighborsRegressor(35).fit(x, sizes).predict(x)
        weighted = Regressor().fit(x, y, sample_weight=1 / (p**2 + p.mean() ** 2 / 100))
        assert advice not in " ".join(str(weighted.summary()).split())
        gains.append(np.ptp(plain.conf_int()[-1]) / np.ptp(weighted.conf_int()[-1]))
    assert min(gains) > 2


@quiet
@pytest.mark.parametrize("tau", [0.01, 0.99])
def test_cusums_draws_are_as_spread_as_its_process_in_a_far_tail(tau):
    # The plain sandwich's draws are too small there, by a factor of about 1.6.
    test = ThresholdTest(tau, grid=[4.9, 5], n_resamples=99, random_state=0)
    ratios = []
    for y in np.random.default_rng(0).normal(size=(150, 50)):
        test.fit(X[::6, None], y)
        ratios.append(test.statistic_**2 / np.mean(test.null_distribution_**2))
    assert 0.75 < np.sqrt(np.mean(ratios)) < 1.15


@quiet
@pytest.mark.parametrize("tau", [0.05, 0.95])
def test_a_tails_band_is_centred_on_the_truth_despite_many_covariates(tau):
    truth = stats.expectile(stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000), tau)
    errors, off_centre = [], []
    for rng in map(np.random.default_rng, range(40)):
        rows = rng.normal(size=(200, 21))
        model = Regressor(tau, n_thresholds=0).fit(rows, rng.normal(size=200))
        errors.append(model.predict(np.zeros((1, 21)))[0] - truth)
        off_centre.append(model.predict_band(np.zeros((1, 21))).mean() - truth)
    assert np.sign(truth) * np.mean(errors) < -0.08
    assert abs(np.mean(off_centre)) < 0.6 * abs(np.mean(errors))


@quiet
def test_a_tails_shifted_band_keeps_the_curves_shape():
    rng = np.random.default_rng(0)
    y = (X - 6).clip(0) + (0.2 + 0.2 * X) * rng.gamma(2, size=X.size)
    model = Regressor(0.99, slope_bounds=(0, None), through=(0, 1)).fit(X[:, None], y)
    band = model.predict_band(X[::10, None])
    assert_allclose(band[0], 1)
    assert (np.diff(band, axis=0) > -1e-9).all()
