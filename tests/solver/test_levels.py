"""Many levels: separate, shared and ordered."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, minimize_scalar

from ctexpectile._base.estimator import result_of
from ctexpectile._solver.levels.ordered import OrderedCurves
from ctexpectile.datasets import make_bent_line
from tests import reference
from tests.helpers import Multi, Regressor, ordering_margin, quiet

pytestmark = quiet
TAUS = (0.05, 0.2, 0.5, 0.8, 0.95)
PITCHER_TAUS = (0.01, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 0.99)


@pytest.mark.parametrize("options", [{}, {"flat": "right"}, {"n_thresholds": 2}])
def test_unconstrained_levels_are_the_separate_fits(data, options):
    weights = np.random.default_rng(0).random(300)
    model = Multi(TAUS[::-1], non_crossing=False, **options).fit(*data, weights)
    assert_array_equal(model.taus_, TAUS)
    for k, tau in enumerate(TAUS):
        own = Regressor(tau, **options).fit(*data, weights)
        assert_allclose(model.params_[k], own.params_, rtol=1e-7)
        assert_allclose(model.standard_errors()[k], own.standard_errors(), rtol=1e-6)
        assert_allclose(model.predict_expectiles(data[0])[:, k], own.predict(data[0]))


def test_separate_fits_that_do_not_cross_are_the_answer():
    X, y = make_bent_line(2000, random_state=0)
    model = Multi().fit(X, y)
    assert_array_equal(model.params_, Multi(non_crossing=False).fit(X, y).params_)
    assert not model.binding_.any()
    assert (model.optimality_gap_ <= 1e-9).all()
    assert_array_equal(model.predict(X), model.predict_expectiles(X)[:, 2])


def constrained_loss(X, y, weights, model):
    """Minimise at the model's thresholds by SLSQP, with every constraint at once."""
    weights = np.ones(y.size) if weights is None else weights
    points = list(X)
    for row in X:
        seen = X[(X[:, 1:] == row[1:]).all(axis=1), 0]
        points += [
            [t, *row[1:]] for t in model.thresholds_.flat if row[0] < t < seen.max()
        ]
    points = np.unique(points, axis=0)

    def design(rows):
        hinges = np.maximum(rows[:, :1] - model.thresholds_[:, None], 0)
        line = rows[:, 1:] if model.flat == "left" else rows
        return np.array(
            [np.column_stack([np.ones(len(rows)), line, h]) for h in hinges]
        )

    at_data, at_points = design(X), design(points)
    shape, taus = at_data.shape[::2], model.taus_[:, None]

    def objective(coef):
        r = y - np.einsum("lnp,lp->ln", at_data, coef.reshape(shape))
        w = np.where(r > 0, taus, 1 - taus) * weights / weights.sum()
        w *= model.level_weights_[:, None]
        return np.sum(w * r**2), -2 * np.einsum("lnp,ln->lp", at_data, w * r).ravel()

    def distances(coef):
        return np.diff(np.einsum("lnp,lp->ln", at_points, coef.reshape(shape)), axis=0)

    rows = np.array([distances(unit).ravel() for unit in np.eye(np.prod(shape))]).T
    result = minimize(
        objective,
        np.zeros(np.prod(shape)),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": rows.__matmul__, "jac": lambda _: rows},
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    assert (rows @ result.x).min() > -1e-7
    return result.fun


@pytest.mark.parametrize(
    "options", [{}, {"shared_thresholds": True}, {"flat": "left"}, {"n_thresholds": 2}]
)
def test_ordered_curves_match_a_general_constrained_optimiser(options):
    n_crossing = 0
    for seed in range(14):
        x, z, y, weights, _ = reference.awkward_sample(seed, (20, 35))
        X = np.column_stack([x, z])
        free = Multi(TAUS, non_crossing=False, **options).fit(X, y, weights)
        if ordering_margin(free, X) > -1e-6:
            continue
        n_crossing += 1
        model = Multi(TAUS, **options).fit(X, y, weights)
        assert ordering_margin(model, X) > -1e-9
        total = model.loss_ @ model.level_weights_
        assert_allclose(total, constrained_loss(X, y, weights, model), rtol=1e-6)
        assert total <= constrained_loss(X, y, weights, free) * (1 + 1e-6)
        assert np.isnan(model.optimality_gap_).all()
        assert "constraint binds" in str(model.summary())
    assert n_crossing >= 5


def fanned_groups(seed, kind="dummies", n=60):
    """Return three groups on different ranges of x, whose separate fits often cross."""
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=n)
    x = rng.uniform(0, 6, n) + 2 * group
    y = np.maximum(x - 5, 0) + group + (0.02 + (x / 6) ** 3) * rng.normal(size=n)
    z = {
        "dummies": np.eye(3)[group, 1:],
        "continuous": rng.normal(size=(n, 2)) + x[:, None] / 3,
        # Some of these patterns have one row, and others several.
        "counts": np.column_stack([group, rng.poisson(3, n)]),
    }[kind]
    return np.column_stack([x, z]), y


kinds = pytest.mark.parametrize("kind", ["dummies", "continuous", "counts"])
models = pytest.mark.parametrize(
    "options",
    [
        {},
        {"shared_thresholds": True},
        {"flat": "left"},
        {"n_thresholds": 0},
        {"n_thresholds": 2},
        {"grid": 9},
    ],
)


def crossing_samples(kind, options, count):
    samples = (fanned_groups(seed, kind) for seed in range(40))
    free = Multi(TAUS[::2], non_crossing=False, **options)
    crossing = (
        (X, y) for X, y in samples if ordering_margin(free.fit(X, y), X) < -1e-3
    )
    return [next(crossing) for _ in range(count)]


@kinds
@models
def test_each_pattern_is_ordered_over_its_own_range_and_no_further(kind, options):
    for X, y in crossing_samples(kind, options, 2):
        model = Multi(TAUS[::2], **options).fit(X, y)
        assert ordering_margin(model, X) > -1e-9
        assert_allclose(
            model.loss_ @ model.level_weights_,
            constrained_loss(X, y, None, model),
            rtol=1e-6,
        )


@kinds
@models
def test_no_recoding_of_the_covariates_changes_a_prediction(kind, options):
    rng = np.random.default_rng(0)
    matrix, shift = rng.normal(size=(2, 2)), rng.normal(size=2)

    def recode(X):
        z = X[:, 1:] @ matrix + shift
        # Equal rows need not be rounded alike.
        return np.column_stack([X[:, 0], z * (1 + 2e-16 * rng.normal(size=z.shape))])

    ((X, y),) = crossing_samples(kind, options, 1)
    anywhere = np.vstack([X, rng.normal(0, 10, (20, 3))])
    expected = Multi(TAUS[::2], **options).fit(X, y).predict_expectiles(anywhere)
    model = Multi(TAUS[::2], **options).fit(recode(X), y)
    assert_allclose(model.predict_expectiles(recode(anywhere)), expected, atol=1e-5)
    assert np.diff(expected).min() >= 0


@kinds
@pytest.mark.parametrize("options", [{}, {"n_thresholds": 2, "flat": "right"}])
def test_the_envelope_gradient_matches_differences(kind, options):
    rng = np.random.default_rng(0)
    for X, y in crossing_samples(kind, options, 4):
        result = result_of(Multi(TAUS[::2], non_crossing=False, **options).fit(X, y))
        curves = OrderedCurves(result.problem())
        thresholds = np.sort(rng.uniform(1, 9, result.solution.thresholds.shape))
        moves = 1e-6 * np.eye(thresholds.size).reshape(-1, *thresholds.shape)
        differences = [
            curves.solve(thresholds + move).loss - curves.solve(thresholds - move).loss
            for move in moves
        ]
        gradient = curves.solve(thresholds).gradient.ravel()
        assert_allclose(gradient, np.divide(differences, 2e-6), rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_noisy_group_keeps_its_effect_whichever_dummy_is_dropped():
    rng = np.random.default_rng(0)
    x, group = rng.uniform(0, 10, 20_000), rng.integers(5, size=20_000)
    y = np.maximum(x - 5, 0) + np.where(group == 4, 2, 1) * rng.normal(size=x.size)
    predictions = []
    for dropped in range(5):
        X = np.column_stack([x, np.delete(np.eye(5)[group], dropped, axis=1)])
        model = Multi().fit(X, y)
        assert not model.binding_.any()
        assert_array_equal(model.params_, Multi(non_crossing=False).fit(X, y).params_)
        predictions.append(model.predict_expectiles(X))
        assert_allclose(predictions[-1], predictions[0], atol=1e-7)
    # The last fit is against the noisy group, and the normal's 0.9-expectile is 0.862.
    assert_allclose(model.coef_[-1, 1:], -0.862, atol=0.1)


@pytest.mark.filterwarnings("error")
def test_a_covariate_that_follows_x_is_not_constrained_where_it_never_goes():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 5000)
    z = x + rng.uniform(-1, 1, x.size)
    y = np.maximum(x - 5, 0) + (1.5 + z - x) * rng.normal(size=x.size)
    X = np.column_stack([x, z])
    assert_array_equal(
        Multi().fit(X, y).params_, Multi(non_crossing=False).fit(X, y).params_
    )


def test_frequency_weights_and_the_bootstrap_work_under_the_constraint():
    ((X, y),) = crossing_samples("dummies", {}, 1)
    counts = np.random.default_rng(0).integers(4, size=y.size)
    model = Multi(TAUS[::2], weight_type="frequency").fit(X, y, counts)
    repeated = Multi(TAUS[::2]).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert model.binding_.any()
    assert_allclose(model.params_, repeated.params_, atol=1e-5)
    intervals = model.conf_int(method="bootstrap", n_resamples=10, random_state=0)
    assert np.isfinite(intervals).all()


def test_the_pitchers_fifteen_levels_do_not_cross(pitchers):
    X, y = pitchers
    assert ordering_margin(Multi(PITCHER_TAUS, non_crossing=False).fit(X, y), X) < -0.01
    assert ordering_margin(Multi(PITCHER_TAUS).fit(X, y), X) > -1e-9


def test_a_constraint_that_drives_a_threshold_to_another_minimum_binds(boys):
    model = Multi((0.05, 0.15, 0.25, 0.3, 0.4, 0.5, 0.8, 0.9)).fit(*boys)
    assert model.threshold_[0] > 4 > Regressor(0.05).fit(*boys).threshold_
    assert ordering_margin(model, boys[0]) > 0.01
    assert model.binding_[0]
    assert not model.binding_[-1]


def test_predictions_beyond_the_training_range_are_ordered(data):
    far = np.array([[-1e3, 1.0], [1e3, 1.0], [0.0, 1e3], [0.0, -1e3]])
    free = Multi(non_crossing=False).fit(*data).predict_expectiles(far)
    assert np.diff(free).min() < 0
    assert np.diff(Multi().fit(*data).predict_expectiles(far)).min() >= 0


@pytest.mark.parametrize("seed", range(12))
def test_the_shared_threshold_matches_brute_force(seed):
    x, z, y, weights, _ = reference.awkward_sample(seed, (15, 25))
    taus, flat = (0.1, 0.5, 0.95), [None, "left", None, "right"][seed % 4]
    model = Multi(taus, shared_thresholds=True, non_crossing=False, flat=flat)
    low, high = model.fit(np.column_stack([x, z]), y, weights).threshold_range_
    least = [reference.best_loss(x, z, y, t, (low, high), weights, flat) for t in taus]

    def total(t):
        losses = [reference.loss_at(x, z, y, tau, [t], weights, flat) for tau in taus]
        return np.sum(np.divide(losses, least))

    knots = np.unique(x.clip(low, high))
    in_gaps = [
        minimize_scalar(total, bounds=gap, options={"xatol": 1e-7}).fun
        for gap in pairwise(knots)
    ]
    best = min(*in_gaps, *map(total, knots))
    assert np.ptp(model.threshold_) == 0
    assert_allclose(np.sum(model.loss_ / least), best, rtol=1e-8)
    assert (model.optimality_gap_ <= 1e-8).all()


def test_a_shared_search_settles_a_gap_in_which_the_loss_is_level():
    # The covariate absorbs the last row, so any bend after 17 fits the one before it.
    x, y = np.arange(20.0), np.random.default_rng(0).normal(size=20)
    y[17:19] = -5, 30
    model = Multi((0.2, 0.7), shared_thresholds=True, non_crossing=False, max_iter=10)
    model.set_params(threshold_range=(1, 17.9)).fit(np.column_stack([x, x == 19]), y)
    assert 17 <= model.threshold_[0] <= 17.9
    assert (model.optimality_gap_ <= 1e-9).all()
