"""Groups, against a plain loop and against brute force."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline

from ctexpectile import GroupedBentLineRegressor as Grouped
from ctexpectile._report.groups import about_many_groups
from ctexpectile._solver.profiles import groups as group_profiles
from ctexpectile.exceptions import ThresholdWarning
from ctexpectile.metrics import make_expectile_scorer
from ctexpectile.plot import BentLineDisplay
from tests import reference
from tests.helpers import Multi, Regressor, ThresholdTest, quiet, regressors


def sites(sizes=(60, 90, 120), bends=(4, 4, 4), changes=(2, 3, -2), seed=0):
    """Return shuffled rows of the sites a, b, c, ..., which differ in noise."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.arange(len(sizes)).repeat(sizes))
    x, z = rng.uniform(0, 10, (2, group.size))
    bent = np.take(changes, group) * np.maximum(x - np.take(bends, group), 0)
    y = group + x + z / 5 + bent + (1 + group) / 2 * rng.normal(size=group.size)
    return pd.DataFrame({"site": np.array(list("abcde"))[group], "x": x, "z": z}), y


FRAME, Y = sites()


@quiet
@regressors
@pytest.mark.parametrize(
    "metadata",
    [
        {},
        {"sample_weight": np.arange(270) % 5, "clusters": np.arange(270) % 31},
        {"time": FRAME.groupby("site").cumcount().to_numpy()},
    ],
    ids=lambda metadata: "-".join(metadata),
)
def test_separate_groups_equal_a_loop(make, metadata):
    model = Grouped(make(), by="site").fit(FRAME, Y, **metadata)
    model = pickle.loads(pickle.dumps(model))
    predictions, bands = model.predict(FRAME), model.predict_band(FRAME)
    table = model.summary().to_frame()
    assert model.groups_.tolist() == list(model.estimators_) == ["a", "b", "c"]
    for site in "abc":
        rows = (FRAME.site == site).to_numpy()
        X = FRAME[rows].drop(columns="site")
        alone = make().fit(X, Y[rows], **{k: v[rows] for k, v in metadata.items()})
        assert str(model.estimators_[site].summary()) == str(alone.summary())
        assert_array_equal(model.estimators_[site].predict(X), predictions[rows])
        assert_array_equal(predictions[rows], alone.predict(X))
        assert_array_equal(bands[..., rows, :], alone.predict_band(X))
        pd.testing.assert_frame_equal(table.loc[site], alone.summary().to_frame())
    assert hasattr(model, "predict_expectiles") == isinstance(alone, Multi)


def test_by_takes_positions_several_columns_and_any_container():
    expected = Grouped(by="site").fit(FRAME, Y).predict(FRAME)
    codes = FRAME.assign(site=FRAME.site.map({"a": 7, "b": 8, "c": 9}))
    two = FRAME.assign(north=FRAME.site == "a")
    for by, X, first in (
        (0, FRAME.to_numpy(), "a"),
        (0, codes.to_numpy(), 7),
        (["site"], pl.from_pandas(FRAME), "a"),
        (["north", "site"], two, (False, "b")),
    ):
        model = Grouped(by=by).fit(X, Y)
        assert model.groups_[0] == first
        assert_array_equal(model.predict(X), expected)


def test_positions_in_the_estimator_count_the_columns_without_by():
    X = FRAME[["z", "site", "x"]].assign(z=(FRAME.z > 5) * 2).to_numpy()
    inner = Regressor(threshold_feature=1, categorical_features=[0])
    model = Grouped(inner, by=1).fit(X, Y)
    assert model.estimators_["a"].coef_names_ == ["x0[2]", "x1"]
    assert model.score(X, Y) > 0.9


def variances(frame, y, tau, count=1, weights=None, **options):
    """Return each group's residual variance, moved toward the pooled one."""
    inner = Regressor(tau, n_thresholds=count, **options)
    fitted = Grouped(inner, by="site").fit(frame, y, weights).estimators_
    sizes = frame.site.value_counts()
    n_params = 3 + 2 * count - ("flat" in options)
    losses = pd.Series({k: m.loss_ * sizes[k] for k, m in fitted.items()})
    pooled = losses.sum() / (sizes - n_params).sum()
    return (losses + 5 * pooled) / (sizes - n_params + 5)


def summed_loss(frame, y, tau, scales, thresholds, weights=None, flat=None):
    total = 0.0
    for site, rows in frame.groupby("site").indices.items():
        x, z = frame.x.to_numpy()[rows], frame[["z"]].to_numpy()[rows]
        w = None if weights is None else weights[rows]
        loss = reference.loss_at(x, z, y[rows], tau, thresholds, w, flat)
        total += loss * rows.size / scales[site]
    return total


@quiet
@pytest.mark.parametrize("seed", range(16))
def test_the_shared_threshold_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    count, tau = 2 + seed % 2, [0.5, 0.8, 0.1, 0.95][seed // 4]
    bends, changes = rng.uniform(2, 8, count), rng.normal(size=count)
    frame, y = sites(rng.integers(14, 22, count), bends, changes, seed)
    weights = rng.uniform(0.3, 3, y.size) if seed % 3 == 0 else None
    options = {"flat": "left"} if seed % 5 == 0 else {}
    inner = Regressor(tau, threshold_range=(2, 8), **options)
    model = Grouped(inner, by="site", shared_thresholds=True).fit(frame, y, weights)
    scales = variances(frame, y, tau, 1, weights, threshold_range=(2, 8), **options)

    def loss(t):
        return summed_loss(frame, y, tau, scales, [t], weights, options.get("flat"))

    n_needed = 1 if options else 2
    first = frame.groupby("site").x.agg(lambda x: x.nsmallest(n_needed).max()).max()
    last = frame.groupby("site").x.agg(lambda x: x.nlargest(2).min()).min()
    knots = np.unique(frame.x.clip(max(2, first), min(8, last)))
    losses = np.array([loss(t) for t in knots])
    best = losses.min()
    for k in np.minimum(losses[:-1], losses[1:]).argsort()[:6]:
        found = optimize.minimize_scalar(
            loss, bounds=knots[k : k + 2], method="bounded"
        )
        best = min(best, found.fun)
    assert_allclose(loss(model.thresholds_[0]), best, rtol=1e-8)
    assert model.optimality_gap_ <= 1e-9


@quiet
def test_two_shared_thresholds_are_no_worse_than_a_grid():
    frame, y = sites((30, 40), (3, 3.5), (2, 3))
    y = y - 4 * np.maximum(frame.x.to_numpy() - 7, 0)
    model = Grouped(Regressor(0.7, n_thresholds=2), by="site", shared_thresholds=True)
    found, scales = model.fit(frame, y).thresholds_, variances(frame, y, 0.7, 2)
    nearby = found + np.stack(np.meshgrid(*[np.linspace(-1, 1, 9) ** 3] * 2), -1)
    losses = [summed_loss(frame, y, 0.7, scales, t) for t in nearby.reshape(-1, 2)]
    assert summed_loss(frame, y, 0.7, scales, found) <= min(losses) * (1 + 1e-8)
    assert np.isnan(model.optimality_gap_)
    low, high = model.summary().to_frame().iloc[:2, 2:4].to_numpy().T
    assert (low < [3.2, 7]).all()
    assert (np.array([3.2, 7]) < high).all()


@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_on_large_groups_shared_inference_is_the_stacked_sandwich(tau):
    frame, y = sites((4000, 8000), changes=(2, -3))
    model = Grouped(Regressor(tau), by="site", shared_thresholds=True).fit(frame, y)
    t, x, r = model.thresholds_[0], frame.x.to_numpy(), y - model.predict(frame)
    member = np.array([frame.site == "a", frame.site == "b"])
    own = np.array([x**0, x, np.maximum(x - t, 0), frame.z])
    changes = [each.slope_changes_[0] for each in model.estimators_.values()]
    jacobian = np.vstack([*(own * m for m in member), -(changes @ member) * (x > t)])
    w = np.where(r > 0, tau, 1 - tau) / frame.site.map(variances(frame, y, tau)).values
    terms = np.linalg.solve(jacobian * w @ jacobian.T, jacobian * w * r)
    names = ["intercept", "x: slope 1", "x: slope change 1", "z", "x: threshold 1"]
    table = model.summary().to_frame().loc["b"].loc[names]
    errors = np.linalg.norm(terms[4:], axis=1)
    assert_allclose(table.std_error, errors, rtol=0.01)
    assert_allclose(table.upper - table.lower, 2 * 1.96 * errors, rtol=0.2)
    row = pd.DataFrame({"site": ["b"], "x": 0.0, "z": 0.0})
    band = model.predict_band(row)[0]
    assert_allclose(
        band, table.loc["intercept", ["lower", "upper"]].astype(float), 0.01
    )
    known = model.estimators_["b"].conf_int()[1]
    assert np.ptp(known) < table.upper.iloc[1] - table.lower.iloc[1]


def test_on_large_groups_the_comparisons_are_near_walds():
    frame, y = sites((20_000, 30_000), (4, 4.03), (2, 2.02))
    model = Grouped(by="site").fit(frame, y)
    a, b = model.estimators_.values()
    rows = np.array([[0, 0, 0, 0, 1], [0, 1, 0, 0, 0], [0, 1, 1, 0, 0]])
    gaps = rows @ (b.params_ - a.params_)
    covariance = rows @ (a.covariance() + b.covariance()) @ rows.T
    table = model.compare("a", "b").to_frame()
    assert_allclose(table.estimate, gaps)
    assert_allclose(
        table.upper - table.lower, 3.92 * covariance.diagonal() ** 0.5, 0.15
    )
    thresholds, slopes = model.test_equal_thresholds(), model.test_equal_slopes()
    assert_allclose(thresholds.statistic, gaps[0] ** 2 / covariance[0, 0], rtol=0.25)
    wald = gaps[1:] @ np.linalg.solve(covariance[1:, 1:], gaps[1:])
    assert_allclose(slopes.statistic, wald, rtol=0.2)
    assert (thresholds.df, slopes.df) == (1, 2)
    assert_allclose(slopes.pvalue, stats.chi2.sf(slopes.statistic, 2))


def test_the_threshold_test_is_the_least_sum_of_the_groups_profiles():
    frame, y = sites((50, 80, 60), (3.5, 4, 5))
    model, places, total = Grouped(by="site").fit(frame, y), np.linspace(3, 6, 601), 0
    for site, fitted in model.estimators_.items():
        rows = (frame.site == site).to_numpy()
        fitted = Regressor().fit(frame[rows][["x", "z"]].to_numpy(), y[rows])
        a = reference.influence(fitted, frame[rows][["x", "z"]].to_numpy(), y[rows])[-1]
        dof = min(rows.sum() - 5, 3 * np.sum(a**2) ** 2 / np.sum(a**4))
        at_end = fitted.profile(fitted.conf_int()[-1, :1]) - fitted.loss_
        t = stats.t.ppf(0.975, dof) * np.sqrt(
            (fitted.profile(places) - fitted.loss_) / at_end
        )
        total += stats.norm.isf(stats.t.sf(t, dof)) ** 2
    assert_allclose(model.test_equal_thresholds().statistic, total.min(), rtol=0.01)


def test_comparisons_are_symmetric_and_agree_with_the_test():
    frame, y = sites((80, 80), (4, 5), (2, 2))
    model = Grouped(by="site").fit(frame, y)
    forward, backward = (model.compare(*pair).to_frame() for pair in ("ab", "ba"))
    assert_allclose(forward[["lower", "upper"]], -backward[["upper", "lower"]])
    outcome = model.test_equal_thresholds()
    ends = model.compare("a", "b", 1 - outcome.pvalue).to_frame().iloc[0]
    assert abs(ends.lower) < 0.05 * ends.upper
    assert "the 2 groups of site have the same threshold in x" in str(outcome)


@quiet
@pytest.mark.parametrize("options", [{"n_thresholds": 0}, {"grid": [4.0]}])
def test_slopes_can_be_compared_without_estimated_thresholds(options):
    model = Grouped(Regressor(**options), by="site").fit(FRAME, Y)
    assert model.test_equal_slopes().pvalue < 1e-6
    assert np.isfinite(model.compare("a", "b").to_frame()).all(axis=None)
    with pytest.raises(ValueError, match="no thresholds to compare"):
        model.test_equal_thresholds()


@quiet
@pytest.mark.parametrize(
    ("inner", "metadata", "message"),
    [
        (Multi((0.3, 0.7)), {}, "needs one expectile level"),
        (Regressor(keep_data=False), {}, "keep_data=True"),
        (Regressor(), {"clusters": np.arange(270) % 30}, "rows in more than one"),
        (Regressor(n_thresholds="bic", max_thresholds=1), {}, "same number"),
    ],
)
def test_what_cannot_be_compared_is_refused(inner, metadata, message):
    frame, y = sites(changes=(0, 3, -2))
    model = Grouped(inner, by="site").fit(frame, y, **metadata)
    assert BentLineDisplay.from_estimator(model, frame, y).group_names == list("abc")
    for work in (
        model.test_equal_thresholds,
        model.test_equal_slopes,
        lambda: model.compare("a", "b"),
        lambda: model.set_params(shared_thresholds=True).fit(frame, y, **metadata),
    ):
        with pytest.raises(ValueError, match=message):
            work()
    assert list(model.thresholds_) == list("abc")  # It still has the separate fit.


@quiet
def test_groups_that_lie_apart_cannot_share_a_threshold():
    frame = FRAME.assign(x=FRAME.x + 20 * (FRAME.site == "a"))
    with pytest.raises(ValueError, match="overlap too little"):
        Grouped(by="site", shared_thresholds=True).fit(frame, Y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"by": "place"}, ValueError, "by is 'place'"),
        ({"by": ["site", "x", "z"]}, ValueError, "leaves none to bend"),
        ({"on_error": "ignore"}, ValueError, "'raise', 'skip'"),
        ({"estimator": ThresholdTest()}, TypeError, "this package's regressors"),
        ({"estimator": Regressor(90)}, ValueError, "^tau.*tau=0.9.$"),
        (
            {"estimator": Regressor(categorical_features=["site"])},
            ValueError,
            "Remove it",
        ),
        (
            {"estimator": Regressor(grid=9), "shared_thresholds": True},
            ValueError,
            "grid",
        ),
    ],
)
def test_bad_parameters(options, error, message):
    with pytest.raises(error, match=message):
        Grouped(**{"by": "site", **options}).fit(FRAME, Y)


@pytest.mark.parametrize("fault", ["constant x", "missing y"])
def test_a_bad_group_is_named_or_left_out(fault):
    frame, y, bad = FRAME.copy(), Y.copy(), (FRAME.site == "b").to_numpy()
    if fault == "constant x":
        frame.loc[bad, "x"] = 1.0
    else:
        y[bad.argmax()] = np.nan
    with pytest.raises(
        ValueError, match=r"(In group 'b'|y has missing).*on_error='skip'"
    ):
        Grouped(by="site").fit(frame, y)
    with pytest.warns(ThresholdWarning, match="Left out.*'b'") as caught:
        model = Grouped(by="site", on_error="skip").fit(frame, y)
    assert (len(caught), list(model.failures_)) == (1, ["b"])
    expected = Grouped(by="site").fit(FRAME, Y).predict(FRAME[~bad])
    assert_array_equal(model.predict(frame[~bad]), expected)
    with pytest.raises(ValueError, match="Group 'b' has no model"):
        model.predict(frame)
    with pytest.raises(ValueError, match="Group 'd' was not seen in fit"):
        model.predict(frame.assign(site="d"))


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_warnings_are_gathered_whatever_runs_the_groups(backend):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(40).repeat(20), rng.uniform(0, 10, 800)])
    y = abs(X[:, 1] - 8) + 0.1 * rng.normal(size=800)
    model = Grouped(Regressor(threshold_range=(None, 5)), by=0, n_jobs=2)
    with (
        joblib.parallel_config(backend=backend),
        pytest.warns(ThresholdWarning) as caught,
    ):
        model.fit(X, y)
    assert len(caught) <= 3
    assert " of 40 groups (0, 1, 2" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert "first 12 groups" in model.summary().notes[-1]
    assert len(model.summary().to_frame()) == 40 * 9


def test_a_failed_fit_changes_nothing():
    model = Grouped(by="site", shared_thresholds=True).fit(FRAME, Y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="In group"):
        model.fit(FRAME.assign(x=1.0, extra=0.0), Y)
    assert b"ctexpectile._" not in before
    assert str(pickle.loads(before).summary()) == str(model.summary())
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("inner", [None, Regressor()])
def test_a_search_over_tau_in_a_pipeline(inner):
    pipeline = make_pipeline("passthrough", Grouped(inner, by="site"))
    grid = {"groupedbentlineregressor__estimator__tau": [0.2, 0.5, 0.8]}
    search = GridSearchCV(pipeline, grid, scoring=make_expectile_scorer(0.8), cv=3)
    search.fit(FRAME, Y)
    assert search.best_estimator_[-1].estimators_["a"].tau == 0.8
    assert make_expectile_scorer()(search, FRAME, Y) == search.score(FRAME, Y)


def test_metadata_are_routed():
    weights = np.linspace(1, 3, 270)
    with sklearn.config_context(enable_metadata_routing=True):
        model = Grouped(by="site").set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=False)
        params = {"sample_weight": weights}
        folds = cross_validate(
            model, FRAME, Y, params=params, cv=KFold(3), return_estimator=True
        )
    expected = Grouped(by="site").fit(FRAME[:180], Y[:180], weights[:180])
    assert_array_equal(folds["estimator"][-1].predict(FRAME), expected.predict(FRAME))


@pytest.mark.parametrize("shared", [False, True])
def test_the_picture_has_a_colour_for_each_group_and_keeps_labels_as_text(shared):
    frame = FRAME.assign(site=FRAME.site.replace({"a": "$a^$", "b": "_b"}))
    model = Grouped(by="site", shared_thresholds=shared).fit(frame, Y)
    display = BentLineDisplay.from_estimator(model, at={"z": 1})
    display.figure_.canvas.draw()
    texts = [text.get_text() for text in display.ax_.get_legend().get_texts()]
    assert texts[:3] == ["site = $a^$", "site = _b", "site = c"]
    assert len({line.get_color() for line in display.lines_}) == 3
    inside = ~np.isnan(display.curves[2])
    rows = pd.DataFrame({"site": "c", "x": display.positions[inside], "z": 1})
    assert_allclose(display.curves[2, inside], model.predict(rows))
    assert_allclose(display.bands[2, inside], model.predict_band(rows))
    expected = model.summary().to_frame().loc["c"].iloc[0][["lower", "upper"]]
    assert_allclose(display.intervals[2, 0], expected.astype(float))
    assert BentLineDisplay.from_estimator(model, groups=["c"]).x.size == 120


@quiet
def test_a_group_that_stops_short_of_the_bend_is_no_evidence_against_it():
    pvalues, ends = [], []
    for seed in range(20):
        frame, y = sites((100, 100, 100), (7, 7, 7), (3, 3, 3), seed)
        kept = ((frame.site != "a") | (frame.x < 6)).to_numpy()
        model = Grouped(by="site").fit(frame[kept], y[kept])
        pvalues.append(model.test_equal_thresholds().pvalue)
        ends.append(model.compare("b", "a").to_frame().upper.iloc[0])
    assert np.mean(np.less(pvalues, 0.05)) <= 0.15
    assert np.mean(np.greater(ends, 0)) >= 0.85
    with pytest.warns(ThresholdWarning, match="The x of 'a' stops short"):
        model.set_params(shared_thresholds=True).fit(frame[kept], y[kept])


@quiet
def test_a_tiny_group_that_is_quiet_by_chance_does_not_rule():
    tiny = pd.DataFrame({"site": "d", "x": [1.0, 3, 5, 7, 9]})
    frame = pd.concat([FRAME[["site", "x"]], tiny], ignore_index=True)
    model = Grouped(by="site", shared_thresholds=True)
    without = model.fit(frame[:270], Y).thresholds_
    model.fit(frame, np.r_[Y, abs(tiny.x - 6) + np.eye(5)[0] / 100])
    assert_allclose(model.thresholds_, without, atol=0.1)


@quiet
def test_the_tests_are_made_off_the_grid():
    gridded = Grouped(Regressor(grid=np.linspace(1, 9, 6)), by="site").fit(FRAME, Y)
    free = Grouped(Regressor(threshold_range=(1, 9)), by="site").fit(FRAME, Y)
    for name in ("test_equal_thresholds", "test_equal_slopes"):
        found, expected = (getattr(each, name)().statistic for each in (gridded, free))
        assert_allclose(found, expected, rtol=1e-6)


@quiet
def test_a_difference_of_thresholds_is_limited_by_the_range_of_x():
    x = np.r_[np.linspace(2, 8, 40), np.linspace(0, 10, 40)]
    y = np.r_[x[:40], 3 * abs(x[40:] - 5)] + np.resize([0.3, -0.3], 80)
    model = Grouped(by=1).fit(np.column_stack([x, np.arange(80) // 40]), y)
    # The first group is straight, so its threshold may be anywhere from 0 to 10.
    difference = model.compare(0, 1).to_frame().iloc[0]
    assert_allclose([difference.lower, difference.upper], [-5, 5], atol=0.2)


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2020", "2021", "2022"], utc=True),
        pd.to_timedelta([1, 2, 3], "D"),
        pd.CategoricalIndex(["low", "mid", "high"], ["low", "mid", "high"]),
        pd.period_range("2020", periods=3, freq="Y"),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_of_any_type_keep_their_order_and_can_be_compared(labels):
    frame = FRAME.assign(site=labels[FRAME.site.map("abc".index)])
    model = Grouped(by="site").fit(frame, Y)
    assert list(map(str, model.groups_))[2][:4] == str(labels[2])[:4]
    expected = Grouped(by="site").fit(FRAME, Y).compare("a", "c").to_frame()
    pd.testing.assert_frame_equal(
        model.compare(labels[0], labels[2]).to_frame(), expected
    )


@quiet
def test_groups_without_a_level_in_common_are_drawn_at_their_own():
    frame = FRAME.assign(z=FRAME.site + (FRAME.z > 3).astype(str))
    display = BentLineDisplay.from_estimator(Grouped(by="site").fit(frame, Y))
    assert display.caption.endswith("z = each group's commonest")


@quiet
def test_scans_that_are_made_anew_give_the_same_test(monkeypatch):
    model = Grouped(Regressor(0.7), by="site").fit(FRAME, Y)
    expected = model.test_equal_thresholds().statistic
    monkeypatch.setattr(group_profiles, "_MOST_SCANS_KEPT", 1)
    assert_allclose(model.test_equal_thresholds().statistic, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("statistic", "n_groups", "warns"),
    [(1180, 1000, True), (1050, 1000, False), (1400, 1000, False), (8, 4, False)],
)
def test_a_rejection_by_many_small_biases_is_warned_of(statistic, n_groups, warns):
    assert any(about_many_groups(statistic, n_groups - 1, n_groups)) == warns
