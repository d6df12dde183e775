"""Choosing the number of thresholds, testing for one more, and covering two."""

from itertools import product

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import EXTREMES, Design, hits_and_widths
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor, ThresholdTest


def zigzag(count: int, size: float) -> dict[str, np.ndarray]:
    """Return evenly spaced thresholds, with slope changes that alternate in sign."""
    return {
        "threshold": np.linspace(-2, 4, count + 2)[1:-1],
        "slope_change": -size * (-1.0) ** np.arange(count),
    }


def _designs(n: int, taus: tuple[float, ...] = (0.1, 0.5, 0.9)) -> list[Design]:
    return [Design(*kind, tau, n) for kind in EXTREMES for tau in taus]


def _bic_trial(
    rng: np.random.Generator, design: Design, count: int, size: float
) -> bool:
    X, y = design.draw(rng, **zigzag(count, size))
    model = BentLineExpectileRegressor(
        design.tau, n_thresholds="bic", max_thresholds=count + 1
    )
    return model.fit(X, y).n_thresholds_ == count


def bic(runner: Runner) -> str:
    designs, truths = _designs(500), [(0, 6.0), (1, 6.0), (2, 6.0), (3, 6.0), (3, 4.0)]
    cells = [(design, *truth) for design, truth in product(designs, truths)]
    right = runner.run(_bic_trial, cells, 200).mean(axis=1).reshape(len(designs), -1)
    rows = labelled((design[:3] for design in designs), right)
    header = [*Design._fields[:3], *(f"K = {k}" for k in range(4)), "K = 3, weaker"]
    return table(header, rows)


def _further_trial(rng: np.random.Generator, *design: object) -> list[bool]:
    cell = Design(*design)
    test = ThresholdTest(cell.tau, n_thresholds=1, random_state=rng)
    samples = cell.draw(rng), cell.draw(rng, **zigzag(2, 2.0))
    return [test.fit(*sample).pvalue_ <= 0.05 for sample in samples]


def further_bend(runner: Runner) -> str:
    designs = _designs(400, (0.3, 0.5, 0.8))
    shares = runner.run(_further_trial, designs, 2000).mean(axis=1)
    rows = labelled(designs, shares)
    return table([*Design._fields, "size", "power"], rows)


def _two_trial(rng: np.random.Generator, *design: object) -> np.ndarray:
    cell, bends = Design(*design), zigzag(2, 3.0)
    model = BentLineExpectileRegressor(cell.tau, n_thresholds=2)
    intervals = model.fit(*cell.draw(rng, **bends)).conf_int()[-2:]
    return hits_and_widths(intervals, bends["threshold"])


def two_thresholds(runner: Runner) -> str:
    designs = _designs(400, (0.3, 0.5, 0.8))
    results = runner.run(_two_trial, designs, 500)
    shares, widths = results[:, :, 0].mean(axis=1), np.median(results[:, :, 1], axis=1)
    rows = labelled(designs, np.hstack([shares, widths]))
    header = [*Design._fields, "t1", "t2", "median width, t1", "median width, t2"]
    return table(header, rows)
