"""Questions about a fitted curve: where it reaches a target, and parallel curves."""

import numpy as np
from scipy.special import expit

from benchmarks.report import labelled, table
from benchmarks.studies import families, series
from benchmarks.studies.designs import clustered
from benchmarks.studies.families import coverage_with_width
from benchmarks.studies.runner import Runner
from benchmarks.studies.user_designs import UserDesign
from ctexpectile import BentLineExpectileRegressor, BentLineMultiExpectileRegressor

# Each design's numbers of rows, and two values of x at which its curve is rising. The
# first is near the bend. The targets are the true curve's heights there.
_CROSSINGS = {
    "ten rows": ((10,), (6.5, 8.5)),
    "short series": ((15, 25), (5.0, 8.0)),
    "doses": ((30,), (15.0, 30.0)),
    "fan": ((100, 300), (4.5, 7.0)),
    "outcomes": ((300, 2000), (5.5, 8.0)),
}


def _inverse_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    """Return hits, widths and errors. A target that is never reached is a miss."""
    truth = np.array(_CROSSINGS[name][1])
    model = BentLineExpectileRegressor(tau)
    if name == "outcomes":
        family, X, y, weights, _ = families.draw(rng, name, n, tau, 1.0)
        model.set_params(family=family).fit(X, y, weights)
        targets = expit(-1.5 + 0.7 * (truth - 4))
    else:
        drawn = UserDesign(name, n, tau).draw(rng)
        model.set_params(**drawn.options).fit(drawn.X, drawn.y)
        targets = drawn.curve(truth[:, None])
    numbers = np.full((truth.size, 3), [1e9, np.nan, np.nan])
    for k, target in enumerate(targets):
        if crossings := model.inverse_predict(target):
            last = crossings[-1]
            numbers[k] = last.estimate, last.low, last.high
    estimates, low, high = numbers.T
    return [(low <= truth) & (truth <= high), high - low, abs(estimates - truth)]


def inverse_coverage(runner: Runner) -> str:
    cells = [
        (name, n, tau)
        for name, (sizes, _) in _CROSSINGS.items()
        for n in sizes
        for tau in (0.5, 0.8)
    ]
    rows = coverage_with_width(runner.run(_inverse_trial, cells, 500))
    header = ["design", "n", "tau", "near the bend", "further out"]
    return table(header, labelled(cells, rows))


def _parallel_trial(rng: np.random.Generator, noise: str, n: int) -> list[bool]:
    """Test even noise, noise whose SD grows from 1 to 2.5, and the fan's noise."""
    x, metadata = rng.uniform(0, 10, n), {}
    if noise == "clusters of 8":
        X, y, metadata["clusters"] = clustered(rng, 0.5, n // 8, 0.0)
        x, errors = (X[:, 0] + 2) * 10 / 6, y - 1 - 3 * X[:, 0] - X[:, 1]
    elif noise in series.NOISES:
        x = metadata["time"] = np.linspace(0, 10, n)
        errors = series.noise(rng, noise, n)
    elif noise == "gamma":
        errors = (rng.gamma(2, size=n) - 2) / np.sqrt(2)
    else:
        errors = rng.standard_t(4, n) if noise == "t(4)" else rng.normal(size=n)
    model = BentLineMultiExpectileRegressor((0.1, 0.5, 0.9), non_crossing=False)
    rejections = []
    for sd in (1.0, 1 + 0.15 * x, 0.1 + 0.3 * x):
        model.fit(x[:, None], np.maximum(x - 3, 0) + sd * errors, **metadata)
        rejections.append(model.test_equal_slopes().pvalue <= 0.05)
    return rejections


def equal_slopes(runner: Runner) -> str:
    cells = [(noise, n) for noise in ("normal", "gamma", "t(4)") for n in (60, 200)]
    cells += [("clusters of 8", n) for n in (64, 120, 320)]
    cells += [(f"AR(1), {phi}", n) for phi in (0.5, 0.8) for n in (60, 200)]
    shares = runner.run(_parallel_trial, cells, 600).mean(axis=1)
    header = ["noise", "n", "size", "power, SD from 1 to 2.5", "power, fan"]
    return table(header, labelled(cells, shares))
