"""Seeded repetition of a trial over the cells of a design."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
from joblib import Parallel, delayed

from ctexpectile.exceptions import ThresholdWarning

Trial = Callable[..., Any]
_CHUNK = 50


@dataclass(frozen=True)
class Runner:
    full: bool  # whether to draw all the samples, or a fiftieth of them

    def run(self, trial: Trial, cells: Sequence[tuple], n_samples: int) -> np.ndarray:
        """Return ``trial(rng, *cell)``, with axes for the cell and the sample.

        A sample's seed follows from the trial's name, the cell and its number.
        """
        count = n_samples if self.full else max(n_samples // 50, 4)
        chunks = Parallel(n_jobs=-1)(
            delayed(_repeat)(trial, cell, range(start, min(start + _CHUNK, count)))
            for cell in cells
            for start in range(0, count, _CHUNK)
        )
        results = np.concatenate(chunks)
        return results.reshape(len(cells), count, *results.shape[1:])


def _repeat(trial: Trial, cell: tuple, numbers: range) -> np.ndarray:
    key = crc32(f"{trial.__name__}{cell}".encode())
    with warnings.catch_warnings():
        # Samples that draw a warning count like any other.
        warnings.simplefilter("ignore", ThresholdWarning)
        outcomes = [trial(np.random.default_rng([key, k]), *cell) for k in numbers]
    return np.array(outcomes, dtype=float)
