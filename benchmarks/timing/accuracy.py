"""How often each package stops above the best loss, at the mean and with x alone."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from benchmarks.report import table
from benchmarks.studies.runner import Runner
from benchmarks.studies.several import zigzag
from benchmarks.timing import peers
from benchmarks.timing.measure import paper_task, typical_seconds
from benchmarks.timing.peers import Task

_TRIM = 0.05
_COUNTS = (2, 3, 4)


def _contestants() -> dict[str, peers.Peer]:
    everyone = peers.available(0.5)
    return {
        k: peer for k, peer in everyone.items() if k not in (peers.LSTSQ, peers.PYGAM)
    }


def _admissible_loss(task: Task, peer: peers.Peer) -> float:
    """Return the peer's loss, or NaN if it breaks our range or segment rule."""
    outcome, x, (low, high) = peer(task), task.X[:, 0], task.span
    places = outcome.thresholds
    shares = [np.mean((a <= x) & (x <= b)) for a, b in pairwise(places)]
    inside = low - 1e-9 <= places[0] and places[-1] <= high + 1e-9
    return outcome.loss if inside and min(shares, default=1) >= _TRIM else np.nan


def _weak_trial(rng: np.random.Generator) -> list[float]:
    task = paper_task(200, 0.5, rng, slope_change=-0.3).without_covariates()
    return [
        _admissible_loss(replace(task, trim=_TRIM), p) for p in _contestants().values()
    ]


def accuracy(full: bool) -> str:
    losses = Runner(full).run(_weak_trial, [()], 200)[0]
    excess = losses / np.nanmin(losses, axis=1, keepdims=True) - 1
    rows = [
        [name, np.sum(own > 1e-6), np.sum(own > 1e-3), np.isnan(own).sum()]
        for name, own in zip(_contestants(), excess.T, strict=True)
    ]
    header = [
        f"of {len(losses)} samples",
        "above the best by a millionth",
        "by a thousandth",
    ]
    return table([*header, "no answer in the range"], rows)


def _zigzag_task(n: int, count: int, size: float, seed: object) -> Task:
    task = paper_task(n, 0.5, seed, **zigzag(count, size))
    return replace(task.without_covariates(), n_thresholds=count)


def _several_trial(rng: np.random.Generator, count: int) -> list[float]:
    task = _zigzag_task(300, count, rng.choice([0.5, 1.5, 4.0]), rng)
    return [
        peers.ours(replace(task, trim=_TRIM)).loss,
        _admissible_loss(task, peers.with_pwlf),
    ]


def several(full: bool) -> str:
    rows = []
    results = Runner(full).run(_several_trial, [(count,) for count in _COUNTS], 200)
    for count, losses in zip(_COUNTS, results, strict=True):
        own, theirs = losses[~np.isnan(losses[:, 1])].T
        no_worse = np.mean(own <= theirs * (1 + 1e-8))
        better = np.mean(own < theirs * (1 - 1e-6))
        rows.append([count, f"{own.size} of {len(losses)}", no_worse, better])
    return table(["K", "pwlf meets the rule", "ours no worse", "ours better"], rows)


def several_times(full: bool) -> str:
    n, rows = 20_000 if full else 2000, []
    for count in _COUNTS:
        both = {peers.OURS: peers.ours, "pwlf": peers.with_pwlf}
        fast, slow = typical_seconds(
            both, partial(_zigzag_task, n, count, 4.0)
        ).values()
        rows.append(
            [count, f"{1000 * fast:.0f}", f"{1000 * slow:,.0f}", f"{slow / fast:.0f}"]
        )
    return table(["K", f"ms at n = {n:,}", "pwlf's ms", "times faster"], rows)
