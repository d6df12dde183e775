import io
import warnings

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from ctexpectile.plot import (
    BentLineDisplay,
    ExpectilePathDisplay,
    ProfileDisplay,
    ResidualDisplay,
    ThresholdTestDisplay,
)
from tests.helpers import (
    Multi,
    Regressor,
    ThresholdTest,
    cusum,
    multi,
    quiet,
    regressors,
    single,
)

displays = pytest.mark.parametrize(
    ("display", "make"),
    [
        (BentLineDisplay, single),
        (BentLineDisplay, multi),
        (ProfileDisplay, single),
        (ProfileDisplay, multi),
        (ResidualDisplay, single),
        (ResidualDisplay, multi),
        (ThresholdTestDisplay, cusum),
        (ExpectilePathDisplay, multi),
    ],
)


def svg(display):
    """Render with text kept as text, where mathematics would be split up."""
    buffer = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        display.figure_.savefig(buffer, format="svg")
    return buffer.getvalue()


def test_curves_bands_and_points_are_at_the_stated_covariates(data):
    X, y = data
    model = Regressor(0.7).fit(X, y)
    display = BentLineDisplay.from_estimator(model, X, y, at={1: 2.5}, level=0.9)
    rows = np.column_stack([display.positions, np.full(display.positions.size, 2.5)])
    assert_allclose(display.lines_[0].get_ydata(), model.predict(rows))
    assert_allclose(display.bands[0], model.predict_band(rows, 0.9))
    assert_allclose(display.intervals[0, 0], model.conf_int(0.9)[-1])
    assert_allclose(display.y, y + model.coef_[1] * (2.5 - X[:, 1]))
    assert model.threshold_ in display.positions
    assert "x1 = 2.5" in svg(display)
    stored = BentLineDisplay.from_estimator(model, at={1: 2.5})
    assert_allclose(stored.y, display.y[X[:, 0].argsort()])


def test_many_points_become_a_density():
    model = Regressor().fit(*make_bent_line(200_000, random_state=0))
    display = BentLineDisplay.from_estimator(model, band=None)
    assert display.ax_.collections[0].get_array().sum() == 200_000
    assert len(svg(display)) < 1_000_000


@regressors
@quiet
@pytest.mark.parametrize(
    "options",
    [{"n_thresholds": 0}, {"n_thresholds": 2}, {"grid": [1.5]}, {"keep_data": False}],
)
def test_other_models_are_drawn(make, data, options):
    model = make(**options).fit(*data)
    display = BentLineDisplay.from_estimator(model, *data)
    assert_array_equal(display.thresholds.ravel(), model.thresholds_.ravel())
    assert ("pointwise" in svg(display)) == model.keep_data


@pytest.mark.parametrize("shared", [False, True])
def test_the_profile_meets_its_cutoff_at_the_intervals_ends(data, shared):
    model = Multi((0.3, 0.7), shared_thresholds=shared).fit(*data)
    display = ProfileDisplay.from_estimator(model, tau=0.7)
    ends = np.interp(model.conf_int()[1, -1], display.positions, display.losses)
    assert_allclose(ends, display.cutoff, rtol=1e-7)
    assert display.positions[display.losses.argmin()] == model.threshold_[1]
    assert display.rivals.size == 0


@quiet
def test_the_pitchers_published_threshold_is_marked_as_a_rival(pitchers):
    display = ProfileDisplay.from_estimator(Regressor(0.98).fit(*pitchers))
    assert_allclose(display.rivals, [2.276], atol=0.02)


@pytest.mark.parametrize("tau", [0.5, [0.3, 0.7]])
def test_the_process_passes_the_critical_value_when_the_test_rejects(tau):
    X, y = make_bent_line(slope_change=-0.2, random_state=0)
    test = ThresholdTest(tau, random_state=0).fit(X, y)
    for significance in (test.pvalue_, 0.999 * test.pvalue_):
        display = ThresholdTestDisplay.from_estimator(test, significance=significance)
        highest = max(abs(line.get_ydata()).max() for line in display.lines_)
        assert highest == test.statistic_
        assert (highest > display.critical_value) == (significance == test.pvalue_)


def test_paths_go_on_the_given_axes(data):
    model, axes = multi().fit(*data), plt.subplots(1, 2)[1]
    names = ["x0: threshold 1", "x1"]
    display = ExpectilePathDisplay.from_estimator(
        model, parameters=names, ax=axes, method="wald"
    )
    assert_array_equal(axes[0].lines[0].get_ydata(), model.threshold_)
    bars = np.array(axes[1].collections[0].get_segments())
    assert_allclose(bars[..., 1], model.conf_int(method="wald")[:, 3])
    with pytest.raises(ValueError, match="1 axes for 2 parameters"):
        display.plot(axes[0])


@displays
@pytest.mark.parametrize("name", ["<b>a</b>", "$ per $"])
def test_names_are_shown_as_typed(display, make, data, name):
    model = make().fit(pd.DataFrame(data[0], columns=[name, r"$\z$"]), data[1])
    assert name.replace("<", "&lt;").replace(">", "&gt;") in svg(
        display.from_estimator(model)
    )


@displays
def test_dates_are_drawn_as_dates(display, make, data):
    days = pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta(
        400 * data[0][:, 0], "D"
    )
    drawn = display.from_estimator(make().fit(pd.DataFrame({"day": days}), data[1]))
    axis = drawn.ax_.xaxis if hasattr(drawn, "ax_") else drawn.axes_[-1].yaxis
    low, high = mdates.num2date(axis.get_view_interval())
    assert 2017 <= low.year <= 2021 <= high.year <= 2024
    assert ">2021" in svg(drawn)


@displays
def test_anything_but_a_fitted_estimator_is_refused(display, make, data):
    with pytest.raises(NotFittedError):
        display.from_estimator(make())
    with pytest.raises(TypeError, match="From a pipeline, pass that step"):
        display.from_estimator(make_pipeline(make()).fit(*data))
    assert not plt.get_fignums()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("display", "make"),
    [
        (BentLineDisplay, single),
        (ProfileDisplay, single),
        (ResidualDisplay, single),
        (ThresholdTestDisplay, cusum),
    ],
)
def test_displays_compose_on_plain_axes(display, make, data):
    (X, y), ax = data, plt.subplots()[1]
    ax.plot([0, 1], [0, 1], label="mine")
    display.from_estimator(make().fit(X, y), ax=ax, name="_first")
    second = display.from_estimator(make().fit(X + 50, 40 * y), ax=ax, name="$2$", lw=3)
    line = getattr(second, "line_", None) or second.lines_[0]
    labels = legend_of(ax)
    assert labels[:3] == ["_first", "$2$", "mine"]
    assert len(set(labels)) == len(labels)
    assert line.get_linewidth() == 3
    assert len({str(each.get_color()) for each in ax.get_legend().get_lines()[:3]}) == 3
    for values, (low, high) in zip(
        line.get_data(), (ax.get_xlim(), ax.get_ylim()), strict=True
    ):
        assert low <= values.min() <= values.max() <= high
    ax.figure.canvas.draw()
    assert ax.figure.bbox.contains(*ax.get_legend().get_window_extent().max)


@pytest.mark.parametrize("n", [300, 25_000])
def test_log_and_inverted_axes_are_left_as_they_are(n):
    X, y = make_bent_line(n, random_state=0)
    axes = plt.subplots(1, 2, sharey=True)[1]
    axes[0].set(xscale="log", yscale="log")
    axes[0].invert_yaxis()
    for ax, level in zip(axes, (20, 200), strict=True):
        BentLineDisplay.from_estimator(Regressor().fit(X + 3, y + level), ax=ax)
    bottom, top = axes[0].get_ylim()
    assert bottom > 210 > 16 > top > 5
    assert axes[0].get_xscale() == axes[0].get_yscale() == "log"


@pytest.mark.parametrize("freq", ["Y", "M", "D", "h"])
def test_curves_land_on_the_periods_that_pandas_has_drawn(freq):
    periods = pd.period_range("2001", periods=60, freq=freq)
    series = pd.Series(abs(np.arange(60) - 30) + np.cos(2.0 * np.arange(60)), periods)
    ax = series.plot()
    model = Regressor().fit(pd.DataFrame({"when": periods}), series.to_numpy())
    drawn = BentLineDisplay.from_estimator(model, ax=ax).lines_[0].get_xdata()
    assert_allclose(drawn[[0, -1]], periods.asi8[[0, -1]])
    with pytest.raises(ValueError, match="pandas has drawn periods"):
        BentLineDisplay.from_estimator(Regressor().fit(np.c_[0:60], series), ax=ax)


@quiet
def test_overlapping_sets_get_lanes_and_holes_show():
    def strip(display):
        return [line for line in display.ax_.lines if line.get_marker() == "|"]

    X, y = make_bent_line(60, slope_change=-1, random_state=0)
    first, second = strip(
        BentLineDisplay.from_estimator(Regressor(n_thresholds=2).fit(X, y))
    )
    assert np.nanmax(first.get_xdata()) > np.nanmin(second.get_xdata())
    assert first.get_ydata()[0] != second.get_ydata()[0]
    models = (
        Regressor().fit(*make_bent_line(60, slope_change=-0.7, random_state=k))
        for k in range(50)
    )
    model = next(each for each in models if len(each.threshold_confidence_set()) > 1)
    drawn = strip(BentLineDisplay.from_estimator(model))[0].get_xdata().reshape(-1, 3)
    assert_array_equal(drawn[:, :2], model.threshold_confidence_set())
    assert np.isnan(drawn[:, 2]).all()


def test_weights_show_as_areas_and_the_title_is_one_line(data):
    weights, rng = 1 + np.arange(300) % 3, np.random.default_rng(0)
    X = np.column_stack([data[0], rng.normal(size=(300, 8))])
    model = Regressor().fit(X, data[1], weights)
    for given in ((), (X, data[1])):
        display = BentLineDisplay.from_estimator(
            model, *given, sample_weight=weights if given else None
        )
        areas = display.ax_.collections[0].get_sizes()
        assert_allclose(np.sort(areas) / areas.min(), np.sort(weights))
    assert display.ax_.get_title("left") == "At the covariates' typical values"


@quiet
def test_a_flaring_band_does_not_flatten_the_data():
    X, y = make_bent_line(25, slope_change=0, random_state=1)
    display = BentLineDisplay.from_estimator(
        Regressor(0.9, cov_type="hc3").fit(X, y), level=0.999
    )
    assert np.ptp(display.bands) > 2 * np.ptp(display.y)
    assert np.ptp(display.ax_.get_ylim()) < 1.7 * np.ptp(
        np.append(display.y, display.curves)
    )


@pytest.mark.parametrize("term", ["x * g", "(x - 1) * z", "x ** 2", "np.log(x + 3)"])
def test_a_covariate_built_from_x_is_warned_of(data, term):
    frame = pd.DataFrame(
        {"x": data[0][:, 0], "z": data[0][:, 1], "g": np.arange(300) % 2}
    )
    frame["term"] = eval(term, {"np": np, **frame})
    with warnings.catch_warnings(action="ignore"):
        model = Regressor().fit(frame, data[1])
    with pytest.warns(ThresholdWarning) as caught:
        BentLineDisplay.from_estimator(model, band=None)
    assert "'term' is built from x" in str(caught[0].message)
    assert "GroupedBentLineRegressor" in str(caught[0].message)
    with warnings.catch_warnings(record=True, action="always") as caught:
        BentLineDisplay.from_estimator(model, at={"term": 0}, band=None)
    assert not any("built from" in str(each.message) for each in caught)


@pytest.mark.parametrize("tau", [0.5, 0.85])
def test_residuals_tell_a_bend_from_a_curve_and_a_jump(tau):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(0, 10, (1000, 1)), 0.4 * rng.normal(size=1000)
    worst = []
    for curve in (abs(x - 5), (x - 5) ** 2 / 4, abs(x - 5) + 1.5 * (x > 7)):
        model = Regressor(tau).fit(x, curve[:, 0] + noise)
        display = ResidualDisplay.from_estimator(model, x, curve[:, 0] + noise)
        assert_allclose(display.residuals, curve[:, 0] + noise - model.predict(x))
        worst.append(abs(display.local / display.errors).max())
    assert worst[0] < 3.5 < 5 < min(worst[1:])


def test_a_series_residuals_come_with_their_autocorrelation():
    rng = np.random.default_rng(0)
    time = np.delete(np.arange(3000), np.s_[::7])
    x, noise = (
        rng.uniform(0, 10, time.size),
        lfilter([1], [1, -0.6], rng.normal(size=3000)),
    )
    model = Regressor().fit(x[:, None], abs(x - 5) + noise[time], time=time)
    display = ResidualDisplay.from_estimator(model)
    assert_allclose(display.autocorrelations[:3], 0.6 ** np.arange(1, 4), atol=0.06)
    assert display.axes_.size == 2
    assert ResidualDisplay.from_estimator(model, ax=plt.subplots()[1]).axes_.size == 1
    with pytest.raises(ValueError, match="Got 3 axes"):
        display.plot(plt.subplots(3)[1])


def test_local_residuals_with_frequency_weights_are_those_of_repeated_rows(data):
    (X, y), counts = data, 1 + np.arange(300) % 7
    counted = Regressor(0.7, weight_type="frequency").fit(X, y, sample_weight=counts)
    repeated = Regressor(0.7).fit(X.repeat(counts, axis=0), y.repeat(counts))
    one, other = map(ResidualDisplay.from_estimator, (counted, repeated))
    assert_allclose([one.local, one.errors], [other.local, other.errors], atol=1e-6)


def test_titles_add_up_on_shared_axes_and_leave_the_users_alone(data):
    model, (ours, theirs) = Regressor().fit(*data), plt.subplots(2)[1]
    theirs.set_title("(a)", loc="left")
    for ax in (ours, theirs):
        for value in (1, 2):
            BentLineDisplay.from_estimator(model, at={1: value}, ax=ax)
    assert ours.get_title("left") == "At x1 = 1; At x1 = 2"
    assert theirs.get_title("left") == "(a)"


@quiet
def test_one_long_interval_does_not_flatten_a_path(data):
    display = ExpectilePathDisplay.from_estimator(Multi().fit(*data))
    before = display.axes_[1].get_ylim()
    display.intervals[1][0] = -1e4, 1e4
    after = display.plot().axes_[1].get_ylim()
    assert np.ptp(after) < 3 * np.ptp(before)
    assert "arrows" in display.axes_[0].get_title(loc="left")


def test_the_legend_names_partial_residuals_and_matches_the_band(data):
    X, y = data
    ax = BentLineDisplay.from_estimator(single().fit(X, y), color="red").ax_
    legend = ax.get_legend()
    keys = dict(
        zip((x.get_text() for x in legend.texts), legend.legend_handles, strict=True)
    )
    assert "partial residuals" in keys
    assert_allclose(keys["95% pointwise\nband"].get_facecolor()[:3], [1, 0, 0])
    plain = BentLineDisplay.from_estimator(single().fit(X[:, :1], y)).ax_.get_legend()
    assert "partial residuals" not in [each.get_text() for each in plain.texts]
