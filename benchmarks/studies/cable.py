"""Gradual bends: the search, coverage with width, and the test of sharpness."""

from itertools import product

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import expectile_of
from benchmarks.studies.families import coverage_with_width
from benchmarks.studies.runner import Runner
from ctexpectile import BentCableRegressor
from tests.reference_cable import SHAPES, best_cable_loss, cable, cable_sample

# Each design's transition, its two slopes, and the shape that the fit is told.
_DESIGNS = {
    "from 3 to 7": ((3, 7), (0, 2), {}),
    "sharp at 5": ((5, 5), (0, 2), {}),
    "plateau from 6": ((0, 6), (2, 0), {"flat": "right", "quadratic": "left"}),
}
_SIZES = [(20, 0.25), (20, 0.5), (100, 0.25), (100, 0.5)]
_ROWS = ["transition start", "transition end", "slope 1", "slope 2"]
_POSITIONS = np.array([1.0, 3, 5, 7, 9])


def _curve(name: str, x: np.ndarray) -> np.ndarray:
    ends, (first, second), _ = _DESIGNS[name]
    return first * x + (second - first) * cable(x, *ends)


def draw(
    rng: np.random.Generator, name: str, n: int, sd: float, tau: float
) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(0, 10, n)
    noise = sd * (rng.normal(size=n) - expectile_of("norm", tau))
    return x[:, None], _curve(name, x) + noise


def _search_trial(rng: np.random.Generator, kind: int) -> float:
    seed = len(SHAPES) * int(rng.integers(10**6)) + kind
    shape, tau, x, z, y, weights = cable_sample(seed)
    model = BentCableRegressor(tau, **shape).fit(np.column_stack([x, z]), y, weights)
    return model.loss_ / best_cable_loss(x, z, y, tau, weights, 50, **shape) - 1


def cable_search(runner: Runner) -> str:
    excesses = runner.run(_search_trial, [(k,) for k in range(len(SHAPES))], 70).ravel()
    header = ["samples", "above the lattice by 1e-7", "by at most", "below it by 1e-7"]
    above, below = np.sum(excesses > 1e-7), np.sum(excesses < -1e-7)
    return table(header, [[excesses.size, above, f"{excesses.max():.0e}", below]])


def _coverage_trial(
    rng: np.random.Generator, name: str, n: int, sd: float, tau: float
) -> list:
    ends, slopes, shape = _DESIGNS[name]
    model = BentCableRegressor(tau, **shape).fit(*draw(rng, name, n, sd, tau))
    rows = model.summary().to_frame().loc[[f"x0: {each}" for each in _ROWS]]
    X = _POSITIONS[:, None]
    low, high = np.vstack([rows[["lower", "upper"]], model.predict_band(X)]).T
    truth = np.r_[ends, slopes, _curve(name, _POSITIONS)]
    errors = np.r_[rows["estimate"], model.predict(X)] - truth
    return [(low <= truth) & (truth <= high), high - low, abs(errors)]


def cable_coverage(runner: Runner) -> str:
    cells = [(a, *b, c) for a, b, c in product(_DESIGNS, _SIZES, (0.5, 0.8))]
    trials = runner.run(_coverage_trial, cells, 400)
    with np.errstate(invalid="ignore"):  # A fixed end or slope has no error.
        figures = coverage_with_width(trials)
    rows = [["" if "nan" in each else each for each in row] for row in figures]
    header = ["start", "end", *_ROWS[2:], *(f"curve at {x:g}" for x in _POSITIONS)]
    return table(["design", "n", "SD", "tau", *header], labelled(cells, rows))


def _test_trial(rng: np.random.Generator, n: int, sd: float, tau: float) -> list[bool]:
    samples = [draw(rng, name, n, sd, tau) for name in ("sharp at 5", "from 3 to 7")]
    tests = [BentCableRegressor(tau).fit(*each).test_sharpness() for each in samples]
    return [test.pvalue <= 0.05 for test in tests]


def sharpness(runner: Runner) -> str:
    cells = [(*size, tau) for size in _SIZES for tau in (0.5, 0.8)]
    shares = runner.run(_test_trial, cells, 1000).mean(axis=1)
    return table(["n", "SD", "tau", "size", "power"], labelled(cells, shares))
