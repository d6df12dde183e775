"""The counts of rows and of clusters below which the package warns."""

from itertools import pairwise, product

import numpy as np

from benchmarks.report import table
from benchmarks.studies.designs import TRUTH, Design, covers
from benchmarks.studies.intervals import CLUSTER_COLUMNS, cluster_trial
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor, ThresholdTest


def _thin_trial(rng: np.random.Generator, *design: object) -> list[float]:
    cell = Design(*design)
    X, y = cell.draw(rng)
    model = BentLineExpectileRegressor(cell.tau).fit(X, y)
    outcome = [np.sum(y > model.predict(X)), *covers(model.conf_int(), TRUTH)]
    X, y = cell.draw(rng, slope_change=0.0)
    line = BentLineExpectileRegressor(cell.tau, n_thresholds=0).fit(X, y)
    tests = [
        ThresholdTest(cell.tau, cov_type=kind, random_state=rng)
        for kind in ("hc0", "hc3")
    ]
    return [
        *outcome,
        np.sum(y > line.predict(X)),
        *(t.fit(X, y).pvalue_ <= 0.05 for t in tests),
    ]


def thin_side(runner: Runner) -> str:
    sizes = (50, 100, 200, 400, 800)
    cells = list(
        product(["iid"], ("normal", "t4"), (0.9, 0.95, 0.98, 0.99, 0.995), sizes)
    )
    results = runner.run(_thin_trial, cells, 200)
    # A cell is filed under its mean count: within one, the count follows the outcome.
    counts, rows = results[..., [0, 6]].mean(axis=(1, 2)), []
    for low, high in pairwise([0, 5, 10, 15, 20, 30, 50, 200]):
        chosen = results[(low <= counts) & (counts < high)]
        if len(chosen):
            shares = chosen.mean(axis=(0, 1))
            rows.append(
                [
                    f"{low} to {high}",
                    len(chosen),
                    shares[5],
                    shares[1:5].min(),
                    *shares[7:],
                ]
            )
    header = ["rows on the thin side", "designs", "t", "lowest other parameter"]
    return table([*header, "test size, hc0", "test size, hc3"], rows)


def few_clusters(runner: Runner) -> str:
    cells = [(0.8, count, True) for count in (5, 10, 15, 20, 30)]
    shares = runner.run(cluster_trial, cells, 1000).mean(axis=1)
    rows = [[cell[1], *row] for cell, row in zip(cells, shares, strict=True)]
    return table(["clusters", *CLUSTER_COLUMNS], rows)
