"""Size, power and coverage of the comparisons between groups."""

from itertools import product

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import ends_of, expectile_of, hits_and_widths
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor, GroupedBentLineRegressor

_SIZES = [(30, 30), (30, 200), (30, 60, 200), (30, 40, 60, 100, 200)]
_NOISES = np.array([0.5, 1.5, 1.0, 0.7, 1.2])
_CELLS = list(product(_SIZES, (0.5, 0.8)))


def _fit(
    rng: np.random.Generator,
    sizes: tuple,
    tau: float,
    shift: float,
    shared: bool = False,
) -> GroupedBentLineRegressor:
    """Fit groups, of which the first bends ``shift`` later and so much more sharply."""
    group = np.arange(len(sizes)).repeat(sizes)
    x, first = rng.uniform(0, 10, group.size), group == 0
    threshold = 5 + shift * first * (not shared)
    bend = (1.5 + shift / 2 * first) * np.maximum(x - threshold, 0)
    errors = rng.normal(size=x.size) - expectile_of("norm", tau)
    model = GroupedBentLineRegressor(
        BentLineExpectileRegressor(tau), by=1, shared_thresholds=shared
    )
    return model.fit(
        np.column_stack([x, group]), group + bend + _NOISES[group] * errors
    )


def _rows(values: np.ndarray) -> list[list]:
    return labelled(((", ".join(map(str, n)), tau) for n, tau in _CELLS), values)


def _test_trial(rng: np.random.Generator, sizes: tuple, tau: float) -> list[bool]:
    return [
        test().pvalue <= 0.05
        for model in (_fit(rng, sizes, tau, shift) for shift in (0.0, 1.5))
        for test in (model.test_equal_thresholds, model.test_equal_slopes)
    ]


def group_tests(runner: Runner) -> str:
    shares = runner.run(_test_trial, _CELLS, 500).mean(axis=1)
    header = [f"{a}, {b}" for a in ("size", "power") for b in ("thresholds", "slopes")]
    return table(["rows", "tau", *header], _rows(shares))


def _interval_trial(rng: np.random.Generator, sizes: tuple, tau: float) -> np.ndarray:
    apart = _fit(rng, sizes, tau, 1.5).compare(1, 0).records
    shared = _fit(rng, sizes, tau, 1.5, shared=True).summary().records[:3]
    return hits_and_widths(ends_of(apart + shared), [1.5, 0, 0.75, 5, 0, 2.25])


def group_intervals(runner: Runner) -> str:
    results = runner.run(_interval_trial, _CELLS, 500)
    widths = np.median(results[:, :, 1, ::3], axis=1)
    header = [
        *(f"difference in {name}" for name in ("t", "slope 1", "slope 2")),
        *(f"shared: {name}" for name in ("t", "slope 1", "slope 2")),
        "width, difference in t",
        "width, shared t",
    ]
    values = np.hstack([results[:, :, 0].mean(axis=1), widths])
    return table(["rows", "tau", *header], _rows(values))
