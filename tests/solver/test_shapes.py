"""Bounded slopes, a fixed point and own ranges, against a constrained brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from ctexpectile import GroupedBentLineRegressor
from ctexpectile._base.estimator import result_of
from ctexpectile._solver.bounds.active_set import scan_of
from ctexpectile._solver.search.optimise import profile_loss
from ctexpectile._solver.search.partition import first_knots
from tests import reference
from tests.helpers import Multi, Regressor, ordering_margin, quiet

pytestmark = quiet
INF = np.inf


def case(seed, sizes, count=1):
    x, z, y, weights, tau = reference.awkward_sample(seed, sizes, count)
    bounds, point = reference.awkward_shape(seed, x, count)
    options = {"slope_bounds": bounds, "through": point, "n_thresholds": count}
    return (x, z, y, weights, tau), np.column_stack([x, z]), options


def least(sample, options, ranges):
    x, z, y, weights, tau = sample
    bounds, point = options["slope_bounds"], options["through"]
    return reference.shaped_loss(x, z, y, tau, ranges, bounds, point, weights)


def check_fit(model, sample, X, options):
    *_, y, weights, tau = sample
    weights = np.ones(len(y)) if weights is None else weights
    loss = reference.loss_sum(y - model.predict(X), tau, weights) / weights.sum()
    assert_allclose(loss, model.loss_, rtol=1e-9)
    assert_array_equal(
        model.slopes_, model.slopes_.clip(*np.transpose(options["slope_bounds"]))
    )
    if options["through"]:
        x0, y0 = options["through"]
        assert_allclose(model.predict(x0 * np.eye(1, X.shape[1])), y0, atol=1e-12)
    hinges = np.maximum(X[:, :1] - model.thresholds_, 0)
    by_hand = model.intercept_ + X @ model.coef_ + hinges @ model.slope_changes_
    assert_allclose(by_hand, model.predict(X), atol=1e-8)


@pytest.mark.parametrize("block", range(10))
def test_one_threshold_is_the_constrained_minimum(block):
    on_bounds = []
    for seed in range(25 * block, 25 * block + 25):
        sample, X, options = case(seed, (10, 24))
        model = Regressor(sample[4], trim=0.05, **options).fit(X, *sample[2:4])
        expected = least(sample, options, [model.threshold_range_])
        assert_allclose(model.loss_, expected, rtol=1e-8, err_msg=str(seed))
        assert model.optimality_gap_ < 1e-9
        check_fit(model, sample, X, options)
        pairs = zip(model.slopes_, options["slope_bounds"], strict=True)
        on_bounds.append(any(s in b and b[0] < b[1] for s, b in pairs))
    assert 0 < sum(on_bounds) < len(on_bounds)


@pytest.mark.parametrize("seed", range(12))
def test_two_thresholds_reach_the_constrained_minimum(seed):
    sample, X, options = case(seed, (10, 14), 2)
    model = Regressor(sample[4], trim=0.05, **options).fit(X, *sample[2:4])
    assert_allclose(model.loss_, least(sample, options, [model.threshold_range_] * 2))
    check_fit(model, sample, X, options)


@pytest.mark.parametrize("seed", range(12))
def test_each_threshold_keeps_to_its_own_range(seed):
    sample, X, options = case(seed, (16, 24), 2)
    a, b, c, d = np.quantile(np.unique(sample[0]), [0.2, 0.45, 0.6, 0.8])
    ranges = [[(a, b), (c, d)], [(a, a), (b, d)], [(a, c), (d, d)]][seed % 3]
    model = Regressor(sample[4], threshold_range=ranges, **options).fit(X, *sample[2:4])
    assert_allclose(model.loss_, least(sample, options, ranges), rtol=1e-8)
    assert_array_equal(model.thresholds_, model.thresholds_.clip(*np.transpose(ranges)))
    if seed % 3:
        assert model.optimality_gap_ < 1e-9


@pytest.mark.parametrize("seed", range(30))
def test_the_scans_bounds_hold_in_wide_cells(seed):
    sample, X, options = case(seed, (100, 300))
    model = Regressor(sample[4], trim=0.05, **options).fit(X, *sample[2:4])
    problem, (low, high) = result_of(model).problem(), model.threshold_range_
    pivots = np.clip(problem.shape.pivots, low, high)
    knots = np.union1d(
        first_knots(profile_loss(problem, result_of(model).region), low, high)[::7],
        [high, *pivots],
    )
    scan, places = scan_of(problem, np.empty(0), knots), np.linspace(low, high, 40)
    losses = model.profile(places) * problem.sample.total_weight
    cells = (knots.searchsorted(places) - 1).clip(0)
    for place in places[[3, 20, 36]]:
        fit = problem.solve(np.array([place]))
        assert (scan.curve(fit, "lower").in_cells[cells] <= losses * (1 + 1e-9)).all()
        assert (scan.curve(fit, "upper").in_cells[cells] >= losses * (1 - 1e-9)).all()


@pytest.mark.parametrize("tau", [0.5, 0.8])
@pytest.mark.parametrize("slopes", [(-0.3, 1), (-1, -0.2), (0.5, 2)])
def test_many_rows_are_proven_in_few_solves(tau, slopes):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 20_000)
    y = np.interp(x, [0, 4, 10], np.cumsum([0, 4 * slopes[0], 6 * slopes[1]]))
    y += rng.normal(size=x.size)
    # With max_iter=10, a search may make 300 solves.
    model = Regressor(tau, slope_bounds=(0, None), max_iter=10).fit(x[:, None], y)
    assert model.optimality_gap_ < 1e-9
    flat = "left" if slopes[0] < 0 else None
    other = Regressor(tau, flat=flat, n_thresholds=int(slopes[1] > 0))
    assert_allclose(model.loss_, other.fit(x[:, None], y).loss_, rtol=1e-9)


def test_a_bend_in_the_first_gap_counts_when_the_first_slope_is_restricted():
    x = np.arange(0.0, 50, 10).repeat(3)
    y = 0.1 * np.maximum(x - 5, 0) + np.tile([-0.01, 0, 0.01], 5)
    model = Regressor(slope_bounds=[(None, 0), None]).fit(x[:, None], y)
    assert_allclose(model.loss_, 0.01**2 / 3)


@pytest.mark.parametrize("seed", range(8))
def test_thresholds_shared_by_levels_or_groups_are_proven(seed):
    sample, X, options = case(seed, (40, 80))
    y, weights = sample[2:4]
    levels = Multi((0.2, 0.8), shared_thresholds=True, non_crossing=False, trim=0.05)
    levels.set_params(**options).fit(X, y, weights)
    places = np.linspace(*levels.threshold_range_, 60)
    summed = levels.level_weights_ @ levels.profile(places)
    assert levels.level_weights_ @ levels.loss_ <= summed.min() * (1 + 1e-9)
    assert levels.optimality_gap_.max() < 1e-9
    groups = GroupedBentLineRegressor(
        Regressor(sample[4], **options), by=0, shared_thresholds=True
    )
    groups.fit(np.column_stack([np.arange(len(y)) % 2, X]), y, weights)
    assert groups.optimality_gap_ < 1e-9


@pytest.mark.parametrize("through", [None, (0.0, 0.0)])
@pytest.mark.parametrize("bounds", [[(0, INF), (0, 1)], [(0.2, 0.2), (-INF, 0.9)]])
def test_ordered_curves_within_bounds_match_a_general_optimiser(bounds, through):
    rng = np.random.default_rng(3)
    x, taus = np.linspace(0.5, 10, 25), np.array([0.05, 0.1, 0.5])
    y = np.maximum(x - 5, 0) + rng.standard_t(2, 25) * (x - 3) / 4
    options = {"slope_bounds": bounds, "through": through, "grid": [5.0]}
    model = Multi(taus, **options).fit(x[:, None], y)
    design = np.column_stack([x**0, np.minimum(x, 5), np.maximum(x - 5, 0)])
    points = np.vstack([design[[0, -1]], [1, 5, 0]])
    found = minimize(
        lambda c: sum(
            map(reference.loss_sum, y - c.reshape(3, 3) @ design.T, taus, [1] * 3)
        ),
        np.zeros(9),
        method="SLSQP",
        bounds=[(0, 0) if through else (-INF, INF), *bounds] * 3,
        constraints={
            "type": "ineq",
            "fun": lambda c: np.diff(c.reshape(3, 3) @ points.T, axis=0).ravel(),
        },
        tol=1e-13,
    )
    assert_allclose(25 * model.loss_.sum(), found.fun, rtol=1e-6)
    model.set_params(grid=None).fit(x[:, None], y)
    assert 25 * model.loss_.sum() <= found.fun
    assert ordering_margin(model, x[:, None]) > -1e-8
    assert_array_equal(model.slopes_, model.slopes_.clip(*np.transpose(bounds)))
