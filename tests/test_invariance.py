"""Changes to the data that must change the results only as they should."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import clone

from ctexpectile import BentLineQuantileRegressor as Quantile
from ctexpectile.datasets import make_bent_line
from tests import reference
from tests.helpers import (
    Multi,
    Regressor,
    ThresholdTest,
    assert_same,
    estimators,
    findings,
    quiet,
)

pytestmark = quiet
seeds = st.integers(0, 10**6)
units = st.integers(-20, 20).map(lambda power: 10.0**power)
shifts = st.floats(-1e4, 1e4)


@st.composite
def samples(draw):
    """Draw the paper's design with a clear bend, perhaps with ties and weights."""
    rng = np.random.default_rng(draw(seeds))
    X, y = make_bent_line(draw(st.integers(80, 200)), noise=0.5, random_state=rng)
    X[:, 0] = X[:, 0].round(draw(st.sampled_from([1, 12])))
    return X, y, rng.uniform(0.2, 3, y.size) if draw(st.booleans()) else None


@estimators
@given(samples(), units, shifts, units, shifts)
def test_shifting_and_scaling(make, sample, x_unit, x_shift, y_unit, y_shift):
    X, y, weights = sample
    moved = make().fit(
        np.add(X, [x_shift, 0]) * [x_unit, 1], (y + y_shift) * y_unit, weights
    )
    found = findings(moved, x_unit, x_shift * x_unit, y_unit)
    assert_same(found, findings(make().fit(X, y, weights)), 1e-4)


@estimators
@given(samples(), seeds, units)
def test_reordering_rows_and_rescaling_weights(make, sample, seed, unit):
    X, y, weights = sample
    order = np.random.default_rng(seed).permutation(y.size)
    scaled = unit * (np.ones(y.size) if weights is None else weights[order])
    expected = findings(make().fit(X, y, weights))
    assert_same(findings(make().fit(X[order], y[order], scaled)), expected, 1e-4)


@given(samples(), st.floats(0.02, 0.98))
def test_negating_y_mirrors_the_level(sample, tau):
    X, y, weights = sample
    model, mirror = (
        Regressor(tau).fit(X, y, weights),
        Regressor(1 - tau).fit(X, -y, weights),
    )
    assert_allclose(mirror.params_, model.params_ * [-1, -1, -1, -1, 1], rtol=1e-6)
    assert_allclose(mirror.standard_errors(), model.standard_errors(), rtol=1e-6)
    assert_allclose(mirror.conf_int()[-1], model.conf_int()[-1], rtol=1e-6)
    test = ThresholdTest(tau, random_state=0).fit(X, y, weights)
    mirror = ThresholdTest(1 - tau, random_state=0).fit(X, -y, weights)
    assert_allclose(mirror.process_, -test.process_, atol=1e-9)
    assert mirror.pvalue_ == test.pvalue_


@given(samples())
def test_negating_y_reverses_shared_levels(sample):
    X, y, weights = sample
    model = Multi(shared_thresholds=True, non_crossing=False)
    curves = model.fit(X, y, weights).predict_expectiles(X)
    assert_allclose(
        -model.fit(X, -y, weights).predict_expectiles(X)[:, ::-1], curves, atol=1e-4
    )


@given(seeds, st.sampled_from([(None, None), ("left", "right")]))
def test_negating_x_mirrors_the_fit(seed, flats):
    x, z, y, weights, tau = reference.awkward_sample(seed)
    losses = [
        Regressor(tau, trim=0, flat=flat)
        .fit(np.column_stack([sign * x, z]), y, weights)
        .loss_
        for sign, flat in zip((1, -1), flats, strict=True)
    ]
    assert_allclose(*losses, rtol=1e-8)


MIRRORED = {
    "default": (Regressor(), {}),
    "tail": (Regressor(0.85), {}),
    "hc3": (Regressor(cov_type="hc3"), {}),
    "classical": (Regressor(0.3, cov_type="classical"), {}),
    "strict trim": (Regressor(trim=0.1), {}),
    "quantile": (Quantile(0.7), {}),
    "clusters": (Regressor(), {"clusters": np.arange(20) % 10}),
    "series": (Regressor(), {"time": np.arange(20)}),
}


@pytest.mark.parametrize("name", MIRRORED)
def test_negating_x_mirrors_the_range_the_errors_and_the_set(name):
    estimator, metadata = MIRRORED[name]
    n_on_a_row = 0
    for rng in map(np.random.default_rng, range(8)):
        x = rng.uniform(0, 10, (20, 1))  # 5% and 10% of the rows are whole numbers.
        y = 0.6 * abs(x[:, 0] - 4) + rng.normal(size=20)
        model, mirror = (clone(estimator).fit(s * x, y, **metadata) for s in (1, -1))
        n_on_a_row += model.threshold_ in x
        assert_allclose(
            np.negative(mirror.threshold_range_[::-1]), model.threshold_range_
        )
        if estimator.cov_type == "auto":  # The others keep the paper's rule for ties.
            errors = model.standard_errors()[2:]
            assert_allclose(mirror.standard_errors()[2:], errors, 1e-6)
        pieces = -mirror.threshold_confidence_set()[::-1, ::-1]
        assert_allclose(pieces, model.threshold_confidence_set(), 1e-4)
    assert n_on_a_row


def test_the_range_is_made_symmetric_by_widening_it():
    x = np.arange(100.0)
    model = Regressor(trim=0.05).fit(x[:, None], abs(x - 50))
    assert model.threshold_range_ == (4, 95)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("quantile", [0.5, 0.85])
def test_a_quantiles_intervals_are_the_same_in_unix_time(quantile, seed):
    rng = np.random.default_rng(seed)
    seconds = rng.integers(600, size=(60, 1))
    y = 0.05 * abs(seconds[:, 0] - 250) + rng.normal(size=60)
    near, far = (Quantile(quantile).fit(seconds + t, y) for t in (0, 1.7e9))
    assert_allclose(np.diff(far.conf_int()[1:]), np.diff(near.conf_int()[1:]), 1e-4)


@pytest.mark.parametrize("flat", [None, "left"])
@given(
    st.lists(st.tuples(*[st.integers(0, 5)] * 3), min_size=3, max_size=12),
    st.floats(0.01, 0.99),
)
def test_tiny_tied_samples_reach_the_least_loss(flat, rows, tau):
    x, y, weights = np.array([*rows, (0, 0, 1), (2, 1, 1), (5, 1, 1)], dtype=float).T
    model = Regressor(tau, flat=flat).fit(x[:, None], y, weights)
    x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    z = np.empty((x.size, 0))
    best = reference.best_loss(x, z, y, tau, model.threshold_range_, weights, flat)
    assert_allclose(model.loss_, best, rtol=1e-8, atol=1e-20)
    assert not np.isnan(model.conf_int()[-1]).any()
