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
# An AR(1)'s coefficient and its share of the variance, by n. The rest is white.
SLOW_PLUS_WHITE = {120: (0.9, 0.25), 300: (0.95, 0.2)}
CELLS = [
    *product(NOISES, (40, 120, 400), (0.5, 0.8)),
    *product(["slow plus white"], SLOW_PLUS_WHITE, (0.5, 0.8)),
]
_YEARS = np.arange(1975.0, 2010)
_RATES = np.interp(_YEARS, [1975, 1985, 1995, 1998, 2009], [4.1, 4.18, 4, 4.05, 3.77])
_HEADER = ["noise", "n", "tau"]
_BURN_IN = 200


def _arma(rng: np.random.Generator, ar: list, ma: list, n: int) -> np.ndarray:
    polynomials = np.r_[1.0, ma], np.r_[1.0, np.negative(ar)]
    size = np.linalg.norm(lfilter(*polynomials, np.eye(1, _BURN_IN)[0]))
    return lfilter(*polynomials, rng.normal(size=n + _BURN_IN))[_BURN_IN:] / size


def noise(rng: np.random.Generator, name: str, n: int) -> np.ndarray:
    """Return a stationary normal series of variance 1."""
    if name in NOISES:
        return _arma(rng, *NOISES[name], n)
    phi, share = SLOW_PLUS_WHITE[n]
    slow, white = _arma(rng, [phi], [], n), rng.normal(size=n)
    return np.sqrt(share) * slow + np.sqrt(1 - share) * white


def draw(
    rng: np.random.Generator, name: str, n: int, tau: float, change: float = 1.4
) -> Drawn:
    x = np.linspace(0, 10, n)
    errors = noise(rng, name, n) - expectile_of("norm", tau)
    y = change * np.maximum(x - 6, 0) + errors * (0.5 if n == 40 else 1.0)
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
    samples = [draw(rng, name, n, tau, change) for change in (0.0, 0.7)]
    tests = [
        ThresholdTest(tau, method=method, grid=40, n_resamples=499, random_state=rng)
        for method in ("cusum", "lr")
    ]
    thorough, outcomes = _is_thorough(rng), np.full((2, 2, 2), np.nan)
    for timing, bent, method in np.ndindex(outcomes.shape):
        if thorough or (timing == 0 and not (bent and method)):
            drawn, test = samples[bent], tests[method]
            test.fit(drawn.X, drawn.y, **_both(drawn)[timing])
            outcomes[timing, bent, method] = test.pvalue_ <= 0.05
    return outcomes.reshape(2, 4).tolist()


def series_tests(runner: Runner) -> str:
    shares = np.nanmean(runner.run(_test_trial, CELLS, 400), axis=1)
    header = ["size, CUSUM", "size, sup-F", "power, CUSUM", "power, sup-F"]
    return table([*_HEADER, *header], _paired(CELLS, shares))


def _coverage_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    """Return hits, widths and errors of t, slopes and a band; with time, and not."""
    drawn, outcomes = draw(rng, name, n, tau), []
    rows = drawn.band_rows()
    truth = np.r_[6, 0, 1.4, drawn.curve(rows)]
    for metadata in _both(drawn)[: 1 + _is_thorough(rng)]:
        model = BentLineExpectileRegressor(tau).fit(drawn.X, drawn.y, **metadata)
        ends = ends_of(model.summary().records[:3])
        intervals = np.vstack([ends, model.predict_band(rows)])
        estimates = np.r_[model.threshold_, model.slopes_, model.predict(rows)]
        outcomes.append([*hits_and_widths(intervals, truth), abs(estimates - truth)])
    return [*outcomes, np.full((3, truth.size), np.nan)][:2]


def series_coverage(runner: Runner) -> str:
    hits, widths, errors = np.moveaxis(runner.run(_coverage_trial, CELLS, 400), 3, 0)
    by_row = np.nanmean(hits, axis=1)
    shares = np.dstack([by_row[..., :4], by_row[..., 3:].min(axis=-1)])
    ideal = 2 * np.quantile(errors[:, :, 0, :4], 0.95, axis=1)
    ratios = np.median(widths[:, :, 0, :4], axis=1) / ideal
    names = ["t", "slope 1", "slope 2", "band at the bend"]
    rows = [
        [*row, *(f"{each:.2f}" for each in own)]
        for row, own in zip(_paired(CELLS, shares), ratios, strict=True)
    ]
    header = [*names, "band, lowest", *(f"width ratio, {each}" for each in names)]
    return table([*_HEADER, *header], rows)


def _bic_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    samples = [draw(rng, name, n, tau, change) for change in (0.0, 1.4)]
    model = BentLineExpectileRegressor(tau, n_thresholds="bic", max_thresholds=2)
    outcomes = [
        [model.fit(x.X, x.y, **metadata).n_thresholds_ > 0 for x in samples]
        for metadata in _both(samples[0])[: 1 + _is_thorough(rng)]
    ]
    return [*outcomes, [np.nan] * 2][:2]


def _rates_trial(rng: np.random.Generator, tau: float, on_grid: bool) -> list:
    y = _RATES + 0.012 * rng.normal(size=_YEARS.size)
    model = BentLineExpectileRegressor(
        tau, n_thresholds="bic", max_thresholds=4, grid=_YEARS if on_grid else None
    )
    timed, plain = (
        model.fit(_YEARS[:, None], y, time=time).n_thresholds_
        for time in (_YEARS, None)
    )
    return [timed >= plain, timed == 3, plain == 3]


def series_bic(runner: Runner) -> str:
    shares = np.nanmean(runner.run(_bic_trial, CELLS, 100), axis=1)
    cells = list(product((0.5, 0.8), (False, True)))
    kept = runner.run(_rates_trial, cells, 100).mean(axis=1)
    header = [*_HEADER, "a false bend", "a true bend found"]
    of_rates = [
        "tau",
        "on a grid",
        "as many as without `time`",
        "three",
        "three without",
    ]
    return (
        f"{table(header, _paired(CELLS, shares))}\n\n"
        f"On 35 annual rates with three bends and independent noise:\n\n"
        f"{table(of_rates, labelled(cells, kept))}"
    )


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
    shares = runner.run(_weak_trial, cells, 400).mean(axis=1)
    return table(["n", "tau", "power, CUSUM", "power, sup-F"], _paired(cells, shares))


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
    return _warns(drawn, tau, metadata, "correlated in the order")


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
    shares = runner.run(_autocorrelated_trial, cells + others, 200).mean(axis=1)
    rows = [
        [f"{name}, n = {n}, tau {tau}", *each]
        for (name, n, tau), each in zip(cells, shares, strict=False)
    ]
    label = f"the most in {len(others)} designs with independent rows"
    rows.append([label, *shares[len(cells) :].max(axis=0)])
    walks = list(product(("random walk", "AR(1), 0.8"), (40, 120, 400)))
    shares = runner.run(_walk_trial, walks, 200).mean(axis=1)
    walk_rows = [
        [f"{name}, n = {n}", *each]
        for (name, n), each in zip(walks, shares, strict=True)
    ]
    places = ["from the intervals", "from the test"]
    return (
        f"{table(['autocorrelation, without `time`', *places], rows)}\n\n"
        f"{table(['a random walk, with `time`', *places], walk_rows)}"
    )
