"""The proof for two thresholds: against an enumeration, and how often it finishes."""

from itertools import product

import numpy as np

from benchmarks.report import table
from benchmarks.studies.designs import Design
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor
from tests.reference import best_pair_loss, pair_sample

_KINDS = ["two bends", "no bend", "a jump", "two close bends"]


def _enumeration_trial(rng: np.random.Generator, kind: str) -> list[float]:
    seed = len(_KINDS) * int(rng.integers(10**6)) + _KINDS.index(kind)
    x, z, y, weights, tau, flat = pair_sample(seed)
    model = BentLineExpectileRegressor(tau, n_thresholds=2, flat=flat, trim=0.05)
    model.fit(np.column_stack([x, z]), y, weights)
    least = best_pair_loss(x, z, y, tau, model.threshold_range_, weights, flat)
    return [abs(model.loss_ / least - 1), model.optimality_gap_]


def pair_enumeration(runner: Runner) -> str:
    results = runner.run(_enumeration_trial, [(kind,) for kind in _KINDS], 500)
    rows = [
        [
            kind,
            f"{(each[:, 0] <= 1e-8).sum()} of {len(each)}",
            *map("{:.0e}".format, each.max(axis=0)),
        ]
        for kind, each in zip(_KINDS, results, strict=True)
    ]
    return table(["data", "equal to 1e-8", "greatest difference", "greatest gap"], rows)


def _proof_trial(rng: np.random.Generator, n: int, change: float, tau: float) -> float:
    bends = {"threshold": [0, 2], "slope_change": [-change, change]}
    model = BentLineExpectileRegressor(tau, n_thresholds=2)
    return model.fit(*Design(tau=tau, n=n).draw(rng, **bends)).optimality_gap_


def pair_proofs(runner: Runner) -> str:
    rows = []
    for n, n_samples in ((10**4, 50), (10**6 if runner.full else 10**5, 6)):
        cells = list(product([n], (4, 0), (0.5, 0.8, 0.95)))
        for (_, change, tau), gaps in zip(
            cells, runner.run(_proof_trial, cells, n_samples), strict=True
        ):
            finished = f"{(gaps < 1e-9).sum()} of {gaps.size}"
            rows.append(
                [
                    f"{n:,}",
                    f"±{change}" if change else "none",
                    str(tau),
                    finished,
                    f"{gaps.max():.0e}",
                ]
            )
    return table(["n", "slope changes", "tau", "proven", "greatest gap"], rows)
