"""The one way in which work is batched, seeded and spread over joblib workers.

Batches depend on the amount of work alone, each has its own random stream, and
each runs on one BLAS thread. So no result depends on ``n_jobs`` or the backend.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from functools import cache
from threading import Lock, Thread, active_count
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ctexpectile._progress import bar

Result = TypeVar("Result")

# Starting worker processes takes about this long, so shorter jobs stay here.
_SECONDS_WORTH_WORKERS = 2.0
# How long a job runs here before its length is forecast. Longer forecasts better, and
# delays the workers.
_SECONDS_TO_MEASURE = 0.05
# More tasks balance the load better, but some backends send the data with each.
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
    what: str = "",
) -> list[Result]:
    """Return ``work(batch, *arguments)`` for every batch, in order."""
    batches = [
        Batch(start, min(start + batch_size, n_items), seed)
        for start in range(0, n_items, batch_size)
    ]
    results: list[Result] = []
    with bar(n_items, what, progress) as advance, one_blas_thread():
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
    done = 0
    began = perf_counter()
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
    with one_blas_thread():
        return [work(batch, *cargo.arguments) for batch in batches]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _ProcessLimit:
    """Limits process-wide BLAS pools to one thread, from first entry to last exit.

    If each fit restored what it found, one that began during another would find 1
    and leave the process there.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._holders = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            # A lone thread has no rival, and small fits feel the cost of starting one.
            needed = not self._holders and active_count() > 1
            pools = _thread_pools().lib_controllers
            if needed and any(pool.num_threads != 1 for pool in pools):
                _in_own_thread(self._lower)
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders and self._limiter is not None:
                _in_own_thread(self._limiter.restore_original_limits)
                self._limiter = None

    def _lower(self) -> None:
        self._limiter = _thread_pools().limit(limits=1)

    def renew_lock(self) -> None:
        """Replace the lock after a fork, which leaves no thread to release it."""
        self._lock = Lock()


def _in_own_thread(action: Callable[[], None]) -> None:
    """Change limits from a thread that then ends.

    That touches only the pools whose limit is process-wide. It also leaves them free:
    threadpoolctl may ignore other threads while the one that set a limit is alive.
    """
    thread = Thread(target=action)
    thread.start()
    thread.join()


_PROCESS_LIMIT = _ProcessLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_PROCESS_LIMIT.renew_lock)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    # The second limit is for libraries that keep one for each thread, as MKL does.
    with _PROCESS_LIMIT, _thread_pools().limit(limits=1):
        yield
