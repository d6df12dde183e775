"""Costly calls, and random combinations of options: which make a user wait?"""

import re
from time import perf_counter
from typing import Any

import numpy as np
from scipy.special import expit

import ctexpectile as ct
from benchmarks.compare import works
from benchmarks.report import table

_KINDS = ("expectile", "poisson", "binomial", "quantile", "jumps", "levels", "shared")
_KINDS += ("percentiles", "groups", "columns")
_SLOW = 3.0  # seconds


def _work(seed: int) -> tuple[str, Any, tuple, dict[str, Any]]:
    """Return a case in words, with its estimator, its data and its metadata."""
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    kind, n = _KINDS[seed % len(_KINDS)], pick(30, 60, 120, 300)
    X = rng.uniform(0, 10, (n, pick(2, 3, 4) if kind == "columns" else pick(1, 1, 3)))
    knots = np.linspace(0, 10, pick(2, 3, 3, 4))
    curve = np.interp(X[:, 0], knots, 2.0 * (np.arange(knots.size) % 2))
    y = curve + pick(0.3, 1.0) * rng.normal(size=n)
    options = {"n_thresholds": pick(1, 1, 1, 2, 2, 3, "bic", "bic")}
    options |= pick({}, {}, {}, {}, {"flat": "left"}, {"slope_bounds": (0, None)})
    weights, clusters = rng.uniform(0.5, 2, n), np.arange(n) % 15
    metadata = pick({}, {}, {"sample_weight": weights}, {"clusters": clusters})
    if kind != "quantile" and not metadata:
        metadata = pick({}, {}, {"time": np.arange(n)})
    tau = pick(0.5, 0.5, 0.9)
    model = ct.BentLineExpectileRegressor(tau, jumps=kind == "jumps", **options)
    if kind == "poisson":
        model, y = model.set_params(family=kind), rng.poisson(np.exp(1 + curve / 2))
    if kind == "binomial":
        model, y = model.set_params(family=kind), rng.random(n) < expit(curve - 1)
    if kind == "quantile":
        model = ct.BentLineQuantileRegressor(tau, **options)
    if kind in ("levels", "shared"):
        model = ct.BentLineMultiExpectileRegressor(
            (0.1, 0.5, 0.9), shared_thresholds=kind == "shared", **options
        )
    if kind == "percentiles":
        model = ct.BentLinePercentileRegressor((10, 50, 90), **options)
    if kind == "columns":
        model = ct.AdditiveBentLineRegressor(model)
    if kind == "groups":
        X = np.column_stack([X, np.arange(n) % 3])
        model = ct.GroupedBentLineRegressor(
            model, by=-1, shared_thresholds=pick(False, True)
        )
    settings = ", ".join([*(f"{k}={v}" for k, v in options.items()), *metadata])
    words = f"{kind}, {n} rows, {knots.size - 2} true bends, {settings}"
    return words, model, (X, y), metadata


def costly_calls(full: bool) -> str:
    pattern = "bic, |additive, |999 replicates, n = 1,000|spare|years"
    names = [name for name in works.WORKS if re.search(pattern, name)]
    rows = [
        [name, f"{works.cost(name, 0):.1f}"] for name in names[: None if full else 1]
    ]
    return table(["work", "seconds"], rows)


def combinations(full: bool) -> str:
    times, slow = [], []
    for seed in range(300 if full else 10):
        words, model, data, metadata = _work(seed)
        began = perf_counter()
        try:
            model.fit(*data, **metadata)
        except ValueError:  # These options are refused together.
            continue
        fitted = perf_counter()
        model.summary()
        times.append([fitted - began, perf_counter() - fitted])
        if max(times[-1]) > _SLOW:
            slow.append([seed, words, *(f"{each:.1f}" for each in times[-1])])
    figures = np.quantile(times, [0.5, 0.9, 1.0], axis=0).T
    n_slow = (np.array(times) > _SLOW).sum(axis=0)
    rows = [
        [name, *(f"{each:.2f}" for each in seconds), f"{count} of {len(times)}"]
        for name, seconds, count in zip(
            ("fit", "summary"), figures, n_slow, strict=True
        )
    ]
    print(table(["seed", "case", "fit", "summary"], slow))
    return table(["seconds", "median", "90th percentile", "longest", "over 3 s"], rows)
