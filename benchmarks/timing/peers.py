"""One adapter for each peer. All report the mean loss as ``loss_`` defines it."""

import os
import shutil
import subprocess
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import piecewise_regression
import pwlf
import pygam

from ctexpectile import BentLineExpectileRegressor


@dataclass(frozen=True)
class Task:
    X: np.ndarray
    y: np.ndarray
    tau: float = 0.5
    n_thresholds: int = 1
    trim: float | None = None  # None leaves each package its own default range

    @property
    def span(self) -> np.ndarray:
        trim = self.trim or 0.05
        return np.quantile(self.X[:, 0], [trim, 1 - trim], method="inverted_cdf")

    def without_covariates(self) -> "Task":
        """Remove the covariates' true effect, for a peer that takes only x."""
        return replace(self, X=self.X[:, :1], y=self.y - self.X[:, 1:].sum(axis=1))

    def loss(self, predictions: np.ndarray) -> float:
        residuals = self.y - predictions
        return float(np.mean(abs(self.tau - (residuals <= 0)) * residuals**2))


@dataclass(frozen=True)
class Outcome:
    seconds: float
    loss: float  # NaN if the peer gave no answer
    thresholds: np.ndarray
    peak_bytes: float | None = None  # given by a peer that runs in its own process


Peer = Callable[[Task], Outcome]


def ours(task: Task) -> Outcome:
    model = BentLineExpectileRegressor(task.tau, n_thresholds=task.n_thresholds)
    if task.trim:  # Our own trimmed range can reach one row further than the peers'.
        model.set_params(trim=task.trim, threshold_range=tuple(task.span))
    began = perf_counter()
    model.fit(task.X, task.y)
    return Outcome(perf_counter() - began, model.loss_, model.thresholds_)


def _design(task: Task, threshold: float) -> np.ndarray:
    hinge = np.maximum(task.X[:, 0] - threshold, 0)
    return np.column_stack([np.ones(task.y.size), task.X, hinge])


def lstsq(task: Task) -> Outcome:
    """One least-squares solve on a design that is ready, at the true threshold."""
    design = _design(task, 1.5)
    began = perf_counter()
    coef = np.linalg.lstsq(design, task.y, rcond=None)[0]
    return Outcome(perf_counter() - began, task.loss(design @ coef), np.array([1.5]))


def plain_grid(task: Task) -> Outcome:
    """The paper's method: 100 grid points, each by reweighted least squares."""
    began, losses = perf_counter(), {}
    for threshold in np.linspace(*task.span, 100):
        design, weights = _design(task, threshold), np.full(task.y.size, 0.5)
        for _ in range(100):
            root = np.sqrt(weights)
            coef = np.linalg.lstsq(design * root[:, None], task.y * root, rcond=None)[0]
            previous, weights = weights, abs(task.tau - (task.y <= design @ coef))
            if (weights == previous).all():
                break
        losses[threshold] = task.loss(design @ coef)
    best = min(losses, key=losses.__getitem__)
    return Outcome(perf_counter() - began, losses[best], np.array([best]))


def with_pwlf(task: Task) -> Outcome:
    task = task.without_covariates()
    bounds = task.trim and np.tile(task.span, (task.n_thresholds, 1))
    began = perf_counter()
    model = pwlf.PiecewiseLinFit(task.X[:, 0], task.y, seed=0)
    breaks = model.fit(task.n_thresholds + 1, bounds=bounds)
    seconds = perf_counter() - began
    return Outcome(seconds, task.loss(model.predict(task.X[:, 0])), breaks[1:-1])


def with_piecewise_regression(task: Task) -> Outcome:
    task = task.without_covariates()
    options = {"min_distance_to_edge": task.trim} if task.trim else {}
    np.random.seed(0)  # noqa: NPY002 (its restarts draw from the global state)
    began = perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = piecewise_regression.Fit(
            task.X[:, 0], task.y, n_breakpoints=1, **options
        )
    seconds, results = perf_counter() - began, model.get_results()
    if not results["converged"]:
        return Outcome(seconds, np.nan, np.array([np.nan]))
    threshold = results["estimates"]["breakpoint1"]["estimate"]
    return Outcome(
        seconds, task.loss(model.predict(task.X[:, 0])), np.array([threshold])
    )


def with_pygam(task: Task) -> Outcome:
    began = perf_counter()
    model = pygam.ExpectileGAM(pygam.s(0) + pygam.l(1), expectile=task.tau)
    model.fit(task.X, task.y)
    return Outcome(
        perf_counter() - began, task.loss(model.predict(task.X)), np.empty(0)
    )


@cache
def segmented_version() -> str | None:
    """Return the version of R's segmented, if it is installed."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("segmented")))']
    return subprocess.run(command, capture_output=True, text=True).stdout or None


@cache
def _r_process(script: str) -> subprocess.Popen:
    """Start R once. It ends when this process does, as its input closes."""
    return subprocess.Popen(
        ["Rscript", str(Path(__file__).with_name(script))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def with_segmented(task: Task, restarts: int | None = None) -> Outcome:
    """R times itself, so neither its start nor the transfer of the data counts."""
    rows, process = np.column_stack([task.y, task.X]), _r_process("segmented.R")
    with TemporaryDirectory() as folder:
        rows.tofile(path := Path(folder, "rows"))
        request = [path, *rows.shape, restarts, task.trim]
        print(*request, sep="\t", file=process.stdin, flush=True)
        seconds, peak, loss, threshold = map(float, process.stdout.readline().split())
    return Outcome(seconds, loss, np.array([threshold]), peak)


def in_r(peer: str, X: np.ndarray, y: np.ndarray, argument: object) -> list[float]:
    """Return the seconds and the summed loss of one of the peers in others.R."""
    rows, process = np.column_stack([y, X]).astype(float), _r_process("others.R")
    with TemporaryDirectory() as folder:
        rows.tofile(path := Path(folder, "rows"))
        request = [peer, path, *rows.shape, argument]
        print(*request, sep="\t", file=process.stdin, flush=True)
        return list(map(float, process.stdout.readline().split()))


OURS = "ctexpectile"
LSTSQ = "lstsq, threshold known"
PYGAM = "pyGAM"
PLAIN = "plain grid"


def available(tau: float) -> dict[str, Peer]:
    """Return the peers that can fit this level."""
    peers = {OURS: ours, LSTSQ: lstsq, PLAIN: plain_grid, PYGAM: with_pygam}
    if tau == 0.5:
        peers |= {"pwlf": with_pwlf, "piecewise-regression": with_piecewise_regression}
        if segmented_version():
            peers["segmented"] = with_segmented
            peers["segmented, no restarts"] = partial(with_segmented, restarts=0)
    return peers
