"""Tests across expectile levels, and what a shared threshold gains."""

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import Design, covers, curve, paper_designs
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineMultiExpectileRegressor, ThresholdTest

TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)
_DESIGNS = paper_designs(("normal", "t4"), (0.5,), (400,))


def _separate(X: np.ndarray, y: np.ndarray) -> BentLineMultiExpectileRegressor:
    return BentLineMultiExpectileRegressor(TAUS, non_crossing=False).fit(X, y)


def _size_trial(rng: np.random.Generator, *design: object) -> np.ndarray:
    cell = Design(*design)
    joint = ThresholdTest(TAUS, random_state=rng).fit(*cell.draw(rng, slope_change=0.0))
    model = _separate(*cell.draw(rng))
    pvalues = [joint.pvalue_, model.test_equal_thresholds().pvalue]
    return np.array(pvalues) <= 0.05


def _rows(designs: list[Design], values: np.ndarray) -> list[list]:
    return labelled((design[:2] for design in designs), values)


def size(runner: Runner) -> str:
    shares = runner.run(_size_trial, _DESIGNS, 2000).mean(axis=1)
    header = ["scenario", "error", "joint test", "equal thresholds"]
    return table(header, _rows(_DESIGNS, shares))


def _joint_trial(
    rng: np.random.Generator, where: str, strength: float, n: int
) -> list[bool]:
    X, y = Design(n=n).draw(rng, slope_change=0.0)
    errors, beyond = y - curve(X, slope_change=0.0), np.maximum(X[:, 0] - 1.5, 0)
    if where == "every expectile":
        y -= strength * beyond
    else:
        # A mean-preserving spread of the positive errors leaves the mean, and every
        # expectile below it, exactly straight.
        stretch = 1 + strength * beyond
        y += np.maximum(errors, 0) * (stretch * (rng.random(y.size) < 1 / stretch) - 1)
    tests = [ThresholdTest(tau, random_state=rng) for tau in (TAUS, 0.5, 0.9)]
    return [test.fit(X, y).pvalue_ <= 0.05 for test in tests]


def joint_power(runner: Runner) -> str:
    cells = [("every expectile", 0.25, 400), ("every expectile", 0.5, 400)]
    cells += [("the upper tail", 2.0, n) for n in (400, 1600, 6400)]
    shares = runner.run(_joint_trial, cells, 1000).mean(axis=1)
    rows = labelled(cells, shares)
    header = [
        "bend in",
        "strength",
        "n",
        "joint test",
        "tau 0.5 alone",
        "tau 0.9 alone",
    ]
    return table(header, rows)


def _equality_trial(rng: np.random.Generator, design: Design, shift: float) -> bool:
    X, y = design.draw(rng)
    errors = y - curve(X)
    model = _separate(X, curve(X, 1.5 + shift * errors) + errors)
    return model.test_equal_thresholds().pvalue <= 0.05


def equality_power(runner: Runner) -> str:
    shifts = (0.25, 0.5, 1.0)
    cells = [(design, shift) for design in _DESIGNS for shift in shifts]
    shares = (
        runner.run(_equality_trial, cells, 500).mean(axis=1).reshape(-1, len(shifts))
    )
    header = ["scenario", "error", *(f"d = {shift:g}" for shift in shifts)]
    return table(header, _rows(_DESIGNS, shares))


def _shared_trial(rng: np.random.Generator, *design: object) -> list[float]:
    X, y = Design(*design).draw(rng)
    shared = BentLineMultiExpectileRegressor(TAUS, shared_thresholds=True).fit(X, y)
    errors = np.r_[shared.threshold_[0], _separate(X, y).threshold_[::2]] - 1.5
    return [*errors**2, covers(shared.conf_int()[0, -1], 1.5)]


def shared_error(runner: Runner) -> str:
    means = runner.run(_shared_trial, _DESIGNS, 1000).mean(axis=1)
    means[:, :-1] **= 0.5
    header = [
        "shared",
        *(f"tau {tau:g} alone" for tau in TAUS[::2]),
        "shared: coverage",
    ]
    return table(["scenario", "error", *header], _rows(_DESIGNS, means))
