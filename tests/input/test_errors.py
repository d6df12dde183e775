"""Each refusal names the cause and the remedy, and leaves the estimator as it was."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

from ctexpectile.datasets import make_bent_line
from tests.helpers import Multi, Regressor, ThresholdTest, estimators, regressors

X, Y = make_bent_line(random_state=0)


def with_value(values, value):
    return [value, *values[1:]]


@estimators
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold_feature": 2}, "not a column of X. Use a position from 0 to 1"),
        ({"threshold_feature": "age"}, "'age', which is not a column.*data frame"),
        ({"threshold_range": (10, 20)}, "misses the data.*after any scaler"),
        ({"threshold_range": (None, -20)}, "misses the data"),
        ({"threshold_range": (2, 1)}, "low <= high"),
        ({"threshold_range": (np.nan, 1)}, "NaN"),
        ({"threshold_range": 1.5}, "a pair"),
        ({"threshold_range": ("2020-01-01", None)}, "must hold numbers"),
        ({"grid": [10, 20]}, "misses the data"),
        ({"grid": []}, "1 to 100,000"),
        ({"grid": [1, np.inf]}, "NaN or infinity"),
        ({"grid": 10**12}, "from 2 to 100,000"),
        ({"grid": range(10**12)}, "1 to 100,000"),
        ({"grid": 1.5}, "an integer"),
        ({"n_thresholds": 10**12}, "can hold is 22, and the limit for any data is 50"),
        ({"n_thresholds": -1}, "at least 0"),
        ({"n_thresholds": 1, "flat": "both"}, "Use n_thresholds=2"),
        ({"flat": "top"}, "one of None, 'left', 'right', 'both', got 'top'"),
        ({"trim": 0.5}, "below 0.5"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"n_jobs": 0}, "Use -1"),
        ({"cov_type": "HC1"}, "'hc0', 'hc3'"),
        ({"weight_type": "counts"}, "'sampling', 'frequency'"),
    ],
    ids=str,
)
def test_bad_parameters(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options).fit(X, Y)


@pytest.mark.parametrize("kind", [Regressor, Multi, ThresholdTest])
@pytest.mark.parametrize("tau", [0, 1, -0.1, np.nan, "0.5", None, True, 90])
def test_bad_levels(kind, tau):
    hint = ".*use tau=0.9" if tau == 90 else ""
    with pytest.raises(ValueError, match=f"strictly between 0 and 1{hint}"):
        kind([0.5, tau] if kind is Multi else tau).fit(X, Y)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Regressor([0.1, 0.9]), "use BentLineMultiExpectileRegressor"),
        (Regressor(n_thresholds="aic"), "'bic'"),
        (Regressor(n_thresholds="bic", max_thresholds=10**6), "from 0 to 50"),
        (Multi([0.5, 0.5]), "repeats a value"),
        (Multi([]), "1 to 100 values"),
        (ThresholdTest(n_resamples=10**12), "from 1 to 1,000,000"),
        (ThresholdTest(grid=50_000), "limit is 5,000"),
        (ThresholdTest(significance=5), "use significance=0.05"),
        (ThresholdTest(append_hinge="yes"), "'if_significant'"),
        (ThresholdTest(random_state="a"), "random_state must be"),
    ],
    ids=str,
)
def test_bad_parameters_of_one_estimator(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, Y)


@estimators
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[:, 0]}, "(?s)Expected 2D array.*Reshape your data"),
        ({"X": pd.Series(X[:, 0])}, "2-dimensional.*single column"),
        ({"X": np.sign(X)}, "2 distinct values.*at least 3"),
        ({"X": with_value(X, [0, np.nan])}, "Column 1 of X has missing.*Drop"),
        ({"X": with_value(X, [np.inf, 0])}, "Column 0 of X has infinity"),
        ({"X": np.ma.masked_greater(X, 3)}, "Column 0 of X has missing"),
        ({"X": X * 1e200}, "Rescale it"),
        ({"X": 2**60 + np.arange(200)[:, None]}, "Subtract its first value"),
        ({"y": with_value(Y, np.nan)}, "y has missing"),
        ({"y": with_value(Y, -np.inf)}, "y has infinity"),
        ({"y": Y[1:]}, "y has 199 rows"),
        ({"y": X}, "one value for each row"),
        ({"sample_weight": with_value(Y**2, -1)}, "must not be negative, got -1"),
        ({"sample_weight": with_value(Y**2, np.nan)}, "sample_weight has missing"),
        ({"sample_weight": 0 * Y}, "weight is zero"),
        ({"clusters": [1, 2]}, "clusters has 2 rows"),
        ({"clusters": with_value(range(200), None)}, "clusters has missing"),
        ({"clusters": with_value(range(200), [1])}, "hashable"),
        ({"clusters": ["a"] * 200}, "single label"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make().fit(**{"X": X, "y": Y, **arguments})


@estimators
@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (with_value(Y.tolist(), None), "has missing values.*SimpleImputer"),
        (with_value(Y.tolist(), np.nan), "has missing values"),
        (["a", "b"] * 100, "holds text.*OneHotEncoder"),
        (["1", "2,5"] * 100, "holds numbers as text.*decimal commas.*decimal=','"),
        (np.arange(200).astype("m8[ms]"), "holds durations"),
        (np.array(["NaT", "2020"] * 100, dtype="M8[ms]"), "has missing values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_column_is_named(make, library, column, message):
    frame = library.DataFrame({"x": X[:, 0], "site": column})
    with pytest.raises(ValueError, match=f"Column 'site' {message}"):
        make(categorical_features=None).fit(frame, Y)


@estimators
def test_categorical_and_nullable_columns_are_named(make):
    for frame, message in (
        (pd.DataFrame({"site": pd.Categorical([1, 2] * 100)}), "is categorical"),
        (
            pl.DataFrame({"site": ["a", "b"] * 100}).cast(pl.Categorical),
            "is categorical",
        ),
        (pd.DataFrame({"site": pd.array([1, None] * 100, "Int64")}), "has missing"),
    ):
        with pytest.raises(ValueError, match=f"Column 'site' {message}"):
            make(categorical_features=None).fit(frame, Y)


@regressors
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.conf_int(95), "use level=0.95"),
        (lambda m: m.conf_int(method="delta"), "'profile', 'wald', 'bootstrap'"),
        (lambda m: m.conf_int(method="bootstrap", n_resamples=10**9), "1,000,000"),
        (lambda m: m.profile([1.0], index=1), "from 0 to 0"),
        (lambda m: m.profile([np.nan]), "NaN"),
        (lambda m: m.predict(X.astype(int).astype("M8[D]")), "in fit it held numbers"),
    ],
)
def test_bad_arguments_to_methods(make, call, message):
    with pytest.raises(NotFittedError):
        call(make())
    with pytest.raises(ValueError, match=message):
        call(make().fit(X, Y))


@estimators
def test_a_failed_fit_changes_nothing(make):
    model = make()
    with pytest.raises(ValueError, match="distinct"):
        model.fit(np.sign(X), Y)
    assert vars(model) == vars(make())
    before = dict(vars(model.fit(X, Y)))
    with pytest.raises(ValueError, match="distinct"):
        model.fit(pd.DataFrame({"other": np.sign(Y)}), Y)
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


@regressors
def test_a_fit_owes_nothing_to_later_changes(make):
    inputs = X.copy(), Y.copy(), np.linspace(1, 2, 200)
    model = make().fit(*inputs)
    expected = model.conf_int()
    for array in inputs:
        array[:] = 0
    assert_array_equal(
        model.set_params(flat="left", cov_type="hc0").conf_int(), expected
    )
    assert not hasattr(model.set_params(n_thresholds=0).fit(X, Y), "threshold_")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"needs tqdm.*'progress' extra"):
        ThresholdTest(progress=True).fit(X, Y)
