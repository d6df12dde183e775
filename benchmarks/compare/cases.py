"""Seeded combinations of data and options that version 0.2 and later can run.

`agreement.py` starts this file once for each release, so it imports no other benchmark.
It answers each seed on its input with that case's results, as a line of JSON.
"""

import json
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

import ctexpectile as ct

_KINDS = ("one", "one", "one", "levels", "shared", "percentiles", "groups", "groups")
_KINDS += ("test", "one", "jumps", "jumps", "poisson", "binomial", "quantile")
_ONE_CURVE = ("one", "jumps", "poisson", "binomial", "quantile")


class Case(NamedTuple):
    kind: str
    X: np.ndarray
    y: np.ndarray
    options: dict[str, Any]
    metadata: dict[str, np.ndarray]


def draw_case(seed: int) -> Case:
    """Return data with up to three bends, and options that suit them or not."""
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    kind = _KINDS[seed % len(_KINDS)]
    n = pick(20, 40, 100, 100, 300, 300, 1500, 6000, 20_000)
    n = max(n, 100) if kind in ("groups", "percentiles") else n
    count = pick(1, 1, 1, 2, 2, 3)
    if kind in ("poisson", "binomial", "quantile"):  # Their searches are slower.
        n, count = min(n, 300), min(count, 2)
    x = pick(rng.uniform(0, 10, n), rng.uniform(0, 10, n).round(1), 10 * rng.random(n))
    bends = np.linspace(0, 10, count + 2)[1:-1] + rng.uniform(-0.7, 0.7, count)
    changes = pick(0.7, 1.5, 3.0) * (-1.0) ** np.arange(count)
    changes[-1] *= pick(1, 1, 1, 1, 0.1)
    z = rng.normal(size=(n, pick(0, 1, 2)))
    noise = pick(1.0, 0.3, 0.3 + 0.1 * x) * rng.normal(size=n)
    y = np.maximum(x[:, None] - bends, 0) @ changes + z.sum(axis=1) + noise
    options: dict[str, Any] = {"n_thresholds": count}
    options |= pick(
        *[{}] * 5,
        {"flat": "left"},
        {"slope_bounds": (0, None)},
        {"through": (0, 0)},
        {"flat": "left", "slope_bounds": (-1, 5)},
    )
    if kind == "jumps":
        y += 2.0 * (x[:, None] > bends).sum(axis=1)
        options["jumps"] = pick(True, True, "only")
        options.pop("through", None)
    if kind == "poisson":
        y = 1.0 * rng.poisson(np.exp(1 + 2 * y / abs(y).max()))
    if kind == "binomial":
        y = rng.binomial(20, 1 / (1 + np.exp(-2 * y / abs(y).max()))) / 20
    if kind in ("poisson", "binomial"):
        options["family"] = kind
    if kind in ("poisson", "binomial", "quantile"):
        options.pop("through", None)
    ranges = [(each - 1, each + 1) for each in bends]
    search = [{}] * 5 + [{"trim": 0.1}, {"trim": 0}, {"threshold_range": ranges}]
    if kind != "groups":
        search += [{"grid": 30}]
    if kind == "one" and n <= 1500:
        search += [{"n_thresholds": "bic", "max_thresholds": 3}]
    options |= pick(*search)
    options |= pick({}, {}, {}, {"cov_type": "hc3"}, {"cov_type": "hc0"})
    metadata = pick(
        *[{}] * 3,
        {"sample_weight": rng.uniform(0.5, 2, n)},
        {"clusters": np.arange(n) % 24},
        {"time": np.arange(n)},
    )
    if kind in ("one", "jumps", "groups", "test"):
        options["tau"] = pick(0.5, 0.5, 0.8, 0.2, 0.95)
    if kind == "test":
        options |= {"method": pick("cusum", "lr"), "n_thresholds": count - 1}
        options.pop("threshold_range", None)
    X = np.column_stack([x, z])
    if kind == "groups":
        X = np.column_stack([X, np.arange(n) % pick(2, 3, 4)])
    return Case(kind, X, y, options, metadata)


def _regressor(case: Case) -> Any:
    if case.kind == "quantile":
        return ct.BentLineQuantileRegressor(0.7, **case.options)
    if case.kind in _ONE_CURVE:
        return ct.BentLineExpectileRegressor(**case.options)
    if case.kind == "percentiles":
        return ct.BentLinePercentileRegressor((25, 75), **case.options)
    shared = case.kind == "shared"
    return ct.BentLineMultiExpectileRegressor(
        (0.3, 0.8), shared_thresholds=shared, **case.options
    )


def _table(model: Any, X: np.ndarray) -> dict[str, Any]:
    table = model.summary().to_frame()
    return {
        "estimates": table["estimate"],
        "standard errors": table["std_error"],
        "intervals": table[["lower", "upper"]],
        "p-values": table["p_value"],
        "bands": model.predict_band(X[:12]).reshape(-1, 2),
    }


def results_of(case: Case) -> dict[str, Any]:
    """Return what a user would report of this case."""
    X, y = case.X, case.y
    if case.kind == "test":
        test = ct.ThresholdTest(random_state=0, n_resamples=200, **case.options)
        test.fit(X, y, **case.metadata)
        return {"estimates": [test.statistic_], "p-values": [test.pvalue_]}
    if case.kind == "groups":
        inner = ct.BentLineExpectileRegressor(**case.options)
        model = ct.GroupedBentLineRegressor(
            inner, by=X.shape[1] - 1, shared_thresholds=True
        )
        results = _table(model.fit(X, y, **case.metadata), X)
        tests = [model.test_equal_thresholds(), model.test_equal_slopes()]
        results["p-values"] = [*results["p-values"], *(x.pvalue for x in tests)]
        return results
    model = _regressor(case).fit(X, y, **case.metadata)
    results = _table(model, X) | {"losses": np.ravel(model.loss_)}
    if case.kind in _ONE_CURVE:
        slope = model.average_slope(1, 8)
        results["average slope intervals"] = [[slope.low, slope.high]]
    if case.kind in ("one", "levels", "shared") and y.size <= 100:
        drawn = model.conf_int(method="bootstrap", n_resamples=20, random_state=0)
        results["bootstrap intervals"] = drawn.reshape(-1, 2)
    return results


def _answer(seed: int) -> str:
    try:
        results = results_of(draw_case(seed))
    except ValueError as error:
        return json.dumps({"refusal": str(error)})
    return json.dumps({k: np.asarray(v, float).tolist() for k, v in results.items()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(_answer(int(line)), flush=True)
