import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.metrics import mean_squared_error, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ctexpectile.metrics import (
    d2_expectile_score,
    make_expectile_scorer,
    mean_expectile_loss,
)
from tests.helpers import Multi, Regressor

Y, PREDICTED, WEIGHTS = np.random.default_rng(0).lognormal(size=(3, 50))


def test_at_the_mean_they_are_scikit_learns():
    options = {"sample_weight": WEIGHTS}
    expected = mean_squared_error(Y, PREDICTED, **options) / 2
    assert_allclose(mean_expectile_loss(Y, PREDICTED, **options), expected)
    expected = r2_score(Y, PREDICTED, **options)
    assert_allclose(d2_expectile_score(Y, PREDICTED, **options), expected)


def test_the_constant_expectile_scores_zero():
    constant = np.full(50, stats.expectile(Y, 0.9, weights=WEIGHTS))
    assert abs(d2_expectile_score(Y, constant, tau=0.9, sample_weight=WEIGHTS)) < 1e-12


def test_a_constant_target_scores_one_or_zero():
    assert d2_expectile_score([0.1] * 3, [0.1] * 3, tau=0.9) == 1
    assert d2_expectile_score([0.1] * 3, [0.2] * 3, tau=0.9) == 0


def test_score_is_r_squared_at_every_level(data):
    model = Regressor(0.9).fit(*data)
    assert model.score(*data) == r2_score(data[1], model.predict(data[0]))


@pytest.mark.parametrize(
    ("model", "tau"),
    [(make_pipeline(StandardScaler(), Regressor(0.9)), 0.9), (Multi((0.1, 0.6)), 0.6)],
)
def test_the_scorer_finds_the_estimators_own_level(data, model, tau):
    X, y = data
    expected = d2_expectile_score(y, model.fit(X, y).predict(X), tau=tau)
    assert make_expectile_scorer()(model, X, y) == expected


@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline, FrozenEstimator])
def test_the_scorer_keeps_to_the_fitted_level(data, wrap):
    X, y = data
    for model in (
        Regressor(0.9).fit(X, y).set_params(tau=0.2),
        Multi((0.9, 0.95)).fit(X, y).set_params(taus=(0.2, 0.3)),
    ):
        expected = d2_expectile_score(y, model.predict(X), tau=0.9)
        assert make_expectile_scorer()(wrap(model), X, y) == expected


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("kind", [Regressor, Multi])
def test_a_dictionary_of_scorers_gets_the_weights(data, kind, routing):
    if not routing and sklearn.__version__.startswith("1.6."):
        pytest.skip("Without routing, this scikit-learn gives no scorer the weights.")
    (X, y), weights = data, np.linspace(0.1, 3, 300)
    train, test = np.arange(200), np.arange(200, 300)
    model = kind(0.8 if kind is Regressor else (0.8, 0.9))
    predictions = model.fit(X[train], y[train], weights[train]).predict(X[test])
    scorers = {"own": make_expectile_scorer(), "fixed": make_expectile_scorer(0.8)}
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            model.set_fit_request(sample_weight=True)
            for scorer in scorers.values():
                scorer.set_score_request(sample_weight=True)
        search = GridSearchCV(
            model, {}, scoring=scorers, refit="own", cv=[(train, test)]
        )
        search.fit(X, y, sample_weight=weights)
    expected = d2_expectile_score(
        y[test], predictions, tau=0.8, sample_weight=weights[test]
    )
    for name in scorers:
        assert_allclose(search.cv_results_[f"mean_test_{name}"], expected)


def test_a_released_pickle_of_the_scorer_opens(data):
    scorer = pickle.loads(
        b"ccopy_reg\n_reconstructor\n(cctexpectile.metrics\nOwnLevelScorer\n"
        b"c__builtin__\nobject\nNtR(dV_request\nI01\nsb."
    )
    model = Regressor(0.9).fit(*data)
    assert scorer(model, *data) == make_expectile_scorer(0.9)(model, *data)
    assert scorer.get_metadata_routing().score.requests == {"sample_weight": True}


def test_bad_input_is_refused(data):
    with pytest.raises(ValueError, match="no tau to score at"):
        make_expectile_scorer()(LinearRegression().fit(*data), *data)
    with pytest.raises(ValueError, match="strictly between"):
        make_expectile_scorer(90)
    with pytest.raises(ValueError, match="y_pred has 49 rows"):
        mean_expectile_loss(Y, PREDICTED[1:])
    with pytest.raises(ValueError, match="y_pred has missing"):
        d2_expectile_score(Y, PREDICTED * np.nan)
