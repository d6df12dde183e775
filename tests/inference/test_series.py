"""Inference on a series, against dense matrices and SciPy's Toeplitz solvers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, stats
from scipy.signal import lfilter
from sklearn.model_selection import TimeSeriesSplit, cross_validate

from ctexpectile._base.estimator import result_of
from ctexpectile._inference.dependence import autoregression, serial
from ctexpectile._inference.sandwich import score_variances
from ctexpectile.exceptions import ThresholdWarning
from tests.helpers import (
    Multi,
    Regressor,
    ThresholdTest,
    assert_same,
    estimators,
    findings,
    quiet,
    regressors,
)


def noise(phi, n, seed=0):
    draws = np.random.default_rng(seed).normal(size=n + 200)
    return lfilter([1], np.r_[1, np.negative(phi)], draws)[200:]


def series(phi=(0.5,), n=240, seed=0, change=2.0):
    x = np.linspace(0, 10, n)
    return x[:, None], change * np.maximum(x - 6, 0) + noise(phi, n, seed), np.arange(n)


def correlations(phi, steps):
    """Return the correlation matrix, from the moving-average form."""
    psi = lfilter([1], np.r_[1, np.negative(phi)], np.eye(1, 600)[0])
    covariances = np.correlate(psi, psi, "full")[psi.size - 1 :]
    return (covariances / covariances[0])[abs(steps[:, None] - steps)]


def scores_of(model):
    return score_variances(result_of(model))[0].scores


def jacobian_of(model, X):
    x, t = X[:, :1], model.thresholds_
    steps = -model.slope_changes_ * (x > t)
    return np.hstack([x**0, x, np.maximum(x - t, 0), X[:, 1:], steps])


def smooth_of(model, X):
    """Return the Jacobian, with the square of the hinge in place of the step."""
    jacobian = jacobian_of(model, X)
    jacobian[:, -1] = jacobian[:, 2] ** 2
    return jacobian


@pytest.mark.parametrize(
    ("partials", "kept"),
    [([0.7, -0.3, 0.2], slice(None)), ([0.8], np.arange(60) % 7 < 5), ([-0.6], None)],
)
def test_the_filter_whitens_exactly_without_holes_or_at_order_one(partials, kept):
    rng = np.random.default_rng(0)
    steps = np.arange(60)[rng.random(60) < 0.6 if kept is None else kept]
    patterns = autoregression.patterns_of(steps, len(partials))
    model = autoregression.Autoregression(np.array(partials), patterns)
    identity = np.eye(steps.size)
    a = model.whiten(identity).T
    assert_allclose(
        a @ correlations(model.coefficients, steps) @ a.T, identity, atol=1e-8
    )
    values = rng.normal(size=steps.size)
    assert_allclose(model.colour(a @ values), values)


def test_with_holes_a_higher_order_gives_nearly_the_right_variance():
    steps = np.flatnonzero(np.random.default_rng(0).random(300) < 0.7)
    patterns = autoregression.patterns_of(steps, 3)
    model = autoregression.Autoregression(np.array([0.6, 0.2, 0.1]), patterns)
    trend = steps - steps.mean()
    filtered = model.backward(trend[None], slice(0, steps.size), np.empty((1, 0)))
    exact = trend @ correlations(model.coefficients, steps) @ trend
    assert_allclose(np.sum(filtered**2), exact, rtol=0.05)


@pytest.mark.parametrize("phi", [(0.7,), (0.4, 0.3)])
def test_the_coefficients_maximise_the_restricted_likelihood(phi):
    X, y, time = series(phi, 150)
    model = Regressor().fit(X, y, time=time)
    jacobian, found = smooth_of(model, X), scores_of(model).model.coefficients

    def deviance(phi):
        matrix = correlations(phi, time)
        inverse = np.linalg.inv(matrix)
        gram = jacobian.T @ inverse @ jacobian
        r = y - jacobian @ np.linalg.solve(gram, jacobian.T @ inverse @ y)
        logdets = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram)[1]
        return logdets + 146 * np.log(r @ inverse @ r)

    best = optimize.minimize(deviance, 0.8 * found, method="Nelder-Mead").x
    assert_allclose(found, best, atol=2e-3)


@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_the_covariance_is_the_sandwich_of_the_innovations(tau):
    X, y, time = series((0.5, 0.2))
    X = np.column_stack([X, noise((0.3,), 240, 1)])
    model = Regressor(tau).fit(X, y, time=time)
    jacobian, r, scores = jacobian_of(model, X), y - model.predict(X), scores_of(model)
    w = np.where(r > 0, tau, 1 - tau)
    root = np.linalg.cholesky(correlations(scores.model.coefficients, time))
    basis = linalg.orth(np.linalg.solve(root, smooth_of(model, X)))
    innovations = np.linalg.solve(root, w * r)
    innovations -= basis @ (basis.T @ innovations)
    innovations /= 1 - (basis**2).sum(axis=1)
    terms = np.linalg.solve(jacobian.T * w @ jacobian, jacobian.T @ root * innovations)
    expected = terms @ terms.T * (1 + 2 / scores.dof)
    assert_allclose(model.covariance(), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("phi", [(0.0,), (0.8,), (0.9, -0.5), (-0.5,)])
@pytest.mark.parametrize("kept", [slice(None), np.arange(12_000) % 7 < 5])
def test_a_long_series_gives_the_true_standard_error(phi, kept):
    X, y, time = (each[kept] for each in series(phi, 12_000, change=0.0))
    model = Regressor(n_thresholds=0).fit(X, y, time=time)
    solver = np.zeros(12_000)
    solver[kept] = np.linalg.pinv(np.hstack([X**0, X]))[1]
    truth = np.linalg.norm(lfilter([1], np.r_[1, np.negative(phi)], solver[::-1]))
    assert_allclose(model.standard_errors()[1], truth, rtol=0.12)


def test_an_ar1s_degrees_of_freedom_are_those_of_its_long_run_variance():
    X, y, time = series((0.0,), 8000, change=0.0)
    scores = scores_of(Regressor(n_thresholds=0).fit(X, y, time=time))
    assert_allclose(scores.dof, 8000 / (2 * scores.model.partials.size), rtol=0.1)


@pytest.mark.parametrize("method", ["cusum", "lr"])
def test_the_draws_are_sums_of_filtered_hinges_and_the_bent_fits_innovations(method):
    X, y, time = series((0.6,), 120, change=0.3)
    test = ThresholdTest(method=method, n_resamples=8000, random_state=0)
    test.fit(X, y, time=time)
    plain = ThresholdTest(method=method, grid=test.candidates_)
    with pytest.warns(ThresholdWarning, match="autocorrelated"):
        assert_allclose(test.process_, plain.fit(X, y).process_)
    scores = scores_of(Regressor(cov_type="hc0").fit(X, y, time=time))
    root = np.linalg.cholesky(correlations(scores.model.coefficients, time))
    hinges, line = np.maximum(X - test.candidates_, 0), np.hstack([X**0, X])
    hinges -= line @ np.linalg.lstsq(line, hinges, rcond=None)[0]
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(8000, 120)) * scores.values @ root.T @ hinges
    paths *= np.sqrt(scores.dof / rng.chisquare(scores.dof, (8000, 1)))
    draws = abs(paths).max(axis=1) / np.sqrt(120)
    if method == "lr":
        drops = (paths**2 / (hinges**2).sum(axis=0)).max(axis=1)
        observed = ((y @ hinges / 2) ** 2 / (hinges**2).sum(axis=0)).max()
        draws = drops * test.statistic_ / observed
    assert stats.ks_2samp(test.null_distribution_, draws).pvalue > 0.001


@quiet
@estimators
def test_batches_of_rows_change_nothing(make, monkeypatch):
    X, y, time = series((0.4, 0.3))
    expected = findings(make().fit(X, y, time=time))
    monkeypatch.setattr(serial, "_BATCH_NUMBERS", 1)
    assert_same(findings(make().fit(X, y, time=time)), expected)


@estimators
@pytest.mark.parametrize(
    "form",
    [
        lambda t: 1900 + 0.25 * t,
        lambda t: list(t),
        lambda t: pd.Series(pd.to_timedelta(t, "h")),
        lambda t: pd.period_range("1990-01", periods=260, freq="M")[t],
        lambda t: pd.Series(pd.date_range("2021-03", periods=260, tz="Europe/Oslo")[t]),
    ],
)
def test_row_order_and_the_form_of_time_change_nothing(make, form):
    X, y, time = series()
    time[100:] += 5
    order = np.random.default_rng(0).permutation(240)
    shuffled = make().fit(X[order], y[order], time=form(time[order]))
    assert_same(findings(shuffled), findings(make().fit(X, y, time=time)), 1e-4)


@quiet
@regressors
def test_time_widens_every_interval_and_moves_no_estimate(make):
    X, y, time = series((0.7,))
    timed, plain = make().fit(X, y, time=time), make().fit(X, y)
    assert_array_equal(timed.params_, plain.params_)
    for ask in (
        lambda m: m.conf_int(),
        lambda m: m.conf_int(method="wald"),
        lambda m: m.conf_int(method="bootstrap", n_resamples=99, random_state=0),
        lambda m: m.predict_band(X[::40]),
        lambda m: m.predict_band(X[::40], simultaneous=True),
    ):
        assert (np.ptp(ask(timed), axis=-1) > 1.4 * np.ptp(ask(plain), axis=-1)).all()


def test_time_need_not_be_x():
    rng, day = np.random.default_rng(0), np.arange(730)
    x = 10 * np.sin(day / 58) + rng.normal(size=730)
    y = abs(x - 2) + noise((0.7,), 730)
    model = Regressor(0.7).fit(x[:, None], y, time=day)
    assert_allclose(scores_of(model).model.coefficients.sum(), 0.68, atol=0.08)
    with pytest.warns(ThresholdWarning, match="in the order of the rows"):
        Regressor(0.7).fit(x[:, None], y).conf_int()


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_the_bootstrap_agrees_with_the_sandwich_on_a_long_series(tau):
    X, y, time = series((0.6,), 3000)
    model = Regressor(tau).fit(X, y, time=time)
    drawn = model.conf_int(method="bootstrap", n_resamples=399, random_state=0)
    widths = np.ptp(drawn, axis=1), np.ptp(model.conf_int(), axis=1)
    assert_allclose(widths[0][:-1], widths[1][:-1], rtol=0.15)
    assert_allclose(widths[0][-1], widths[1][-1], rtol=0.25)  # Its loss is ragged.


@pytest.mark.parametrize("power", [0.0, 0.5])
def test_weights_of_either_meaning_leave_the_autocorrelation_visible(power):
    X, y, time = series((0.7,), 2000, change=0.0)
    weights = np.random.default_rng(1).lognormal(size=2000)
    model = Regressor(n_thresholds=0).fit(X, y / weights**power, weights, time=time)
    assert_allclose(scores_of(model).model.coefficients[0], 0.7, atol=0.05)


def test_weekends_are_holes_only_if_the_errors_move_on_through_them():
    days = np.flatnonzero(np.arange(2100) % 7 < 5)
    weather, trading = noise((0.8,), 2100)[days], noise((0.8,), days.size)
    for y, skips in ((weather, False), (trading, True)):
        model = Regressor(n_thresholds=0).fit(days[:, None], y, time=days)
        words = " ".join(model.summary().facts)
        assert "a series with 299 holes" in words
        assert ("ignoring holes" in words) == skips
        assert_allclose(scores_of(model).model.coefficients.sum(), 0.8, atol=0.05)


@quiet
def test_on_straight_series_both_tests_and_bic_hold_their_level():
    found = []
    for seed in range(50):
        X, y, time = series((0.6,), 120, seed, change=0.0)
        tests = [
            ThresholdTest(method=method, grid=20, n_resamples=199, random_state=0)
            for method in ("cusum", "lr")
        ]
        bic = Regressor(n_thresholds="bic", max_thresholds=1)
        for metadata in ({"time": time}, {}):
            found += [test.fit(X, y, **metadata).pvalue_ <= 0.05 for test in tests]
            found.append(bic.fit(X, y, **metadata).n_thresholds_)
    timed, plain = np.reshape(found, (50, 2, 3)).mean(axis=0)
    assert timed.max() <= 0.12 < 0.2 < plain.min()


def test_bics_evidence_is_the_likelihood_ratio_of_two_autoregressions():
    X, y, time = series((0.6,), 100, change=4.0)
    model = Regressor(n_thresholds="bic", max_thresholds=1).fit(X, y, time=time)
    start = scores_of(model).model.coefficients

    def deviance(phi, design):
        root = np.linalg.cholesky(correlations(phi, time))
        whitened = np.linalg.solve(root, np.column_stack([design, y]))
        left = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1], rcond=None)[1][0]
        return 100 * np.log(left) + 2 * np.log(root.diagonal()).sum()

    line, bent = (
        optimize.minimize(deviance, start, jacobian_of(model, X)[:, :k], "Nelder-Mead")
        for k in (2, 3)
    )
    # The correction for changing noise can only lower it, and here the noise is even.
    found = (2 * np.log(100) - model.bic_[1]) * 130 / 100
    assert 0.75 < found / (line.fun - bent.fun) < 1.001


@estimators
def test_the_summary_names_the_error_model_and_survives_saving(make):
    X, y, time = series((0.9, -0.5), 1000)
    model = make().fit(X, y, time=time)
    words = " ".join(model.summary().facts)
    assert "1,000 rows in a series" in words
    assert ": AR(" in words
    assert str(pickle.loads(pickle.dumps(model)).summary()) == str(model.summary())


def test_without_its_rows_a_model_keeps_its_error_model():
    X, y, time = series()
    full, lean = (Regressor(keep_data=k).fit(X, y, time=time) for k in (True, False))
    lean = pickle.loads(pickle.dumps(lean))
    assert_array_equal(lean.conf_int(method="wald"), full.conf_int(method="wald"))
    assert lean.summary().facts[-1] == full.summary().facts[-1]


@pytest.mark.parametrize("n", [240, 30_000])
@pytest.mark.parametrize("shuffle", [False, True])
def test_an_undeclared_series_is_warned_of_everywhere(n, shuffle):
    X, y, _ = series(n=n)
    order = np.random.default_rng(0).permutation(n) if shuffle else slice(None)
    X, y = X[order], y[order]
    model = Multi((0.3, 0.7)).fit(X, y)
    for work in (
        model.conf_int,
        model.test_equal_thresholds,
        lambda: model.predict_band(X[:2]),
        lambda: ThresholdTest().fit(X, y),
        lambda: Regressor(n_thresholds="bic", max_thresholds=1).fit(X, y),
    ):
        with pytest.warns(ThresholdWarning, match=r"order of x0.*misfits.*pass time="):
            work()
    assert "autocorrelated" in " ".join(model.summary().notes)


@estimators
@pytest.mark.parametrize("keys", ["y", "x, y", "x"])
def test_sorted_independent_rows_draw_no_warning(make, keys):
    rng = np.random.default_rng(0)
    x = rng.integers(20, size=600) * 1.0
    y = 0.2 * abs(x - 8) + rng.normal(size=600)
    order = np.lexsort({"y": [y], "x, y": [y, x], "x": [x]}[keys])
    assert make().fit(x[order, None], y[order]).summary().notes == []


@quiet
@estimators
def test_cumulative_counts_are_called_a_random_walk(make):
    days = np.arange(200)
    counts = np.random.default_rng(0).poisson(20 + np.maximum(days - 120, 0) / 2)
    notes = make().fit(days[:, None], counts.cumsum(), time=days).summary().notes
    assert "random walk" in notes[0] + notes[-1]
    assert "model its differences" in " ".join(notes)
    assert make().fit(days[:, None], counts, time=days).summary().notes == []


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (np.arange(30), "only 30 rows"),
        (np.arange(90) // 2 + [0, 1e-4] * 45, "45 bursts"),
        (np.flatnonzero(np.arange(3650) % 365 < 30), "10 bursts"),
    ],
)
def test_short_or_bursty_series_are_warned_of(time, words):
    X, y, _ = series((0.0,), len(time), change=5.0)
    with pytest.warns(ThresholdWarning, match=words):
        Regressor().fit(X, y, time=time).conf_int()


@quiet
@estimators
@pytest.mark.parametrize("n", [4, 5, 8, 50])
def test_tiny_and_noise_free_series_do_not_break(make, n):
    x = np.arange(n * 1.0)
    for y in (abs(x - 1.5), x, abs(x - 1.5) + np.sin(7 * x)):
        assert "in a series" in str(make().fit(x[:, None], y, time=x).summary())


@estimators
@pytest.mark.parametrize(
    ("options", "metadata", "message"),
    [
        ({}, {"time": np.arange(240) // 2}, "repeats 120.*Average.*clusters"),
        ({}, {"time": [None, *range(239)]}, "time has missing values.*may have holes"),
        ({}, {"time": np.arange(239)}, "time has 239 rows.*one value for each row"),
        ({}, {"time": ["2020-01-01"] * 240}, "holds text.*to_datetime"),
        ({}, {"time": "year"}, "Pass the column itself"),
        ({}, {"time": range(240), "clusters": range(240)}, "pass only clusters"),
        (
            {"weight_type": "frequency"},
            {"time": range(240), "sample_weight": np.full(240, 2)},
            "use weight_type='sampling'",
        ),
    ],
)
def test_bad_times_are_refused_with_a_remedy(make, options, metadata, message):
    with pytest.raises(ValueError, match=message):
        make(**options).fit(*series()[:2], **metadata)


def test_the_bootstrap_keeps_thresholds_shared_on_a_series():
    X, y, time = series(n=600)
    model = Multi((0.3, 0.7), shared_thresholds=True).fit(X, y, time=time)
    drawn = model.conf_int(method="bootstrap", n_resamples=199, random_state=0)
    assert_array_equal(drawn[0, -1], drawn[1, -1])
    assert_allclose(np.ptp(drawn, axis=-1), np.ptp(model.conf_int(), axis=-1), rtol=0.3)
    with pytest.raises(ValueError, match="takes no grid"):
        model.set_params(grid=50).fit(X, y, time=time).conf_int(method="bootstrap")


@quiet
def test_time_follows_metadata_routing():
    X, y, time = series()
    with sklearn.config_context(enable_metadata_routing=True):
        model = Regressor().set_fit_request(time=True)
        folds = cross_validate(
            model,
            X,
            y,
            params={"time": time},
            cv=TimeSeriesSplit(3),
            return_estimator=True,
        )
    expected = Regressor().fit(X[:180], y[:180], time=time[:180]).standard_errors()
    assert_array_equal(folds["estimator"][-1].standard_errors(), expected)


def test_an_outlier_at_the_threshold_is_no_random_walk():
    time, y = np.arange(150), noise((0.0,), 150)
    y[70] += 100
    model = Regressor().fit(time[:, None], y, time=time)
    assert abs(scores_of(model).model.coefficients.sum()) < 0.3


@pytest.mark.parametrize(("season", "n"), [(7, 200), (12, 480)])
def test_a_season_is_found_past_the_usual_orders(season, n):
    X, y, time = series(np.r_[np.zeros(season - 1), 0.6], n)
    phi = scores_of(Regressor().fit(X, y, time=time)).model.coefficients
    assert_allclose(phi[season - 1], 0.6, atol=0.15)


@quiet
def test_slow_noise_does_not_blur_a_bend_in_an_x_that_jumps_about():
    x, time = np.random.default_rng(1).uniform(0, 10, (120, 1)), np.arange(120)
    y = abs(x[:, 0] - 5) * 2 + noise((0.9,), 120)
    timed, plain = (Regressor().fit(x, y, time=t).conf_int() for t in (time, None))
    ratios = np.ptp(timed, axis=1) / np.ptp(plain, axis=1)
    assert ratios[1:].max() < min(1.4, ratios[0])


@pytest.mark.parametrize("method", ["cusum", "lr"])
def test_a_noise_free_bend_is_significant(method):
    time = np.arange(120)
    test = ThresholdTest(method=method).fit(time[:, None], abs(time - 60), time=time)
    assert test.pvalue_ < 0.002


def test_a_running_total_is_named_even_where_a_false_bend_hides_its_wandering():
    time = np.arange(120)
    for seed in range(15):
        y = np.random.default_rng(seed).poisson(20, 120).cumsum()
        with pytest.warns(ThresholdWarning, match="random walk: y never falls"):
            ThresholdTest(n_resamples=19).fit(time[:, None], y, time=time)


def test_short_memory_at_irregular_times_is_no_random_walk():
    time = np.flatnonzero(np.random.default_rng(0).random(3000) < 0.05)
    y = noise((0.98,), 3000)[time]
    assert (
        Regressor(n_thresholds=0).fit(time[:, None], y, time=time).summary().notes == []
    )


@quiet
@pytest.mark.parametrize("n", [4, 5])
def test_a_bend_that_passes_through_every_row_is_no_evidence(n):
    x, rng = np.arange(n * 1.0), np.random.default_rng(0)
    test = ThresholdTest(random_state=0)
    pvalues = [
        test.fit(x[:, None], rng.normal(size=n), time=x).pvalue_ for _ in range(30)
    ]
    assert np.mean(np.less(pvalues, 0.05)) < 0.15
