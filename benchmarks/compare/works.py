"""Work that any release can run. It answers each name on its input with a cost.

`times.py` starts this file once for each release, so it imports no other benchmark.
"""

import os
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np

from ctexpectile import (
    BentLineExpectileRegressor,
    BentLineMultiExpectileRegressor,
    GroupedBentLineRegressor,
    ThresholdTest,
)
from ctexpectile.datasets import fetch_dutch_boys, make_bent_line
from ctexpectile.plot import BentLineDisplay

Work = Callable[[], object]
_BENDS = {
    1: {},
    2: {"threshold": [0, 2], "slope_change": [-4, 4]},
    3: {"threshold": [-0.5, 1, 2.5], "slope_change": [-6, 6, -6]},
}
_SEVEN_LEVELS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)


def _fit(n: int, tau: float, count: int, seed: int) -> Work:
    data = make_bent_line(n, tau=tau, random_state=seed, **_BENDS[count])
    return partial(BentLineExpectileRegressor(tau, n_thresholds=count).fit, *data)


def _test(n: int, tau: float, seed: int) -> Work:
    data = make_bent_line(n, tau=tau, random_state=seed)
    return partial(ThresholdTest(tau, random_state=0).fit, *data)


def _summary(n: int, tau: float, count: int, seed: int) -> Work:
    return _fit(n, tau, count, seed)().summary


def _groups(n_groups: int, count: int, seed: int) -> Work:
    X, y = make_bent_line(50 * n_groups, random_state=seed, **_BENDS[count])
    X = np.column_stack([X, np.arange(y.size) % n_groups])
    inner = BentLineExpectileRegressor(0.8, n_thresholds=count)
    model = GroupedBentLineRegressor(inner, by=2, shared_thresholds=True)
    return lambda: (model.fit(X, y).summary(), model.test_equal_thresholds())


def _bootstrap(n: int, tau: float, count: int, seed: int) -> Work:
    model = _fit(n, tau, count, seed)()
    return partial(model.conf_int, method="bootstrap", random_state=seed)


def _boys(count: int, many: bool, seed: int) -> Work:
    folder = os.environ.get("CTEXPECTILE_DATA")
    data = fetch_dutch_boys(data_home=folder, return_X_y=True)
    model = BentLineExpectileRegressor(n_thresholds=count)
    if many:
        model = BentLineMultiExpectileRegressor(_SEVEN_LEVELS, n_thresholds=count)

    def work() -> None:
        model.fit(*data).summary()
        plt.close(BentLineDisplay.from_estimator(model).figure_)

    return work


# Each has its number of turns, and a function from the turn's seed to the work.
WORKS: dict[str, tuple[int, Callable[..., Work]]] = {
    **{
        f"one threshold, {name}, n = {n:,}, tau {tau}": (n_turns, partial(work, n, tau))
        for name, work in (
            ("fit", partial(_fit, count=1)),
            ("test", _test),
            ("summary", partial(_summary, count=1)),
        )
        for n, n_turns in ((20, 201), (200, 201), (20_000, 41), (10**6, 7))
        for tau in (0.5, 0.8)
    },
    **{
        f"999 replicates, n = {n:,}, tau {tau}": (9, partial(_bootstrap, n, tau, 1))
        for n in (20, 200, 2000)
        for tau in (0.5, 0.8)
    },
    "999 replicates, two thresholds, n = 24": (3, partial(_bootstrap, 24, 0.5, 2)),
    "Dutch boys, three thresholds": (5, partial(_boys, 3, False)),
    "Dutch boys, five thresholds": (3, partial(_boys, 5, False)),
    "Dutch boys, three thresholds at seven levels": (1, partial(_boys, 3, True)),
    **{
        f"{count} thresholds, {name}, n = {n:,}": (9, partial(work, n, 0.8, count))
        for name, work in (("fit", _fit), ("summary", _summary))
        for count in (2, 3)
        for n in (200, 2000, 20_000, 200_000)
    },
    "4 groups share a threshold": (15, partial(_groups, 4, 1)),
    "50 groups share a threshold": (3, partial(_groups, 50, 1)),
    "4 groups share two thresholds": (5, partial(_groups, 4, 2)),
}


def _cost(name: str, seed: int) -> float:
    """Return the seconds, or for a negative seed the peak of memory."""
    work = WORKS[name][1](seed=abs(seed))
    if seed < 0:
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak
    began = perf_counter()
    work()
    return perf_counter() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("Agg")
    plt.close(BentLineDisplay.from_estimator(_fit(200, 0.5, 1, 0)()).figure_)
    for line in sys.stdin:
        seed, _, name = line.strip().partition(" ")
        print(np.float64(_cost(name, int(seed))), flush=True)
