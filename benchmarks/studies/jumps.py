"""Jumps: the search, coverage with width, and size with power."""

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import expectile_of, student_expectile
from benchmarks.studies.families import coverage_with_width, size_with_power
from benchmarks.studies.runner import Runner
from benchmarks.studies.user_designs import UserDesign
from ctexpectile import BentLineExpectileRegressor, ThresholdTest
from tests import reference_jumps as reference

_SIZES = {40: 2.0, 100: 1.0, 400: 0.7}  # of the jump, by the number of rows
_DESIGNS = [
    *(("jump", n) for n in _SIZES),
    ("no jump", 100),
    ("noise triples", 100),
    ("t, 3", 60),
    ("series", 120),
    ("clusters", 180),
    ("counts", 100),
    ("one slope", 40),
    ("staircase", 20),
    ("staircase", 100),
    ("two jumps", 100),
]
_CELLS = [(*d, t) for d in _DESIGNS for t in (0.5, 0.8) if (d[0], t) != ("counts", 0.8)]
_QUANTITIES = ["place", "jump", "slope 1", "slope 2", "curve at 2", "curve at 8"]
_PLACES = np.array([2.0, 8.0])
_BENT = [
    ("short series", 15),
    ("short series", 25),
    ("fan", 100),
    ("weak", 200),
    ("late", 30),
    ("skewed", 100),
    ("precision weights", 50),
    ("counts", 200),
    ("subjects", 180),
]


def draw(
    rng: np.random.Generator, name: str, n: int, tau: float, share: float = 1.0
) -> tuple:
    """Return the options, X, y, the metadata and the true `_QUANTITIES`.

    ``share`` multiplies the jump and the change of slope.
    """
    x, noise = rng.uniform(0, 10, n), rng.normal(size=n)
    size, slope, change = _SIZES.get(n, 2.0) if name == "jump" else 2.0, 0.2, 0.3
    options, metadata = {"jumps": True}, {}
    match name:
        case "no jump":
            size, change = 0.0, 1.0
        case "series":
            x, size = np.linspace(0, 10, n), 3.0
            for k in range(1, n):
                noise[k] = 0.5 * noise[k - 1] + 0.75**0.5 * noise[k]
            metadata["time"] = np.arange(n)
        case "clusters":
            metadata["clusters"] = subject = np.arange(n) % 18
            noise = (noise + rng.normal(size=18)[subject]) / 2**0.5
        case "counts":
            options["family"], size, slope, change = "poisson", 0.6, 0.05, 0.05
        case "one slope":
            options["jumps"], change = "only", 0.0
        case "staircase":
            options["slope_bounds"], slope, change = (0, 0), 0.0, 0.0
            size = 2.0 if n == 20 else 0.8
        case "two jumps":
            options["n_thresholds"] = 2
    size, change = share * size, share * change

    def curve(x: np.ndarray) -> np.ndarray:
        eta = slope * x + (size + change * (x - 4)) * (x >= 4)
        eta -= 2 * share * (x >= 7) * (name == "two jumps")
        return np.exp(1 + eta) if name == "counts" else eta

    noise -= expectile_of("norm", tau)
    if name == "t, 3":
        noise = rng.standard_t(3, n) - student_expectile(3, tau)
    if name == "noise triples":
        noise *= np.where(x < 4, 0.5, 1.5)
    y = rng.poisson(curve(x)) if name == "counts" else curve(x) + noise
    truth = np.r_[4, size, slope, slope + change, curve(_PLACES)]
    return options, x[:, None], y, metadata, truth


def _enumeration_trial(rng: np.random.Generator, case: str) -> list[float]:
    seed = int(rng.integers(10**6))
    if case == "one jump, with links and bounds":
        kind, options, x, z, y, weights = reference.restricted_jump_sample(seed)
    else:
        count = {"one": 1, "two": 2, "three": 3}[case.split()[0]]
        sizes = (20, (60, 36, 26)[count - 1])
        kind, options, x, z, y, weights = reference.jump_sample(seed, count, sizes)
    if case.endswith("mean"):
        options["tau"], z = 0.5, z[:, :0]
    losses = reference.jump_losses(x, z, y, weights, kind, **options)[1]
    if not losses.size:  # The ties leave no room for so many segments.
        return _enumeration_trial(rng, case)
    model = BentLineExpectileRegressor(**options)
    model.fit(np.column_stack([x, z]), y, weights)
    return [abs(model.loss_ / losses.min() - 1) < 1e-7, model.optimality_gap_ < 1e-9]


def jump_enumeration(runner: Runner) -> str:
    cases = ["one jump", "one jump, with links and bounds"]
    cases += [f"{k} jumps{x}" for x in (" at the mean", "") for k in ("two", "three")]
    cells = [(case,) for case in cases]
    results = runner.run(_enumeration_trial, cells, 300)
    counts = [
        [f"{k:.0f} of {results.shape[1]}" for k in x] for x in results.sum(axis=1)
    ]
    return table(["model", "equal to enumeration", "proven"], labelled(cells, counts))


def _coverage_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    options, X, y, metadata, truth = draw(rng, name, n, tau)
    model = BentLineExpectileRegressor(tau, **options).fit(X, y, **metadata)
    names = [f"x0: {x}" for x in ("threshold 1", "jump 1", "slope 1", "slope 2")]
    rows = model.summary().to_frame().loc[names]
    band = model.predict_band(_PLACES[:, None])
    low, high = np.vstack([rows[["lower", "upper"]], band]).T
    errors = np.r_[rows["estimate"], model.predict(_PLACES[:, None])] - truth
    return [(low <= truth) & (truth <= high), high - low, abs(errors)]


def jump_coverage(runner: Runner) -> str:
    with np.errstate(invalid="ignore"):  # A staircase's slopes have no error.
        cells = coverage_with_width(runner.run(_coverage_trial, _CELLS, 500))
    cells = [["" if "nan" in text else text for text in row] for row in cells]
    return table(["design", "n", "tau", *_QUANTITIES], labelled(_CELLS, cells))


def _test_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    found = []
    for share in (0.0, 1.0):
        options, X, y, metadata, _ = draw(rng, name, n, tau, share)
        for method in ("cusum", "lr"):
            test = ThresholdTest(tau, method=method, n_resamples=199, **options)
            test.set_params(random_state=rng).fit(X, y, **metadata)
            found.append(test.pvalue_ <= 0.05)
        model = BentLineExpectileRegressor(tau, n_thresholds="bic", **options)
        model.set_params(max_thresholds=2).fit(X, y, **metadata)
        found.append(model.n_thresholds_ > 0)
    return found


def jump_tests(runner: Runner) -> str:
    cells = [cell for cell in _CELLS if cell[0] not in ("no jump", "two jumps")]
    results = runner.run(_test_trial, cells, 500)
    text = size_with_power(["design", "n", "tau"], cells, results)
    return text.replace(" bends |", " jumps |")


def _continuity_trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list:
    """Test a continuous curve, and then the same with a jump at its bend."""
    if (name, n) in _BENT:
        drawn = UserDesign(name, n, tau).draw(rng)
        options, X, y, metadata = {}, drawn.X, drawn.y, drawn.metadata
        place = drawn.params[-1]
        nearest = abs(X[:, 0] - place).argsort()[: max(n // 4, 10)]
        size = 3 * np.std((y - drawn.curve(X))[nearest])
    else:
        options, X, y, metadata, truth = draw(rng, name, n, tau)
        place, size = truth[:2]
        y = y - size * (X[:, 0] >= place)
    found = []
    for jump in (0.0, size):
        model = BentLineExpectileRegressor(tau, **options)
        model.fit(X, y + jump * (X[:, 0] >= place), **metadata)
        found.append(model.test_continuity(99, rng).pvalue <= 0.05)
    return found


def continuity(runner: Runner) -> str:
    designs = [*_BENT, *(("jump", n) for n in _SIZES), ("series", 120)]
    cells = [
        (*d, t) for d in designs for t in (0.5, 0.8) if (d[0], t) != ("counts", 0.8)
    ]
    shares = runner.run(_continuity_trial, cells, 300).mean(axis=1)
    return table(["design", "n", "tau", "size", "power"], labelled(cells, shares))
