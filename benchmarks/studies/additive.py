"""Bends in several columns: the search, coverage with width, and the choice by BIC."""

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import expectile_of
from benchmarks.studies.families import coverage_with_width
from benchmarks.studies.runner import Runner
from ctexpectile import AdditiveBentLineRegressor, BentLineExpectileRegressor
from tests.reference import best_two_column_loss, two_column_sample

_CELLS = [(n, r, tau) for n in (120, 1000) for r in (0.0, 0.7) for tau in (0.5, 0.8)]
_THRESHOLDS = np.array([4.5, 5.5])
_CHANGES = np.array([1.5, -1.5])
_POINTS = np.array([_THRESHOLDS, [7, 7]])
_ROWS = [f"x{j}: {x}" for j in (0, 1) for x in ("threshold 1", "slope 1", "slope 2")]


def draw(
    rng: np.random.Generator, n: int, correlation: float, tau: float, n_columns: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """Return X, of mean 5 and SD 2, and y. Further columns repeat the two bends."""
    common = correlation**0.5 * rng.normal(size=(n, 1))
    X = 5 + 2 * (common + (1 - correlation) ** 0.5 * rng.normal(size=(n, n_columns)))
    thresholds, changes = (np.resize(x, n_columns) for x in (_THRESHOLDS, _CHANGES))
    noise = rng.normal(size=n) - expectile_of("norm", tau)
    return X, np.maximum(X - thresholds, 0) @ changes + noise


def _search_trial(rng: np.random.Generator, name: str) -> list[float]:
    if name.startswith("120"):
        X, y = draw(rng, 120, float(name.split()[-1]), 0.5)
    else:
        X, y = two_column_sample(int(rng.integers(10**9)))
    model = AdditiveBentLineRegressor(BentLineExpectileRegressor(trim=0.05)).fit(X, y)
    return [model.loss_ / best_two_column_loss(X, y, 0.05) - 1]


def additive_search(runner: Runner) -> str:
    cells = [(f"120 rows, correlated at {r}",) for r in (0, 0.7)]
    cells.append(("25 to 60 rows, weak bends too, correlated at up to 0.9",))
    excesses = runner.run(_search_trial, cells, 500)[..., 0]
    rows = [
        [f"{np.sum(x > 1e-8)} of {x.size}", f"{max(x.max(), 0):.1e}", np.sum(x < -1e-8)]
        for x in excesses
    ]
    header = ["design", "above the full search", "by at most", "below it"]
    return table(header, labelled(cells, rows))


def _coverage_trial(rng: np.random.Generator, n: int, r: float, tau: float) -> list:
    model = AdditiveBentLineRegressor(BentLineExpectileRegressor(tau))
    rows = model.fit(*draw(rng, n, r, tau)).summary().to_frame().loc[_ROWS]
    truth = np.column_stack([_THRESHOLDS, [0, 0], _CHANGES]).ravel()
    truth = np.r_[truth, np.maximum(_POINTS - _THRESHOLDS, 0) @ _CHANGES]
    low, high = np.vstack([rows[["lower", "upper"]], model.predict_band(_POINTS)]).T
    errors = np.r_[rows["estimate"], model.predict(_POINTS)] - truth
    return [(low <= truth) & (truth <= high), high - low, abs(errors)]


def additive_coverage(runner: Runner) -> str:
    cells = coverage_with_width(runner.run(_coverage_trial, _CELLS, 500))
    header = ["n", "correlation", "tau", *_ROWS, "curve at both bends", "curve at 7, 7"]
    return table(header, labelled(_CELLS, cells))


def _bic_trial(rng: np.random.Generator, n: int, r: float, tau: float) -> list:
    X, y = draw(rng, n, r, tau)
    y -= _CHANGES[1] * np.maximum(X[:, 1] - _THRESHOLDS[1], 0)
    each = BentLineExpectileRegressor(tau, n_thresholds="bic", max_thresholds=2)
    found = AdditiveBentLineRegressor(each).fit(X, y).thresholds_
    return [found[0].size == 1, found[1].size > 0]


def additive_bic(runner: Runner) -> str:
    cells = [(n, 0.7, tau) for n in (40, 120) for tau in (0.5, 0.8)]
    shares = runner.run(_bic_trial, cells, 200).mean(axis=1)
    header = ["one bend in the bent column", "a false bend in the straight one"]
    return table(["n", "correlation", "tau", *header], labelled(cells, shares))
