"""Coverage when slopes have bounds, or the curve passes through a point."""

from itertools import product

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import ends_of, expectile_of, hits_and_widths
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor

_RISING = {"slope_bounds": (0, None)}
_VALLEY = {"slope_bounds": [(None, 0), (0, 0), (0, None)], "n_thresholds": 2}
# The slopes, the thresholds and the options. "near" is 0.9 / sqrt(n), about one
# standard error.
_SHAPES = {
    "rising, inside": ((0.6, 2.1), (5,), _RISING),
    "rising, near": (("near", 1.5), (5,), _RISING),
    "rising, on": ((0, 1.5), (5,), _RISING),
    "rising, on, uneven noise": ((1.5, 0), (5,), _RISING),
    "from 0 to 1.5, on both": ((0, 1.5), (5,), {"slope_bounds": (0, 1.5)}),
    "plateau from the origin": ((1.5, 0), (5,), {"flat": "right", "through": (0, 0)}),
    "valley": ((-2, 0, 2), (3, 7), _VALLEY),
}


def _trial(rng: np.random.Generator, name: str, n: int, tau: float) -> np.ndarray:
    """Return hits and widths: the first threshold, the outer slopes and the band."""
    slopes, thresholds, options = _SHAPES[name]
    slopes = np.array([0.9 / np.sqrt(n) if s == "near" else s for s in slopes])

    def curve(x: np.ndarray) -> np.ndarray:
        return slopes[0] * x + np.maximum(x[:, None] - thresholds, 0) @ np.diff(slopes)

    x = rng.uniform(0, 10, n)
    noise = 0.3 + 0.15 * x if name.endswith("noise") else 1.0
    y = curve(x) + noise * (rng.normal(size=n) - expectile_of("norm", tau))
    model = BentLineExpectileRegressor(tau, **options).fit(x[:, None], y)
    records, count = model.summary().records, len(thresholds)
    ends = ends_of([records[k] for k in (0, count, 2 * count)])
    places = np.r_[thresholds[0], np.linspace(x.min(), x.max(), 11)]
    intervals = np.vstack([ends, model.predict_band(places[:, None])])
    truth = np.r_[thresholds[0], slopes[[0, -1]], curve(places)]
    return hits_and_widths(intervals, truth)


def _coverage(runner: Runner, names: list[str], n_samples: int) -> str:
    cells = list(product(names, (50, 200), (0.5, 0.8)))
    results = runner.run(_trial, cells, n_samples)
    shares, widths = results[:, :, 0].mean(axis=1), np.median(results[:, :, 1], axis=1)
    lowest = shares[:, 3:].min(axis=1)
    rows = labelled(cells, np.column_stack([shares[:, :4], lowest, widths[:, :2]]))
    header = ["shape", "n", "tau", "t", "first slope", "last slope", "band at the bend"]
    return table([*header, "band, lowest", "width, t", "width, first slope"], rows)


def shape_coverage(runner: Runner) -> str:
    return _coverage(runner, [name for name in _SHAPES if name != "valley"], 500)


def valley_coverage(runner: Runner) -> str:
    return _coverage(runner, ["valley"], 200)
