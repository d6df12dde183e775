"""No threshold, two or more, and how many."""

from itertools import combinations, pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from ctexpectile._base.estimator import result_of
from ctexpectile._inference.sets.confidence_sets import confidence_set
from ctexpectile._solver import binning
from ctexpectile._solver.bounds.pair_scan import PairScan
from ctexpectile._solver.search import pairs
from ctexpectile._solver.search.coordinate_descent import search_locally
from ctexpectile._solver.search.optimise import profile_loss
from ctexpectile.datasets import make_bent_line
from tests import reference
from tests.helpers import Multi, Regressor, quiet

ZIGZAG = {"threshold": [-0.5, 1.0, 2.5], "slope_change": [-6, 6, -6]}


def fit_pair(seed, sizes, **options):
    x, z, y, weights, tau, flat = reference.pair_sample(seed, sizes)
    model = Regressor(tau, n_thresholds=2, flat=flat, **{"trim": 0.05, **options})
    model.fit(np.column_stack([x, z]), y, weights)
    return model, (x, z, y, tau, model.threshold_range_, weights, flat)


@quiet
@pytest.mark.parametrize("seed", range(10))
def test_the_two_enumerations_agree(seed):
    _, problem = fit_pair(seed, (10, 14))
    assert_allclose(
        reference.best_pair_loss(*problem), reference.best_loss(*problem, 2)
    )


@quiet
@pytest.mark.parametrize(
    ("seeds", "sizes", "trim"),
    [
        (range(150), (10, 40), 0.05),
        (range(40), (10, 30), 0),
        (range(20), (70, 90), 0.05),
    ],
)
def test_two_thresholds_equal_an_enumeration_of_all_pairs_of_gaps(seeds, sizes, trim):
    for seed in seeds:
        model, problem = fit_pair(seed, sizes, trim=trim)
        best = reference.best_pair_loss(*problem, trim)
        assert_allclose(model.loss_, best, rtol=1e-8, err_msg=str(seed))
        assert model.optimality_gap_ < 1e-9


@quiet
@pytest.mark.parametrize("apart", [1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("flat", [None, "both"])
def test_a_jump_between_nearly_tied_values_is_found_or_not_called_proven(apart, flat):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 30)
    x[:10] = x[10:20] + apart
    y = 5 * (x >= x[0]) + rng.normal(size=30)
    model = Regressor(0.8, n_thresholds=2, trim=0, flat=flat).fit(x[:, None], y)
    # On these rows, bends at both of a pair of neighbours are a jump.
    sloping = [np.minimum(x - x[10], 0), np.maximum(x - x[0], 0)] * (flat is None)
    design = np.column_stack([x**0, x >= x[0], *sloping])
    jump = reference.als(design, y, 0.8)[1] / x.size
    assert model.loss_ * (1 - model.optimality_gap_) <= jump * (1 + 1e-8)


@quiet
@pytest.mark.parametrize("seed", range(30))
def test_a_proof_through_wide_cells_is_no_worse_than_the_local_search(seed):
    model, _ = fit_pair(seed, (100, 1500))
    result = result_of(model)
    local = search_locally(profile_loss(result.problem(), result.region), 2)
    assert result.solution.losses[0] <= local.loss * (1 + 1e-9)
    assert model.optimality_gap_ < 1e-9


@quiet
@pytest.mark.parametrize("seed", range(20))
def test_the_bounds_on_boxes_hold_in_wide_cells(seed):
    model, _ = fit_pair(seed, (300, 400))
    problem, rng = result_of(model).problem(), np.random.default_rng(seed)
    knots = np.unique(np.quantile(problem.sample.x, np.linspace(0.05, 0.95, 30)))
    scan = PairScan(problem, np.empty(0))
    scan.set_knots(knots)
    boxes = rng.permutation(np.transpose(np.triu_indices(knots.size - 1, 3)))[:25].T
    guide = problem.solve(model.thresholds_).residuals[0]
    found = scan.bounds(guide, boxes, scan.gram(boxes))
    assert np.isfinite(found.lower).any()
    for shares in (found.shares, rng.random(boxes.shape)):
        places = knots[boxes] + shares * np.diff(knots)[boxes]
        losses = np.array([problem.solve(each).loss for each in places.T])
        assert (found.lower <= losses * (1 + 1e-9)).all()


@quiet
def test_a_capped_proof_keeps_the_local_searchs_fit_and_reports_its_gap(monkeypatch):
    X, y = make_bent_line(5000, slope_change=0, random_state=0)
    best = Regressor(0.9, n_thresholds=2, trim=0.05).fit(X, y)
    monkeypatch.setattr(pairs, "_WORK", 0)
    monkeypatch.setattr(pairs, "_WORK_PER_ROW", 0.2)
    with pytest.warns(ConvergenceWarning, match="proof stopped at its cap"):
        model = Regressor(0.9, n_thresholds=2, trim=0.05).fit(X, y)
    result = result_of(model)
    local = search_locally(profile_loss(result.problem(), result.region), 2)
    assert result.solution.losses[0] <= local.loss * (1 + 1e-12)
    assert best.optimality_gap_ < 1e-9 < model.optimality_gap_
    assert model.loss_ * (1 - model.optimality_gap_) <= best.loss_
    assert "the loss is within" in str(model.summary())


@quiet
@pytest.mark.parametrize("seed", range(6))
def test_no_pair_among_three_thresholds_can_be_moved_for_the_better(seed):
    x, z, y, weights, tau, _ = reference.pair_sample(seed, (20, 30))
    model = Regressor(tau, n_thresholds=3, trim=0).fit(
        np.column_stack([x, z]), y, weights
    )
    low, high = model.threshold_range_
    values = np.unique(x)
    for k, span in (
        (0, values[values >= model.thresholds_[0]]),
        (2, values[values <= model.thresholds_[2]]),
    ):
        span = (span[1], high) if k == 0 else (low, span[-2])
        hinged = np.column_stack([z, np.maximum(x - model.thresholds_[k], 0)])
        best = reference.best_pair_loss(x, hinged, y, tau, span, weights, None, 0)
        assert model.loss_ <= best * (1 + 1e-8)


@quiet
@pytest.mark.parametrize(
    ("seed", "sizes"),
    [*product(range(12), [(20, 60)]), *product(range(4), [(1100, 1200)])],
)
def test_two_thresholds_sets_agree_with_their_profiles(seed, sizes):
    model, _ = fit_pair(seed, sizes)
    result = result_of(model)
    for index in range(2):
        found = confidence_set(result, 0, index, 0.95)
        places = np.linspace(*found.feasible_range, 60)
        losses = model.profile(places, index=index) * result.rows().total_weight
        least = result.solution.losses[0]
        used = (losses - least) / (found.cutoff - least)
        low, high = found.pieces.T[..., None]
        inside = ((low <= places) & (places <= high)).any(axis=0)
        assert used.min() > -1e-7
        assert (abs(used - 1)[inside != (used <= 1)] < 0.02).all()


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-7])
@pytest.mark.parametrize("count", [2, 3])
def test_a_sharp_bends_set_is_walds_interval(noise, count):
    bends = {name: values[:count] for name, values in ZIGZAG.items()}
    model = Regressor(n_thresholds=count).fit(
        *make_bent_line(1200, noise=noise, random_state=0, **bends)
    )
    widths = [
        np.ptp(model.conf_int(method=m)[-count:], axis=1) for m in ("profile", "wald")
    ]
    assert_allclose(*widths, rtol=0.1)


@quiet
@pytest.mark.parametrize(
    ("seed", "far", "flat"), [(26, -1e6, "right"), (19, 1e7, "left")]
)
def test_an_extreme_x_opposite_a_flat_side_makes_no_false_proof(seed, far, flat):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, 16).round(1)
    y = (abs(x - 3) - 1.5 * np.maximum(x - 7, 0) + 0.5 * rng.normal(size=16)).round(1)
    x[0] = far
    model = Regressor(n_thresholds=2, flat=flat, trim=0.05).fit(x[:, None], y)
    result = result_of(model)
    local = search_locally(profile_loss(result.problem(), result.region), 2)
    assert result.solution.losses[0] <= local.loss * (1 + 1e-9)


@quiet
@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_sets_from_binned_rows_agree_with_those_from_all_rows(tau, monkeypatch):
    X, y = make_bent_line(1500, tau=tau, random_state=0, **ZIGZAG)
    binned = Regressor(tau, n_thresholds=3).fit(X, y).conf_int()[-3:]
    monkeypatch.setattr(binning, "FEWEST_ROWS", np.inf)
    exact = Regressor(tau, n_thresholds=3).fit(X, y).conf_int()[-3:]
    assert (abs(binned - exact) < 0.002 * np.ptp(exact, axis=1)[:, None]).all()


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
    choices = list(combinations(grid, 2))
    losses = [reference.loss_at(X[:, 0], X[:, 1:], y, 0.7, pair) for pair in choices]
    model = Regressor(0.7, n_thresholds=2, grid=grid).fit(X, y)
    assert_array_equal(model.thresholds_, choices[np.argmin(losses)])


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
