"""``trim="auto"`` gives way between thresholds, but only to an overwhelming gain."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile import BentLineQuantileRegressor as Quantile
from tests.helpers import Multi, Regressor, quiet

X = np.arange(4000.0)
NOISE = np.random.default_rng(0).normal(size=4000)
STAIRCASE = {"jumps": "only", "slope_bounds": (0, 0)}


@pytest.mark.parametrize(
    "options",
    [{}, {"n_thresholds": "bic"}, {"tau": 0.8}, {"threshold_range": (1000, 3000)}],
)
def test_a_short_episode_has_its_jumps_at_its_ends(options):
    y = NOISE + 5 * ((X >= 2000) & (X < 2120))
    model = Regressor(**{"n_thresholds": 2} | STAIRCASE | options).fit(X[:, None], y)
    assert_array_equal(model.thresholds_, [1999.5, 2119.5])
    table = pickle.loads(pickle.dumps(model)).summary().to_frame()
    rows = ["x0: threshold 1", "x0: threshold 2", "x0: jump 1", "x0: jump 2"]
    truth = [1999.5, 2119.5, 5, -5]
    assert ((table.lower[rows] < truth) & (truth < table.upper[rows])).all()


def test_bic_finds_an_episode_that_a_long_segment_would_dilute():
    y = NOISE[:400] + 8 * ((X[:400] >= 200) & (X[:400] < 206))
    model = Regressor(n_thresholds="bic", **STAIRCASE).fit(X[:400, None], y)
    assert_array_equal(model.thresholds_, [199.5, 205.5])


@quiet
def test_a_number_for_trim_stays_a_strict_limit():
    y = NOISE + 5 * ((X >= 2000) & (X < 2120))
    model = Regressor(n_thresholds=2, trim=0.05, **STAIRCASE).fit(X[:, None], y)
    assert np.ptp(model.thresholds_) >= 200


@pytest.mark.parametrize(
    "model", [Regressor(), Quantile(), Multi((0.3, 0.7))], ids=repr
)
def test_a_narrow_spike_has_its_bends_at_its_corners(model):
    x, corners = X[:1500], [700, 730, 760]
    y = NOISE[:1500] + np.interp(x, corners, [0, 15, 0])
    model.set_params(n_thresholds=3).fit(x[:, None], y)
    assert_allclose(model.thresholds_ - corners, 0, atol=3)
    assert np.ptp(model.conf_int()[..., -3:, :], axis=-1).max() < 12


@quiet
@pytest.mark.parametrize("options", [STAIRCASE, {}])
@pytest.mark.parametrize("seed", range(5))
def test_outliers_and_heavy_tails_draw_no_short_segment(seed, options):
    y = np.random.default_rng(seed).standard_t(2, 1000)
    y[500 : 501 + seed % 2] += 80
    count = 2 if options else 3
    model = Regressor(n_thresholds=count, **options).fit(X[:1000, None], y)
    assert np.diff(model.thresholds_).min() >= 49
