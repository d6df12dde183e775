"""The searches and the confidence set, on each kind of profile loss."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctexpectile import BentLinePercentileRegressor as Percentile
from ctexpectile import GroupedBentLineRegressor as Grouped
from ctexpectile._base.estimator import result_of
from ctexpectile._solver.binning import binned
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.profiles.groups import GroupSum
from ctexpectile._solver.profiles.one_sample import SingleFit
from ctexpectile._solver.search.optimise import profile_loss
from ctexpectile.datasets import make_bent_line
from tests import reference
from tests.helpers import Multi, Regressor, quiet

pytestmark = quiet


@dataclass(frozen=True)
class WithoutBounds(SingleFit):
    def bounds(self, others, knots):
        return None

    def with_pair_bounds(self, n_thresholds):
        return None


def profile_of(model):
    result = result_of(model)
    return profile_loss(result.problem(), result.region.strict())


def copies(profile, weights):
    """Return the sum of a loss over groups that all have its rows."""
    problems = tuple(replace(profile.problem, level_weights=(w,)) for w in weights)
    feasible = FeasibleSet(
        profile.region, profile.shape, *(each.sample for each in problems)
    )
    return GroupSum(feasible, profile.tol, problems)


def set_of(profile, fit, cutoff, index=0):
    return profile.sublevel_set(fit, index, cutoff - fit.loss, None).pieces


@pytest.mark.parametrize("seed", range(12))
def test_a_loss_without_bounds_is_minimised_and_gets_its_set(seed):
    x, z, y, weights, tau = reference.awkward_sample(seed, (20, 40))
    model = Regressor(tau, trim=0.05).fit(np.column_stack([x, z]), y, weights)
    bounded = profile_of(model)
    plain = WithoutBounds(bounded.feasible, bounded.tol, bounded.problem)
    found = plain.minimise(1)
    best = reference.best_loss(x, z, y, tau, model.threshold_range_, weights, None)
    assert_allclose(found.fit.loss, best * plain.problem.sample.total_weight, 1e-8)
    assert found.excess_bound < 1e-9
    cutoff = found.fit.loss * 1.02
    stepped, proven = (set_of(each, found.fit, cutoff) for each in (plain, bounded))
    own = (proven[:, 0] <= found.fit.thresholds) & (
        found.fit.thresholds <= proven[:, 1]
    )
    assert abs(stepped - proven[own]).max(axis=1).min() < 1e-5 * np.ptp(x)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.parametrize(
    "shape", [{}, {"flat": "left"}, {"slope_bounds": (-0.5, 2.5)}, {"through": (0, 1)}]
)
def test_a_sum_over_copies_of_one_sample_is_that_samples_loss(count, tau, shape):
    bends = {"threshold": [0, 2][:count], "slope_change": [-4, 4][:count]}
    data = make_bent_line(80, random_state=count, **bends)
    single = profile_of(Regressor(tau, n_thresholds=count, **shape).fit(*data))
    summed = copies(single, (0.25, 0.75))
    one, both = single.minimise(count), summed.minimise(count)
    assert_allclose(both.fit.loss, one.fit.loss, rtol=1e-9)
    assert_allclose(both.fit.thresholds, one.fit.thresholds, atol=1e-5)
    assert count == 2 or both.excess_bound < 1e-9
    cutoff = one.fit.loss * 1.05
    expected = set_of(single, one.fit, cutoff)
    assert_allclose(set_of(summed, both.fit, cutoff), expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_set_of_a_sum_over_groups_is_where_its_loss_is_below_the_cutoff(seed):
    rng, groups = np.random.default_rng(seed), []
    for bend in (-1, 1, rng.normal()):
        x = rng.uniform(-3, 3, 25)
        groups.append((x, 2 * abs(x - bend) + rng.normal(size=25)))
    models = [
        Regressor(0.8, threshold_range=(-1.5, 1.5)).fit(x[:, None], y)
        for x, y in groups
    ]
    problems = tuple(result_of(model).problem() for model in models)
    feasible = FeasibleSet(
        result_of(models[0]).region, problems[0].shape, *(p.sample for p in problems)
    )
    summed = GroupSum(feasible, 1e-10, problems)
    places = np.linspace(-1.5, 1.5, 120)
    losses = 25 * np.array(
        [
            sum(reference.loss_at(x, np.empty((25, 0)), y, 0.8, [t]) for x, y in groups)
            for t in places
        ]
    )
    fit, cutoff = summed.minimise(1).fit, np.quantile(losses, 0.4)
    assert fit.loss <= losses.min()
    low, high = set_of(summed, fit, cutoff).T[..., None]
    assert (((low <= places) & (places <= high)).any(axis=0) == (losses < cutoff)).all()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("taus", [(0.5,), (0.9,), (0.2, 0.7)])
def test_binned_rows_give_the_weighted_sum_of_squares_at_the_fit(seed, taus):
    x, z, y, weights, _ = reference.awkward_sample(seed, (1100, 3000), 2)
    shape = [{}, {"flat": "right"}, {"through": (x.mean(), y.mean())}][seed % 3]
    places = np.quantile(np.unique(x), [0.3, 0.7]).tolist()
    model = Multi(taus, n_thresholds=2, grid=places, shared_thresholds=True, **shape)
    model.set_params(non_crossing=False).fit(np.column_stack([x, z]), y, weights)
    region = replace(result_of(model).region, fixed=False, candidates=None)
    profile = profile_of(model).within(region)
    fit = profile.solve(np.array(places))
    on_bins = binned(profile, fit)
    assert all(each.sample.x.size < 400 for each in on_bins.problems)
    assert_allclose(on_bins.solve(fit.thresholds).loss, fit.loss, rtol=1e-9)


@pytest.mark.parametrize(("seed", "index", "place"), [(4, 2, 6.95), (0, 0, 2.66)])
def test_a_spare_threshold_may_move_to_another_segment(seed, index, place):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (1500, 1))
    y = 1.5 * (X[:, 0].clip(3, 7) - 3) + rng.normal(size=1500)
    ranges = [(None, place)] * index + [(place, place)] + [(place, None)] * (2 - index)
    fixed = Regressor(n_thresholds=3, threshold_range=ranges).fit(X, y)
    model = Regressor(n_thresholds=3).fit(X, y)
    # So it is inside by the usual chi-square.
    assert 1500 * (fixed.loss_ / model.loss_ - 1) < 3.84
    low, high = model.conf_int()[index - 3]
    assert low < place < high
    assert 1500 * (model.profile([place], index=index)[0] / fixed.loss_ - 1) < 0.2


@pytest.mark.parametrize(("tau", "noise"), [(0.5, 0.03), (0.999, 0.5)])
def test_a_shared_threshold_is_proven_on_precise_data(tau, noise):
    rng = np.random.default_rng(0)
    x, group = rng.uniform(0, 10, 120), np.arange(120) % 2
    y = (2 + group) * np.maximum(x - 4, 0) + noise * rng.normal(size=120)
    model = Grouped(Regressor(tau), by=1, shared_thresholds=True)
    assert model.fit(np.column_stack([x, group]), y).optimality_gap_ < 1e-9


def test_exactly_straight_groups_leave_their_shared_threshold_anywhere():
    x, group = np.random.default_rng(0).uniform(0, 10, 60), np.arange(60) % 2
    model = Grouped(by=1, shared_thresholds=True)
    table = model.fit(np.column_stack([x, group]), 1 + 2 * x).summary().to_frame()
    threshold = table.loc[0].loc["x0: threshold 1"]
    assert threshold.estimate < 1.5
    assert threshold.upper - threshold.lower > 8
    assert_allclose(table.loc[0].loc["x0: slope 2"][["lower", "upper"]].tolist(), 2)


def test_a_shared_threshold_of_percentiles_has_about_the_interval_of_their_levels():
    X, y = make_bent_line(600, random_state=0)
    X = np.column_stack([X, np.arange(600) % 2])

    def fitted(inner):
        return Grouped(inner, by=2, shared_thresholds=True).fit(X, y)

    def width(model):
        row = model.summary().to_frame().filter(like="x0: threshold 1", axis=0).iloc[0]
        return row.upper - row.lower

    percentiles = fitted(Percentile([90]))
    tau = np.mean([each.taus_ for each in percentiles.estimators_.values()])
    assert_allclose(width(percentiles), width(fitted(Regressor(tau))), rtol=0.2)


def test_a_weak_bend_does_not_hide_a_distant_piece_of_its_neighbours_set():
    """If one bend is spurious, the other threshold can leave the true one to it."""
    X, y = make_bent_line(5000, threshold=0.0, random_state=0)
    model = Regressor(n_thresholds=2, trim=0.05).fit(X, y)
    true = int(abs(model.thresholds_).argmin())
    places = np.linspace(*model.threshold_range_, 25)
    losses = model.profile(places, index=true)
    low, high = model.conf_int()[true - 2]
    cutoff = model.profile(
        model.threshold_confidence_set(index=true).ravel(), index=true
    )
    inside = places[losses < cutoff.max()]
    assert np.ptp(inside) > 1
    assert low <= inside.min() <= inside.max() <= high
