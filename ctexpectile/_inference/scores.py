"""Each row's contribution to the estimating equations, corrected for leverage."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# With less than this left of its variance, a residual says nothing about it.
_SPENT = 1e-9
_BATCH_NUMBERS = 2_000_000


def cluster_batches(clusters: Array, per_cluster: int) -> Iterator[tuple[Array, Array]]:
    """Yield whole clusters' rows and their numbers from 0, in bounded batches."""
    order = np.argsort(clusters, kind="stable")
    codes = clusters[order]
    step = max(_BATCH_NUMBERS // per_cluster, 1)
    for first in range(0, int(codes[-1]) + 1, step):
        rows = slice(*codes.searchsorted([first, first + step]))
        yield order[rows], codes[rows] - first


def sum_by(codes: Array, values: Array) -> Array:
    """Sum each variable over the rows that share a code."""
    return np.array([np.bincount(codes, variable) for variable in values])


def row_scores(
    sample: Sample, basis: Array, weights: Array, residuals: Array, cov_type: str
) -> tuple[Array, Array]:
    """Return scores whose squares, or squared cluster sums, estimate the variance.

    ``basis`` is the Jacobian, orthonormal under ``weights``. ``"hc3"`` uses the
    residuals that the fit would leave without the row, or without its cluster.
    Also returned are the directions in the basis that a single row or cluster
    determines alone, whose variance nothing estimates.
    """
    if sample.clusters is not None:
        deleted, spent = _without_cluster(sample.clusters, basis, weights, residuals)
        if cov_type == "hc3":
            return weights * deleted, spent
        count = sample.n_clusters or 0
        return weights * residuals * np.sqrt(count / (count - 1)), spent
    scores = weights * residuals
    leverage = np.einsum("ij,ij->j", basis, basis)
    leverage *= weights
    if sample.repeats is not None:
        scores /= np.sqrt(sample.repeats)
        leverage /= sample.repeats
    remaining = np.subtract(1.0, leverage, out=leverage)
    alone = (remaining < _SPENT).nonzero()[0]
    remaining[alone] = np.inf
    if cov_type == "hc3":
        scores /= remaining
    return scores, basis[:, alone].T


def _without_cluster(
    clusters: Array, basis: Array, weights: Array, residuals: Array
) -> tuple[Array, Array]:
    size = len(basis)
    deleted, spent = np.empty_like(residuals), []
    for rows, codes in cluster_batches(clusters, size * size):
        part = basis[:, rows]
        weighted = part * weights[rows]
        grams = np.array([sum_by(codes, weighted * variable) for variable in part])
        remaining, directions = np.linalg.eigh(np.eye(size) - grams.T)
        alone = remaining < _SPENT
        remaining[alone] = np.inf
        totals = sum_by(codes, weighted * residuals[rows])
        along = np.einsum("gij,ig->gj", directions, totals) / remaining
        shifts = np.einsum("gij,gj->ig", directions, along)
        deleted[rows] = residuals[rows] + (part * shifts[:, codes]).sum(axis=0)
        spent.append(directions.transpose(0, 2, 1)[alone])
    return deleted, np.vstack(spent)
