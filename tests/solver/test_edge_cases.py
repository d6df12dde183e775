"""Searches at the edges of what is feasible, against simpler or exact fits."""

import pickle
import re
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import estimator_checks

from ctexpectile import GroupedBentLineRegressor as Grouped
from ctexpectile.exceptions import ThresholdWarning
from tests.helpers import Multi, Regressor, quiet

VALLEY = {"n_thresholds": 2, "slope_bounds": [(None, 0), (0, 0), (0, None)]}
DAYS = np.arange(60.0)[:, None]


def true_v(seed):
    x = DAYS[:, 0]
    noise = 20 * np.random.default_rng(seed).normal(size=60)
    return np.maximum(800 - 100 * x, 20 * (x - 8)) + noise


def plateau():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(1, 10, 60))
    return x[:, None], np.minimum(x, 5) + 0.3 * rng.normal(size=60)


@quiet
@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_a_valley_fits_a_v_as_well_as_one_bend_does(tau):
    n_covered = 0
    for seed in range(6):
        valley = Regressor(tau, **VALLEY).fit(DAYS, true_v(seed))
        assert valley.loss_ <= Regressor(tau).fit(DAYS, true_v(seed)).loss_ * (1 + 1e-9)
        low, high = valley.conf_int()[-2:].T
        n_covered += np.sum((low <= 8) & (high >= 8))
    assert n_covered >= 10


@quiet
@pytest.mark.parametrize("seed", range(12))
def test_twelve_bills_get_the_best_floor_of_any_length(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 30, 12))
    y = np.maximum(5 * (15 - x), 8 * (x - 15 - seed % 3)).clip(0) + 4 * rng.normal(
        size=12
    )
    model = Regressor(**VALLEY, trim=0).fit(x[:, None], y)
    least = np.inf
    for first, second in combinations(np.linspace(x[1], x[-2], 60), 2):
        design = np.column_stack([x**0, (first - x).clip(0), (x - second).clip(0)])
        coef = np.linalg.lstsq(design, y, rcond=None)[0]
        if (coef[1:] >= 0).all():
            least = min(least, np.mean((y - design @ coef) ** 2) / 2)
    assert model.loss_ <= least * (1 + 1e-9)


def test_a_floor_of_no_length_is_explained_without_blaming_trim():
    with pytest.warns(ThresholdWarning, match="shrunk to nothing") as caught:
        model = Regressor(**VALLEY).fit(DAYS, true_v(0))
    assert not any("trim" in str(each.message) for each in caught)
    one_bend = Regressor(slope_bounds=[(None, 0), (0, None)]).fit(DAYS, true_v(0))
    assert_allclose(model.predict(DAYS), one_bend.predict(DAYS), atol=1e-6)


@quiet
@pytest.mark.parametrize(
    "model",
    [
        Multi((0.3, 0.7), **VALLEY),
        Multi((0.3, 0.7), shared_thresholds=True, **VALLEY),
        Regressor(threshold_range=[(2, 20), (5, 30)], **VALLEY),
        Grouped(Regressor(**VALLEY), by=1, shared_thresholds=True),
    ],
)
def test_a_floor_of_no_length_works_with_the_other_options(model):
    X = np.column_stack([np.tile(DAYS[:, 0], 2), np.arange(2).repeat(60)])
    model.fit(X, np.append(true_v(0), true_v(1)))
    assert np.diff(model.thresholds_).max() < 1
    assert np.isfinite(pickle.loads(pickle.dumps(model)).predict_band(X[:12])).all()
    assert "threshold 2" in str(model.summary())
    if not isinstance(model, Grouped):
        drawn = model.conf_int(method="bootstrap", n_resamples=9, random_state=0)
        assert np.isfinite(drawn).all()


def test_neighbours_at_trim_0_are_not_blamed_on_trim():
    y = 1.0 * (DAYS[:, 0] > 30) + 0.01 * np.random.default_rng(0).normal(size=60)
    with pytest.warns(
        ThresholdWarning, match=r"values of x allow.*n_thresholds\. To fit a jump"
    ):
        Regressor(n_thresholds=2, trim=0).fit(DAYS, y)


@quiet
@pytest.mark.parametrize("sign", [1, -1])
def test_the_range_is_extended_where_a_smooth_curve_still_steepens(sign):
    day = np.arange(1.0, 109)
    X, y = sign * day[:, None], np.log(1 - np.exp(-((day / 18) ** 1.9)))
    auto, untrimmed = (Regressor(n_thresholds=3, trim=x).fit(X, y) for x in ("auto", 0))
    assert_allclose(auto.loss_, untrimmed.loss_)
    assert abs(Regressor(n_thresholds="bic").fit(X, y).thresholds_).min() < 4


@quiet
@pytest.mark.parametrize("rows", [[-2], [-2, -1]])
def test_outliers_near_an_end_do_not_pass_for_a_smooth_curve(rows):
    n_captured = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = np.sort(rng.uniform(0, 10, 100))
        y = 2 * np.maximum(x - 4, 0) + rng.normal(size=100)
        y[rows] += 60
        n_captured += Regressor().fit(x[:, None], y).threshold_ > x[95]
    assert n_captured <= 3


def exact_squares(x, y, thresholds):
    """Return the residual sum of squares, by Gram-Schmidt in rational numbers."""
    x, basis = np.array(list(map(Fraction, x))), []
    hinges = [np.maximum(x - Fraction(t), 0) for t in thresholds]
    for column in (x**0, x, *hinges, np.array(list(map(Fraction, y)))):
        for each in basis:
            column = column - each * (column @ each / (each @ each))
        basis += [column] if column.any() else []
    return float(column @ column)


@quiet
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("gap", [1e-9, 1e-12])
@pytest.mark.parametrize("jump", [0, 3])
def test_nearly_equal_values_of_x_give_no_false_proof(count, gap, jump):
    rng = np.random.default_rng(0)
    base = np.sort(rng.uniform(0, 10, 7))
    x = np.sort(np.r_[base, base[[0, 3, 6]] + gap, base[3] + 2 * gap])
    y = rng.normal(size=11) + jump * (x > base[3])
    model = Regressor(n_thresholds=count, trim=0).fit(x[:, None], y)
    found = exact_squares(x, y, model.thresholds_)
    assert_allclose(22 * model.loss_, found, rtol=1e-6)
    least = min(exact_squares(x, y, each) for each in combinations(x[1:-1], count))
    assert found * (1 - model.optimality_gap_) <= least * (1 + 1e-6)


@quiet
@pytest.mark.parametrize("sign", [1, -1])
def test_a_grid_takes_an_end_of_x_where_a_range_does(sign):
    X, y = plateau()
    X, end = sign * X, sign * X[0, 0]
    shape = {"through": (0, 0), "flat": "right" if sign > 0 else "left"}
    on_grid = Regressor(grid=[end], **shape).fit(X, y)
    in_range = Regressor(threshold_range=(end, end), **shape).fit(X, y)
    assert_array_equal(on_grid.params_, in_range.params_)


@pytest.mark.parametrize("fixed", [{"threshold_range": (5, 5)}, {"grid": [5]}])
def test_bic_keeps_or_drops_a_fixed_threshold(fixed):
    X, y = plateau()
    model = Regressor(n_thresholds="bic", **fixed).fit(X, y)
    assert_array_equal(model.conf_int(), Regressor(**fixed).fit(X, y).conf_int())
    line = Regressor(n_thresholds=0).fit(X, y)
    even = Regressor(n_thresholds="bic", cov_type="classical", **fixed).fit(X, y)
    usual = np.log(60) - 56.5 * np.log(line.loss_ / model.loss_)
    assert_allclose(even.bic_[1], usual)
    straight = X[:, 0] + y - np.minimum(X[:, 0], 5)
    assert model.fit(X, straight).n_thresholds_ == 0


def test_a_distant_point_is_right_or_refused():
    X, y = plateau()
    limit = Regressor(slope_bounds=[(1, 1), (None, None)]).fit(X, y)
    distant = Regressor(through=(-1e9, -1e9)).fit(X, y)
    assert_allclose(distant.params_, limit.params_, atol=1e-5)
    with pytest.raises(ValueError, match=r"floating point.*slope_bounds"):
        Regressor(through=(-1e12, -1e12)).fit(X, y)


@quiet
def test_a_rival_minimum_is_named_only_where_the_profile_has_one():
    n_named = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = np.sort(rng.uniform(0, 10, 100))
        y = np.interp(x, [0, 2, 8, 10], [0, 1.2, 2, 1]) + 0.5 * rng.normal(size=100)
        model = Regressor(cov_type="classical").fit(x[:, None], y)
        notes = " ".join(model.summary().notes)
        if found := re.search(r"local minimum for threshold 1, near ([\d.]+)", notes):
            n_named += 1
            losses = model.profile(np.linspace(float(found[1]), model.threshold_, 50))
            assert (losses.max() - losses[0]) / (model.loss_ / 96) > 0.8
    assert 1 <= n_named <= 12


def test_an_interrupted_grouped_refit_leaves_the_old_model_whole(monkeypatch):
    X, y = plateau()
    model = Grouped().fit(X, y)
    before = model.predict(X)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Grouped, "_set_attributes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, -y)
    assert_array_equal(model.predict(X), before)
    assert "threshold 1" in str(model.summary())


@quiet
def test_shared_thresholds_in_the_tail_pass_the_check_of_sample_weights():
    name = "check_sample_weight_equivalence_on_dense_data"
    if not hasattr(estimator_checks, name):
        pytest.skip("This scikit-learn has no such check.")
    model = Grouped(Regressor(0.8), shared_thresholds=True)
    getattr(estimator_checks, name)("grouped", model)
