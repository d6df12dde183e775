import io

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from ctexpectile.datasets import make_bent_line
from ctexpectile.plot import (
    BentLineDisplay,
    ExpectilePathDisplay,
    ProfileDisplay,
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
    axis = drawn.axes_[-1].yaxis if hasattr(drawn, "axes_") else drawn.ax_.xaxis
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
