"""What the searches skip to save time must not change what they prove or choose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctexpectile import BentLineQuantileRegressor as Quantile
from ctexpectile._base.estimator import result_of
from ctexpectile._inference import selection
from ctexpectile._solver import globs
from ctexpectile._solver.convex import Cell
from ctexpectile._solver.search.optimise import optimise
from tests.helpers import Regressor, quiet

pytestmark = quiet
MODELS = {
    "gaussian": Regressor(0.8),
    "poisson": Regressor(0.8, family="poisson"),
    "binomial": Regressor(family="binomial"),
    "quantile": Quantile(0.7),
}


def fitted(kind, x, curve, seed=0, **options):
    rng = np.random.default_rng(seed)
    y = curve + 0.5 * rng.standard_t(5, x.size)
    if kind == "poisson":
        y = rng.poisson(np.exp(1.5 + curve / 2))
    if kind == "binomial":
        y = rng.binomial(10, 1 / (1 + np.exp(1 - curve))) / 10
    model = type(MODELS[kind])(**MODELS[kind].get_params() | options)
    return model.fit(x[:, None], y)


@pytest.mark.parametrize("kind", ["poisson", "binomial", "quantile"])
def test_a_bound_that_stops_early_is_on_the_same_side_as_the_full_one(kind):
    x = np.random.default_rng(1).uniform(0, 10, 20_000)
    model = fitted(kind, x, 0.4 * np.maximum(x - 4, 0), grid=[4])
    problem = result_of(model).problem()
    start = problem.start_at(problem.solve(model.thresholds_))
    for cell in (
        Cell(1, 2, 1),
        Cell(3.9, 4.1, 1),
        Cell(5, 9, -1),
        Cell(9.99, 9.995, 1),
    ):
        full = problem.bound(np.empty(0), cell, start).loss
        for margin in (1e-3, 50):
            early = problem.bound(np.empty(0), cell, start, full - margin).loss
            assert full - margin <= early <= full * (1 + 1e-10)
            assert (
                problem.bound(np.empty(0), cell, start, full + margin).loss
                < full + margin
            )


def test_globs_leave_a_quantiles_proof_as_it_is(monkeypatch):
    x = np.random.default_rng(1).lognormal(size=20_000)
    model = fitted("quantile", x, 0.2 * np.maximum(x - 2, 0))
    monkeypatch.setattr(globs, "_LARGEST_PILOT", 0.0)
    whole = fitted("quantile", x, 0.2 * np.maximum(x - 2, 0))
    assert_allclose(model.params_, whole.params_, rtol=1e-9)
    assert model.optimality_gap_ <= 1e-9


@pytest.mark.parametrize("kind", ["poisson", "binomial", "quantile"])
def test_guesses_come_close_to_the_proven_threshold(kind):
    x, excesses = np.linspace(0, 10, 100), []
    for seed in range(10):
        result = result_of(fitted(kind, x, 0.5 * np.maximum(x - 4, 0), seed, trim=0.05))
        guessed = optimise(result.problem(), result.region, 1, prove=False).fit
        excesses.append(100 * (guessed.loss / result.solution.losses[0] - 1))
    assert min(excesses) > -1e-7
    assert np.mean(excesses) < 0.5  # One standard error of t is worth about 1.


@pytest.mark.parametrize("kind", MODELS)
def test_bic_finds_a_narrow_spike_that_one_bend_gains_nothing_from(kind):
    x = np.linspace(0, 10, 300)
    spike = np.interp(x, [4.4, 5, 5.6], [0, 3, 0])
    model = fitted(kind, x, spike, n_thresholds="bic")
    assert_allclose(model.thresholds_, [4.4, 5, 5.6], atol=0.25)


@pytest.mark.parametrize("seed", range(6))
def test_sketches_change_neither_the_choice_nor_the_criteria_near_it(seed, monkeypatch):
    x = np.linspace(0, 10, 80)
    curve = np.interp(x, [0, 3, 6, 10], np.random.default_rng(seed).normal(size=4))
    quick = fitted("gaussian", x, curve, seed, n_thresholds="bic").bic_
    monkeypatch.setattr(selection, "_CLOSE_TO_BEST", np.inf)
    full = fitted("gaussian", x, curve, seed, n_thresholds="bic").bic_
    assert quick.argmin() == full.argmin()
    assert_allclose(quick[: full.argmin() + 2], full[: full.argmin() + 2])
