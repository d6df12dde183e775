"""Rows that may be correlated within a cluster: each cluster is a unit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctexpectile._inference.dependence.interface import (
    SPENT,
    HingeProcess,
    Scores,
    draw_counts,
)
from ctexpectile._solver.hinges import Hinges
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

_BATCH_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Clustered:
    sample: Sample
    codes: Array  # from 0, without holes
    repeats: None = None

    @cached_property
    def n_clusters(self) -> int:
        return int(self.codes.max()) + 1

    def describe(self) -> str:
        return f" in {self.n_clusters:,} clusters"

    def scores(self, span: Span, residuals: Array, cov_type: str) -> Scores:
        """Return w r times sqrt(G / (G - 1)), or for hc3 w times the deleted residual.

        Leaving out a cluster moves the coefficients by inv(H - H_g) times its sum of
        w r J, where H_g is its part of the Hessian. In the basis, H is the identity.
        """
        size = len(span.basis)
        deleted = np.empty_like(residuals)
        spent = []
        for rows, codes in self._batches(size * size):
            basis = span.basis[:, rows]
            weighted = basis if span.weights is None else basis * span.weights[rows]
            parts = np.array(
                [_sum_by(codes, weighted * variable) for variable in basis]
            )
            remaining, directions = np.linalg.eigh(np.eye(size) - parts.T)
            alone = remaining < SPENT
            remaining[alone] = np.inf
            totals = _sum_by(codes, weighted * residuals[rows])
            along = np.einsum("gij,ig->gj", directions, totals) / remaining
            shifts = np.einsum("gij,gj->ig", directions, along)
            deleted[rows] = residuals[rows] + (basis * shifts[:, codes]).sum(axis=0)
            spent.append(directions.transpose(0, 2, 1)[alone])
        if cov_type == "hc3":
            return Scores(weigh(deleted, span.weights), np.vstack(spent))
        inflation = np.sqrt(self.n_clusters / (self.n_clusters - 1))
        return Scores(weigh(residuals, span.weights) * inflation, np.vstack(spent))

    def terms(self, values: Array) -> Array:
        return _sum_by(self.codes, values)

    def pooled_scale(self, span: Span, scores: Array) -> float:
        return float(np.sum(self.terms(span.basis * scores) ** 2) / len(span.basis))

    def dof(self, n_parameters: int, cov_type: str) -> float:
        left = self.sample.n_observations - n_parameters
        return self.n_clusters - 1 if left > 0 else left

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        """Sum each process within each cluster, and add up the outer products."""
        n_bins = hinges.counts.size
        size = len(processes) * hinges.knots.size
        bins = np.arange(n_bins).repeat(hinges.counts)
        covariance = np.zeros((size, size))
        for rows, codes in self._batches(size + n_bins):
            cells = codes * n_bins + bins[rows]
            n_cells = (codes[-1] + 1) * n_bins
            parts = []
            for process in processes:
                scores = process.scores[rows]
                totals, moments = (
                    np.bincount(cells, each, n_cells).reshape(-1, n_bins)
                    for each in (scores, scores * hinges.offsets[rows])
                )
                in_basis = _sum_by(codes, process.basis[:, rows] * scores)
                explained = in_basis.T @ process.loadings
                parts.append(hinges.accumulate(totals, moments)[0] - explained)
            terms = np.hstack(parts)
            covariance += terms.T @ terms
        return covariance

    def resample(self, generator: np.random.Generator) -> Sample:
        counts = draw_counts(self.n_clusters, generator)[self.codes]
        return self.sample.reweighted(weigh(counts * 1.0, self.sample.weights))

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


def _sum_by(codes: Array, values: Array) -> Array:
    """Sum each variable over the rows that share a code."""
    return np.array([np.bincount(codes, variable) for variable in values])
