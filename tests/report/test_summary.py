"""Summaries, and the warnings that they repeat."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile._report.cautions import FEWEST_CLUSTERS
from ctexpectile._report.rounding import rounded
from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from tests.helpers import (
    Multi,
    Regressor,
    ThresholdTest,
    estimators,
    misfit,
    regressors,
)


def test_the_table_gives_each_segments_slope_with_its_interval(data):
    X, y = data
    model = Regressor(0.7).fit(pd.DataFrame(X, columns=["dose", "age"]), y)
    summary = model.summary(0.9)
    frame = summary.to_frame()
    listed = frame.loc[model.param_names_]
    assert_array_equal(listed.estimate, model.params_)
    assert_allclose(listed[["lower", "upper"]], model.conf_int(0.9))
    # Mirroring x makes the second slope the first.
    mirrored = Regressor(0.7).fit(X * [-1, 1], y)
    second = frame.loc["dose: slope 2", ["upper", "lower"]].astype(float)
    assert_allclose(-second, mirrored.conf_int(0.9)[1])
    for text in (str(summary), summary._repr_html_()):
        assert f"{model.slopes_[1]:.2f}" in text
        assert f"{model.slopes_[1]:.4f}" not in text
        assert "proven best" in text
        assert "lower 90%" in text


def test_many_levels_get_a_column_each(data):
    model = Multi((0.3, 0.7)).fit(*data)
    frame = model.summary().to_frame()
    assert_array_equal(
        frame.xs("x0: threshold 1", level="parameter").estimate, model.threshold_
    )
    (table,) = model.summary(digits=3).tables
    low, high = model.conf_int()[1, -1]
    assert table.header == ["tau = 0.3", "tau = 0.7"]
    assert table.rows[0][2] == f"{model.threshold_[1]:#.3g} ({low:#.3g} to {high:#.3g})"
    assert str(model.test_equal_thresholds()).startswith("Null hypothesis: every curve")
    with pytest.raises(ValueError, match="digits must be an integer from 1"):
        model.summary(digits=0)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0996, "1.23"),
        (-0.001, 0.3, "0.00"),
        (1974.26, 7.3, "1974.3"),
        (123456.7, 2300, "123500"),
        (4.5612e-5, 6.9e-6, "4.56e-05"),
        (1.7e18, 3e16, "1.700e+18"),
        (2.718281, 0.0, "2.718"),
        (np.nan, 1.0, "NaN"),
    ],
)
def test_numbers_are_rounded_to_the_second_digit_of_their_error(value, error, text):
    assert rounded(value, error) == text


@pytest.mark.parametrize(
    ("n_resamples", "bound"), [(1000, "0.001"), (199, "0.005"), (29, "0.034")]
)
def test_a_p_value_that_no_draw_passed_is_a_bound(data, n_resamples, bound):
    test = ThresholdTest(n_resamples=n_resamples, random_state=0).fit(*data)
    assert f"p ≤ {bound} from" in str(test.summary())


@estimators
@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_the_response_is_called_by_its_name_as_typed(make, data, series):
    y = series(
        name="<b>yield</b>",
        **{"data" if series is pd.Series else "values": data[1].copy()},
    )
    summary = pickle.loads(pickle.dumps(make().fit(data[0], y))).summary()
    assert "of <b>yield</b> " in str(summary)
    assert "<b>" not in summary._repr_html_()


@pytest.mark.parametrize(
    ("change", "words"), [(-2, "0.05, reject"), (0, "do not reject")]
)
def test_the_tests_summary_is_in_words(change, words):
    test = ThresholdTest(random_state=0).fit(
        *make_bent_line(slope_change=change, random_state=0)
    )
    text = " ".join(str(test.summary()).split())
    assert "Null hypothesis: the 0.5 expectile of y is a straight line in x0." in text
    assert words in text
    assert test.summary().to_frame().pvalue[0.5] == test.pvalue_


@estimators
@misfit
def test_a_threshold_at_the_edge_warns(make, data):
    with pytest.warns(ThresholdWarning, match="edge of its range.*widen") as caught:
        model = make(threshold_range=(-1, 0.5)).fit(*data)
    assert_array_equal(model.threshold_, 0.5)
    assert caught[0].filename == __file__


@regressors
def test_a_bend_that_a_covariate_imitates_has_no_standard_error(make):
    rng = np.random.default_rng(0)
    x = np.arange(6.0).repeat(30)
    X = np.column_stack([x, x[:, None] == np.arange(1, 5)])
    with pytest.warns(ThresholdWarning, match="do not identify"):
        model = make().fit(X, abs(x - 2.5) + rng.normal(size=180))
    assert np.isnan(model.standard_errors()[..., -1]).all()
    assert "NaN where the data cannot estimate it" in str(model.summary())


@estimators
def test_few_clusters_warn(make, data):
    make().fit(*data, clusters=np.arange(300) % FEWEST_CLUSTERS)
    with pytest.warns(ThresholdWarning, match=f"only {FEWEST_CLUSTERS - 1} clusters"):
        make().fit(*data, clusters=np.arange(300) % (FEWEST_CLUSTERS - 1))


@pytest.mark.parametrize("tau", [0.01, 0.99])
def test_a_thin_side_warns_under_a_plain_sandwich_and_the_remedy_works(tau):
    X, y = make_bent_line(200, noise=0.2, random_state=0)
    model = Regressor(tau, cov_type="hc3").fit(X, y)
    count = np.sum((y > model.predict(X)) == (tau > 0.5))
    for work in (model.conf_int, model.threshold_confidence_set):
        with pytest.warns(
            ThresholdWarning, match=f"beyond the fitted curve: {count} at"
        ):
            work()
    for cov_type in ("classical", "hc0"):
        with pytest.warns(
            ThresholdWarning, match=r'beyond the fitted.*Use cov_type="auto"'
        ):
            ThresholdTest(tau, cov_type=cov_type).fit(X, y)
    with pytest.warns(ThresholdWarning, match=r"beyond the fitted.*Use a tau nearer"):
        ThresholdTest(tau).fit(X, y, clusters=np.arange(200) % 40)
    assert "beyond the fitted" in str(model.summary())
    ThresholdTest(tau, random_state=0).fit(X, y)
    Regressor(tau).fit(X, y).predict_band(X[:3])
    X, y = make_bent_line(5000, random_state=0)
    assert "beyond the fitted" not in str(model.fit(X, y).summary())


@pytest.mark.parametrize("tau", [0.01, 0.99])
def test_a_level_that_is_too_extreme_for_its_rows_says_how_many_it_needs(tau):
    X, y = make_bent_line(150, noise=0.2, random_state=0)
    model = Regressor(tau).fit(X[1:], y[1:])
    for work in (model.conf_int, lambda: model.predict_band(X[:3])):
        with pytest.warns(ThresholdWarning, match=f"149 rows.*tau={tau}.*least 150 r"):
            work()
    model.fit(X, y).conf_int()


@pytest.mark.parametrize("tau", [0.05, 0.95])
def test_an_uncorrected_band_warns_where_many_covariates_pull_a_tail_in(tau):
    rng = np.random.default_rng(0)
    X, y = make_bent_line(300, random_state=0)
    wide = np.column_stack([X, rng.normal(size=(300, 20))])
    Regressor(tau).fit(wide, y).predict_band(wide[:3])
    model = Regressor(tau, cov_type="hc3").fit(wide, y)
    count = np.sum((y > model.predict(wide)) == (tau > 0.5))
    with pytest.warns(ThresholdWarning, match=f"For 25 parameters.*: {count} at"):
        model.predict_band(wide[:3])
    # Neither the tail nor the covariates alone draw it, nor does the threshold.
    model.threshold_confidence_set()
    model.fit(X, y).predict_band(X[:3])
    model.set_params(tau=0.7).fit(wide, y).predict_band(wide[:3])


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1974.2, "1974"),
        (-3.0, "-3.00"),
        (0.09996, "0.100"),
        (1.234e-9, "1.23e-09"),
        (0.0, "0"),
    ],
)
def test_given_digits_keep_their_zeros_and_whole_numbers(value, text):
    assert rounded(value, 0.1, digits=3) == text


def test_a_covariate_may_have_the_name_of_another_row(data):
    X = pd.DataFrame(data[0], columns=["x", "residual SD"]).assign(intercept=1.0)
    model = Multi((0.3, 0.7)).fit(X, data[1])
    frame = model.summary().to_frame().loc[0.7]
    assert frame.estimate["intercept"] == model.intercept_[1]
    assert frame.estimate["residual SD (covariate)"] == model.coef_[1, 1]
    printed = {row[0] for row in model.summary().tables[0].rows}
    assert {"x: intercept 1", "intercept (covariate)"} < printed
    assert len(model.summary().tables[0].rows) == len(frame)
