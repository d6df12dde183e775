"""A large category, whose dummies stay as codes, against the same dummies by hand."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ctexpectile import BentLinePercentileRegressor
from ctexpectile._input import features
from ctexpectile._model.matrix import SplitMatrix
from ctexpectile.plot import BentLineDisplay
from tests.helpers import Multi, Regressor, ThresholdTest, quiet
from tests.saved_models import answers

RNG = np.random.default_rng(0)
SITE = RNG.integers(6, size=240)
SITE[:2] = 6  # Many replicates lack this level.
X, Z = RNG.uniform(-2, 4, (2, 240))
Y = X - 3 * np.maximum(X - 1, 0) + Z + np.sin(SITE) + RNG.normal(size=240)
FRAME = pd.DataFrame({"x": X, "site": pd.Categorical(SITE), "z": Z})
DUMMIES = pd.DataFrame(
    {"x": X, **{f"site[{k}]": 1.0 * (k == SITE) for k in range(1, 7)}, "z": Z}
)


@pytest.fixture
def as_codes(monkeypatch):
    monkeypatch.setattr(features, "_FEWEST_CATEGORIES_AS_CODES", 2)
    monkeypatch.setattr(features, "_FEWEST_NUMBERS_AS_CODES", 0)


@quiet
@pytest.mark.usefixtures("as_codes")
@pytest.mark.parametrize(
    ("model", "metadata"),
    [
        (Regressor(0.8), {"sample_weight": np.linspace(1, 3, 240)}),
        (Regressor(), {"clusters": np.arange(240) % 40}),
        (Regressor(n_thresholds="bic", max_thresholds=2), {"time": np.arange(240)}),
        (Regressor(0.3, slope_bounds=(-1.5, None), through=(0, 0)), {}),
        (Regressor(keep_data=False), {}),
        (Multi((0.2, 0.7), shared_thresholds=True), {}),
        (BentLinePercentileRegressor((20, 80)), {}),
        (ThresholdTest(0.7, method="lr", random_state=0), {}),
    ],
)
def test_every_result_equals_that_of_dummies(model, metadata):
    expected = answers(model.fit(DUMMIES, Y, **metadata), DUMMIES)
    model = pickle.loads(pickle.dumps(model.fit(FRAME, Y, **metadata)))
    if getattr(model, "keep_data", False):
        assert isinstance(model._result.sample.z, SplitMatrix)
    found = answers(model, FRAME)
    # A simultaneous band makes its draws in other coordinates.
    for name in found.keys() - {"transform", "band"}:
        assert_allclose(found[name], expected[name], 1e-4, 1e-6, err_msg=name)


@pytest.mark.usefixtures("as_codes")
def test_a_covariate_that_the_category_explains_is_aliased():
    frame = FRAME.assign(height=np.cos(SITE))
    model, plain = (Regressor().fit(each, Y) for each in (frame, FRAME))
    assert model.coef_[-1] == 0
    assert_allclose(model.predict(frame), plain.predict(FRAME))


@quiet
def test_memory_does_not_grow_with_the_levels():
    n = 40_000
    rng = np.random.default_rng(1)
    x, site = rng.uniform(0, 10, n), rng.integers(200, size=n)
    y = abs(x - 4) + np.sin(site) + rng.normal(size=n)
    model = Regressor(0.8, categorical_features=[1])
    tracemalloc.start()
    model.fit(np.column_stack([x, site]), y).summary()
    BentLineDisplay.from_estimator(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * 200 * 8  # One copy of the dummies would take that.
    assert_allclose(model.coef_[1:], np.sin(np.arange(1, 200)), atol=0.5)
