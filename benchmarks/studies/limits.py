"""The counts of rows and of clusters below which the package warns."""

from itertools import pairwise, product

import numpy as np
from scipy import stats

from benchmarks.report import table
from benchmarks.studies import percentiles
from benchmarks.studies.designs import TRUTH, Design, covers, expectile_of
from benchmarks.studies.intervals import CLUSTER_COLUMNS, cluster_trial
from benchmarks.studies.runner import Runner
from ctexpectile import (
    BentLineExpectileRegressor,
    BentLinePercentileRegressor,
    BentLineQuantileRegressor,
    ThresholdTest,
)


def _thin_trial(rng: np.random.Generator, *design: object) -> list[float]:
    cell = Design(*design)
    X, y = cell.draw(rng)
    model = BentLineExpectileRegressor(cell.tau).fit(X, y)
    outcome = [np.sum(y > model.predict(X)), *covers(model.conf_int(), TRUTH)]
    X, y = cell.draw(rng, slope_change=0.0)
    line = BentLineExpectileRegressor(cell.tau, n_thresholds=0).fit(X, y)
    tests = [
        ThresholdTest(cell.tau, cov_type=kind, random_state=rng)
        for kind in ("hc0", "hc3", "auto")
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
    header = ["rows beyond the curve", "designs", "t", "lowest other parameter"]
    tests = ["test size, hc0", "test size, hc3", "test size, default"]
    return table([*header, *tests], rows)


def _covariates_trial(
    rng: np.random.Generator, kind: str, n: int, n_covariates: int
) -> list[float]:
    """Return the rows above the curve, then the hits of its threshold and its band."""
    design = percentiles.Design("normal", "growing", n, n_covariates)
    X, y = design.draw(rng, n)
    model, share = {
        "expectile": (
            BentLineExpectileRegressor(0.95),
            stats.norm.cdf(expectile_of("norm", 0.95)),
        ),
        "percentile": (BentLinePercentileRegressor([90]), 0.9),
        "quantile": (BentLineQuantileRegressor(0.9), 0.9),
    }[kind]
    model.fit(X, y)
    rows = design.band_rows()
    band = model.predict_band(rows).reshape(-1, 2)
    return [
        np.sum(y > model.predict(X)),
        covers(model.conf_int().reshape(-1, 2)[-1], 5),
        *covers(band, design.quantiles(rows, np.array(share))),
    ]


def many_covariates(runner: Runner) -> str:
    sizes = [(200, 0), (800, 10), (200, 5), (800, 20), (200, 10), (200, 20)]
    kinds = ("expectile", "percentile", "quantile")
    cells = [(kind, *size) for kind in kinds for size in sizes]
    means = runner.run(_covariates_trial, cells, 400).mean(axis=1)
    rows = [
        [*cell, f"{found[0] / (cell[2] + 4):.1f}", found[1], found[2:].min()]
        for cell, found in zip(cells, means, strict=True)
    ]
    header = ["curve", "n", "covariates", "rows above it for each parameter"]
    return table([*header, "t", "band, lowest"], rows)


def few_clusters(runner: Runner) -> str:
    cells = [(0.8, count, True) for count in (5, 10, 15, 20, 30)]
    shares = runner.run(cluster_trial, cells, 1000).mean(axis=1)
    rows = [[cell[1], *row] for cell, row in zip(cells, shares, strict=True)]
    return table(["clusters", *CLUSTER_COLUMNS], rows)
