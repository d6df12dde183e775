import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.metrics import mean_squared_error, r2_score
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


def test_bad_input_is_refused(data):
    with pytest.raises(ValueError, match="no tau to score at"):
        make_expectile_scorer()(LinearRegression().fit(*data), *data)
    with pytest.raises(ValueError, match="strictly between"):
        make_expectile_scorer(90)
    with pytest.raises(ValueError, match="y_pred has 49 rows"):
        mean_expectile_loss(Y, PREDICTED[1:])
    with pytest.raises(ValueError, match="y_pred has missing"):
        d2_expectile_score(Y, PREDICTED * np.nan)
