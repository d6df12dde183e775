"""Clocks, memory, and a description of where they were read."""

import os
import platform
import tracemalloc
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.timing.peers import Peer, Task, segmented_version
from ctexpectile.datasets import make_bent_line


def paper_task(n: int, tau: float, seed: int = 0, **changes: object) -> Task:
    return Task(*make_bent_line(n, tau=tau, random_state=seed, **changes), tau)


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the least time of a few runs."""
    times = []
    for _ in range(repeats):
        began = perf_counter()
        work()
        times.append(perf_counter() - began)
    return min(times)


def typical_seconds(
    peers: dict[str, Peer], draw: Callable[[int], Task]
) -> dict[str, float]:
    """Return each peer's median over up to 25 samples, or three seconds of them.

    The peers take turns, so that a slow spell of the machine falls on all alike.
    """
    times: dict[str, list[float]] = {name: [] for name in peers}
    for seed in range(25):
        task = draw(seed)
        for name, peer in peers.items():
            if sum(times[name]) < 3:
                times[name].append(peer(task).seconds)
    return {name: float(np.median(own)) for name, own in times.items()}


def traced(work: Callable[[], object]) -> tuple[object, int]:
    """Return the result, and the most bytes that Python and NumPy held for it."""
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def machine(full: bool) -> str:
    processor, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    names = ["numpy", "scipy", "scikit-learn", "pwlf", "piecewise-regression", "pygam"]
    names.append("ruptures")
    versions = [f"{name} {version(name)}" for name in names]
    versions.append(f"segmented {segmented_version() or 'absent'}")
    return (
        f"Measured on {os.cpu_count()} cores of {processor}, with BLAS and OpenMP "
        f"pinned to one thread. Python {platform.python_version()}, "
        f"{', '.join(versions)}."
    )
