"""Groups and percentiles, crossed with the options and the kinds of rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from ctexpectile import (
    BentLinePercentileRegressor,
    BentLineQuantileRegressor,
    GroupedBentLineRegressor,
)
from tests.helpers import Regressor, quiet

pytestmark = quiet
_RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": _RNG.uniform(0, 10, 240), "sex": _RNG.choice(["f", "m"], 240)})
SITE = np.arange(240) % 2
Y = _RNG.poisson(8 + (3 + SITE) * np.maximum(X["x"] - 4, 0)) + _RNG.uniform(size=240)
ROWS = {
    "independent": {},
    "weights": {"sample_weight": np.arange(240) % 5},
    "clusters": {"clusters": np.arange(240) % 40},
    "series": {"time": np.arange(240)},
}
MODELS = {
    "tail": Regressor(0.8),
    "shape": Regressor(flat="left", slope_bounds=(0, None)),
    "bic": Regressor(n_thresholds="bic", max_thresholds=1),
    "counts": Regressor(family="poisson"),
    "jumps": Regressor(jumps=True),
    "median": BentLineQuantileRegressor(),
    "percentiles": BentLinePercentileRegressor((25, 75)),
}
NUMBERS = ["estimate", "std_error", "lower", "upper"]


@pytest.mark.parametrize(
    ("model", "rows"),
    [(a, b) for a in MODELS for b in ROWS if (a, b) != ("median", "series")],
)
def test_a_saved_group_is_the_model_of_its_own_rows(model, rows):
    grouped = GroupedBentLineRegressor(MODELS[model], by="site")
    grouped = pickle.loads(
        pickle.dumps(grouped.fit(X.assign(site=SITE), Y, **ROWS[rows]))
    )
    own = {key: values[SITE == 1] for key, values in ROWS[rows].items()}
    alone = clone(MODELS[model]).fit(X[SITE == 1], Y[SITE == 1], **own)
    found, expected = grouped.summary().to_frame().loc[1], alone.summary().to_frame()
    assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-6)
    band = grouped.predict_band(X[:5].assign(site=1))
    assert_allclose(band, alone.predict_band(X[:5]), rtol=1e-6)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(
    "options",
    [
        {"shared_thresholds": True},
        {"flat": "left"},
        {"slope_bounds": (0, None)},
        {"grid": [4]},
        {"n_thresholds": "bic", "max_thresholds": 1},
    ],
    ids=str,
)
def test_percentiles_hold_their_shares_in_order_and_in_their_bands(options, rows):
    model = BentLinePercentileRegressor((20, 50, 80), **options).fit(X, Y, **ROWS[rows])
    curves, bands = model.predict_percentiles(X).T, model.predict_band(X[:20])
    shares = np.average(curves > Y, axis=1, weights=ROWS[rows].get("sample_weight"))
    assert_allclose(shares, [0.2, 0.5, 0.8], atol=0.03)
    assert (np.diff(curves, axis=0) >= 0).all()
    assert ((bands[..., 0] < curves[:, :20]) & (curves[:, :20] < bands[..., 1])).all()
