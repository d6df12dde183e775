"""Inference, summaries and errors for curves of a known shape."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from ctexpectile import GroupedBentLineRegressor
from ctexpectile._inference.intervals.bounded import bounded_ranges
from ctexpectile.exceptions import ThresholdWarning
from ctexpectile.plot import BentLineDisplay, ProfileDisplay
from tests.helpers import Multi, Regressor, ThresholdTest, estimators, quiet

VALLEY = [(None, 0), (0, 0), (0, None)]
GRID = np.linspace(-1, 11, 61)[:, None]


def sample(slopes, thresholds, n=150, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, (n, 1))
    curve = slopes[0] * x[:, 0] + np.maximum(x - thresholds, 0) @ np.diff(slopes)
    return x, curve + rng.normal(size=n)


def everything(model):
    found = [model.params_, model.standard_errors(), model.conf_int()]
    return np.concatenate([*map(np.ravel, found), model.predict_band(GRID).ravel()])


def test_flat_is_a_slope_fixed_at_0_and_a_distant_bound_changes_nothing():
    X, y = sample((0, 2), 4)
    for given, same in (([(0, 0), None], {"flat": "left"}), ((-50, 50), {})):
        found = everything(Regressor(0.7, slope_bounds=given).fit(X, y))
        assert_allclose(found, everything(Regressor(0.7, **same).fit(X, y)), atol=1e-7)


@pytest.mark.parametrize("cov_type", ["hc0", "hc3"])
def test_a_fixed_slope_is_a_flat_one_on_tilted_data(cov_type):
    X, y = sample((0, 2), 4)
    flat = Regressor(0.7, flat="left", cov_type=cov_type).fit(X, y)
    fixed = Regressor(0.7, slope_bounds=[(3, 3), None], cov_type=cov_type)
    fixed.fit(X, y + 3 * X[:, 0])
    assert_allclose(fixed.conf_int(), flat.conf_int() + np.c_[[0, 3, 0, 0]], atol=1e-6)
    assert_allclose(fixed.covariance(), flat.covariance(), atol=1e-9)
    assert_allclose(fixed.predict_band(GRID), flat.predict_band(GRID) + 3 * GRID)
    assert fixed.summary().to_frame().note.iloc[1].endswith(", fixed")


@pytest.mark.parametrize("x0", [-2.0, 2.0, 7.0])
def test_the_sandwich_through_a_point_is_that_of_the_curves_own_derivatives(x0):
    X, y = sample((1, 3), 4)
    x, z = X[:, 0], np.cos(np.arange(150))
    y0 = x0 + 2 * max(x0 - 4, 0)
    model = Regressor(0.7, through=(x0, y0), cov_type="hc3").fit(
        np.column_stack([x, z]), y + z
    )
    _, _, change, _, t = model.params_

    def terms(x):
        return np.array([x, np.maximum(x - t, 0), 0 * x, -change * (x > t)])

    jacobian = terms(x) - terms(np.array([x0]))
    jacobian[2] = z
    r = y + z - model.predict(np.column_stack([x, z]))
    w = np.where(r > 0, 0.7, 0.3)
    solver = np.linalg.solve(jacobian * w @ jacobian.T, jacobian)
    influence = solver * w * r / (1 - w * (solver * jacobian).sum(axis=0))
    influence = np.vstack([-terms(np.array(x0)) @ influence, influence])
    assert_allclose(model.covariance(), influence @ influence.T, atol=1e-12)
    assert_allclose(model.predict_band([[x0, 0]]), [[y0, y0]], atol=1e-9)
    assert_allclose(np.ptp(model.conf_int(), axis=1), 4 * model.standard_errors(), 0.3)


def test_a_known_threshold_is_a_hinge_among_the_covariates():
    X, y = sample((0, 2, -1), (3, 7))
    known = Regressor(0.7, n_thresholds=2, threshold_range=[(3, 3), (4, 9)]).fit(X, y)
    plain = Regressor(0.7, threshold_range=(4, 9))
    plain.fit(np.hstack([X, np.maximum(X - 3, 0)]), y)
    order = [0, 1, 3, 2, 5]
    assert_allclose(known.params_[order], plain.params_)
    assert_allclose(known.standard_errors()[order], plain.standard_errors())
    assert_allclose(known.conf_int()[order], plain.conf_int(), atol=1e-5)
    assert_array_equal(known.conf_int()[4], [3, 3])
    assert known.summary().to_frame().note.iloc[0] == "fixed"
    with pytest.raises(ValueError, match="no confidence set"):
        ProfileDisplay.from_estimator(known)


def test_equal_ends_fix_a_lone_threshold_as_a_grid_does():
    X, y = sample((0, 2), 4)
    by_range = everything(Regressor(threshold_range=(4, 4)).fit(X, y))
    assert_array_equal(by_range, everything(Regressor(grid=[4]).fit(X, y)))


@pytest.mark.parametrize("seed", range(20))
def test_the_range_over_a_cut_ellipsoid_matches_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(4, 4)), np.append(0, rng.uniform(0, 1, 3))
    bounds = np.array([[0, 0, -np.inf], [1, np.inf, 1]])
    found = bounded_ranges(centre[None], (root @ root.T)[None], np.array([4.0]), bounds)

    def room(u):
        s = (centre + root @ u)[1:]
        return [4 - u @ u, s[0], s[1], 1 - s[0], 1 - s[2]]

    for sign, (end,) in zip((1, -1), found, strict=True):
        best = minimize(
            lambda u, sign=sign: sign * root[0] @ u,
            np.zeros(4),
            constraints={"type": "ineq", "fun": room},
            tol=1e-10,
        )
        assert_allclose(end, sign * best.fun, atol=1e-5)


@quiet
@pytest.mark.parametrize(
    ("seed", "options"),
    [*product(range(4), [{}, {"grid": [4]}]), (1, {"n_thresholds": 2})],
)
def test_intervals_and_bands_keep_to_the_bounds(seed, options):
    X, y = sample((0, 1), 4, 60, seed)
    model = Regressor(0.7, slope_bounds=(0, 1.1), **options).fit(X, y)
    slopes = model.summary().to_frame().filter(regex=r"slope \d", axis=0)
    assert slopes[["lower", "upper"]].stack().between(0, 1.1).all()
    for method in ("wald", "bootstrap"):
        low, high = model.conf_int(method=method, n_resamples=39, random_state=0)[1]
        assert 0 <= low <= high <= 1.1
    for together in (False, True):
        rises = np.diff(model.predict_band(GRID, simultaneous=together), axis=0) / 0.2
        # A conditional deviation is the root of a difference, so it has half the
        # digits.
        assert -1e-5 <= rises.min() <= rises.max() <= 1.1 + 1e-5


@quiet
@pytest.mark.parametrize("tau", [0.5, 0.85])
@pytest.mark.parametrize("seed", range(4))
def test_the_set_is_where_the_constrained_profile_is_below_its_cutoff(tau, seed):
    X, y = sample((0, 0.5), 4, 60, seed)
    model = Regressor(tau, slope_bounds=(0, None), trim=0.05).fit(X, y)
    display = ProfileDisplay.from_estimator(model)
    places, (low, high) = display.positions[:, None], display.pieces.T
    inside = ((low <= places) & (places <= high)).any(axis=1)
    clear = abs(display.losses / display.cutoff - 1) > 1e-7
    assert_array_equal(inside[clear], (display.losses <= display.cutoff)[clear])


def test_two_slopes_on_one_bound_are_no_bend():
    X, y = sample((-1, -0.5), 4)
    with pytest.warns(
        ThresholdWarning, match="same bound, 0, so there is no bend"
    ) as w:
        model = Regressor(slope_bounds=(0, None)).fit(X, y)
    assert len(w) == 1
    assert_allclose(model.predict(X), y.mean())
    summary = model.summary()
    assert summary.to_frame().note.str.endswith("on its lower bound").sum() == 2
    assert "Shape: every slope is at least 0." in summary.facts
    assert any("contradict the shape" in note for note in summary.notes)
    assert "The data do not place a bend" in summary.finding


@quiet
@pytest.mark.parametrize("slope", [0, -1])
def test_slopes_on_their_bound_leave_a_covariate_its_interval(slope):
    for seed in range(1250, 1262):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.integers(0, 11, 30), rng.normal(size=30)])
        y = X @ [slope, 1] + rng.normal(size=30)
        model = Regressor(slope_bounds=(0, None)).fit(X, y)
        margins = abs(model.conf_int()[3] - model.coef_[1])
        line = Regressor(n_thresholds=0, flat="left").fit(X, y)
        assert margins.min() > line.standard_errors()[2]


@quiet
def test_a_band_beside_a_fixed_slope_keeps_to_the_bounds():
    model = Regressor(slope_bounds=[(0, None), (0, 0)], through=(0, 0))
    band = model.fit(*sample((0.3, 0), 4, 60)).predict_band(GRID)
    assert np.diff(band, axis=0).min() > -1e-7


def test_an_exact_fit_contradicts_no_bound():
    x = np.arange(1950.0, 2021)
    model = Regressor(0.9, n_thresholds=2, slope_bounds=(0, None))
    notes = model.fit(x[:, None], 0.3 * np.clip(x - 1980, 0, 20)).summary().notes
    assert not any("contradict" in note for note in notes)


@quiet
def test_the_test_says_when_the_data_contradict_the_null_models_bound():
    test = ThresholdTest(n_thresholds=1, slope_bounds=(0, None), random_state=0)
    assert "contradict the shape" in str(test.fit(*sample((1, -1), 5)).summary())


@quiet
def test_bic_takes_one_pair_for_all_segments():
    X, y = sample((0, 2, 0), (3, 7), 300)
    model = Regressor(n_thresholds="bic", max_thresholds=3, slope_bounds=(0, None))
    assert_allclose(model.fit(X, y).thresholds_, [3, 7], atol=0.3)
    assert model.fit(X, -y).n_thresholds_ == 0


@quiet
@pytest.mark.parametrize("metadata", ["sample_weight", "clusters", "time"])
@pytest.mark.parametrize("grid", [None, 30])
def test_shapes_work_with_dates_categories_levels_groups_and_saving(metadata, grid):
    x, y = sample((-2, 0, 2), (3, 7), 200)
    start, day = pd.Timestamp("2020-01-01", tz="Asia/Tokyo"), pd.Timedelta("1D")
    kinds = {"kind": ["a", "b"] * 100, "site": ["n", "n", "s", "s"] * 50}
    X = pd.DataFrame({"when": start + day * x[:, 0].round(4), **kinds})
    given = {metadata: 1 + np.arange(200) % (200 if metadata == "time" else 48)}
    options = {
        "n_thresholds": 2,
        "slope_bounds": VALLEY,
        "through": ("2020-01-01", 0),
        "threshold_range": [("2020-01-04", "2020-01-04"), ("2020-01-06", None)],
        "grid": grid,
    }
    models = [
        Multi((0.4, 0.6), shared_thresholds=True, **options),
        GroupedBentLineRegressor(
            Regressor(**options), by="site", shared_thresholds=grid is None
        ),
    ]
    for model in models:
        model = pickle.loads(pickle.dumps(model.fit(X, y, **given)))
        assert_allclose(model.predict_band(X[:1].assign(when=start)), 0, atol=1e-9)
        table = model.summary().to_frame()
        assert (table.xs("when: threshold 1", level=-1).upper == start + 3 * day).all()
        slopes = table.xs("when: slope 3", level=-1)
        assert ((slopes.lower < 2.2) & (slopes.upper > 1.8)).all()
        assert np.isfinite(BentLineDisplay.from_estimator(model).intervals).all()
    assert models[0].test_equal_thresholds().pvalue > 0.001
    assert models[1].compare("n", "s").to_frame().upper.iloc[0] == 0
    if grid is None:
        assert models[1].test_equal_thresholds().df == 1
        assert models[1].test_equal_slopes().df == 2


@quiet
@pytest.mark.parametrize("method", ["cusum", "lr"])
@pytest.mark.parametrize(
    ("slopes", "options"),
    [
        ((1, 1, 1), {"through": (0, 0)}),
        ((0, 0, 0), {"slope_bounds": (0, None)}),
        ((0, 0, 0), {"through": (5, 0), "flat": "right"}),
        ((1, 3, 3), {"n_thresholds": 1, "threshold_range": [(3, 3)]}),
        ((1, 0, 0), {"n_thresholds": 1, "slope_bounds": [(1, 1), (None, 0.5)]}),
    ],
)
def test_the_test_holds_its_size_under_a_shaped_null(method, slopes, options):
    test = ThresholdTest(method=method, n_resamples=99, random_state=0, **options)
    null = [test.fit(*sample(slopes, (3, 7), 60, s)).pvalue_ for s in range(40)]
    assert np.mean(np.less_equal(null, 0.1)) < 0.25
    assert 0.35 < np.mean(null) < 0.7
    X, y = sample(slopes, (3, 7), 200)
    assert test.fit(X, y - 2 * np.maximum(2 - abs(X[:, 0] - 7), 0)).pvalue_ <= 0.05
    assert "reject the null" in str(test.summary())


@quiet
@pytest.mark.parametrize("metadata", [None, "clusters", "time"])
@pytest.mark.parametrize("slopes", [[(1, 1)], [(1, 1), (3, 3)]])
def test_a_curve_with_no_free_coefficient(metadata, slopes):
    X, y = sample((1, 3), 4)
    given = (
        {metadata: np.arange(150) // (1 if metadata == "time" else 5)}
        if metadata
        else {}
    )
    options = {
        "slope_bounds": slopes,
        "through": (0, 0),
        "n_thresholds": len(slopes) - 1,
    }
    model = Regressor(**options).fit(X, y, **given)
    assert_allclose(model.predict_band([[1.0]]), [[1, 1]])
    assert_allclose(model.summary().to_frame().upper["intercept"], 0)
    if len(slopes) == 2:
        assert_allclose(model.conf_int()[-1], 4, atol=0.3)
        assert (
            ThresholdTest(random_state=0, **options).fit(X, y, **given).pvalue_ > 0.01
        )


@estimators
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slope_bounds": (1, 0)}, "low <= high"),
        ({"slope_bounds": [(0, 1), (2, 1)]}, r"slope_bounds\[1\] must be \(low"),
        ({"slope_bounds": [(0, 1)] * 3}, "has 3 pairs.*needs 2"),
        ({"slope_bounds": [(0, 1)]}, "has 1 pairs.*needs 2"),
        ({"slope_bounds": 0}, "must be a pair"),
        ({"slope_bounds": (0, np.nan)}, "finite numbers"),
        ({"slope_bounds": (np.inf, None)}, "finite numbers"),
        ({"slope_bounds": (1, None), "flat": "left"}, "flat='left' holds the leftmost"),
        ({"slope_bounds": [None, (0, 0)], "flat": "left"}, "both fixed at the slope 0"),
        ({"slope_bounds": (2, 2)}, "both fixed at the slope 2"),
        ({"through": 0}, "one point"),
        ({"through": (0, None)}, "finite number as its y0"),
        ({"through": ("2020-01-01", 0)}, "x0 must hold numbers"),
        ({"threshold_range": [(0, 1), (2, 3)]}, "has 2 pairs"),
        ({"threshold_range": [(2, 3), (0, 1)], "n_thresholds": 2}, "left to right"),
        ({"threshold_range": [(1, 1), (1, 1)], "n_thresholds": 2}, "left to right"),
        ({"threshold_range": [(1, 1), (1, 1.01)], "n_thresholds": 2}, "no room for"),
        ({"threshold_range": [(0, 1), (50, 60)], "n_thresholds": 2}, "no room for"),
        ({"threshold_range": (1, 1), "n_thresholds": 2}, "a pair for each"),
        ({"threshold_range": [(0, 1)], "grid": [2, 3]}, "on the grid"),
    ],
)
def test_a_bad_shape_names_its_cause(make, data, options, message):
    model = make(**{"n_thresholds": 1, **options})
    if isinstance(model, ThresholdTest):
        if "grid" in options:
            model.set_params(threshold_range=[(50, 60)])
            message = "misses the data"
        model.set_params(append_hinge=False)
    with pytest.raises(ValueError, match=message):
        model.fit(*data)


@pytest.mark.parametrize("name", ["slope_bounds", "threshold_range"])
def test_a_list_is_refused_where_the_number_of_thresholds_is_open(data, name):
    with pytest.raises(ValueError, match="'bic' leaves their number open"):
        Regressor(n_thresholds="bic", **{name: [(0, 1), (1, 2)]}).fit(*data)
    count = 1 + (name == "threshold_range")
    test = ThresholdTest(n_thresholds=count, append_hinge=True)
    with pytest.raises(ValueError, match="append_hinge=False"):
        test.set_params(**{name: [(0, 1), (1, 2)]}).fit(*data)


@quiet
@pytest.mark.parametrize("clusters", [None, np.arange(60) % 20])
@pytest.mark.parametrize(
    ("shape", "remedy"),
    [
        ({"flat": "left"}, "flat=None"),
        ({"slope_bounds": [(None, 0), None]}, "slope_bounds=None"),
        ({"through": (1, 0)}, "through=None"),
    ],
)
def test_a_wrong_shape_is_warned_of_and_a_right_one_is_not(shape, remedy, clusters):
    def n_warned(slope):
        count = 0
        for seed in range(15):
            X, y = sample((slope, slope + 1.5), 5, 60, seed)
            model = Regressor(**shape).fit(X, y + slope, clusters=clusters)
            count += any(remedy in note for note in model.summary().notes)
        return count

    assert n_warned(1.0) >= 13
    assert n_warned(0.0) == 0


@quiet
def test_a_grid_or_a_shared_threshold_is_not_blamed_on_the_shape():
    X, y = sample((0, 40), 4.4)
    on_grid = Regressor(flat="left", grid=[3, 5, 7]).fit(X, y)
    assert "contradict" not in str(on_grid.summary())
    other, later = sample((0, 40), 6, seed=1)
    both = np.column_stack([np.vstack([X, other]), np.arange(300) // 150])
    shared = GroupedBentLineRegressor(
        Regressor(flat="left"), by=1, shared_thresholds=True
    )
    assert "contradict" not in str(shared.fit(both, np.append(y, later)).summary())
