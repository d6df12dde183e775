"""Counts and proportions: the proof, coverage with width, and size with power."""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

from benchmarks.report import labelled, table
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor, ThresholdTest
from tests.reference import best_family_loss, family_sample

_DESIGNS = [
    *((name, n) for name in ("events", "overdispersed") for n in (40, 300)),
    *((name, n) for name in ("outcomes", "12 doses") for n in (300, 2000)),
]
_CELLS = [(*design, tau) for design in _DESIGNS for tau in (0.5, 0.8)]
_QUANTITIES = ["t", "slope 1", "slope 2", "curve at 4", "curve at 8"]
_PLACES = np.array([[4.0], [8.0]])
_COUNTS = np.arange(400)
_SHAPE = 10  # of the gamma, whose variance is then 0.1


def _expectile(values: np.ndarray, chances: np.ndarray, tau: float) -> float:
    def score(m: float) -> float:
        return chances @ (np.where(values > m, tau, 1 - tau) * (values - m))

    return optimize.brentq(score, values[0], values[-1])


def _law(name: str, mean: np.ndarray | float, trials: int) -> stats.rv_discrete:
    if name == "events":
        return stats.poisson(mean)
    if name == "overdispersed":
        return stats.nbinom(_SHAPE, _SHAPE / (_SHAPE + mean))
    return stats.binom(trials, mean)


_TABLES: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}


def _mean_for(name: str, curve: np.ndarray, tau: float, trials: int) -> np.ndarray:
    """Return the means at which y has these expectiles."""
    if tau == 0.5:
        return curve
    if (name, tau, trials) not in _TABLES:
        means = (
            np.geomspace(0.5, 40, 200) if not trials else expit(np.linspace(-5, 5, 200))
        )
        values = np.arange(trials + 1) if trials else _COUNTS
        found = [
            _expectile(values, _law(name, m, trials).pmf(values), tau) for m in means
        ]
        _TABLES[name, tau, trials] = np.divide(found, trials or 1), means
    return np.interp(curve, *_TABLES[name, tau, trials])


def draw(rng: np.random.Generator, name: str, n: int, tau: float, bent: float) -> tuple:
    """Return the family, X, y, the weights and the true `_QUANTITIES`."""
    x, trials = rng.uniform(0, 10, n), int(name == "outcomes")
    if name == "12 doses":
        x, trials = np.linspace(0, 10, 12), n // 12
    height, slope, change = (-1.5, 0, 0.7 * bent) if trials else (1, 0.05, 0.2 * bent)

    def curve(x: np.ndarray) -> np.ndarray:
        eta = height + slope * x + change * np.maximum(x - 4, 0)
        return expit(eta) if trials else np.exp(eta)

    law = _law(name, _mean_for(name, curve(x), tau, trials), trials)
    y = law.rvs(x.size, random_state=rng) / (trials or 1)
    truth = np.r_[4, slope, slope + change, curve(_PLACES[:, 0])]
    weights = np.full(x.size, trials or 1)
    return "binomial" if trials else "poisson", x[:, None], y, weights, truth


def _enumeration_trial(rng: np.random.Generator, kind: int) -> list[float]:
    options, x, z, y, weights = family_sample(6 * int(rng.integers(10**6)) + kind)
    model = BentLineExpectileRegressor(**options)
    model.fit(np.column_stack([x, z]), y, weights)
    least = best_family_loss(options, x, z, y, weights, model.threshold_range_)
    return [(model.loss_ - least) / max(least, 1e-3), model.optimality_gap_]


def family_enumeration(runner: Runner) -> str:
    results = runner.run(_enumeration_trial, [(kind,) for kind in range(6)], 60)
    excesses, gaps = results.reshape(-1, 2).T
    header = ["samples", "above it by 1e-8", "below it by 1e-6", "greatest gap"]
    counts = [excesses.size, (excesses > 1e-8).sum(), (excesses < -1e-6).sum()]
    return table(header, [[*counts, f"{gaps.max():.0e}"]])


def _coverage_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    family, X, y, weights, truth = draw(rng, name, n, tau, 1.0)
    model = BentLineExpectileRegressor(tau, family=family).fit(X, y, weights)
    table = model.summary().to_frame()
    rows = table.loc[["x0: threshold 1", "x0: slope 1", "x0: slope 2"]]
    low, high = np.vstack([rows[["lower", "upper"]], model.predict_band(_PLACES)]).T
    errors = np.r_[model.threshold_, model.slopes_, model.predict(_PLACES)] - truth
    return [(low <= truth) & (truth <= high), high - low, abs(errors)]


def coverage_with_width(results: np.ndarray) -> list[list[str]]:
    """Return each cell's coverage and width ratio, from hits, widths and errors."""
    hits, widths, errors = np.moveaxis(results, 2, 0)
    ratios = np.nanmedian(widths, axis=1) / (2 * np.quantile(errors, 0.95, axis=1))
    return [
        [f"{share:.3f}; {ratio:.2f}" for share, ratio in zip(*cell, strict=True)]
        for cell in zip(hits.mean(axis=1), ratios, strict=True)
    ]


def family_coverage(runner: Runner) -> str:
    cells = coverage_with_width(runner.run(_coverage_trial, _CELLS, 500))
    return table(["design", "n", "tau", *_QUANTITIES], labelled(_CELLS, cells))


def _test_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    found = []
    for bent in (0.0, 1.0 if n == 40 else (80 / n) ** 0.5):
        family, X, y, weights, _ = draw(rng, name, n, tau, bent)
        for method in ("cusum", "lr"):
            test = ThresholdTest(tau, family=family, method=method, n_resamples=199)
            test.set_params(random_state=rng).fit(X, y, weights)
            found.append(test.pvalue_ <= 0.05)
        model = BentLineExpectileRegressor(
            tau, family=family, n_thresholds="bic", max_thresholds=1
        )
        found.append(model.fit(X, y, weights).n_thresholds_)
    return found


def size_with_power(labels: list[str], cells: list[tuple], results: np.ndarray) -> str:
    """Tabulate CUSUM's, sup-F's and BIC's verdicts, without a bend and with one."""
    shares = results.mean(axis=1)[:, [0, 3, 1, 4, 2, 5]]
    header = [f"{a}, {b}" for b in ("CUSUM", "sup-F") for a in ("size", "power")]
    header += ["false bends", "true bends"]
    return table([*labels, *header], labelled(cells, shares))


def family_tests(runner: Runner) -> str:
    results = runner.run(_test_trial, _CELLS, 500)
    return size_with_power(["design", "n", "tau"], _CELLS, results)
