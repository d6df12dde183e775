"""This checkout's times beside an earlier commit's, in turns on the same samples."""

import os
import re
import sys
from subprocess import Popen

import numpy as np

from benchmarks.compare import works
from benchmarks.compare.release import ROOT, ask, checked_out, start
from benchmarks.report import table

# Tracing memory makes a work several times slower, so one of more seconds is not
# traced.
_LONGEST_TRACED = 5.0


def _cost(process: Popen, seed: int, name: str) -> float:
    """Return NaN if the process has died, as when it runs out of memory."""
    answer = "" if process.poll() else ask(process, f"{seed} {name}")
    return float(answer or "nan")


def times(commit: str, pattern: str) -> str:
    """Return a table for the works whose names match a regular expression."""
    if hasattr(os, "sched_setaffinity"):  # A virtual machine's cores differ in speed.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rows = []
    with checked_out(commit) as folder:
        for name, (n_turns, _) in works.WORKS.items():
            if not re.search(pattern, name):
                continue
            # What a process has done before changes how quickly it gets memory.
            with (
                start(works.__file__, folder) as old,
                start(works.__file__, ROOT) as new,
            ):
                seconds = [
                    [_cost(process, seed, name) for process in (old, new)]
                    for seed in range(n_turns)
                ]
                memory = ""
                if np.max(seconds) < _LONGEST_TRACED:
                    memory = f"{_cost(new, -1, name) / _cost(old, -1, name):.2f}"
            before, now = 1000 * np.median(seconds, axis=0)
            ratio = np.median([second / first for first, second in seconds])
            rows.append([name, f"{before:,.1f}", f"{now:,.1f}", f"{ratio:.2f}", memory])
            print(*rows[-1], sep=" | ", file=sys.stderr)
    ratios = ["time, now over then", "memory, now over then"]
    return table(["work", f"ms at {commit}", "ms now", *ratios], rows)
