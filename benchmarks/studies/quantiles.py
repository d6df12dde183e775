"""Quantiles: the proof, coverage with width, and size with power."""

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.families import coverage_with_width, draw, size_with_power
from benchmarks.studies.runner import Runner
from benchmarks.studies.user_designs import UserDesign
from ctexpectile import (
    BentLineExpectileRegressor,
    BentLineQuantileRegressor,
    ThresholdTest,
)
from tests.reference import best_pinball_loss, quantile_sample

# Each design's rows, and the share of its bend at which power is measured.
_DESIGNS = {
    ("fan", 100): 1.0,
    ("fan", 300): 0.4,
    ("weak", 200): 1.0,
    ("skewed", 100): 0.3,
    ("subjects", 180): 1.0,
    ("t, 3", 50): 0.4,
    ("t, 3", 200): 0.2,
    ("t, 1.5", 50): 0.4,
    ("t, 1.5", 200): 0.2,
}
_CELLS = [(*design, tau) for design in _DESIGNS for tau in (0.5, 0.9)]
_HEADER = ["design", "n", "quantile"]


def _enumeration_trial(rng: np.random.Generator, kind: int) -> list[float]:
    options, x, z, y, weights = quantile_sample(3 * int(rng.integers(10**6)) + kind)
    model = BentLineQuantileRegressor(**options)
    model.fit(np.column_stack([x, z]), y, weights)
    least = best_pinball_loss(options, x, z, y, weights, model.threshold_range_)
    return [abs(model.loss_ / least - 1), model.optimality_gap_]


def quantile_enumeration(runner: Runner) -> str:
    results = runner.run(_enumeration_trial, [(kind,) for kind in range(3)], 200)
    errors, gaps = results.reshape(-1, 2).T
    header = ["samples", "greatest relative difference", "greatest gap"]
    return table(header, [[errors.size, f"{errors.max():.0e}", f"{gaps.max():.0e}"]])


def _coverage_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    drawn = UserDesign(name, n, tau).draw(rng, is_quantile=True)
    model = BentLineQuantileRegressor(tau).fit(drawn.X, drawn.y, **drawn.metadata)
    _, slope, change, threshold = drawn.params
    places = np.array([[threshold], [7.0]])
    truth = np.r_[threshold, slope, slope + change, drawn.curve(places)]
    table = model.summary().to_frame()
    rows = table.loc[["x0: threshold 1", "x0: slope 1", "x0: slope 2"]]
    low, high = np.vstack([rows[["lower", "upper"]], model.predict_band(places)]).T
    errors = np.r_[model.threshold_, model.slopes_, model.predict(places)] - truth
    return [(low <= truth) & (truth <= high), high - low, abs(errors)]


def quantile_coverage(runner: Runner) -> str:
    cells = coverage_with_width(runner.run(_coverage_trial, _CELLS, 500))
    quantities = ["t", "slope 1", "slope 2", "curve at t", "curve at 7"]
    return table([*_HEADER, *quantities], labelled(_CELLS, cells))


def _bootstrap_trial(rng: np.random.Generator, name: str, n: int) -> list:
    if name in ("events", "outcomes"):
        family, X, y, weights, truth = draw(rng, name, n, 0.5, 1.0)
        model = BentLineExpectileRegressor(family=family).fit(X, y, weights)
        truth = np.array([truth[1], truth[2] - truth[1], truth[0]])
    else:
        drawn = UserDesign(name, n, 0.5).draw(rng, is_quantile=True)
        model = BentLineQuantileRegressor().fit(drawn.X, drawn.y)
        truth = drawn.params[1:]
    seed = int(rng.integers(2**31))
    intervals = model.conf_int(method="bootstrap", n_resamples=99, random_state=seed)
    low, high = intervals[1:].T
    return [
        (low <= truth) & (truth <= high),
        high - low,
        abs(model.params_[1:] - truth),
    ]


def bootstrap_of_losses(runner: Runner) -> str:
    designs = [("events", 40), ("outcomes", 300), ("t, 3", 50), ("t, 3", 200)]
    cells = coverage_with_width(runner.run(_bootstrap_trial, designs, 200))
    return table(["design", "n", "slope 1", "change", "t"], labelled(designs, cells))


def _test_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    found = []
    for bent in (0.0, _DESIGNS[name, n]):
        drawn = UserDesign(name, n, tau).draw(rng, bent, is_quantile=True)
        for method in ("cusum", "lr"):
            test = ThresholdTest(tau, loss="quantile", method=method, n_resamples=199)
            test.set_params(random_state=rng).fit(drawn.X, drawn.y, **drawn.metadata)
            found.append(test.pvalue_ <= 0.05)
        model = BentLineQuantileRegressor(tau, n_thresholds="bic", max_thresholds=1)
        found.append(model.fit(drawn.X, drawn.y, **drawn.metadata).n_thresholds_)
    return found


def quantile_tests(runner: Runner) -> str:
    return size_with_power(_HEADER, _CELLS, runner.run(_test_trial, _CELLS, 500))
