"""A bent cable's fit and summary, beside those of a sharp bend."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.report import table
from benchmarks.studies.cable import draw
from benchmarks.timing.measure import seconds, traced
from ctexpectile import BentCableRegressor, BentLineExpectileRegressor


def _analyse(model: Any, X: np.ndarray, y: np.ndarray) -> None:
    model.fit(X, y).summary()


def cable(full: bool) -> str:
    rows = []
    for n in (20, 100, 1000, 10_000, 100_000)[: 5 if full else 2]:
        for tau in (0.5, 0.8):
            times = []
            for seed in range(5):
                data = draw(np.random.default_rng(seed), "from 3 to 7", n, 0.5, tau)
                works = [
                    partial(_analyse, kind(tau), *data)
                    for kind in (BentCableRegressor, BentLineExpectileRegressor)
                ]
                times.append([seconds(work, 2) for work in works])
            gradual, sharp = np.transpose(times)
            figures = [f"{1000 * np.median(each):,.0f}" for each in (gradual, sharp)]
            ratio, megabytes = np.median(gradual / sharp), traced(works[0])[1] / 1e6
            rows.append(
                [f"{n:,}", f"{tau}", *figures, f"{ratio:.1f}", f"{megabytes:.0f}"]
            )
    header = ["n", "tau", "cable, ms", "sharp bend, ms", "times as long", "cable, MB"]
    return table(header, rows)
