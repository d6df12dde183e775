"""Coverage of 95% intervals and bands with one threshold."""

from itertools import product

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import (
    EXTREMES,
    PARAMETERS,
    TRUTH,
    Design,
    clustered,
    covers,
    curve,
    expectile_of,
    paper_designs,
)
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor, ThresholdTest

# x at the bend comes first, then evenly over the range, with z at its mean.
BAND_ROWS = np.column_stack([np.r_[1.5, np.linspace(-2, 4, 25)], np.ones(26)])
_COLUMNS = ["t", "median width", "t, Wald", *PARAMETERS[:4]]


def _judge(model: BentLineExpectileRegressor, truth: np.ndarray = TRUTH) -> list[float]:
    """Return one sample's part in ``_COLUMNS``."""
    intervals = model.conf_int()
    wald = covers(model.conf_int(method="wald")[4], truth[4])
    *rest, own = covers(intervals, truth)
    return [own, np.ptp(intervals[4]), wald, *rest]


def _averages(results: np.ndarray) -> np.ndarray:
    averages = results.mean(axis=1)
    averages[:, 1] = np.median(results[..., 1], axis=1)
    return averages


def _paper_trial(rng: np.random.Generator, *design: object) -> list[float]:
    cell = Design(*design)
    return _judge(BentLineExpectileRegressor(cell.tau).fit(*cell.draw(rng)))


def coverage(runner: Runner) -> str:
    designs = paper_designs()
    averages = _averages(runner.run(_paper_trial, designs, 1000))
    rows = labelled(designs, averages)
    for name, reduce in (("lowest", np.min), ("mean", np.mean), ("highest", np.max)):
        rows.append([f"**{name}**", "", "", "", *reduce(averages, axis=0)])
    return table([*Design._fields, *_COLUMNS], rows)


def _hard_trial(rng: np.random.Generator, change: str, design: Design) -> list[float]:
    X, y = design.draw(rng)
    errors, truth = y - curve(X), TRUTH.copy()
    if change == "exponential errors":
        errors = rng.exponential(size=design.n) - expectile_of("expon", design.tau)
    elif change == "lognormal errors":
        errors = (rng.lognormal(size=design.n) - expectile_of("gibrat", design.tau)) / 2
    elif change == "skewed x":
        X[:, 0] = rng.exponential(3, design.n) - 2
    elif change.startswith("whole x"):
        X[:, 0], truth[4] = rng.integers(-2, 5, design.n), float(change.split()[-1])
    model = BentLineExpectileRegressor(design.tau).fit(X, curve(X, truth[4]) + errors)
    return _judge(model, truth)


def hard_designs(runner: Runner) -> str:
    cells = [
        (f"{scenario} {error}", Design(scenario, error, tau, n))
        for tau, n in ((0.05, 200), (0.95, 200), (0.5, 60), (0.8, 60))
        for scenario, error in EXTREMES
    ]
    changes = [
        "exponential errors",
        "lognormal errors",
        "skewed x",
        "whole x, t = 1.5",
        "whole x, t = 1",
    ]
    cells += [(change, Design(tau=tau)) for change in changes for tau in (0.5, 0.8)]
    averages = _averages(runner.run(_hard_trial, cells, 1000))
    rows = [
        [name, str(design.tau), design.n, *row]
        for (name, design), row in zip(cells, averages, strict=True)
    ]
    return table(["design", "tau", "n", *_COLUMNS], rows)


def _bootstrap_trial(rng: np.random.Generator, *design: object) -> list[float]:
    cell = Design(*design)
    model = BentLineExpectileRegressor(cell.tau).fit(*cell.draw(rng))
    intervals = model.conf_int(method="bootstrap", n_resamples=199, random_state=rng)
    *rest, own = covers(intervals, TRUTH)
    return [own, np.ptp(intervals[4]), *rest]


def bootstrap(runner: Runner) -> str:
    designs = paper_designs(errors=("normal",))
    averages = _averages(runner.run(_bootstrap_trial, designs, 700))
    rows = labelled(designs, averages)
    header = [*Design._fields, *_COLUMNS[:2], *PARAMETERS[:4]]
    return table(header, rows)


def _band_hits(model: BentLineExpectileRegressor) -> list[float]:
    """Return whether the simultaneous band holds, then the pointwise one by row."""
    together = covers(
        model.predict_band(BAND_ROWS, simultaneous=True), curve(BAND_ROWS)
    )
    return [together.all(), *covers(model.predict_band(BAND_ROWS), curve(BAND_ROWS))]


def _band_trial(rng: np.random.Generator, *design: object) -> list[float]:
    cell = Design(*design)
    return _band_hits(BentLineExpectileRegressor(cell.tau).fit(*cell.draw(rng)))


def bands(runner: Runner) -> str:
    designs = paper_designs(errors=("normal",))
    shares = runner.run(_band_trial, designs, 1000).mean(axis=1)
    rows = labelled(designs, ([*x[:2], x[1:].min(), x[1:].mean()] for x in shares))
    header = [
        "simultaneous",
        "pointwise at the bend",
        "pointwise, lowest",
        "pointwise, mean",
    ]
    return table([*Design._fields, *header], rows)


def cluster_trial(
    rng: np.random.Generator, tau: float, n_clusters: int, declared: bool
) -> list[float]:
    """Return whether the test rejects a true null, coverage by parameter, and bands."""
    X, y, labels = clustered(rng, tau, n_clusters, 0.0)
    test = ThresholdTest(tau, random_state=rng).fit(
        X, y, clusters=labels if declared else None
    )
    X, y, labels = clustered(rng, tau, n_clusters, -2.0)
    model = BentLineExpectileRegressor(tau).fit(
        X, y, clusters=labels if declared else None
    )
    return [
        test.pvalue_ <= 0.05,
        *covers(model.conf_int(), TRUTH),
        *_band_hits(model)[:2],
    ]


CLUSTER_COLUMNS = ["test size", *PARAMETERS, "simultaneous band", "band at the bend"]


def clusters(runner: Runner) -> str:
    cells = list(product((0.3, 0.5, 0.8), [50], (True, False)))
    shares = runner.run(cluster_trial, cells, 1000).mean(axis=1)
    rows = [
        [str(tau), "declared" if declared else "ignored", *row]
        for (tau, _, declared), row in zip(cells, shares, strict=True)
    ]
    return table(["tau", "clusters", *CLUSTER_COLUMNS], rows)


def _cluster_bootstrap_trial(rng: np.random.Generator, tau: float) -> np.ndarray:
    X, y, labels = clustered(rng, tau, 50, -2.0)
    model = BentLineExpectileRegressor(tau).fit(X, y, clusters=labels)
    return covers(
        model.conf_int(method="bootstrap", n_resamples=199, random_state=rng), TRUTH
    )


def cluster_bootstrap(runner: Runner) -> str:
    shares = runner.run(_cluster_bootstrap_trial, [(0.8,)], 1000).mean(axis=1)
    return table(["tau", *PARAMETERS], [["0.8", *shares[0]]])
