"""Work that any release can run. It answers each name on its input with a cost.

`baseline.py` starts this file once for each release, so it imports no other benchmark.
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
    ThresholdTest,
)
from ctexpectile.datasets import fetch_dutch_boys, make_bent_line
from ctexpectile.plot import BentLineDisplay

Work = Callable[[], object]
_TWO_BENDS = {"threshold": [0, 2], "slope_change": [-4, 4]}
_SEVEN_LEVELS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)


def _fit(n: int, tau: float, count: int, seed: int) -> Work:
    bends = _TWO_BENDS if count == 2 else {}
    data = make_bent_line(n, tau=tau, random_state=seed, **bends)
    return partial(BentLineExpectileRegressor(tau, n_thresholds=count).fit, *data)


def _test(n: int, seed: int) -> Work:
    data = make_bent_line(n, tau=0.8, random_state=seed)
    return partial(ThresholdTest(0.8, random_state=0).fit, *data)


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
WORKS: dict[str, tuple[int, Callable[[int], Work]]] = {
    "999 replicates, n = 200, tau 0.5": (5, partial(_bootstrap, 200, 0.5, 1)),
    "999 replicates, n = 200, tau 0.8": (5, partial(_bootstrap, 200, 0.8, 1)),
    "999 replicates, n = 2,000, tau 0.5": (5, partial(_bootstrap, 2000, 0.5, 1)),
    "999 replicates, two thresholds, n = 24": (3, partial(_bootstrap, 24, 0.5, 2)),
    "Dutch boys, three thresholds": (5, partial(_boys, 3, False)),
    "Dutch boys, five thresholds": (3, partial(_boys, 5, False)),
    "Dutch boys, three thresholds at seven levels": (1, partial(_boys, 3, True)),
    **{
        f"two thresholds, n = {n:,}, tau {tau}": (15, partial(_fit, n, tau, 2))
        for n in (200, 2000, 20_000, 100_000)
        for tau in (0.5, 0.8)
    },
    "one threshold, n = 200": (301, partial(_fit, 200, 0.8, 1)),
    "one threshold, n = 1,000,000": (15, partial(_fit, 10**6, 0.8, 1)),
    "CUSUM test, n = 200": (301, partial(_test, 200)),
    "CUSUM test, n = 1,000,000": (15, partial(_test, 10**6)),
}


def _cost(name: str, seed: int) -> float:
    """Return the seconds, or for a negative seed the peak of memory."""
    work = WORKS[name][1](abs(seed))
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
