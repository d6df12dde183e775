"""Profile confidence sets, against a dense profile."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import brentq

from ctexpectile._solver.problem import Problem
from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from tests import reference
from tests.helpers import Multi, Regressor, quiet
from tests.reference import influence, ingredients


def allowance_of(model, X, y, weights, index):
    """Return q² and the step's scale, with Satterthwaite's degrees of freedom."""
    row = index - model.n_thresholds_
    parts = influence(model, X, y, weights, split_ties=True)
    squares = parts[row] ** 2
    dof = min(y.size - len(parts), 3 * squares.sum() ** 2 / (squares @ squares))
    bread = np.linalg.inv(ingredients(model, X, y, weights, True)[3])[row, row]
    return stats.t.ppf(0.975, dof) ** 2, squares.sum() / bread


def cutoff_of(model, X, y, weights=None, index=0, secants_at=()):
    """Apply the documented rule, given the ends of the set at the step's scale."""
    weights = np.ones(y.size) if weights is None else weights
    square, at_step = allowance_of(model, X, y, weights, index)
    scale = at_step
    for end in secants_at:
        secant = reference.held_at(model, X, y, weights, end).scale
        if secant > max(scale, 1.2 * at_step):
            scale = secant
    return model.loss_ + square * scale / weights.sum()


def hull_below(model, cutoff, places):
    """Return the outermost thresholds whose profile loss is at the cutoff."""
    first, last = np.flatnonzero(model.profile(places) <= cutoff)[[0, -1]]
    return [
        brentq(lambda t: model.profile([t])[0] - cutoff, places[k], places[k + step])
        if 0 <= k + step < places.size
        else places[k]
        for k, step in ((first, -1), (last, 1))
    ]


def assert_is_sublevel_set(pieces, places, losses, cutoff, tolerance=1e-7):
    inside = ((pieces[:, :1] <= places) & (places <= pieces[:, 1:])).any(axis=0)
    clear = abs(losses / cutoff - 1) > tolerance
    assert_array_equal(inside[clear], (losses <= cutoff)[clear])
    assert (np.diff(pieces.ravel()) >= 0).all()


@quiet
def test_the_set_is_where_the_profile_is_below_the_cutoff():
    n_split = n_raised = 0
    for seed in range(60):
        x, z, y, weights, tau = reference.awkward_sample(seed, (60, 100))
        if seed % 2:  # One bend fitted to an S has two rival places.
            x = x * np.resize([1, -1], x.size)
            y = 3 * x.clip(-1, 1) + np.random.default_rng(seed).normal(size=x.size)
        X = np.column_stack([x, z])
        model = Regressor(min(max(tau, 0.1), 0.9), trim=0.05, cov_type="hc3").fit(
            X, y, weights
        )
        if np.isnan(model.standard_errors()).any():
            continue
        low, high = model.threshold_range_
        pieces = model.threshold_confidence_set()
        places = np.linspace(low, high, 200)
        places = np.union1d(places, np.r_[x.clip(low, high), model.threshold_])
        at_step = cutoff_of(model, X, y, weights)
        ends = hull_below(model, at_step, places)
        cutoff = cutoff_of(model, X, y, weights, secants_at=ends)
        n_raised += cutoff > at_step
        assert_is_sublevel_set(pieces, places, model.profile(places), cutoff)
        for end in pieces[(low < pieces) & (pieces < high)]:
            loss = reference.loss_at(x, z, y, model.tau, [end], weights)
            assert_allclose(loss, cutoff, rtol=1e-6)
        assert_array_equal(model.conf_int()[-1], pieces[[0, -1], [0, 1]])
        n_split += len(pieces) > 1
        holes = (pieces[1:, 0] - pieces[:-1, 1]) / (high - low)
        notes = " ".join(model.summary().notes)
        if not any(x in notes for x in ("reaches", "not confined", "edge")):
            assert (holes > 0.1).any() == (" pieces " in notes)
    assert n_split >= 3
    assert 3 <= n_raised <= 40


def test_a_large_samples_set_is_right_and_takes_few_solves(monkeypatch):
    X, y = make_bent_line(100_000, tau=0.8, random_state=0)
    model, solves, solve = Regressor(0.8, cov_type="hc3").fit(X, y), [], Problem.solve
    with monkeypatch.context() as patch:
        patch.setattr(Problem, "solve", lambda *a: solves.append(1) or solve(*a))
        interval = model.conf_int()[-1]
    assert_allclose(model.profile(interval), cutoff_of(model, X, y), rtol=1e-9)
    assert (
        np.sum((interval[0] < X[:, 0]) & (X[:, 0] < interval[1])) > 10 * len(solves) > 0
    )


@pytest.mark.parametrize("index", [0, 1])
def test_one_of_two_thresholds_is_profiled_over_the_other(index):
    X, y = make_bent_line(150, threshold=[0, 2], slope_change=[-4, 4], random_state=0)
    model = Regressor(0.6, n_thresholds=2, cov_type="hc3").fit(X, y)
    cutoff, other = cutoff_of(model, X, y, index=index), model.thresholds_[1 - index]
    interval = model.threshold_confidence_set(index=index)[[0, -1], [0, 1]]
    assert_array_equal(model.conf_int()[index - 2], interval)
    for end in interval:
        least = min(
            reference.loss_at(X[:, 0], X[:, 1:], y, 0.6, [end, t])
            for t in other + np.linspace(-0.4, 0.4, 161)
        )
        assert_allclose([least, *model.profile([end], index=index)], cutoff, rtol=1e-4)


def test_a_shared_thresholds_set_follows_the_weighted_profile(data):
    model = Multi((0.2, 0.5, 0.8), shared_thresholds=True, non_crossing=False).fit(
        *data
    )
    pieces = model.threshold_confidence_set()[0]
    cutoff, *others = model.level_weights_ @ model.profile(pieces.ravel())
    assert_allclose(others, cutoff, rtol=1e-7)
    places = np.linspace(0.5, 2.5, 200)
    losses = model.level_weights_ @ model.profile(places)
    assert_is_sublevel_set(pieces, places, losses, cutoff)


def test_intervals_nest_around_the_estimates(data):
    model = Regressor(0.7).fit(*data)
    lows, highs = np.moveaxis([model.conf_int(p) for p in (0.99, 0.9, 0.5)], -1, 0)
    assert (np.diff([*lows, model.params_, *highs[::-1]], axis=0) > 0).all()


def test_a_set_that_fills_the_range_is_flagged(data):
    model = Regressor(0.7, threshold_range=(1.3, 1.45)).fit(*data)
    with pytest.warns(ThresholdWarning, match="reaches both ends"):
        assert_array_equal(model.conf_int()[-1], [1.3, 1.45])
    assert "reaches both ends of its range" in " ".join(model.summary().notes)
    assert "an interval that fills the range allowed" in model.summary().finding
