"""The weighted CUSUM process and its multiplier bootstrap.

Given the data, the multiplier process is Gaussian. Its covariance at the
candidates follows from sums between them, so a draw never touches the rows.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ctexpectile._inference.model import Model
from ctexpectile._inference.scores import cluster_batches, row_scores, sum_by
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._solver.hinges import Hinges, flat_direction
from ctexpectile._solver.linalg import orthonormalise
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, distinct
from ctexpectile._typing import Array

_MOST_CANDIDATES = 256
_FEWEST_PER_LEVEL = 48
_BATCH_SIZE = 250
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Cusum:
    """The process and the draws, with one row for each level."""

    process: Array  # (n_levels, n_candidates)
    draws: Array  # (n_levels, n_resamples): each draw's greatest absolute value
    scales: Array  # the process's greatest standard deviation; 0 if it has none


@dataclass(frozen=True)
class _Level:
    """One level's residual hinges, ``hinge(t) - loadings[:, t] @ basis``."""

    basis: Array
    loadings: Array
    scores: Array
    process: Array
    informative: Array  # whether the null model lacks each hinge


def default_candidates(sample: Sample, region: Region, n_levels: int) -> Array:
    """Return where the supremum can lie, thinned to weighted quantiles if many."""
    most = max(
        min(_MOST_CANDIDATES, 2 * _MOST_CANDIDATES // n_levels), _FEWEST_PER_LEVEL
    )
    inside = distinct(sample.between(region.low, region.high))
    if inside.size > most - 2:
        first, last = sample.x.searchsorted(inside[[0, -1]])
        start, stop = sample.cumulative_weight[[first, last + 1]] / sample.total_weight
        inside = sample.quantiles(np.linspace(start, stop, most)[1:-1])
    return distinct(np.concatenate([[region.low], inside, [region.high]]))


def cusum(
    null: Model,
    candidates: Array,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Cusum:
    """Return the process at the candidates, and draws of its supremum."""
    groups = null.groups()
    sample = groups[0][0].sample
    edges = (sample.x[0], sample.x[-1])
    hinges = Hinges(
        sample.x, candidates.clip(*edges), edges, flat_direction(null.settings.flat)
    )
    levels = [_level(null, problem, fit, hinges) for problem, fit in groups]
    if sample.clusters is None:
        covariance = _row_covariance(levels, hinges)
    else:
        covariance = _cluster_covariance(levels, hinges, sample.clusters)
    informative = np.concatenate([level.informative for level in levels])
    covariance *= np.outer(informative, informative) / sample.n_observations
    variances = np.maximum(covariance.diagonal(), 0.0).reshape(len(levels), -1)
    scales = np.sqrt(variances.max(axis=1))
    root = _square_root(covariance, scales.repeat(candidates.size))
    draws = run_batches(
        _draw_batch,
        (root, len(levels)),
        n_items=n_resamples,
        batch_size=_BATCH_SIZE,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    process = np.array([level.process for level in levels]) * (scales > 0)[:, None]
    return Cusum(process / np.sqrt(sample.n_observations), np.hstack(draws), scales)


def _level(null: Model, problem: Problem, fit: Fit, hinges: Hinges) -> _Level:
    """Project out all that the null model estimates, its thresholds included."""
    sample, (weights,), (residuals,) = (
        problem.sample,
        problem.weights(fit.residuals),
        fit.residuals,
    )
    jacobian = problem.design(fit.thresholds, fit.thresholds[: null.n_steps])
    basis = orthonormalise(jacobian, weights)[0]
    scores = row_scores(sample, basis, weights, residuals, null.settings.cov_type)[0]
    loadings = hinges.sums(basis * weights)[0]
    squared = hinges.squares(weights)[0]
    remaining = squared - (loadings**2).sum(axis=0)
    if problem.flat == "both":
        # A second hinge must undo the first, for the right end to stay flat.
        end = fit.thresholds[-1] if fit.thresholds.size else hinges.knots[-1]
        undo = np.maximum(sample.x - end, 0.0)
        undo -= (basis @ (weights * undo)) @ basis
        remaining += (weights * undo) @ undo - 2 * hinges.sums(weights * undo)[0]
        basis = np.vstack([basis, undo])
        loadings = np.vstack([loadings, np.ones_like(squared)])
    informative = remaining > _NEGLIGIBLE * squared
    informative &= not problem.is_perfect(fit)
    weights *= residuals
    process = (basis @ weights) @ loadings - hinges.sums(weights)[0]
    return _Level(basis, loadings, scores, process * informative, informative)


def _row_covariance(levels: list[_Level], hinges: Hinges) -> Array:
    size = hinges.knots.size
    covariance = np.empty((len(levels), size, len(levels), size))
    for (i, one), (j, other) in combinations_with_replacement(enumerate(levels), 2):
        products = one.scores * other.scores
        weighted = one.basis * products
        left = hinges.sums(weighted)[0]
        right = left if i == j else hinges.sums(other.basis * products)[0]
        block = hinges.kernel(products) - one.loadings.T @ left
        block += (one.loadings.T @ (weighted @ other.basis.T)) @ other.loadings
        block -= right.T @ other.loadings
        covariance[i, :, j], covariance[j, :, i] = block, block.T
    return covariance.reshape(len(levels) * size, -1)


def _cluster_covariance(levels: list[_Level], hinges: Hinges, clusters: Array) -> Array:
    n_groups, size = hinges.counts.size, len(levels) * hinges.knots.size
    group = np.arange(n_groups).repeat(hinges.counts)
    covariance = np.zeros((size, size))
    for rows, codes in cluster_batches(clusters, size + n_groups):
        cells, n_cells = codes * n_groups + group[rows], (codes[-1] + 1) * n_groups
        parts = []
        for level in levels:
            scores = level.scores[rows]
            totals, moments = (
                np.bincount(cells, each, n_cells).reshape(-1, n_groups)
                for each in (scores, scores * hinges.offsets[rows])
            )
            explained = sum_by(codes, level.basis[:, rows] * scores).T @ level.loadings
            parts.append(hinges.accumulate(totals, moments)[0] - explained)
        influence = np.hstack(parts)
        covariance += influence.T @ influence
    return covariance


def _square_root(covariance: Array, scales: Array) -> Array:
    """Factor a covariance that is singular to rounding.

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
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def _draw_batch(batch: Batch, root: Array, n_levels: int) -> Array:
    paths = root @ batch.generator().standard_normal((len(root), len(batch)))
    return abs(paths).reshape(n_levels, -1, len(batch)).max(axis=1)


def critical_value(null_distribution: Array, significance: float) -> float:
    """Return the value that a statistic must exceed to have at most this p-value."""
    descending = np.sort(null_distribution)[::-1]
    attainable = np.arange(1, descending.size + 1) / (1 + descending.size)
    count = np.count_nonzero(attainable <= significance)
    return float(descending[count - 1]) if count else np.inf


def pvalues(statistics: Array, null_distribution: Array) -> Array:
    """Return (1 + exceedances) / (1 + draws), which is never 0."""
    exceedances = (null_distribution >= statistics[:, None]).sum(axis=1)
    return (1 + exceedances) / (1 + null_distribution.size)
