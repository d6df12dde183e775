"""The range hides no bend: flat sides, precision weights, and trim="auto"."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from tests import reference
from tests.helpers import Regressor, ThresholdTest, estimators, quiet, regressors


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


@quiet
@estimators
@pytest.mark.parametrize("trim", ["auto", 0.05, 0.0])
@pytest.mark.parametrize(("flat", "sign"), [("left", 1), ("right", -1)])
def test_a_flat_side_needs_only_one_dose(make, trim, flat, sign):
    x = np.arange(0.0, 50, 10).repeat(6)
    y = 0.1 * np.maximum(x - 5, 0) + 0.1 * noise(30)
    model = make(flat=flat, trim=trim).fit(sign * x[:, None], y)
    assert_allclose(model.thresholds_, sign * 5, atol=1)


@quiet
def test_with_one_dose_on_the_flat_side_the_loss_is_least_and_the_interval_covers():
    x, hits = np.arange(0.0, 50, 10).repeat(6), []
    for seed in range(60):
        y = 0.1 * np.maximum(x - 5, 0) + 0.1 * noise(30, seed)
        model = Regressor(flat="left").fit(x[:, None], y)
        best = reference.best_loss(x, np.empty((30, 0)), y, 0.5, (0, 30), flat="left")
        assert_allclose(model.loss_, best, rtol=1e-9)
        low, high = model.conf_int()[-1]
        hits.append(low <= 5 <= high)
    assert np.mean(hits) > 0.85


def precise():
    x = np.linspace(1, 100, 50)
    mean = x + 2 * np.maximum(x - 60, 0)
    return x[:, None], mean * (1 + 0.03 * noise(50)), mean**-2.0


@quiet
@estimators
def test_precision_weights_do_not_shrink_the_range(make):
    model = make().fit(*precise())
    assert_allclose(model.thresholds_, 60, atol=3)
    assert getattr(model, "pvalue_", 0) < 0.01


@quiet
def test_precision_weights_in_bic_the_sup_f_test_and_inner_segments():
    X, y, weights = precise()
    chosen = Regressor(n_thresholds="bic").fit(X, y, weights)
    assert_allclose(chosen.thresholds_, [60], atol=3)
    assert ThresholdTest(method="lr", random_state=0).fit(X, y, weights).pvalue_ < 0.01
    # The rows between these bends hold a fifth of the rows, and 0.1% of the weight.
    y = y - 5 * np.maximum(X[:, 0] - 80, 0)
    both = Regressor(n_thresholds=2).fit(X, y, weights)
    assert_allclose(both.thresholds_, [60, 80], atol=4)


@quiet
def test_frequency_weights_still_equal_repeated_rows():
    X, y, _ = precise()
    counts = np.r_[np.full(5, 200), np.ones(45, int)]
    weighted = Regressor(weight_type="frequency").fit(X, y, counts)
    repeated = Regressor().fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert weighted.threshold_range_ == repeated.threshold_range_
    assert_allclose(weighted.conf_int(), repeated.conf_int(), rtol=1e-5)


def knee():
    x = np.linspace(0, 100, 1000)
    return x[:, None], 20 * np.minimum(x, 0.8) + 0.1 * noise(1000), 0.8


def mostly_zeros():
    x = np.r_[np.zeros(940), np.linspace(0.1, 10, 60)]
    return x[:, None], 3 * np.maximum(x - 6, 0) + 0.1 * noise(1000), 6


@quiet
@estimators
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("design", [knee, mostly_zeros])
def test_a_bend_among_the_trimmed_rows_is_found(make, design, sign):
    X, y, bend = design()
    assert_allclose(make().fit(sign * X, y).thresholds_, sign * bend, atol=0.1)


@quiet
@pytest.mark.parametrize("design", [knee, mostly_zeros])
def test_bic_a_counted_grid_and_the_bootstrap_follow_it(design):
    X, y, bend = design()
    assert_allclose(Regressor(n_thresholds="bic").fit(X, y).thresholds_, [bend], 0.05)
    assert_allclose(Regressor(grid=2000).fit(X, y).threshold_, bend, 0.1)
    model = Regressor().fit(X, y)
    interval = model.conf_int(method="bootstrap", n_resamples=39, random_state=0)[-1]
    assert 0.9 * bend < interval[0] < model.threshold_ < interval[1] < 1.1 * bend


@pytest.mark.parametrize("options", [{"trim": 0.05}, {"threshold_range": (5, None)}])
def test_a_number_or_a_given_end_is_a_strict_limit(options):
    X, y, _ = knee()
    with pytest.warns(ThresholdWarning, match="at the edge of its range"):
        model = Regressor(**options).fit(X, y)
    assert model.threshold_ == model.threshold_range_[0] > 4.9


@regressors
def test_a_clear_bend_in_the_middle_gives_what_a_strict_trim_does(make, data):
    auto, strict = make().fit(*data), make(trim=0.05).fit(*data)
    assert auto.threshold_range_ == strict.threshold_range_
    assert_allclose(auto.conf_int(), strict.conf_int(), rtol=1e-6)


def test_a_confidence_set_runs_on_past_the_trimmed_end():
    x = np.linspace(0, 10, 400)
    X, y = x[:, None], 8 * np.maximum(x - 9.4, 0) + noise(400)
    auto, strict, whole = (Regressor(trim=t).fit(X, y) for t in ("auto", 0.05, 0.0))
    assert strict.conf_int()[-1, 1] == strict.threshold_range_[1]
    assert auto.conf_int()[-1, 1] > strict.threshold_range_[1]
    assert_allclose(auto.threshold_confidence_set(), whole.threshold_confidence_set())


def test_outliers_at_an_end_do_not_capture_the_threshold_but_are_named():
    X, y = make_bent_line(1000, random_state=0)
    y[X[:, 0].argsort()[-3:]] += [20, 35, 50]
    with pytest.warns(ThresholdWarning, match=r"far better.*use trim=0"):
        model = Regressor().fit(X, y)
    assert_array_equal(model.thresholds_, Regressor(trim=0.05).fit(X, y).thresholds_)
    assert "far better" in " ".join(model.summary().notes)
    assert Regressor(trim=0).fit(X, y).threshold_ > 3.9


@estimators
def test_a_grid_that_is_too_short_is_named_as_the_cause(make, data):
    with pytest.raises(ValueError, match=r"grid is too short.*more points"):
        make(n_thresholds=3, grid=2).fit(*data)


@quiet
def test_clusters_do_not_change_where_the_search_goes():
    labels = np.arange(200) // 10
    for seed in range(40):
        X, y = make_bent_line(200, slope_change=-0.3, error="t4", random_state=seed)
        clustered = Regressor().fit(X, y, clusters=labels)
        assert clustered.threshold_ == Regressor().fit(X, y).threshold_


@quiet
def test_a_few_noisy_rows_at_the_end_of_a_skewed_x_do_not_capture_the_bend():
    hits = []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(size=200)
        y = (1 + x + 2 * np.maximum(x - 2, 0)) * rng.normal(1, 0.5, 200)
        model = Regressor().fit(x[:, None], y)
        low, high = model.threshold_range_
        assert low <= model.threshold_ <= high
        assert np.count_nonzero(x > model.threshold_) > 4
        low, high = model.conf_int()[-1]
        hits.append(low <= 2 <= high)
    assert np.mean(hits) > 0.9
