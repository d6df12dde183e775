"""Bends in several columns: beside segmented, and as the columns grow in number."""

from functools import partial

import numpy as np

from benchmarks.report import table
from benchmarks.studies.additive import draw
from benchmarks.timing.losses import HEADER, beside, sizes
from benchmarks.timing.measure import seconds, traced
from benchmarks.timing.peers import in_r
from ctexpectile import AdditiveBentLineRegressor, BentLineExpectileRegressor


def two_columns(full: bool) -> str:
    rows = []
    for correlation in (0.0, 0.7):
        for n, n_turns, with_r in sizes(full)[:3]:
            turns = []
            for seed in range(n_turns):
                X, y = draw(np.random.default_rng(seed), n, correlation, 0.5)
                model = AdditiveBentLineRegressor()
                fit = partial(model.fit, X, y)
                ours = seconds(fit, 1), 2 * n * model.loss_
                turns.append(
                    (*ours, *(in_r("segmented_columns", X, y, 0) if with_r else ()))
                )
            rows.append(beside(f"{correlation}", n, turns, traced(fit)[1]))
    return table(["correlation", *HEADER], rows)


def many_columns(full: bool) -> str:
    counts, rows = (2, 5, 10, 20)[: 4 if full else 2], []
    for n in (1000, 20_000)[: 1 + full]:
        times = []
        for count in counts:
            model = AdditiveBentLineRegressor(BentLineExpectileRegressor())
            samples = [
                draw(np.random.default_rng(k), n, 0.3, 0.5, count) for k in range(3)
            ]
            times.append(
                np.median([seconds(partial(model.fit, *x), 1) for x in samples])
            )
        power = np.polyfit(np.log(counts), np.log(times), 1)[0]
        rows.append([f"{n:,}", *(f"{1000 * x:,.0f}" for x in times), f"{power:.1f}"])
    return table(["n", *(f"{k} columns" for k in counts), "grows as the power"], rows)
