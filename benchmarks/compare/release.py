"""An earlier commit's package, which git supplies, to run beside this checkout's."""

import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[2]


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Yield a temporary folder that holds the package as it was at a commit."""
    command = ["git", "archive", commit, "ctexpectile"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def start(script: str, package_folder: Path) -> subprocess.Popen:
    """Run a script on one thread, with the package that this folder holds."""
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, script],
        env=os.environ | one_thread | {"PYTHONPATH": str(package_folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(process: subprocess.Popen, question: str) -> str:
    """Send a script one line, and return the line with which it answers."""
    print(question, file=process.stdin, flush=True)
    return process.stdout.readline()
