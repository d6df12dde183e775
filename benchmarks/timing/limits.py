"""Each stated limit: a call at it and one just past it, under a cap on memory."""

import resource
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.report import table
from ctexpectile import BentLineExpectileRegressor as Regressor
from ctexpectile import (
    BentLineMultiExpectileRegressor,
    GroupedBentLineRegressor,
    ThresholdTest,
)
from ctexpectile.datasets import make_bent_line

_CAP = 4 * 2**30
_DATA = make_bent_line(2000, random_state=0)


def _thresholds(count: int) -> object:
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 51, 2000)
    y = abs(x % 2 - 1) + 0.1 * rng.normal(size=2000)
    return Regressor(n_thresholds=count, trim=0.005).fit(x[:, None], y).summary()


def _levels(count: int) -> object:
    taus = np.linspace(0.01, 0.99, count)
    model = BentLineMultiExpectileRegressor(taus, shared_thresholds=True)
    return model.fit(*_DATA).summary()


def _category(count: int) -> object:
    X, y = make_bent_line(10**6, tau=0.8, random_state=0)
    model = Regressor(0.8, categorical_features=[2])
    return model.fit(np.column_stack([X, np.arange(y.size) % count]), y).summary()


def _replicates(count: int) -> object:
    model = Regressor().fit(*make_bent_line(50, random_state=0))
    return model.conf_int(method="bootstrap", n_resamples=count, random_state=0)


def _lags(count: int) -> object:
    return Regressor(ar_order=count).fit(*_DATA, time=np.arange(2000)).summary()


def _groups(count: int) -> object:
    X, y = make_bent_line(50 * count, random_state=0)
    X = np.column_stack([X, np.arange(y.size) % count])
    return GroupedBentLineRegressor(by=2).fit(X, y).test_equal_thresholds()


# Each has its size, and whether one more is refused.
_WORKS: dict[str, tuple[Callable[[int], object], int, bool]] = {
    "thresholds": (_thresholds, 50, True),
    "expectiles that share a threshold": (_levels, 100, True),
    "categories, on a million rows": (_category, 200, True),
    "grid points": (
        lambda k: Regressor(0.8, grid=k).fit(*_DATA).summary(),
        10**5,
        True,
    ),
    "grid points in the test": (
        lambda k: ThresholdTest(grid=k).fit(*_DATA),
        5000,
        True,
    ),
    "draws in the test": (
        lambda k: ThresholdTest(n_resamples=k).fit(*_DATA),
        10**6,
        True,
    ),
    "replicates of 50 rows": (_replicates, 10**6, True),
    "lags": (_lags, 104, True),
    "groups of 50 rows, tested for equal thresholds": (_groups, 5000, False),
}


def _peak_megabytes() -> float:
    """Return this process's peak, on Linux. ``ru_maxrss`` starts at its parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def _measured(name: str, full: bool) -> list[str]:
    resource.setrlimit(resource.RLIMIT_AS, (_CAP, _CAP))
    warnings.simplefilter("ignore")
    work, limit, is_limit = _WORKS[name]
    size = limit if full else limit // 10
    began = perf_counter()
    work(size)
    seconds = perf_counter() - began
    peak = _peak_megabytes()
    refusal = ""
    if is_limit:
        began = perf_counter()
        try:
            work(limit + 1)
            refusal = "not refused"
        except ValueError:
            refusal = f"{perf_counter() - began:.2f}"
    return [f"{size:,} {name}", f"{seconds:.1f}", f"{peak:,.0f}", refusal]


def limits(full: bool) -> str:
    rows = []
    for name in _WORKS:
        with get_context("spawn").Pool(1) as process:  # Each has its own peak.
            rows.append(process.apply(_measured, (name, full)))
    return table(["work", "seconds", "peak MB", "seconds to refuse one more"], rows)
