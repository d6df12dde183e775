"""This checkout beside the first release, which git supplies."""

import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.compare import works
from benchmarks.report import table

_RELEASE = "0d4b312"
_ROOT = Path(__file__).parents[2]


def _start(folder: Path | str) -> subprocess.Popen:
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, works.__file__],
        env=os.environ | one_thread | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(process: subprocess.Popen, name: str, seed: int) -> float:
    print(seed, name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def baseline(full: bool) -> str:
    command = ["git", "archive", _RELEASE, "ctexpectile"]
    archive = subprocess.run(command, cwd=_ROOT, capture_output=True, check=True).stdout
    rows = []
    with (
        TemporaryDirectory() as folder,
        tarfile.open(fileobj=BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        with _start(folder) as old, _start(_ROOT) as new:
            for name, (n_turns, _) in works.WORKS.items():
                if not full and not name.endswith("= 200"):
                    continue
                times = np.array(
                    [
                        [_ask(each, name, k) for each in (old, new)]
                        for k in range(n_turns)
                    ]
                )
                memory = ""
                if name.startswith(("one", "CUSUM")):
                    memory = f"{_ask(new, name, -1) / _ask(old, name, -1):.2f}"
                before, now = (
                    f"{1000 * each:,.1f}" for each in np.median(times, axis=0)
                )
                gain = f"{np.median(times[:, 0] / times[:, 1]):.2f}"
                rows.append([name, before, now, gain, memory])
    header = [
        "work",
        f"ms at {_RELEASE}",
        "ms now",
        "times faster",
        "memory, now over then",
    ]
    return table(header, rows)
