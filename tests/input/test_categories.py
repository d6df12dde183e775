"""Automatic coding, against dummies made by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from ctexpectile.plot import BentLineDisplay
from tests.helpers import (
    Regressor,
    ThresholdTest,
    assert_same,
    estimators,
    findings,
    quiet,
    regressors,
)
from tests.saved_models import answers

RNG = np.random.default_rng(0)
DIET = RNG.choice(["oats", "barley", "corn"], 200, p=[0.2, 0.3, 0.5])
X, Z = RNG.uniform(-2, 4, (2, 200))
Y = X - 3 * np.maximum(X - 1, 0) + Z + 2 * (DIET == "corn") + RNG.normal(size=200)
FRAME = pd.DataFrame({"diet": DIET, "x": X, "z": Z})
DUMMIES = pd.DataFrame(
    {"diet[corn]": DIET == "corn", "diet[oats]": DIET == "oats", "x": X, "z": Z}
)
ON_X = {"threshold_feature": "x"}


@quiet
@regressors
@pytest.mark.parametrize("options", [{}, {"n_thresholds": 2}, {"n_thresholds": "bic"}])
def test_every_result_equals_that_of_dummies(make, options):
    metadata = {
        "sample_weight": np.linspace(1, 2, 200),
        "clusters": np.arange(200) % 40,
    }
    coded, by_hand = (
        make(max_thresholds=1, **ON_X, **options).fit(each, Y, **metadata)
        for each in (FRAME, DUMMIES)
    )
    coded = pickle.loads(pickle.dumps(coded))
    expected = answers(by_hand, DUMMIES)
    for name, value in answers(coded, FRAME).items():
        assert_array_equal(value, expected[name], err_msg=name)
    assert coded.coef_names_ == by_hand.coef_names_ == list(DUMMIES)
    assert coded.param_names_ == by_hand.param_names_
    assert "Baseline: diet = barley." in coded.summary().facts


@estimators
@pytest.mark.parametrize(
    "table",
    [
        FRAME.astype({"diet": object}),
        FRAME.astype({"diet": "string"}),
        FRAME.astype({"diet": "category"}),
        pl.from_pandas(FRAME),
        pl.from_pandas(FRAME).cast({"diet": pl.Categorical}),
        pl.from_pandas(FRAME).cast({"diet": pl.Enum(["barley", "corn", "oats"])}),
        pa.table(FRAME),
        pa.table(FRAME.astype({"diet": "category"})),
    ],
    ids=lambda table: type(table).__module__.partition(".")[0],
)
def test_every_kind_of_column_is_coded_alike(make, table):
    expected = findings(make(**ON_X).fit(DUMMIES, Y))
    assert_same(findings(make(**ON_X).fit(table, Y)), expected, 1e-12)


DECLARED = ["rye", "oats", "corn", "barley"]
AS_DECLARED = FRAME.astype({"diet": pd.CategoricalDtype(DECLARED)})


@pytest.mark.parametrize(
    "table",
    [
        AS_DECLARED,
        pa.table(AS_DECLARED),
        pl.from_pandas(FRAME).cast({"diet": pl.Enum(DECLARED)}),
    ],
)
def test_the_baseline_is_the_first_declared_level_in_use(table):
    model = Regressor(**ON_X).fit(table, Y)
    assert model.coef_names_ == ["diet[corn]", "diet[barley]", "x", "z"]
    assert_allclose(
        model.predict(FRAME), Regressor(**ON_X).fit(FRAME, Y).predict(FRAME)
    )


@pytest.mark.parametrize("labels", [DIET, np.unique(DIET, return_inverse=True)[1] + 1])
def test_a_list_marks_columns_of_codes_in_arrays(labels):
    table = np.column_stack([X, labels.astype(object), Z])
    table = table if labels.dtype.kind == "U" else table.astype(float)
    model = Regressor(categorical_features=[1]).fit(table, Y)
    assert_allclose(
        model.predict(table), Regressor(**ON_X).fit(FRAME, Y).predict(FRAME)
    )
    assert model.coef_names_[1] in ("x1[corn]", "x1[2]")


def test_bins_are_levels_and_are_saved_as_text():
    frame = pd.DataFrame({"x": X, "band": pd.cut(Z, [-2, 0, 4])})
    model = Regressor().fit(frame, Y)
    assert model.coef_names_ == ["x", "band[(0, 4]]"]
    assert b"pandas" not in pickle.dumps(model)
    assert np.isfinite(model.predict(frame)).all()


def test_rows_without_weight_bring_no_level():
    weights = DIET != "barley"
    model = Regressor(**ON_X).fit(FRAME, Y, weights)
    assert_allclose(
        model.coef_, Regressor(**ON_X).fit(FRAME[weights], Y[weights]).coef_
    )


@pytest.mark.parametrize("table", [FRAME, AS_DECLARED, pl.from_pandas(FRAME)])
def test_the_test_passes_categories_through_to_the_next_step(table):
    test = ThresholdTest(**ON_X, random_state=0)
    assert test.fit_transform(table, Y).equals(table)
    unseen = FRAME.assign(diet="rice")
    assert test.transform(unseen).equals(unseen)
    pipeline = make_pipeline(test, Regressor(**ON_X))
    assert cross_val_score(pipeline, table, Y, error_score="raise").min() > 0.5


def test_a_plot_holds_a_category_at_a_level():
    model = Regressor(**ON_X).fit(FRAME, Y)
    for at, level in (({}, "corn"), ({"diet": "oats"}, "oats")):
        display = BentLineDisplay.from_estimator(model, at=at)
        assert f"diet = {level}" in display.caption
        rows = pd.DataFrame({"diet": level, "x": display.positions, "z": Z.mean()})
        assert_allclose(display.curves[0], model.predict(rows))
        assert_allclose(display.bands[0], model.predict_band(rows))
    with pytest.raises(ValueError, match=r"at\['diet'\] has 'rice'"):
        BentLineDisplay.from_estimator(model, at={"diet": "rice"})


def cycle(*values):
    return np.resize(np.array(values, dtype=object), 200).tolist()


@estimators
@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (cycle("1,5", "2,25", "3"), "holds numbers as text.*decimal commas"),
        (cycle("1.5", "2", "n/a"), "holds numbers as text.*but for 'n/a'"),
        (cycle("2021-03-01", "2021-04-01"), "holds dates as text"),
        (cycle("1/3/2021", "15/4/2021"), "holds dates as text"),
        (cycle("3 Mar 2021", "April 5, 2021"), "holds dates as text"),
        ([f"id{k}" for k in range(200)], "holds text with 200 distinct values"),
        (cycle("a", "b", None), "has missing values.*label of their own"),
        (cycle("a", "b", " "), "has missing values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_text_that_is_no_category_is_named(make, library, column, message):
    with pytest.raises(ValueError, match=f"Column 'site' {message}"):
        make().fit(library.DataFrame({"x": X, "site": column}), Y)


@quiet
def test_numbers_with_a_stray_word_are_refused_and_the_remedy_works():
    frame = pd.DataFrame({"x": X, "site": cycle(1, 2, 3, "more")})
    with pytest.raises(ValueError, match="name the column in categorical_features"):
        Regressor().fit(frame, Y)
    model = Regressor(categorical_features=["site"]).fit(frame, Y)
    assert model.coef_names_[1:] == ["site[2]", "site[3]", "site[more]"]


@estimators
def test_levels_that_look_alike_are_warned_of(make):
    frame = FRAME.assign(diet=cycle("corn", "Corn ", "oats"))
    with pytest.warns(UserWarning, match="'diet'.*only in case.*'Corn ', 'corn'"):
        make(**ON_X).fit(frame, Y)


@regressors
def test_an_unseen_level_is_named(make):
    model = make(**ON_X).fit(FRAME, Y)
    with pytest.raises(ValueError, match="'diet' has 'rice', which fit did not see"):
        model.predict(FRAME.replace("oats", "rice"))


@estimators
def test_a_category_cannot_bend(make):
    with pytest.raises(ValueError, match=r"'diet' is a category.*threshold_feature"):
        make().fit(FRAME, Y)


@pytest.mark.parametrize("given", ["diet", ["rice"], 0, [True, False, False]])
def test_bad_categorical_features(given):
    with pytest.raises(ValueError, match="categorical_features"):
        Regressor(categorical_features=given, **ON_X).fit(FRAME, Y)


def test_too_many_levels_are_refused_before_any_dummy_is_made():
    rows = np.arange(200_000)
    frame = pd.DataFrame({"x": rows * 1.0, "id": pd.Categorical(rows // 2)})
    with pytest.raises(ValueError, match="100,000 categories, but the limit is 200"):
        Regressor().fit(frame, rows)  # Its dummies would take 160 GB.


@quiet
@estimators
@pytest.mark.parametrize("level", ["rye", "alfalfa"], ids=["last", "baseline"])
@pytest.mark.parametrize("kind", ["auto", "hc3"])
def test_a_level_seen_once_loses_no_other_result(make, level, kind):
    frame = FRAME.assign(diet=np.r_[[level], DIET[1:]])
    options = {**ON_X, "trim": 0.1, "cov_type": kind}
    model, without = (
        make(**options).fit(frame, Y),
        make(**options).fit(frame[1:], Y[1:]),
    )
    assert_allclose(model.thresholds_, without.thresholds_, rtol=1e-3)
    if isinstance(model, ThresholdTest):
        assert model.pvalue_ == without.pvalue_
        return
    assert_allclose(
        model.predict_band(frame[1:9]), without.predict_band(frame[1:9]), atol=0.02
    )
    shape = [1, 2, -2, -1]
    for method in ("profile", "bootstrap"):
        found, expected = (
            each.conf_int(method=method, n_resamples=99, random_state=0)
            for each in (model, without)
        )
        expected = expected[..., shape, :]
        assert_allclose(found[..., shape, :], expected, atol=0.3)
        # A model of the noise gives the lone row a variance, as least squares does.
        is_known = kind == "auto" and method == "profile"
        assert (np.isfinite(found[..., -3, :]) == is_known).all()


def test_a_level_that_a_replicate_lacks_loses_no_replicate():
    frame = FRAME.assign(diet=np.r_[["rye"] * 2, DIET[2:]])
    model = Regressor(**ON_X).fit(frame, Y)
    intervals = model.conf_int(method="bootstrap", n_resamples=99, random_state=0)
    assert np.isfinite(intervals).all()


@pytest.mark.parametrize(
    "levels",
    [("1", "2", "3+"), ("<5", "5-10", ">10"), ("2010-11", "2011-12", "2012-13")],
)
def test_classes_with_digits_are_categories(levels):
    frame = pd.DataFrame({"x": X, "z": Z, "size": cycle(*levels)})
    assert len(Regressor().fit(frame, Y).coef_) == 4
