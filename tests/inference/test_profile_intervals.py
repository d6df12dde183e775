"""Profile intervals and bands, against their definition applied row by row."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ctexpectile._inference.intervals import bends
from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from ctexpectile.plot import BentLineDisplay
from tests import reference
from tests.helpers import Regressor, quiet, regressors


def fan(seed, n=100):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, n)
    return x[:, None], np.maximum(x - 3, 0) + (0.1 + 0.3 * x) * rng.normal(size=n)


def plain_intervals(model, X, y, weights):
    """Return the envelope of the method page, over a fine lattice of thresholds."""
    terms = reference.influence(model, X, y, weights)
    ratios = (terms**4).sum(axis=1) / (terms**2).sum(axis=1) ** 2
    left_dof = y.size - len(terms)
    q_t = stats.t.ppf(0.975, min(left_dof, 3 / ratios[-1]))
    q_c = stats.t.ppf(0.975, np.clip(3 / ratios[:-1] - 2, 2, left_dof))
    pieces = model.threshold_confidence_set()
    set_scale = (model.profile(pieces[0, :1])[0] - model.loss_) * weights.sum() / q_t**2
    ends = []
    for place in np.linspace(*pieces.T, 300).ravel():
        held = reference.held_at(model, X, y, weights, place)
        used = held.excess / max(held.scale, set_scale) / q_t**2
        if used <= 1:
            with_pull = held.influence @ held.pull_terms
            variance = (held.influence**2).sum(axis=1) - with_pull**2
            centre = held.coef - with_pull * held.pull
            margin = q_c * np.sqrt(variance * (1 - used))
            ends += [centre - margin, centre + margin]
    return np.column_stack([np.min(ends, axis=0), np.max(ends, axis=0)])


@pytest.mark.parametrize("tau", [0.5, 0.8])
@pytest.mark.parametrize("seed", range(4))
def test_intervals_are_the_envelope_over_held_thresholds(tau, seed):
    X, y = make_bent_line(150, heteroscedastic=True, random_state=seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, 150)
    model = Regressor(tau, cov_type="hc3").fit(X, y, weights)
    expected = plain_intervals(model, X, y, weights)
    errors = (model.conf_int()[:-1] - expected) / np.ptp(expected, axis=1)[:, None]
    assert abs(errors).max() < 0.02  # The package's lattice is coarser.


@regressors
def test_on_large_samples_they_are_walds(make):
    X, y = make_bent_line(50_000, heteroscedastic=True, random_state=0)
    model = make().fit(X, y)
    wald = model.conf_int(method="wald")
    errors = (model.conf_int() - wald) / np.ptp(wald, axis=-1, keepdims=True)
    assert abs(errors[..., :-1, :]).max() < 0.04


@quiet
def test_in_a_fan_they_cover_where_walds_do_not():
    hits = []
    for seed in range(150):
        model = Regressor().fit(*fan(seed))
        both = np.array([model.conf_int(), model.conf_int(method="wald")])[:, :2]
        hits.append((both[..., 0] <= 0) & (both[..., 1] >= 0))
    profile, wald = np.mean(hits, axis=0)
    assert wald.max() < 0.85 < 0.9 < profile.min()


@quiet
@pytest.mark.parametrize(("kind", "slack"), [("hc3", 2e-3), ("auto", 1e-2)])
def test_the_band_at_zero_is_the_intercepts_interval(kind, slack):
    # A band tries the thresholds of a wider set. With moderated weights, the fits there
    # follow the true loss less closely, and a few more of them are admitted.
    X, y = make_bent_line(threshold=2.5, random_state=0)
    X[:, 0] += 2
    model = Regressor(0.7, cov_type=kind).fit(X, y)
    assert_allclose(model.predict_band([[0, 0]])[0], model.conf_int()[0], atol=slack)


def subjects():
    rng = np.random.default_rng(0)
    subject, x = np.arange(24).repeat(10), np.tile(np.arange(10.0), 24)
    slope, level = rng.normal(size=(2, 24))[:, subject]
    y = (11 + 7 * slope) * np.maximum(x - 2, 0) + 25 * level + rng.normal(0, 8, 240)
    return np.column_stack([x, subject[:, None] == np.arange(1, 24)]), y, subject


@regressors
def test_subject_dummies_are_absorbed_in_one_line(make):
    X, y, subject = subjects()
    for keep_data in (False, True):
        model = make(keep_data=keep_data).fit(X, y, clusters=subject)
        summary = pickle.loads(pickle.dumps(model)).summary()
        assert sum("are absorbed" in fact for fact in summary.facts) == 1
        assert "NaN" not in str(summary)
        assert (summary.to_frame().note == "absorbed").sum() >= 24
    intervals = model.conf_int()
    assert np.isnan(intervals[..., [0, 3], :]).all()
    assert np.isfinite(intervals[..., [1, 2, -1], :]).all()


@pytest.mark.parametrize("options", [{}, {"grid": [2]}])
def test_with_subject_dummies_the_band_is_for_the_shape(options):
    X, y, subject = subjects()
    model = Regressor(**options).fit(X, y, clusters=subject)
    means = np.bincount(subject, y) / 10
    within = Regressor(**options).fit(X[:, :1], y - means[subject], clusters=subject)
    expected = within.predict_band(X[:20, :1]) + means[subject[:20], None]
    assert_allclose(model.predict_band(X[:20]), expected, atol=0.3)
    assert "for the shape" in BentLineDisplay.from_estimator(model).band_label


@regressors
def test_what_one_cluster_decides_is_nan_with_the_reason(make):
    X, y, subject = subjects()
    model = make().fit(X[:, :2], y, clusters=subject)
    with pytest.warns(ThresholdWarning, match="single cluster or row decides"):
        assert np.isnan(model.predict_band(X[10:20, :2])).all()
    with pytest.warns(ThresholdWarning, match="single cluster or row decides"):
        assert np.isnan(model.conf_int()[..., 3, :]).all()


def test_subject_dummies_leave_the_slopes_intervals_about_as_they_were():
    X, y, subject = subjects()
    plain = Regressor().fit(X[:, :1], y, clusters=subject).summary().to_frame()
    dummies = Regressor().fit(X, y, clusters=subject).summary().to_frame()
    pd.testing.assert_frame_equal(dummies[:4], plain[:4], rtol=0.05)


def test_a_row_that_the_fit_passes_through_borrows_the_others_noise_aloud():
    x = np.arange(10.0)
    y = 5 * np.maximum(x - 7.5, 0) + 0.1 * np.random.default_rng(0).normal(size=10)
    model = Regressor(cov_type="hc3").fit(x[:, None], y)
    with pytest.warns(ThresholdWarning) as caught:
        band = model.predict_band([[9.0]])
    assert any("as noisy as the rest" in str(each.message) for each in caught)
    assert 0.1 < np.ptp(band) < 2


@quiet
def test_a_short_segment_puts_no_spike_in_the_band():
    x, rows = np.linspace(100, 700, 28), np.linspace(100, 700, 301)[:, None]
    for seed in range(10):
        noise = 0.04 * np.random.default_rng(seed).normal(size=x.size)
        y = np.interp(x, [100, 300, 450, 700], [0.1, 0.6, 0.9, 0.85]) + noise
        model = Regressor(n_thresholds=2).fit(x[:, None], y)
        widths = np.ptp(model.predict_band(rows), axis=1)
        assert widths[25:-25].max() < 4 * np.median(widths)


@quiet
def test_mirroring_x_mirrors_the_intervals_where_a_bend_lies_on_repeated_rows():
    x, n_tied = np.arange(8.0).repeat(6), 0
    for seed in range(40):
        y = abs(x - 3) + (0.3 + 0.2 * x) * np.random.default_rng(seed).normal(size=48)
        model, mirrored = (Regressor().fit(sign * x[:, None], y) for sign in (1, -1))
        n_tied += model.threshold_ in x
        assert_allclose(model.conf_int()[-1], -mirrored.conf_int()[-1, ::-1], 1e-6)
        rows = np.arange(0, 7.1, 0.5)[:, None]
        assert_allclose(model.predict_band(rows), mirrored.predict_band(-rows), 1e-5)
    assert n_tied >= 2


def annual_rates(seed):
    years = np.arange(1975.0, 2010)
    knots = [1975, 1985, 1995, 1998, 2009]
    curve = np.interp(years, knots, [4.10, 4.18, 4.00, 4.05, 3.77])
    return years[:, None], curve + 0.012 * np.random.default_rng(seed).normal(size=35)


@quiet
def test_a_grid_of_years_leaves_the_intervals_about_as_wide_and_in_order():
    ratios = []
    for seed in range(6):
        X, y = annual_rates(seed)
        free, on_grid, wide = (
            Regressor(n_thresholds=3, **options).fit(X, y).conf_int()[-3:]
            for options in ({}, {"grid": X[:, 0]}, {"grid": X[:, 0], "cov_type": "hc3"})
        )
        ratios.append(np.diff(on_grid) / np.diff(free))
        assert np.diff([on_grid, wide], axis=1).min() >= 0
    assert np.max(ratios) < 2.5
    assert np.median(ratios) < 1.25


@quiet
def test_a_coarse_grids_rounding_is_not_taken_for_noise():
    X, y = make_bent_line(200, noise=0.01, random_state=0)
    free, on_grid = (Regressor(grid=grid).fit(X, y) for grid in (None, [0, 1.4, 3]))
    # Most of the rounding goes: all but that between the grid's point and the bend.
    plain = Regressor(grid=[0, 1.4, 3], cov_type="hc3").fit(X, y)
    assert (free.standard_errors() < on_grid.standard_errors()).all()
    assert (on_grid.standard_errors() < plain.standard_errors() / 2).all()
    low, high = on_grid.conf_int()[-1]
    assert low <= 1.4 < 1.5 < high


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"flat": "left"}, {"threshold_range": [None, (2, 2), *[None] * 5]}]
)
def test_windows_of_thresholds_give_the_intervals_of_all_together(options, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(0, 8, 1200), rng.normal(size=1200)])
    y = abs(X[:, 0].clip(1) % 2 - 1) + X[:, 1] + 0.15 * rng.normal(size=1200)
    model = Regressor(0.7, n_thresholds=7, **options).fit(X, y)

    def intervals():
        fresh = pickle.loads(pickle.dumps(model))
        table = fresh.summary().to_frame()
        rise = fresh.average_slope(0.5, 6.5)
        return np.vstack(
            [
                table[["lower", "upper"]],
                fresh.predict_band(X[:40]),
                [rise.low, rise.high],
            ]
        )

    in_windows = intervals()
    monkeypatch.setattr(bends, "_MOST_TOGETHER", 7)
    together = intervals()
    assert (abs(in_windows - together) <= 0.05 * np.diff(together) + 1e-12).all()
