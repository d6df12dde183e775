"""Cluster-robust inference: rows may be correlated within a cluster, the unit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ctexpectile._inference.covariance.interface import (
    Drawn,
    HingeProcess,
    LevelFit,
    Scores,
    Smooth,
    UnitBatch,
    draw_counts,
    mean_variance,
    sum_of_products,
)
from ctexpectile._inference.covariance.moderation import LEVERAGE_TOLERANCE
from ctexpectile._model.matrix import Matrix, combined_by, sum_by
from ctexpectile._solver.hinges import Hinges
from ctexpectile._solver.linalg import Span, weigh, weighted_gram
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# The size of one batch's arrays. Larger ones take more memory, and fewer NumPy calls.
_BATCH_NUMBERS = 2_000_000
# From so many products in a cluster's Gram matrix, it is quicker to form it alone.
_PRODUCTS_WORTH_A_CALL = 5000


@dataclass(frozen=True)
class Clustered:
    """The ``Dependence`` of rows in independent clusters. Each cluster is a unit."""

    sample: Sample
    codes: Array  # from 0, without holes
    repeats: None = None
    is_modelled: bool = False

    @cached_property
    def n_clusters(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def n_terms(self) -> int:
        return self.n_clusters

    def describe(self) -> str:
        return f" in {self.n_clusters:,} clusters"

    def scores(
        self, span: Span, residuals: Array, cov_type: str, smooth: Smooth | None = None
    ) -> Scores:
        """Return the rows' scores, with the small-sample correction for G clusters.

        That is w r times sqrt(G / (G - 1)), or for hc3, w times the deleted residual.

        Leaving out a cluster moves the coefficients by inv(H - H_g) times its sum of
        w r J, where H_g is its part of the Hessian. In the basis, H is the identity.
        """
        size = len(span.basis)
        if size == 0:  # Nothing was estimated.
            return Scores(weigh(residuals, span.weights), np.empty((0, 0)), np.inf)
        deleted = np.empty_like(residuals)
        leverage_one = []
        for rows, codes in self._batches(size * size):
            basis = span.basis[:, rows]
            weights = np.ones(rows.size) if span.weights is None else span.weights[rows]
            parts = _grams(basis, weights, codes)
            remaining, directions = np.linalg.eigh(np.eye(size) - parts)
            alone = remaining < LEVERAGE_TOLERANCE
            remaining[alone] = np.inf
            totals = sum_by(codes, basis * (weights * residuals[rows]))
            if cov_type == "hc4":  # Use the inverse square root instead.
                remaining += np.sqrt(remaining)
            along = np.einsum("gij,ig->gj", directions, totals) / remaining
            shifts = np.einsum("gij,gj->ig", directions, along)
            deleted[rows] = residuals[rows] + combined_by(codes, shifts, basis)
            leverage_one.append(directions.transpose(0, 2, 1)[alone])
        if cov_type != "hc0":
            return Scores(weigh(deleted, span.weights), np.vstack(leverage_one), np.inf)
        inflation = np.sqrt(self.n_clusters / (self.n_clusters - 1))
        return Scores(
            weigh(residuals, span.weights) * inflation, np.vstack(leverage_one), np.inf
        )

    def terms(self, variables: Matrix, scores: Scores) -> Array:
        return sum_by(self.codes, variables * scores.values)

    def batches(
        self, n_variables: int, scores: Sequence[Scores]
    ) -> Iterator[UnitBatch]:
        def terms(rows: Array, codes: Array, level: int, variables: Matrix) -> Array:
            return sum_by(codes, variables * scores[level].values[rows])

        rows_per_cluster = -(-self.codes.size // self.n_clusters)
        for rows, codes in self._batches(n_variables * rows_per_cluster):
            yield UnitBatch(rows, partial(terms, rows, codes))

    def imputed_scores(self, span: Span, scores: Scores) -> Scores | None:
        """Return the scores unchanged, or ``None`` if a cluster has leverage 1.

        No other cluster shows such a cluster's effect, so it cannot be imputed.
        """
        return None if len(scores.leverage_one) else scores

    def pooled_scale(self, span: Span, scores: Scores) -> float:
        return mean_variance(self.terms(span.basis, scores))

    def dof(self, n_parameters: int, cov_type: str) -> float:
        left = self.sample.n_observations - n_parameters
        return self.n_clusters - 1 if left > 0 else left

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        return sum_of_products(self._process_batches(processes, hinges))

    def _process_batches(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Iterator[Array]:
        size = len(processes) * hinges.size + hinges.counts.size
        for rows, codes in self._batches(size):
            yield np.hstack([each.by_unit(hinges, rows, codes) for each in processes])

    def resample(
        self, generator: np.random.Generator, levels: Sequence[LevelFit], count: int
    ) -> list[Drawn]:
        counts = draw_counts(self.n_clusters, generator, count)[:, self.codes]
        return [Drawn(self.sample.y[None], weigh(counts, self.sample.weights))]

    def wild_scores(
        self, generator: np.random.Generator, scores: Scores, chance: float
    ) -> Array:
        signs = 2 * generator.integers(2, size=self.n_clusters) - 1
        return np.asarray(scores.values * signs[self.codes])

    def resampled_units(self, n_parameters: int) -> tuple[float, float]:
        return self.n_clusters, self.n_clusters - 1

    def _batches(self, per_cluster: int) -> Iterator[tuple[Array, Array]]:
        """Yield whole clusters' rows and their numbers from 0, in bounded batches."""
        order = np.argsort(self.codes, kind="stable")
        codes = self.codes[order]
        step = max(_BATCH_NUMBERS // per_cluster, 1)
        for first in range(0, self.n_clusters, step):
            rows = slice(*codes.searchsorted([first, first + step]))
            yield order[rows], codes[rows] - first


def _grams(variables: Matrix, weights: Array, codes: Array) -> Array:
    """Return each cluster's Gram matrix, for ascending codes from 0."""
    n_clusters = codes[-1] + 1
    if len(variables) ** 2 * codes.size < _PRODUCTS_WORTH_A_CALL * n_clusters:
        dense = np.asarray(variables)
        return np.array([sum_by(codes, dense * (weights * each)) for each in dense]).T
    posts = codes.searchsorted(np.arange(n_clusters + 1))
    return np.array(
        [weighted_gram(variables[:, a:b], weights[a:b]) for a, b in pairwise(posts)]
    )
