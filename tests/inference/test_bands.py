import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ctexpectile.datasets import make_bent_line
from tests.helpers import Regressor, misfit, quiet, regressors

ROWS = np.column_stack([np.linspace(-2, 4, 25), np.ones(25)])


def delta_margins(model, rows):
    x, t = rows[:, :1], model.thresholds_
    steps = -model.slope_changes_ * (x > t)
    jacobian = np.hstack([x**0, x, np.maximum(x - t, 0), rows[:, 1:], steps])
    return 1.96 * np.sqrt(np.sum(jacobian @ model.covariance() * jacobian, axis=1))


@pytest.mark.parametrize("options", [{"n_thresholds": 0}, {"grid": [1.5]}])
@misfit
def test_without_an_estimated_threshold_the_band_is_walds(data, options):
    model = Regressor(0.7, cov_type="hc0", **options).fit(*data)
    expected = model.predict(ROWS)[:, None] + np.outer(
        delta_margins(model, ROWS), [-1, 1]
    )
    assert_allclose(model.predict_band(ROWS), expected, atol=1e-4)


def test_away_from_the_bend_a_large_samples_band_is_the_delta_methods():
    model = Regressor(0.8).fit(*make_bent_line(20_000, tau=0.8, random_state=0))
    rows = ROWS[abs(ROWS[:, 0] - 1.5) > 0.2]
    assert_allclose(
        np.ptp(model.predict_band(rows), axis=1) / 2,
        delta_margins(model, rows),
        rtol=0.02,
    )


def test_the_band_includes_the_thresholds_uncertainty(data):
    model = Regressor(0.7).fit(*data)
    bend = np.array([[model.threshold_, 1.0]])
    known = Regressor(0.7, grid=model.thresholds_).fit(*data)
    assert np.ptp(model.predict_band(bend)) > 1.2 * np.ptp(known.predict_band(bend))


def test_a_straight_lines_simultaneous_band_nears_working_and_hotellings():
    X, y = make_bent_line(5000, slope_change=0.0, random_state=0)
    model = Regressor(n_thresholds=0).fit(X[:, :1], y)
    rows = 1 + np.tan(np.linspace(-1.56, 1.56, 300))[:, None]
    widths = [
        np.ptp(model.predict_band(rows, simultaneous=s), axis=1) for s in (True, False)
    ]
    assert_allclose(
        widths[0] / widths[1], np.sqrt(stats.chi2.ppf(0.95, 2)) / 1.96, rtol=0.02
    )


@regressors
@quiet
@pytest.mark.parametrize(
    "options", [{}, {"n_thresholds": 2}, {"flat": "right"}, {"grid": 40}]
)
@pytest.mark.parametrize("clusters", [None, np.arange(300) % 30])
def test_bands_nest_around_the_curve(make, data, options, clusters):
    model = make(**options).fit(*data, np.linspace(1, 2, 300), clusters)
    curves = getattr(model, "predict_expectiles", model.predict)(ROWS).T
    inner, outer = (model.predict_band(ROWS, simultaneous=s) for s in (False, True))
    assert inner.shape == (*curves.shape, 2)
    layers = [outer[..., 0], inner[..., 0], curves, inner[..., 1], outer[..., 1]]
    steps = np.diff(layers, axis=0)
    assert (steps >= 0).all()
    assert (steps[1:3] > 0).all()
    assert (steps[0] + steps[3] > 0).mean() > 0.9


@quiet
@pytest.mark.parametrize("options", [{}, {"tau": 0.8}, {"cov_type": "hc3"}])
def test_a_bands_edges_have_no_notch_and_no_teeth(options):
    readings = [37.3, 47.1, 51.5, 67.6, 75.9, 73.3, 69.4, 61.5, 31.8, 19.4]
    model = Regressor(**options).fit(np.arange(1.0, 11)[:, None], readings)
    near = model.threshold_ + np.array([[-1e-7], [0], [1e-7]])
    assert np.ptp(model.predict_band(near), axis=0).max() < 1e-3
    # Teeth would turn the upper edge at each of some 24 places.
    upper = model.predict_band(np.linspace(1, 10, 2000)[:, None])[:, 1]
    assert np.count_nonzero(np.diff(np.diff(upper) > 0)) <= 7
