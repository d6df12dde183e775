"""Percentile curves: their shares, their variance, their warnings and their labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ctexpectile import BentLinePercentileRegressor as Percentile
from ctexpectile import GroupedBentLineRegressor
from ctexpectile._base import percentiles
from ctexpectile._solver.levels.calibration import normal_levels
from ctexpectile.exceptions import ThresholdWarning
from ctexpectile.plot import BentLineDisplay, ExpectilePathDisplay, ProfileDisplay
from tests.helpers import Multi, Regressor, quiet, regressors


def sample(n, seed=0, n_covariates=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.uniform(0, 10, n), rng.normal(size=(n, n_covariates))])
    x = X[:, 0]
    return X, 2 * np.maximum(x - 5, 0) + (0.5 + 0.1 * x) * rng.gamma(2, 0.7, n)


@regressors
@pytest.mark.parametrize("keep_data", [True, False])
def test_every_regressor_gives_its_weighted_share_below(make, data, keep_data):
    (X, y), weights = data, np.arange(300) % 3
    model = make(keep_data=keep_data).fit(X, y, weights)
    curves = getattr(model, "predict_expectiles", model.predict)(X).T
    expected = np.average(y < curves, axis=-1, weights=weights)
    assert_allclose(pickle.loads(pickle.dumps(model)).share_below_, expected)
    assert f"{np.max(expected):.1%}." in str(model.summary())
    assert not hasattr(make(), "share_below_")


def test_the_first_guess_is_the_normals_level():
    quantiles = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    for share in (0.03, 0.5, 0.9):
        found = stats.expectile(quantiles, normal_levels(np.array(share)))
        assert_allclose(found, stats.norm.ppf(share), atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"shared_thresholds": True}, {"grid": 30}])
def test_the_curves_are_expectiles_with_their_shares_below_them(options):
    X, y = sample(1500)
    model = Percentile((97, 10, 50), **options).fit(X, y)
    curves = model.predict_percentiles(X)
    assert_array_equal(model.percentiles_, [10, 50, 97])
    assert_allclose((y[:, None] < curves).mean(axis=0), [0.1, 0.5, 0.97], atol=0.002)
    same = Multi(model.taus_, **options).fit(X, y)
    assert_allclose(curves, same.predict_expectiles(X), atol=1e-6)
    assert_array_equal(model.predict(X), curves[:, 1])
    assert not model.moved_.any()


def test_predict_is_the_percentile_nearest_50_whatever_its_level():
    X, y = sample(500)
    model = Percentile((45, 58)).fit(X, y)
    assert abs(model.taus_[1] - 0.5) < abs(model.taus_[0] - 0.5)
    assert_array_equal(model.predict(X), model.predict_percentiles(X)[:, 0])


@quiet
@pytest.mark.parametrize("n_covariates", [0, 10])
def test_short_samples_are_calibrated_for_new_rows(n_covariates):
    new, y = sample(2000, 999, n_covariates)
    shares = []
    for seed in range(60):
        model = Percentile().fit(*sample(50, seed, n_covariates))
        curves = model.predict_percentiles(new)
        shares.append((y[:, None] < curves).mean(axis=0))
    assert_allclose(np.mean(shares, axis=0), [0.05, 0.5, 0.95], atol=0.025)
    assert model.moved_.tolist() == [True, False, True]
    assert "moved outward" in " ".join(model.summary().notes)


@quiet
@pytest.mark.parametrize("seed", range(6))
def test_the_curves_do_not_cross_where_there_are_data(seed):
    X, y = sample(40, seed, seed % 3)
    model = Percentile((2, 5, 25, 30, 50, 90, 98)).fit(X, y)
    hinges = np.maximum(X[:, :1] - model.threshold_, 0) * model.slope_changes_[:, 0]
    curves = model.intercept_ + X @ model.coef_.T + hinges
    assert np.diff(curves).min() > -1e-7
    assert (np.diff(model.taus_) > 0).all()


@quiet
def test_frequency_weights_are_repeated_rows_and_units_do_not_matter():
    (X, y), counts = sample(60), np.arange(60) % 3
    weighted = Percentile(weight_type="frequency").fit(X, y, counts)
    repeated = Percentile().fit(1e3 * X.repeat(counts, axis=0), 7 + y.repeat(counts))
    found = repeated.predict_percentiles(1e3 * X) - 7
    assert_allclose(weighted.share_below_, repeated.share_below_, atol=1 / 60)
    assert_allclose(weighted.predict_percentiles(X)[:, 1], found[:, 1], atol=0.05)


@pytest.mark.parametrize("metadata", [None, "clusters", "time"])
def test_a_constants_variance_is_a_sample_quantiles(metadata):
    rng = np.random.default_rng(0)
    X, y = rng.uniform(size=(20_000, 1)), rng.normal(size=20_000)
    given = {metadata: np.arange(20_000)} if metadata else {}
    model = Percentile((10, 50), n_thresholds=0, flat="left").fit(X, y, **given)
    shares = np.array([0.1, 0.5])
    errors = np.sqrt(shares * (1 - shares) / y.size) / stats.norm.pdf(
        stats.norm.ppf(shares)
    )
    assert_allclose(model.standard_errors()[:, 0], errors, rtol=0.15)


def test_profile_intervals_carry_the_levels_error_as_walds_do():
    X, y = sample(20_000)
    model = Percentile((10, 50), threshold_range=(4, 6)).fit(X, y)
    widths = [np.ptp(model.conf_int(method=m), axis=-1) for m in ("profile", "wald")]
    assert_allclose(*widths, rtol=0.2)
    known = Multi(model.taus_, threshold_range=(4, 6)).fit(X, y)
    ratios = np.ptp(model.predict_band([[2.5]]), axis=-1) / np.ptp(
        known.predict_band([[2.5]]), axis=-1
    )
    assert (abs(ratios - 1) > 0.03).all()
    with pytest.raises(ValueError, match="Use method='profile'"):
        model.conf_int(method="bootstrap")


@pytest.mark.parametrize("n", [300, 5000])
def test_most_trial_levels_need_no_search(n, monkeypatch):
    search, calls = percentiles.search_past_trim, []
    monkeypatch.setattr(
        percentiles,
        "search_past_trim",
        lambda *a, **k: calls.append(1) or search(*a, **k),
    )
    Percentile().fit(*sample(n))
    assert 4 <= len(calls) <= 7


def test_a_changing_shape_is_warned_of_by_bands_of_x():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 3000)
    y = 2 * np.maximum(x - 5, 0) + np.sign(x - 2) * (rng.exponential(size=3000) - 1)
    with pytest.warns(ThresholdWarning, match="not at every x: with x0 from 0.00"):
        model = Percentile(keep_data=False).fit(x[:, None], y)
    table = pickle.loads(pickle.dumps(model)).summary().tables[-1]
    first = x <= np.sort(x)[599]
    assert table.rows[0][2] == f"{(y < model.predict(x[:, None]))[first].mean():.1%}"
    assert table.header == ["5%", "50%", "95%"]


def test_what_cannot_be_attained_is_warned_of():
    X, y = sample(100)
    with pytest.warns(ThresholdWarning, match="too extreme for 100 rows: about 99.0%"):
        Percentile((50, 99.9), shared_thresholds=True).fit(X, y)
    with pytest.warns(ThresholdWarning) as caught:
        Percentile((0.5, 0.95)).fit(*sample(3000))
    assert "use percentiles=[50, 95]" in str(caught[0].message)
    X, y = sample(500)
    doses = X // 2.5
    with pytest.warns(ThresholdWarning, match="of the rows below it.*ties") as caught:
        model = Percentile(20, n_thresholds=0, flat="left").fit(doses, 1.0 * (y > 3))
    assert f"{model.share_below_[0]:.1%}" in str(caught[0].message)


def test_a_floor_of_zeros_lies_inside_the_prediction_interval():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (300, 1))
    y = (rng.random(300) < 0.3) * rng.exponential(size=300)
    with pytest.warns(ThresholdWarning) as caught:
        model = Percentile().fit(X, y)
    assert any(
        "No expectile level attains percentile 5." in str(w.message) for w in caught
    )
    low, _, high = model.predict_percentiles(X).T
    assert np.mean((low <= y) & (y <= high)) > 0.88


@quiet
def test_curves_that_are_held_apart_are_matched_again():
    X, y = sample(300)
    y[0] = 1e4
    model = Percentile().fit(X, y)
    assert model.binding_.any()
    assert_allclose(model.share_below_, [0.05, 0.5, 0.95], atol=0.02)


@quiet
def test_a_whole_chart_of_percentiles():
    model = Percentile(range(2, 100, 2)).fit(*sample(150))
    assert_allclose(model.share_below_, model.percentiles_ / 100, atol=0.04)


@quiet
def test_few_clusters_warn_that_new_ones_lie_further_out():
    warned = []
    for seed in range(10):
        rng, clusters = np.random.default_rng(seed), np.arange(200) // 10
        x, effects = rng.uniform(0, 10, 20)[clusters], rng.normal(size=20)[clusters]
        y = 2 * np.maximum(x - 5, 0) + effects + 0.6 * rng.normal(size=200)
        model = Percentile((5, 95)).fit(x[:, None], y, clusters=clusters)
        warned.append("Rows of new clusters" in " ".join(model.summary().notes))
    assert sum(warned) >= 8


@pytest.mark.parametrize("given", [0, 100, (5, 101), -1, "5", (), (5, 5), np.nan])
def test_bad_percentiles(given, data):
    with pytest.raises(ValueError, match="percentiles"):
        Percentile(given).fit(*data)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"slope_bounds": (0, None)},
        {"through": (-5, 0)},
        {"flat": "left", "cov_type": "hc0"},
        {"n_thresholds": 2, "threshold_range": [(2, 2), (3, 8)]},
        {"n_thresholds": "bic", "max_thresholds": 2},
    ],
)
@pytest.mark.parametrize("metadata", ["sample_weight", "clusters", "time"])
def test_percentiles_work_with_the_other_options(options, metadata):
    x, y = sample(400)
    X = pd.DataFrame({"age": x[:, 0], "sex": ["f", "m"] * 200})
    given = {metadata: 1 + np.arange(400) % (400 if metadata == "time" else 40)}
    model = Percentile((10, 50, 90), **options).fit(X, y, **given)
    assert_allclose(model.share_below_, [0.1, 0.5, 0.9], atol=0.02)
    band, curves = model.predict_band(X[:9]), model.predict_percentiles(X[:9]).T
    assert ((band[..., 0] < curves) & (curves < band[..., 1])).all()
    assert model.summary().to_frame().index.names == ["percentile", "parameter"]


@quiet
def test_groups_and_pictures_are_labelled_by_percentile():
    x, y = sample(600)
    X = pd.DataFrame({"age": x[:, 0], "sex": ["f", "m"] * 300})
    groups = GroupedBentLineRegressor(Percentile((10, 90)), by="sex").fit(X, y)
    girls = groups.estimators_["f"]
    assert_allclose(
        groups.predict_percentiles(X)[::2], girls.predict_percentiles(X[["age"]][::2])
    )
    assert groups.summary().to_frame().index.levels[1].tolist() == [10, 90]
    assert "tau" not in str(groups.summary()) + str(girls.summary())
    labels = [line.get_label() for line in BentLineDisplay.from_estimator(girls).lines_]
    assert labels == ["percentile 10", "percentile 90"]
    assert (
        ExpectilePathDisplay.from_estimator(girls).axes_[0].get_xlabel() == "percentile"
    )
    assert ProfileDisplay.from_estimator(girls, percentile=90).caption == labels[1]
    groups.set_params(estimator__percentiles=90, shared_thresholds=True).fit(X, y)
    assert_allclose(
        (y < groups.predict(X)).reshape(-1, 2).mean(axis=0), 0.9, atol=0.006
    )
    assert groups.test_equal_thresholds().pvalue > 0.01
    assert np.isfinite(groups.summary().to_frame().lower).all()


def test_the_boys_third_percentile_is_not_the_expectile_at_that_level(boys):
    with pytest.warns(ThresholdWarning, match="not at every x"):
        model = Percentile((3, 97)).fit(*boys)
    assert_allclose(model.share_below_, [0.03, 0.97], atol=0.001)
    assert Regressor(0.03).fit(*boys).share_below_ > 0.08
