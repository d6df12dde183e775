"""The one way in which work is batched, seeded and spread over joblib workers.

Batches depend on the amount of work alone, each has its own random stream, and
each runs on one BLAS thread. So no result depends on ``n_jobs`` or the backend.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from functools import cache
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ctexpectile._optional import require

Result = TypeVar("Result")

# Starting worker processes takes about a second, so shorter jobs stay here.
_SECONDS_WORTH_WORKERS = 2.0
_SECONDS_TO_MEASURE = 0.05
# Some backends send the data with each task, so tasks are few however long the job.
_TASKS_PER_WORKER = 8


@dataclass(frozen=True)
class Batch:
    """The work items numbered from ``start`` up to ``stop``."""

    start: int
    stop: int
    seed: int

    def __len__(self) -> int:
        return self.stop - self.start

    def generator(self) -> np.random.Generator:
        """Return the random stream that belongs to this batch alone."""
        stream = np.random.SeedSequence(self.seed, spawn_key=(self.start,))
        return np.random.default_rng(stream)


@dataclass(frozen=True, eq=False)
class _Cargo:
    """The arguments of every task. Dask sends a large object to each worker once."""

    arguments: tuple[Any, ...]

    def __sizeof__(self) -> int:
        return sum(map(_n_bytes, self.arguments))


def _n_bytes(value: Any) -> int:
    if is_dataclass(value):
        return sum(map(_n_bytes, vars(value).values()))
    return getattr(value, "nbytes", 0)


def run_batches(
    work: Callable[..., Result],
    arguments: tuple[Any, ...],
    *,
    n_items: int,
    batch_size: int,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> list[Result]:
    """Return ``work(batch, *arguments)`` for every batch, in order."""
    batches = [
        Batch(start, min(start + batch_size, n_items), seed)
        for start in range(0, n_items, batch_size)
    ]
    results: list[Result] = []
    with _progress_bar(n_items, progress) as advance, _one_blas_thread():
        for batch, result in zip(
            batches, _results(work, arguments, batches, n_jobs), strict=True
        ):
            results.append(result)
            advance(len(batch))
    return results


def _results(
    work: Callable[..., Result],
    arguments: tuple[Any, ...],
    batches: list[Batch],
    n_jobs: int | None,
) -> Iterator[Result]:
    n_workers = effective_n_jobs(n_jobs)
    backend = get_active_backend()[0]
    # Any backend but the default was chosen by the user, and gets all the work.
    chosen = type(backend).__name__ != "LokyBackend"
    done, began = 0, perf_counter()
    while done < len(batches) and (n_workers == 1 or not chosen):
        yield work(batches[done], *arguments)
        done += 1
        elapsed = perf_counter() - began
        remaining = elapsed / done * (len(batches) - done)
        measured = elapsed > _SECONDS_TO_MEASURE
        if n_workers > 1 and measured and remaining > _SECONDS_WORTH_WORKERS:
            break
    if done == len(batches):
        return
    n_tasks = min(len(batches) - done, _TASKS_PER_WORKER * n_workers)
    cuts = np.linspace(done, len(batches), n_tasks + 1).astype(int)
    streams = getattr(backend, "supports_return_generator", False)
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    cargo = _Cargo(arguments)
    for results in parallel(
        delayed(_run_task)(work, batches[cuts[i] : cuts[i + 1]], cargo)
        for i in range(n_tasks)
    ):
        yield from results


def _run_task(
    work: Callable[..., Result], batches: Sequence[Batch], cargo: _Cargo
) -> list[Result]:
    with _one_blas_thread():
        return [work(batch, *cargo.arguments) for batch in batches]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda count: None
        return
    with require("tqdm.auto", "progress=True", "progress").tqdm(total=total) as bar:
        yield bar.update
