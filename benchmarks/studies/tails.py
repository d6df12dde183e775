"""Far tails and uneven noise: coverage with width, and size with power."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.report import labelled, table
from benchmarks.studies.designs import ends_of, hits_and_widths
from benchmarks.studies.runner import Runner
from benchmarks.studies.user_designs import Drawn
from ctexpectile import (
    BentLineExpectileRegressor,
    BentLineQuantileRegressor,
    ThresholdTest,
)

# Each has a variance of 1.
_LAWS = {
    "normal": stats.norm(),
    "gamma": stats.gamma(2, scale=0.5**0.5),
    "t4": stats.t(4, scale=0.5**0.5),
}
# The noise's SD at each x.
_PATTERNS = {
    "even": lambda x: np.ones_like(x),
    "fan": lambda x: 0.4 + 0.1 * x,
    "only the mean bends": lambda x: 0.5 + 0.25 * np.maximum(x - 6, 0),
    "noisy ends": lambda x: 0.2 + 0.06 * (x - 5) ** 2,
    "dilutions": lambda x: 0.1 * x,
    "quiet plateau, 0.1": lambda x: np.where(x < 6, 1, 0.1),
    "quiet plateau, 0.01": lambda x: np.where(x < 6, 1, 0.01),
}
_BAND_PLACES = [0.5, 3.0, 6.0, 8.0, 9.5]
_QUANTITIES = ["x0: threshold 1", "x0: slope 1", "x0: slope 2"]
# Power is measured at a change of slope of so many standard errors of the curve's mean
# height. On many rows, that is about two and a half of its own.
_WEAK_BEND = 3.5


@cache
def _expectile_and_error(law: str, tau: float) -> tuple[float, float]:
    """Return a law's expectile, and root n times its estimate's standard error."""
    values = _LAWS[law].ppf((np.arange(10**6) + 0.5) / 10**6)
    expectile = float(stats.expectile(values, tau))
    weights = np.where(values > expectile, tau, 1 - tau)
    return expectile, float(np.std(weights * (values - expectile)) / weights.mean())


class Tail(NamedTuple):
    law: str
    pattern: str
    n: int
    tau: float
    extra: str = ""  # covariates, clusters, weights, a series, or a quantile

    @property
    def weak_bend(self) -> float:
        return _WEAK_BEND * _expectile_and_error(self.law, self.tau)[1] / self.n**0.5

    def draw(self, rng: np.random.Generator, change: float) -> Drawn:
        """Draw a sample whose curve changes its slope by so much."""
        law, pattern, n, tau, extra = self
        x, threshold, slope = rng.uniform(0, 10, n), 6.0, 0.0
        z, metadata, options = np.empty((n, 0)), {}, {}
        normals = rng.normal(size=n)
        if pattern == "noisy ends":
            x, threshold = np.linspace(0, 10, n), 5.3
        if pattern == "dilutions":
            x, threshold = np.geomspace(10 / 2 ** (n - 1), 10, n), 2.5
        if pattern.startswith("quiet plateau"):
            slope, options = -change, {"flat": "right"}
        if extra.endswith("covariates"):
            z = rng.normal(size=(n, int(extra.split()[0])))
        if extra.endswith("clusters"):
            count = int(extra.split()[0])
            metadata["clusters"] = labels = np.arange(n) % count
            normals = (normals + rng.normal(size=count)[labels]) / 2**0.5
            places = (rng.normal(size=n) + rng.normal(size=count)[labels]) / 2**0.5
            x = 10 * stats.norm.cdf(places)
        if extra == "series":
            x, metadata["time"] = np.linspace(0, 10, n), np.arange(n)
            for k in range(1, n):
                normals[k] = 0.5 * normals[k - 1] + 0.75**0.5 * normals[k]
        deviations = _PATTERNS[pattern](x)
        if extra == "survey weights":
            metadata["sample_weight"] = rng.lognormal(sigma=0.5, size=n)
        if extra == "precision weights":
            metadata["sample_weight"] = deviations**-2
        centre = _expectile_and_error(law, tau)[0]
        if extra == "quantile":
            centre = _LAWS[law].ppf(tau)
        errors = _LAWS[law].ppf(stats.norm.cdf(normals)) - centre
        y = slope * x + change * np.maximum(x - threshold, 0) + deviations * errors
        params = np.r_[0, slope, change, np.zeros(z.shape[1]), threshold]
        return Drawn(np.column_stack([x, z]), y, params, metadata, options)


_SIZES, _LEVELS = (30, 60, 176, 400), (0.9, 0.95, 0.99)
# Even noise and the fan take turns over the laws, sizes and levels. A symmetric law's
# lower tail is the mirror image of its upper one, so only the gamma's is listed.
TAILS = [
    *(
        Tail(law, ("even", "fan")[(i + j + k) % 2], n, tau)
        for (i, law), (j, n), (k, tau) in product(
            *map(enumerate, (_LAWS, _SIZES, _LEVELS))
        )
    ),
    *(Tail("gamma", "fan", n, tau) for n in (30, 176) for tau in (0.1, 0.05, 0.01)),
    *(
        Tail(law, pattern, 200, 0.95, f"{count} covariates")
        for law, pattern in (("normal", "fan"), ("gamma", "even"))
        for count in (10, 20)
    ),
]
OTHER_ROWS = [
    Tail(law, "fan", n, tau, extra)
    for extra, n in (
        ("survey weights", 100),
        ("precision weights", 100),
        ("series", 120),
        ("20 clusters", 160),
        ("50 clusters", 400),
    )
    for law, tau in (("t4", 0.9), ("gamma", 0.99))
]
PATTERNS = [
    Tail("normal", "only the mean bends", 200, 0.95),
    *(Tail("normal", "noisy ends", n, t) for n in (30, 60) for t in (0.5, 0.8, 0.9)),
    *(
        Tail("normal", f"quiet plateau, {deviation}", 300, tau, extra)
        for deviation in (0.1, 0.01)
        for tau, extra in ((0.5, ""), (0.9, ""), (0.5, "quantile"))
    ),
]
DILUTIONS = [
    Tail("normal", "dilutions", n, 0.5, extra)
    for n in (8, 12)
    for extra in ("", "precision weights")
]
_HEADER = ["noise", "pattern", "n", "tau", "with"]


def interval_trial(rng: np.random.Generator, *cell: object) -> np.ndarray:
    """Return hits, widths and errors: of t, both slopes, and a band at five points."""
    design = Tail(*cell)
    is_plateau = design.pattern.startswith("quiet plateau")
    drawn = design.draw(rng, -3.0 if is_plateau else max(2.0, 2.5 * design.weak_bend))
    _, slope, change, *_, threshold = drawn.params
    rows = np.zeros((len(_BAND_PLACES), drawn.X.shape[1]))
    rows[:, 0] = _BAND_PLACES
    truth = np.r_[threshold, slope, slope + change, drawn.curve(rows)]
    is_quantile = design.extra == "quantile"
    kind = BentLineQuantileRegressor if is_quantile else BentLineExpectileRegressor
    model = kind(design.tau, **drawn.options).fit(drawn.X, drawn.y, **drawn.metadata)
    records = {each["parameter"]: each for each in model.summary().records}
    ends = ends_of([records[name] for name in _QUANTITIES])
    intervals = np.vstack([ends, model.predict_band(rows)])
    estimates = np.r_[model.threshold_, model.slopes_, model.predict(rows)]
    found = np.array([*hits_and_widths(intervals, truth), abs(estimates - truth)])
    found[:, 2] = np.nan if is_plateau else found[:, 2]  # That slope is fixed.
    return found


def pvalue_trial(rng: np.random.Generator, *cell: object) -> list[list[float]]:
    """Return CUSUM's and sup-F's p-values, without a bend and with a weak one."""
    design = Tail(*cell)
    loss = "quantile" if design.extra == "quantile" else "expectile"
    pvalues = []
    for change in (0.0, design.weak_bend):
        drawn = design.draw(rng, change)
        test = ThresholdTest(design.tau, loss=loss, n_resamples=199, random_state=rng)
        test.set_params(grid=40 if design.n > 60 else None, **drawn.options)
        pvalues.append(
            [
                test.set_params(method=method)
                .fit(drawn.X, drawn.y, **drawn.metadata)
                .pvalue_
                for method in ("cusum", "lr")
            ]
        )
    return pvalues


def coverages_and_ratios(trials: np.ndarray) -> list[float]:
    """Return the coverage of t, the slopes and the band, and then their ratios."""
    hits, widths, errors = np.moveaxis(trials, 1, 0)
    coverage = hits.mean(axis=0)
    ratios = np.median(widths, axis=0) / (2 * np.quantile(errors, 0.95, axis=0))
    return [
        *coverage[:3],
        coverage[3:].mean(),
        coverage[3:].min(),
        *ratios[:3],
        ratios[3:].mean(),
    ]


def _intervals(runner: Runner, designs: list[Tail]) -> str:
    rows = []
    for trials in runner.run(interval_trial, designs, 200):
        found = coverages_and_ratios(trials)
        texts = [f"{x:.3f}" for x in found[:5]] + [f"{x:.2f}" for x in found[5:]]
        rows.append([text.replace("nan", "") for text in texts])
    covered = ["t", "slope 1", "slope 2", "band, mean", "band, lowest"]
    ratios = [f"width ratio, {each}" for each in ("t", "slope 1", "slope 2", "band")]
    return table([*_HEADER, *covered, *ratios], labelled(designs, rows))


def _tests(runner: Runner, designs: list[Tail]) -> str:
    shares = (runner.run(pvalue_trial, designs, 400) <= 0.05).mean(axis=1)
    header = ["size, CUSUM", "size, sup-F", "power, CUSUM", "power, sup-F"]
    return table([*_HEADER, *header], labelled(designs, shares.reshape(-1, 4)))


def tail_intervals(runner: Runner) -> str:
    return _intervals(runner, TAILS + OTHER_ROWS)


def tail_tests(runner: Runner) -> str:
    return _tests(runner, TAILS + OTHER_ROWS)


def pattern_intervals(runner: Runner) -> str:
    return _intervals(runner, PATTERNS)


def pattern_tests(runner: Runner) -> str:
    return _tests(runner, PATTERNS + DILUTIONS)
