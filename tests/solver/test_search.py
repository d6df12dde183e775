"""One threshold, against brute force."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from ctexpectile._solver.search import partition
from ctexpectile.datasets import make_bent_line
from ctexpectile.metrics import mean_expectile_loss
from tests import reference
from tests.helpers import Regressor, ThresholdTest, quiet

pytestmark = quiet


def check_against_brute_force(seed, sizes=(12, 60), **options):
    x, z, y, weights, tau = reference.awkward_sample(seed, sizes)
    X = np.column_stack([x, z])
    model = Regressor(tau, **options).fit(X, y, weights)
    span = model.threshold_range_
    best = reference.best_loss(x, z, y, tau, span, weights, model.flat)
    assert_allclose(model.loss_, best, rtol=1e-8)
    assert 0 <= model.optimality_gap_ <= 1e-8
    reached = mean_expectile_loss(y, model.predict(X), tau=tau, sample_weight=weights)
    assert_allclose(reached, best, rtol=1e-8)
    return model


@pytest.mark.parametrize("seed", range(300))
def test_loss_equals_brute_force(seed):
    check_against_brute_force(seed)


@pytest.mark.parametrize("seed", range(300, 360))
@pytest.mark.parametrize(("flat", "segment"), [("left", 0), ("right", 1)])
def test_loss_with_a_flat_segment_equals_brute_force(seed, flat, segment):
    assert check_against_brute_force(seed, flat=flat).slopes_[segment] == 0


@pytest.mark.parametrize("seed", range(400, 430))
def test_the_coarse_to_fine_search_of_large_samples_is_exact(seed, monkeypatch):
    monkeypatch.setattr(partition, "_CHEAP_KNOTS", 8)
    check_against_brute_force(seed, (100, 200))


@pytest.mark.parametrize("seed", range(10))
def test_the_coarse_to_fine_search_at_the_mean_is_exact(seed, monkeypatch):
    monkeypatch.setattr(partition, "_CHEAP_KNOTS", 64)
    x, z, y, weights, _ = reference.awkward_sample(seed, (150, 250))
    model = Regressor().fit(np.column_stack([x, z]), y, weights)
    best = reference.best_loss(x, z, y, 0.5, model.threshold_range_, weights)
    assert_allclose(model.loss_, best, rtol=1e-8)


@pytest.mark.parametrize(("tau", "change"), [(0.5, 0.0), (0.9, 0.0), (0.97, -2.0)])
def test_no_held_threshold_beats_a_large_fit(tau, change):
    X, y = make_bent_line(40_000, slope_change=change, random_state=0)
    model = Regressor(tau).fit(X, y)
    near = model.threshold_ + np.linspace(-0.005, 0.005, 41)
    places = np.r_[np.linspace(-2, 4, 100), near].clip(*model.threshold_range_)
    assert model.profile(places).min() >= model.loss_ * (1 - 1e-10)
    at_fit = reference.loss_at(X[:, 0], X[:, 1:], y, tau, model.thresholds_)
    assert_allclose(model.loss_, at_fit, rtol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_the_gap_bounds_the_excess_when_the_search_stops_early(seed):
    x, z, y, weights, tau = reference.awkward_sample(seed)
    model = Regressor(tau, tol=0.3).fit(np.column_stack([x, z]), y, weights)
    best = reference.best_loss(x, z, y, tau, model.threshold_range_, weights)
    assert 1 - best / model.loss_ - 1e-9 <= model.optimality_gap_ <= 0.3


def test_hitting_the_cap_warns_and_reports_what_is_left():
    X, y = make_bent_line(slope_change=0.0, error="t4", random_state=0)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        capped = Regressor(0.999, max_iter=1).fit(X, y)
    excess = 1 - Regressor(0.999).fit(X, y).loss_ / capped.loss_
    assert capped.optimality_gap_ >= excess > 0


@pytest.mark.parametrize("seed", range(10))
def test_a_grid_gives_its_best_candidate(seed):
    x, z, y, weights, tau = reference.awkward_sample(seed)
    model = Regressor(tau, grid=30).fit(np.column_stack([x, z]), y, weights)
    grid = np.linspace(*model.threshold_range_, 30)
    losses = [reference.loss_at(x, z, y, tau, [t], weights) for t in grid]
    assert model.threshold_ in grid
    assert_allclose(model.loss_, min(losses), rtol=1e-9)
    assert_allclose(model.profile(grid), losses, rtol=1e-9)
    assert np.isnan(model.optimality_gap_)


def test_the_default_range_is_the_trimmed_weighted_quantiles(data):
    X, y = data
    counts = np.random.default_rng(0).integers(4, size=y.size)
    x = X[:, 0].repeat(counts)
    expected = [s * np.quantile(s * x, 0.1, method="inverted_cdf") for s in (1, -1)]
    assert Regressor(trim=0.1).fit(X, y, counts).threshold_range_ == tuple(expected)


def test_a_given_end_overrides_the_trim_and_is_clipped_to_the_data(data):
    x = np.sort(data[0][:, 0])
    model = Regressor(threshold_range=(-99, None)).fit(*data)
    assert model.threshold_range_ == (x[1], x[-15])


@pytest.mark.parametrize(
    "work",
    [
        lambda X, y: Regressor(0.8).fit(X, y).conf_int(),
        lambda X, y: Regressor(0.8, grid=100).fit(X, y),
        lambda X, y: ThresholdTest(0.8).fit(X, y),
    ],
    ids=["search", "grid", "test"],
)
def test_no_step_holds_an_array_of_rows_by_candidates(work):
    X, y = make_bent_line(100_000, random_state=0)
    tracemalloc.start()
    work(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * y.nbytes
