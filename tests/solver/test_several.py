"""No threshold, two or more, and how many."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile.datasets import make_bent_line
from tests import reference
from tests.helpers import Multi, Regressor, quiet

ZIGZAG = {"threshold": [-0.5, 1.0, 2.5], "slope_change": [-6, 6, -6]}


def excess_over_brute_force(seed, flat=None):
    x, z, y, weights, tau = reference.awkward_sample(seed, (14, 24), n_bends=2)
    model = Regressor(tau, n_thresholds=2, flat=flat, trim=0.05)
    model.fit(np.column_stack([x, z]), y, weights)
    best = reference.best_loss(x, z, y, tau, model.threshold_range_, weights, flat, 2)
    assert model.loss_ >= best * (1 - 1e-8)
    assert np.isnan(model.optimality_gap_)
    return model.loss_ / best - 1


@quiet
def test_two_thresholds_match_brute_force_over_all_pairs_of_gaps():
    excesses = np.array([excess_over_brute_force(seed) for seed in range(150)])
    assert np.mean(excesses < 1e-8) >= 0.98


@quiet
def test_two_thresholds_with_flat_ends_match_brute_force():
    flats = ["left", "right", "both", "both"] * 13
    excesses = np.array([excess_over_brute_force(*each) for each in enumerate(flats)])
    assert np.mean(excesses < 1e-8) >= 0.98


@quiet
@pytest.mark.parametrize("seed", range(12))
def test_inner_segments_hold_their_share(seed):
    x, z, y, weights, tau = reference.awkward_sample(seed, (60, 90))
    model = Regressor(tau, n_thresholds=3, trim=0.12)
    model.fit(np.column_stack([x, z]), y, weights)
    weights = np.ones(x.size) if weights is None else weights
    for low, high in pairwise(model.thresholds_):
        assert reference.holds_segment(x, weights, low, high, 0.12)
    expected = reference.loss_at(x, z, y, tau, model.thresholds_, weights)
    assert_allclose(model.loss_, expected, rtol=1e-9)


def test_noise_free_bends_are_found_exactly():
    X, y = make_bent_line(noise=0.0, random_state=0, **ZIGZAG)
    model = Regressor(0.8, n_thresholds=3).fit(X, y)
    assert_allclose(model.params_, [1, 3, -6, 6, -6, 1, -0.5, 1, 2.5])
    assert_allclose(model.slopes_, [3, -3, 3, -3])
    assert not hasattr(model, "threshold_")


def test_no_threshold_is_linear_expectile_regression(data):
    X, y = data
    model = Regressor(0.7, n_thresholds=0).fit(X, y)
    expected = reference.als(np.column_stack([np.ones(y.size), X]), y, 0.7)[0]
    assert_allclose(model.params_, expected)
    assert model.thresholds_.shape == model.slope_changes_.shape == (0,)


@quiet
def test_a_grid_gives_its_best_pair(data):
    X, y = data
    grid = np.linspace(-1, 3, 9)
    pairs = list(combinations(grid, 2))
    losses = [reference.loss_at(X[:, 0], X[:, 1:], y, 0.7, pair) for pair in pairs]
    model = Regressor(0.7, n_thresholds=2, grid=grid).fit(X, y)
    assert_array_equal(model.thresholds_, pairs[np.argmin(losses)])


def test_a_grid_too_fine_to_enumerate_ends_near_the_free_fit():
    X, y = make_bent_line(500, random_state=0, **ZIGZAG)
    grid = np.linspace(-1.5, 3.5, 501)
    model = Regressor(n_thresholds=3, grid=grid).fit(X, y)
    assert np.isin(model.thresholds_, grid).all()
    free = Regressor(n_thresholds=3).fit(X, y)
    assert_allclose(model.thresholds_, free.thresholds_, atol=0.02)


@quiet
def test_too_many_thresholds_are_refused_with_the_most_that_fit():
    x = np.arange(7.0).repeat(3)
    y = np.random.default_rng(0).normal(size=x.size)
    with pytest.raises(ValueError, match="these data can hold is 5"):
        Regressor(n_thresholds=6).fit(x[:, None], y)
    model = Regressor(n_thresholds=5).fit(x[:, None], y)
    assert_array_equal(model.thresholds_, [1, 2, 3, 4, 5])


@pytest.mark.parametrize("count", range(4))
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_bic_finds_clear_bends(count, tau):
    bends = {name: values[:count] for name, values in ZIGZAG.items()}
    X, y = make_bent_line(800, tau=tau, random_state=0, **bends)
    model = Regressor(tau, n_thresholds="bic", max_thresholds=4).fit(X, y)
    assert model.n_thresholds_ == model.bic_.argmin() == count
    direct = Regressor(tau, n_thresholds=count).fit(X, y)
    assert_allclose(model.params_, direct.params_)
    assert "scaled BIC" in str(model.summary())


def test_at_the_mean_with_even_noise_bic_is_close_to_the_usual_one():
    X, y = make_bent_line(5000, slope_change=-0.5, random_state=0)
    line, bent = (Regressor(n_thresholds=k).fit(X, y).loss_ for k in (0, 1))
    usual = 5000 * np.log(bent / line) + 2 * np.log(5000)
    model = Regressor(n_thresholds="bic", max_thresholds=1).fit(X, y)
    assert_allclose(model.bic_, [0, usual], rtol=0.1)


def test_bic_chooses_one_count_for_all_levels():
    X, y = make_bent_line(500, random_state=0, **ZIGZAG)
    model = Multi((0.3, 0.7), n_thresholds="bic").fit(X, y)
    assert_allclose(model.thresholds_, [ZIGZAG["threshold"]] * 2, atol=0.15)
