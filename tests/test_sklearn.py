"""scikit-learn's conformance checks, pipelines, searches and metadata routing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from ctexpectile import (
    AdditiveBentLineRegressor,
    BentCableRegressor,
    BentLinePercentileRegressor,
    BentLineQuantileRegressor,
    GroupedBentLineRegressor,
)
from ctexpectile.datasets import make_bent_line
from ctexpectile.metrics import d2_expectile_score, make_expectile_scorer
from tests.helpers import Multi, Regressor, ThresholdTest, quiet

TESTS = [
    ThresholdTest(n_resamples=50),
    ThresholdTest(0.8, method="lr", jumps="only", n_resamples=50, append_hinge=True),
    ThresholdTest([0.3, 0.7], n_resamples=50, append_hinge="if_significant"),
]
# Each class, and each loss or search of its own. Other options only change numbers.
ESTIMATORS = [
    Regressor(),
    Regressor(n_thresholds="bic", max_thresholds=1),
    Regressor(slope_bounds=(-5, 5)),
    Regressor(0.6, family="poisson"),
    Regressor(0.6, jumps="only"),
    Multi(),
    BentLinePercentileRegressor(),
    BentLineQuantileRegressor(0.6),
    BentLineQuantileRegressor(0.9),
    GroupedBentLineRegressor(Regressor(family="poisson")),
    GroupedBentLineRegressor(shared_thresholds=True),
    AdditiveBentLineRegressor(),
    BentCableRegressor(),
    *TESTS,
]
# These checks' x has three distinct values, which cannot hold two thresholds.
NO_ROOM_FOR_TWO = {
    "check_estimators_dtypes",
    "check_sample_weights_not_an_array",
    "check_sample_weights_pandas_series",
}


@quiet
@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_conformance(estimator, check):
    check(estimator)


@quiet
@estimator_checks.parametrize_with_checks([Regressor(n_thresholds=2)])
def test_conformance_with_two_thresholds(estimator, check):
    if check.func.__name__ in NO_ROOM_FOR_TWO:
        with pytest.raises(ValueError, match=r"raises error|too many") as caught:
            check(estimator)
        assert "can hold is 1" in str(caught.value.__context__ or caught.value)
    else:
        check(estimator)


class Proportions(Regressor):
    """The binomial family, with the checks' y mapped into its range."""

    def _fit_table(self, table):
        y = replace(table.y, values=expit(table.y.values))
        return super()._fit_table(replace(table, y=y))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # It is scored against the other y.
        return tags


@quiet
@estimator_checks.parametrize_with_checks([Proportions(family="binomial")])
def test_conformance_of_proportions(estimator, check):
    check(estimator)


@quiet
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_column_names(estimator):
    name = type(estimator).__name__
    estimator_checks.check_dataframe_column_names_consistency(name, estimator)


@quiet
# The checks fit on frames and transform arrays, and the other way round.
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("estimator", TESTS, ids=str)
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
def test_output_and_feature_names(estimator, check):
    getattr(estimator_checks, check)("ThresholdTest", estimator)


def test_both_are_pipeline_steps_that_keep_names(data):
    X, y = pd.DataFrame(data[0][:, ::-1], columns=["z", "age"]), data[1]
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"),
        ThresholdTest(0.7, threshold_feature="age", random_state=0),
        Regressor(0.7, threshold_feature="age"),
    ).fit(X, y)
    scaler, test, model = pipeline
    direct = Regressor(0.7).fit(*data)
    assert test.pvalue_ < 0.01
    assert_allclose(
        model.threshold_ * scaler.scale_[1] + scaler.mean_[1], direct.threshold_
    )
    assert_allclose(pipeline.predict(X), direct.predict(data[0]))
    assert cross_validate(pipeline, X, y, error_score="raise")["test_score"].min() > 0.8


def test_the_hinge_gives_a_linear_model_the_bend(data):
    pipeline = make_pipeline(ThresholdTest(append_hinge=True), LinearRegression())
    expected = Regressor().fit(*data).predict(data[0])
    assert_allclose(pipeline.fit(*data).predict(data[0]), expected)


@pytest.mark.parametrize(
    ("change", "names"), [(0, ["x0", "x1"]), (-2, ["x0", "x1", "x0_hinge"])]
)
def test_a_hinge_may_depend_on_the_verdict(change, names):
    X, y = make_bent_line(slope_change=change, random_state=0)
    test = ThresholdTest(append_hinge="if_significant", random_state=0)
    result = test.set_output(transform="pandas").fit_transform(X, y)
    assert result.columns.tolist() == names
    assert_array_equal(result.iloc[:, :2], X)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_a_search_over_tau_picks_the_scorers_level(level):
    pipeline = make_pipeline(ThresholdTest(random_state=0), Regressor())
    grid = {
        "thresholdtest__tau": [0.3, 0.7],
        "bentlineexpectileregressor__tau": [0.1, 0.3, 0.5, 0.7, 0.9, 0.97],
    }
    search = GridSearchCV(pipeline, grid, scoring=make_expectile_scorer(level), cv=3)
    search.fit(*make_bent_line(1500, random_state=0))
    assert search.best_estimator_[-1].tau == level


@pytest.mark.parametrize("level", [0.7, None])
def test_metadata_reach_every_step_and_the_scorer(data, level):
    (X, y), folds = data, KFold(3)
    metadata = {
        "sample_weight": np.linspace(0.1, 3, 300),
        "clusters": np.arange(300) % 40,
    }
    with sklearn.config_context(enable_metadata_routing=True):
        steps = ThresholdTest(0.7, random_state=0), Regressor(0.7)
        pipeline = make_pipeline(
            *(step.set_fit_request(sample_weight=True, clusters=True) for step in steps)
        )
        scorer = make_expectile_scorer(level).set_score_request(sample_weight=True)
        result = cross_validate(
            pipeline,
            X,
            y,
            params=metadata,
            scoring=scorer,
            cv=folds,
            return_estimator=True,
        )
    train, held_out = next(folds.split(X))
    own = {name: values[train] for name, values in metadata.items()}
    test, model = (sklearn.clone(step).fit(X[train], y[train], **own) for step in steps)
    routed = result["estimator"][0]
    assert_array_equal(routed[0].null_distribution_, test.null_distribution_)
    assert_array_equal(routed[1].standard_errors(), model.standard_errors())
    weights, predictions = (
        metadata["sample_weight"][held_out],
        model.predict(X[held_out]),
    )
    expected = d2_expectile_score(
        y[held_out], predictions, tau=0.7, sample_weight=weights
    )
    assert_allclose(result["test_score"][0], expected)
