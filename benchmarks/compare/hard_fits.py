"""Seeded samples on which a local search can fail, for any release to fit.

It answers a kind of search and a seed with the loss of a fit that has spare thresholds,
and with the numbers of thresholds that BIC chooses. It imports no other benchmark.
"""

import json
import sys
import warnings

import numpy as np
from scipy.special import expit

from ctexpectile import (
    AdditiveBentLineRegressor,
    BentLineExpectileRegressor,
    BentLineQuantileRegressor,
)

KINDS = ("gaussian", "poisson", "binomial", "quantile", "additive")


def _curve(rng: np.random.Generator, x: np.ndarray, most: int) -> np.ndarray:
    """Return a curve with up to so many bends, weak or strong, and an SD of about 1."""
    knots = np.linspace(0, 1, rng.integers(most + 1) + 2)
    knots[1:-1] += rng.uniform(-0.1, 0.1, knots.size - 2)
    heights = rng.normal(size=knots.size) * rng.choice([0.7, 2.0])
    return np.interp(x, np.quantile(x, knots), heights)


def _one_column(kind: str, rng: np.random.Generator) -> tuple[float, list[int]]:
    n = int(rng.choice([30, 60, 120]))
    x = rng.uniform(0, 10, n)
    curve, tau = _curve(rng, x, 3), float(rng.choice([0.5, 0.8]))
    model, weights = BentLineExpectileRegressor(tau), None
    y = curve + 0.5 * rng.standard_t(4, n)
    if kind == "quantile":
        model = BentLineQuantileRegressor(tau)
    if kind == "poisson":
        y = rng.poisson(np.exp(2 + curve / 2))
    if kind == "binomial":
        weights = np.full(n, 8)
        y = rng.binomial(8, expit(curve / 1.5)) / 8
    if kind in ("poisson", "binomial"):
        model.set_params(family=kind)
    # A strict range keeps apart the search and the choice of whether to extend it.
    model.set_params(n_thresholds=int(rng.integers(2, 5)), trim=0.05)
    loss = model.fit(x[:, None], y, weights).loss_
    most = 5 if kind == "gaussian" else 3
    model.set_params(n_thresholds="bic", max_thresholds=most, trim="auto")
    return loss, [model.fit(x[:, None], y, weights).n_thresholds_]


def _columns(rng: np.random.Generator) -> tuple[float, list[int]]:
    n, count = int(rng.choice([60, 120, 300])), int(rng.integers(2, 9))
    X = rng.normal(size=(n, count)) + rng.choice([0, 1.5]) * rng.normal(size=(n, 1))
    y = sum(_curve(rng, x, 1) for x in X.T) + rng.normal(size=n)
    inner = BentLineExpectileRegressor(float(rng.choice([0.5, 0.8])))
    loss = AdditiveBentLineRegressor(inner).fit(X, y).loss_
    inner.set_params(n_thresholds="bic", max_thresholds=2)
    chosen = AdditiveBentLineRegressor(inner).fit(X, y).thresholds_
    return loss, [each.size for each in chosen.values()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        kind, seed = line.split()
        rng = np.random.default_rng([KINDS.index(kind), int(seed)])
        loss, counts = _columns(rng) if kind == "additive" else _one_column(kind, rng)
        print(json.dumps([float(loss), counts]), flush=True)
