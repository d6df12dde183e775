"""Draws of the supremum of a Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrmm

from ctexpectile._parallel import Batch, run_batches
from ctexpectile._typing import Array

# Draws in a batch. More use BLAS better, but take more memory and divide less evenly
# among workers. Each batch has its own random stream, so this also decides the draws.
_BATCH_SIZE = 250


@dataclass(frozen=True)
class Drawing:
    """How many draws a test makes, and how."""

    n_resamples: int
    seed: int
    n_jobs: int | None
    progress: bool

    def run(self, work: Callable[..., Array], *arguments: Any) -> Array:
        """Return every batch's draws, side by side."""
        batches = run_batches(
            work,
            arguments,
            n_items=self.n_resamples,
            batch_size=_BATCH_SIZE,
            seed=self.seed,
            n_jobs=self.n_jobs,
            progress=self.progress,
        )
        return np.hstack(batches)


def gaussian_suprema(
    covariance: Array, n_levels: int, n_parts: int, dof: float, drawing: Drawing
) -> tuple[Array, Array]:
    """Return each level's draws of sup |process|, and its greatest deviation.

    Within a level the process is a vector of so many parts, one after another. If the
    covariance has finite degrees of freedom, each draw is divided by a chi.
    """
    variances = np.maximum(covariance.diagonal(), 0.0).reshape(n_levels, -1)
    scales = np.sqrt(variances.max(axis=1))
    root = square_root(covariance, scales.repeat(variances.shape[1]))
    return drawing.run(_draw_batch, root, n_levels, n_parts, dof), scales


def square_root(covariance: Array, scales: Array) -> Array:
    """Return a lower triangular factor of a covariance that is singular to rounding.

    A tiny ridge and Cholesky give a factor that moves continuously with the data,
    as eigenvectors do not. So rescaling the data leaves the draws as they were.
    """
    divisors = np.where(scales > 0, scales, 1.0)
    scaled = covariance / np.outer(divisors, divisors)
    for ridge in (1e-9, 1e-7, 1e-5):
        try:
            return scales[:, None] * np.linalg.cholesky(
                scaled + ridge * np.eye(len(scaled))
            )
        except np.linalg.LinAlgError:
            continue
    values, vectors = np.linalg.eigh(scaled)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    return scales[:, None] * np.linalg.qr(root.T)[1].T


def _draw_batch(
    batch: Batch, root: Array, n_levels: int, n_parts: int, dof: float
) -> Array:
    generator = batch.generator()
    normals = generator.standard_normal((len(root), len(batch)))
    paths = dtrmm(1.0, root.T, normals.T, side=1, overwrite_b=True).T  # root @ normals
    parts = np.abs(paths, out=paths).reshape(n_levels, n_parts, -1, len(batch))
    suprema = reduce(np.hypot, parts.swapaxes(0, 1)).max(axis=1)
    if dof < np.inf:
        suprema *= np.sqrt(dof / generator.chisquare(dof, len(batch)))
    return suprema
