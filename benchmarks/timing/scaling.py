"""Large fits against one least-squares solve, and the gain from a second worker."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from joblib.externals.loky import get_reusable_executor

from benchmarks.report import table
from benchmarks.timing import peers
from benchmarks.timing.measure import paper_task, seconds, traced
from benchmarks.timing.peers import Task
from ctexpectile import BentLineExpectileRegressor, ThresholdTest

_N_SAMPLES = 5


def _fit(task: Task, **options: object) -> BentLineExpectileRegressor:
    return BentLineExpectileRegressor(task.tau, **options).fit(task.X, task.y)


def _test(task: Task, method: str = "cusum") -> ThresholdTest:
    return ThresholdTest(task.tau, method=method, random_state=0).fit(task.X, task.y)


def _in_solves(
    task: Task, work: Callable[[Task], object] = _fit
) -> tuple[float, float]:
    solve = min(peers.lstsq(task).seconds for _ in range(3))
    taken = seconds(partial(work, task))
    return taken, taken / solve


def _in_fits(task: Task) -> tuple[float, float]:
    # A model keeps its intervals, so each run needs one of its own.
    taken = min(seconds(_fit(task).conf_int, 1) for _ in range(3))
    return taken, taken / seconds(partial(_fit, task))


def _tenfold(n: int, seed: int, clock: peers.Peer = peers.ours) -> tuple[float, float]:
    tasks = (paper_task(k * n, 0.8, seed) for k in (1, 10))
    small, large = (min(clock(task).seconds for _ in range(3)) for task in tasks)
    return large, large / small


def _memory(task: Task) -> tuple[float, float]:
    return np.nan, traced(partial(_fit, task))[1] / (task.X.nbytes + task.y.nbytes)


def _wide(n: int, seed: int) -> Task:
    task = paper_task(n, 0.8, seed)
    extra = np.random.default_rng([seed, 1]).normal(size=(n, 49))
    return replace(task, X=np.hstack([task.X, extra]), y=task.y + extra.sum(axis=1))


def scaling(full: bool) -> str:
    n = 1_000_000 if full else 50_000
    draw, straight = partial(paper_task, n), partial(paper_task, n, 0.8, slope_change=0)
    cases = [
        ("fit, tau 0.8", "`lstsq` calls", lambda k: _in_solves(draw(0.8, k))),
        ("fit, tau 0.5", "`lstsq` calls", lambda k: _in_solves(draw(0.5, k))),
        ("fit, tau 0.98", "`lstsq` calls", lambda k: _in_solves(draw(0.98, k))),
        ("fit, tau 0.8, no bend", "`lstsq` calls", lambda k: _in_solves(straight(k))),
        (
            "test, tau 0.8, 1,000 draws",
            "`lstsq` calls",
            lambda k: _in_solves(draw(0.8, k), _test),
        ),
        (
            "the sup-F test",
            "`lstsq` calls",
            lambda k: _in_solves(draw(0.8, k), partial(_test, method="lr")),
        ),
        ("`conf_int`, tau 0.8", "fits", lambda k: _in_fits(draw(0.8, k))),
        (f"fit, n = {10 * n:,}", f"fits of {n:,}", partial(_tenfold, n)),
        (
            "`lstsq` at that size",
            f"`lstsq` calls on {n:,}",
            partial(_tenfold, n, clock=peers.lstsq),
        ),
        (
            "the fit's peak extra memory",
            "X and y",
            lambda k: _memory(paper_task(10 * n, 0.8, k)),
        ),
        (
            f"fit, 50 covariates, n = {n // 10:,}",
            "`lstsq` calls",
            lambda k: _in_solves(_wide(n // 10, k)),
        ),
    ]
    rows = []
    for name, unit, measure in cases:
        times, ratios = np.transpose([measure(seed) for seed in range(_N_SAMPLES)])
        taken = "" if np.isnan(times[0]) else f"{1000 * np.median(times):,.0f}"
        ratio = np.median(ratios)
        rows.append([name, taken, unit, f"{ratio:.1f}", f"{ratios.max():.1f}"])
    header = [
        f"work, at n = {n:,} unless stated",
        "ms",
        "measured in",
        "median",
        "worst",
    ]
    return table(header, rows)


def _bootstrap(n: int, n_resamples: int, n_jobs: int) -> None:
    model = _fit(paper_task(n, 0.8), n_jobs=n_jobs)
    model.conf_int(method="bootstrap", n_resamples=n_resamples, random_state=0)


def _grid(n: int, size: int, n_jobs: int) -> None:
    _fit(paper_task(n, 0.8), grid=size, n_jobs=n_jobs)


def workers(full: bool) -> str:
    length = 1 if full else 20
    jobs = [
        ("bootstrap", _bootstrap, 20_000, 2999 // length),
        ("grid", _grid, 100_000, 5000 // length),
        ("bootstrap", _bootstrap, 200, 999),
        ("bootstrap", _bootstrap, 200, 2999),
        ("grid", _grid, 200, 100),
    ]
    rows = []
    for name, work, n, count in jobs:
        get_reusable_executor().shutdown()
        repeats = 1 if n * count > 10**5 else 20
        one, first, again = (
            seconds(partial(work, n, count, k), repeats) for k in (1, 2, 2)
        )
        gains = [f"{one / first:.2f}", f"{one / again:.2f}"]
        rows.append([name, f"{n:,}", f"{count:,}", f"{one:.2f}", *gains])
    header = ["job", "n", "replicates or points", "seconds, `n_jobs=1`"]
    header += ["times faster with 2, first call", "later calls"]
    return table(header, rows)
