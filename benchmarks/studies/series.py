"""Size, coverage and selection when the errors are autocorrelated."""

import warnings
from itertools import product
from typing import Any

import numpy as np
from scipy.signal import lfilter

from benchmarks.report import labelled, table
from benchmarks.studies.designs import covers, ends_of, expectile_of, hits_and_widths
from benchmarks.studies.runner import Runner
from benchmarks.studies.user_designs import USER_DESIGNS, Drawn, UserDesign
from ctexpectile import (
    BentLineExpectileRegressor,
    BentLineMultiExpectileRegressor,
    ThresholdTest,
)

# The autoregressive and the moving-average coefficients.
NOISES = {
    "independent": ([], []),
    "AR(1), 0.5": ([0.5], []),
    "AR(1), 0.8": ([0.8], []),
    "AR(2)": ([0.4, 0.25], []),
    "ARMA(1, 1)": ([0.8], [-0.4]),
}
CELLS = list(product(NOISES, (40, 120, 400), (0.5, 0.8)))
_HEADER = ["noise", "n", "tau"]
_BURN_IN = 200


def noise(rng: np.random.Generator, name: str, n: int) -> np.ndarray:
    """Return a stationary normal series of variance 1."""
    ar, ma = NOISES[name]
    polynomials = np.r_[1.0, ma], np.r_[1.0, np.negative(ar)]
    size = np.linalg.norm(lfilter(*polynomials, np.eye(1, _BURN_IN)[0]))
    return lfilter(*polynomials, rng.normal(size=n + _BURN_IN))[_BURN_IN:] / size


def draw(
    rng: np.random.Generator, name: str, n: int, tau: float, change: float = 1.4
) -> Drawn:
    x = np.linspace(0, 10, n)
    y = change * np.maximum(x - 6, 0) + noise(rng, name, n) - expectile_of("norm", tau)
    return Drawn(x[:, None], y, np.array([0, 0, change, 6]), {"time": x})


def _both(drawn: Drawn) -> list[dict[str, Any]]:
    return [drawn.metadata, {}]


def _is_thorough(rng: np.random.Generator) -> bool:
    """Pick a quarter of the samples for the figures that are only for comparison."""
    return bool(rng.random() < 0.25)


def _paired(cells: list[tuple], values: np.ndarray, form: str = ".3f") -> list[list]:
    """Return rows whose cells read "with time (without)"."""
    pairs = (zip(*row, strict=True) for row in values)
    return labelled(cells, ([f"{a:{form}} ({b:{form}})" for a, b in x] for x in pairs))


def _test_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    samples = [draw(rng, name, n, tau, change) for change in (0.0, 1.4)]
    tests = [
        ThresholdTest(tau, method=method, grid=40, n_resamples=499, random_state=rng)
        for method in ("cusum", "lr")
    ]
    thorough, outcomes = _is_thorough(rng), np.full((2, 2, 2), np.nan)
    for timing, bent, method in np.ndindex(outcomes.shape):
        if thorough or timing == bent == 0:
            drawn, test = samples[bent], tests[method]
            test.fit(drawn.X, drawn.y, **_both(drawn)[timing])
            outcomes[timing, bent, method] = test.pvalue_ <= 0.05
    return outcomes.reshape(2, 4).tolist()


def series_tests(runner: Runner) -> str:
    shares = np.nanmean(runner.run(_test_trial, CELLS, 1000), axis=1)
    header = ["size, CUSUM", "size, lr", "power, CUSUM", "power, lr"]
    return table([*_HEADER, *header], _paired(CELLS, shares))


def _coverage_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    drawn, outcomes = draw(rng, name, n, tau), []
    rows = drawn.band_rows()
    truth = np.r_[6, 0, 1.4, drawn.curve(rows)]
    for metadata in _both(drawn)[: 1 + _is_thorough(rng)]:
        model = BentLineExpectileRegressor(tau).fit(drawn.X, drawn.y, **metadata)
        ends = ends_of(model.summary().records[:3])
        intervals = np.vstack([ends, model.predict_band(rows)])
        outcomes.append(hits_and_widths(intervals, truth))
    return [*outcomes, np.full((2, truth.size), np.nan)][:2]


def series_coverage(runner: Runner) -> str:
    results = runner.run(_coverage_trial, CELLS, 1000)
    by_row = np.nanmean(results[:, :, :, 0], axis=1)
    shares = np.dstack([by_row[..., :4], by_row[..., 3:].min(axis=-1)])
    widths = np.nanmedian(results[:, :, :, 1, :4], axis=1)
    header = [*_HEADER, "t", "slope 1", "slope 2", "band at the bend"]
    return (
        f"{table([*header, 'band, lowest'], _paired(CELLS, shares))}\n\n"
        f"Median widths:\n\n{table(header, _paired(CELLS, widths, '.2f'))}"
    )


def _bic_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    drawn = draw(rng, name, n, tau, 0.0)
    model = BentLineExpectileRegressor(tau, n_thresholds="bic", max_thresholds=3)
    outcomes = [
        [model.fit(drawn.X, drawn.y, **metadata).n_thresholds_ > 0]
        for metadata in _both(drawn)[: 1 + _is_thorough(rng)]
    ]
    return [*outcomes, [np.nan]][:2]


def series_bic(runner: Runner) -> str:
    shares = np.nanmean(runner.run(_bic_trial, CELLS, 150), axis=1)
    return table([*_HEADER, "a false bend"], _paired(CELLS, shares))


def _weak_trial(rng: np.random.Generator, n: int, tau: float) -> list:
    drawn = draw(rng, "independent", n, tau, 4.5 / np.sqrt(n))
    tests = [ThresholdTest(tau, method=m, random_state=0) for m in ("cusum", "lr")]
    return [
        [test.fit(drawn.X, drawn.y, **metadata).pvalue_ <= 0.05 for test in tests]
        for metadata in _both(drawn)
    ]


def series_cost(runner: Runner) -> str:
    """Measure the power that ``time`` loses on a bend weak enough to show it."""
    cells = list(product((120, 400), (0.5, 0.8)))
    shares = runner.run(_weak_trial, cells, 1000).mean(axis=1)
    return table(["n", "tau", "power, CUSUM", "power, lr"], _paired(cells, shares))


def _others_trial(rng: np.random.Generator, name: str, n: int) -> list:
    taus, outcomes = (0.2, 0.5, 0.8), []
    straight, bent = (draw(rng, name, n, 0.5, change) for change in (0.0, 1.4))
    truth = np.array([expectile_of("norm", 0.8), 0, 1.4, 6])
    for metadata in _both(bent):
        joint = ThresholdTest(taus, grid=40, n_resamples=499, random_state=rng)
        levels = BentLineMultiExpectileRegressor(taus, non_crossing=False)
        model = BentLineExpectileRegressor(0.8).fit(bent.X, bent.y, **metadata)
        intervals = model.conf_int(method="bootstrap", n_resamples=99, random_state=rng)
        pvalues = [
            joint.fit(straight.X, straight.y, **metadata).pvalue_,
            levels.fit(bent.X, bent.y, **metadata).test_equal_thresholds().pvalue,
        ]
        outcomes.append([*np.less_equal(pvalues, 0.05), *covers(intervals, truth)[1:]])
    return outcomes


def series_others(runner: Runner) -> str:
    cells = list(product(("independent", "AR(1), 0.5", "AR(1), 0.8"), (120,)))
    shares = runner.run(_others_trial, cells, 300).mean(axis=1)
    header = ["size, joint test", "size, equal thresholds"]
    header += [f"bootstrap, {name}" for name in ("slope 1", "change", "t")]
    return table(["noise", "n", *header], _paired(cells, shares))


def _warns(drawn: Drawn, tau: float, metadata: dict, words: str) -> list[bool]:
    """Say whether the intervals, and the test, give a warning with these words."""
    model = BentLineExpectileRegressor(tau, **drawn.options)
    test = ThresholdTest(tau, n_resamples=19, **drawn.options)
    with warnings.catch_warnings(record=True):
        model.fit(drawn.X, drawn.y, **metadata)
        test.fit(drawn.X, drawn.y, **metadata)
    return [words in " ".join(each.summary().notes) for each in (model, test)]


def _autocorrelated_trial(rng: np.random.Generator, *cell: Any) -> list[bool]:
    name, n, tau = cell
    drawn = draw(rng, name, n, tau) if name in NOISES else UserDesign(*cell).draw(rng)
    metadata = {} if name in NOISES else drawn.metadata
    return _warns(drawn, tau, metadata, "residuals are autocorrelated")


def _walk_trial(rng: np.random.Generator, name: str, n: int) -> list[bool]:
    drawn = draw(rng, name if name in NOISES else "independent", n, 0.5)
    if name == "random walk":
        drawn.y[:] = drawn.curve(drawn.X) + rng.normal(size=n).cumsum()
    return _warns(drawn, 0.5, drawn.metadata, "random walk")


def series_warnings(runner: Runner) -> str:
    cells = [cell for cell in CELLS if cell[0] == "AR(1), 0.5"]
    others = [cell for cell in CELLS if cell[0] == "independent"]
    others += [
        tuple(design) for design in USER_DESIGNS if "subjects" not in design.name
    ]
    shares = runner.run(_autocorrelated_trial, cells + others, 400).mean(axis=1)
    rows = [
        [f"{name}, n = {n}, tau {tau}", *each]
        for (name, n, tau), each in zip(cells, shares, strict=False)
    ]
    label = f"the most in {len(others)} designs with independent rows"
    rows.append([label, *shares[len(cells) :].max(axis=0)])
    walks = list(product(("random walk", "AR(1), 0.8"), (40, 120, 400)))
    shares = runner.run(_walk_trial, walks, 400).mean(axis=1)
    walk_rows = [
        [f"{name}, n = {n}", *each]
        for (name, n), each in zip(walks, shares, strict=True)
    ]
    places = ["from the intervals", "from the test"]
    return (
        f"{table(['autocorrelation, without `time`', *places], rows)}\n\n"
        f"{table(['a random walk, with `time`', *places], walk_rows)}"
    )
