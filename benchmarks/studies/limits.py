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

_COV_TYPES = ("hc0", "hc3", "auto")


def _thin_trial(rng: np.random.Generator, *design: object) -> list[list[float]]:
    """Return a row for each sandwich.

    It has the mean count of rows above the two fitted curves, whether the test rejects
    a straight line, and whether each interval covers, with the threshold's last.
    """
    cell = Design(*design)
    bent, straight = cell.draw(rng), cell.draw(rng, slope_change=0.0)
    line = BentLineExpectileRegressor(cell.tau, n_thresholds=0).fit(*straight)
    above_line = np.sum(straight[1] > line.predict(straight[0]))
    outcomes = []
    for cov_type in _COV_TYPES:
        model = BentLineExpectileRegressor(cell.tau, cov_type=cov_type).fit(*bent)
        above_bend = np.sum(bent[1] > model.predict(bent[0]))
        test = ThresholdTest(cell.tau, cov_type=cov_type, random_state=rng)
        rejects = test.fit(*straight).pvalue_ <= 0.05
        hits = covers(model.conf_int(), TRUTH)
        outcomes.append([(above_line + above_bend) / 2, rejects, *hits])
    return outcomes


def thin_side(runner: Runner) -> str:
    sizes = (50, 100, 200, 400, 800)
    cells = list(
        product(["iid"], ("normal", "t4"), (0.9, 0.95, 0.98, 0.99, 0.995), sizes)
    )
    results = runner.run(_thin_trial, cells, 200)
    # A cell is filed under its mean count: within one, the count follows the outcome.
    counts, rows = results[..., 0].mean(axis=(1, 2)), []
    for low, high in pairwise([0, 5, 10, 15, 20, 30, 50, 200]):
        chosen = results[(low <= counts) & (counts < high)]
        if len(chosen):
            shares = chosen.mean(axis=(0, 1))
            figures = [shares[:, -1], shares[:, 2:-1].min(axis=1), shares[:, 1]]
            triples = [", ".join(f"{share:.3f}" for share in f) for f in figures]
            rows.append([f"{low} to {high}", len(chosen), *triples])
    header = ["rows beyond the curve", "designs", "t", "lowest other parameter"]
    return table([*header, "test size"], rows)


def _covariates_trial(
    rng: np.random.Generator, kind: str, n: int, n_covariates: int
) -> list[float]:
    """Return the rows above the curve, then the hits of its threshold and its band."""
    design = percentiles.Design("normal", "growing", n, n_covariates)
    X, y = design.draw(rng, n)
    below = stats.norm.cdf(expectile_of("norm", 0.95))
    model, share = {
        "expectile": (BentLineExpectileRegressor(0.95), below),
        "expectile, hc3": (BentLineExpectileRegressor(0.95, cov_type="hc3"), below),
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
    kinds = ("expectile", "expectile, hc3", "percentile", "quantile")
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
