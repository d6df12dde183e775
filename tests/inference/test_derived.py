"""Segments' intercepts, values at the bends, average slopes, and the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from ctexpectile import GroupedBentLineRegressor
from ctexpectile.datasets import make_bent_line
from ctexpectile.metrics import d2_expectile_score
from tests.helpers import Multi, Regressor, quiet, regressors

TWO = {"threshold": [0, 2], "slope_change": [-4, 4]}
ENDS = ["lower", "upper"]


def table_of(model, *data, **given):
    return model.fit(*data, **given).summary().to_frame()


@regressors
@pytest.mark.parametrize(
    "options", [{}, {"through": (3, 2)}, {"slope_bounds": [None, (-1, -1), None]}]
)
@quiet
def test_each_segments_line_and_each_bend_lie_on_the_curve(make, options):
    model = make(n_thresholds=2, **options).fit(*make_bent_line(random_state=0, **TWO))
    predict = getattr(model, "predict_expectiles", model.predict)
    x = np.array([-1.5, 1, 3.5])
    lines = model.segment_intercepts_ + model.slopes_ * x
    assert_allclose(lines, predict(np.column_stack([x, 0 * x])).T)
    on_left = (
        model.segment_intercepts_[..., :2] + model.slopes_[..., :2] * model.thresholds_
    )
    assert_allclose(model.values_at_thresholds_, on_left)
    rise = np.diff(predict([[-1, 0], [3, 0]]), axis=0)[0]
    assert_allclose(model.average_slope(-1, 3).estimate, rise / 4)


@pytest.mark.parametrize("options", [{}, {"through": (3, 6.8)}, {"keep_data": False}])
def test_the_last_intercept_is_the_first_of_mirrored_data(data, options):
    X, y = data
    table = table_of(Regressor(0.7, **options), X, y)
    if "through" in options:
        options = {"through": (-3, 6.8)}
    mirrored = table_of(Regressor(0.7, **options), X * [-1, 1], y)
    columns = ["estimate", "std_error", *ENDS]
    for here, there in (("x0: intercept 2", "intercept"), ("y at threshold 1",) * 2):
        assert_allclose(
            *(
                x.loc[k, columns].astype(float)
                for x, k in ((table, here), (mirrored, there))
            ),
            1e-6,
        )


def test_the_value_at_a_bend_agrees_with_the_delta_method_on_many_rows():
    model = Regressor(0.7).fit(*make_bent_line(20_000, tau=0.7, random_state=0))
    gradient = np.array([1, model.threshold_, 0, 0, model.slopes_[0]])
    row = model.summary().to_frame().loc["y at threshold 1"]
    assert_allclose(row.std_error**2, gradient @ model.covariance() @ gradient)
    assert_allclose(row.upper - row.lower, 2 * 1.96 * row.std_error, rtol=0.1)


@pytest.mark.parametrize("keep_data", [True, False])
def test_an_average_slope_within_one_segment_is_that_slope(keep_data):
    X, y = make_bent_line(1000, random_state=0, **TWO)
    model = Regressor(n_thresholds=2, keep_data=keep_data).fit(X, y)
    found, row = (
        model.average_slope(2.8, 3.9, 0.9),
        model.summary(0.9).to_frame().loc["x0: slope 3"],
    )
    assert_allclose(
        [found.estimate, found.low, found.high],
        row[["estimate", *ENDS]].astype(float),
        1e-3,
    )


@quiet
def test_the_new_intervals_cover():
    hits = []
    for seed in range(100):
        model = Regressor().fit(*make_bent_line(80, random_state=seed))
        table, slope = model.summary().to_frame(), model.average_slope(0, 3)
        rows = table.loc[
            ["x0: intercept 2", "y at threshold 1", "R²", "residual SD"], ENDS
        ]
        low, high = np.vstack([rows, [slope.low, slope.high]]).astype(float).T
        truth = np.array([4, 5.5, 0.937, 1, 2])
        hits.append((low <= truth) & (truth <= high))
    assert np.mean(hits, axis=0).min() >= 0.88


def test_average_slopes_take_dates_and_refuse_a_backward_stretch(data):
    X, y = data
    days = pd.DataFrame({"day": pd.Timestamp("2020") + pd.to_timedelta(X[:, 0], "D")})
    dated = Multi((0.3, 0.7)).fit(days, y).average_slope("2020-01-01", "2020-01-04")
    plain = Multi((0.3, 0.7)).fit(X[:, :1], y).average_slope(0, 3)
    assert_allclose([dated.low, dated.high], [plain.low, plain.high], rtol=1e-5)
    with pytest.raises(ValueError, match="start < stop"):
        Regressor().fit(X, y).average_slope(3, 3)


@pytest.mark.parametrize("keep_data", [True, False])
def test_the_measures_of_fit(data, keep_data):
    (X, y), weights = data, 1 + np.arange(300) % 3
    mean, upper = (
        Regressor(tau, keep_data=keep_data).fit(X, y, weights) for tau in (0.5, 0.8)
    )
    table = pickle.loads(pickle.dumps(mean)).summary().to_frame().estimate
    assert_allclose(table["R²"], r2_score(y, mean.predict(X), sample_weight=weights))
    assert_allclose(table["residual SD"] ** 2, 2 * mean.loss_ * 300 / 295)
    expected = d2_expectile_score(y, upper.predict(X), tau=0.8, sample_weight=weights)
    assert_allclose(upper.summary().to_frame().estimate["D²"], expected)


@quiet
@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"flat": "left"}, ["intercept", "y at threshold 1"]),
        ({"flat": "right"}, ["x0: intercept 2", "y at threshold 1"]),
        (
            {"n_thresholds": 2, "slope_bounds": [None, (0, 0), None]},
            ["x0: intercept 2", "y at threshold 1", "y at threshold 2"],
        ),
    ],
)
def test_a_flat_segments_height_has_one_interval(options, same):
    x = np.arange(12.0)
    noise = 0.3 * np.random.default_rng(0).normal(size=12)
    left, right = np.maximum(4 - x, 0), np.maximum(x - 7, 0)
    y = {"left": right, "right": left, None: left + right}[options.get("flat")] + noise
    table = Regressor(**options).fit(x[:, None], y).summary().to_frame()
    numbers = table.loc[same, ["estimate", "std_error", "lower", "upper"]].to_numpy()
    assert numbers[0, 2] < 0 < numbers[0, 3]
    assert (numbers == numbers[0]).all()


def test_an_exact_fit_has_no_p_values():
    x = np.arange(57.0, 97)
    model = Regressor().fit(x[:, None], 0.1 * np.maximum(x - 75, 0))
    assert model.summary().to_frame().p_value.isna().all()


@pytest.mark.parametrize("shared", [False, True])
def test_a_groups_average_slope_within_a_segment_is_that_segments(data, shared):
    X = np.column_stack([data[0], np.arange(300) % 2])
    model = GroupedBentLineRegressor(by=2, shared_thresholds=shared).fit(X, data[1])
    table = model.summary().to_frame().xs("x0: slope 1", level="parameter")
    found = [[x.estimate, x.low, x.high] for x in model.average_slope(-2, -1).values()]
    assert_allclose(found, table[["estimate", "lower", "upper"]].astype(float), 1e-3)
