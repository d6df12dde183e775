"""Independent rows, as in Zhang and Li: each row is a unit."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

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


@dataclass(frozen=True)
class Independent:
    """With frequency weights, a row is as many units as it counts."""

    sample: Sample
    n_clusters: None = None

    @property
    def repeats(self) -> Array | None:
        return self.sample.repeats

    def describe(self) -> str:
        return ""

    def scores(self, span: Span, residuals: Array, cov_type: str) -> Scores:
        """Return w r, or w r / (1 - h) for hc3, with the leverage h = w J' inv(H) J."""
        scores = weigh(residuals, span.weights)
        leverage = weigh(np.einsum("ij,ij->j", span.basis, span.basis), span.weights)
        if self.repeats is not None:
            scores /= np.sqrt(self.repeats)
            leverage /= self.repeats
        remaining = np.subtract(1.0, leverage, out=leverage)
        alone = (remaining < SPENT).nonzero()[0]
        remaining[alone] = np.inf
        if cov_type == "hc3":
            scores /= remaining
        return Scores(scores, span.basis[:, alone].T)

    def terms(self, values: Array) -> Array:
        return values

    def pooled_scale(self, span: Span, scores: Array) -> float:
        assert span.weights is not None
        return float(scores @ scores / span.weights.sum())

    def dof(self, n_parameters: int, cov_type: str) -> float:
        left = self.sample.n_observations - n_parameters
        return np.inf if left > 0 and cov_type == "hc0" else left

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        """Return the sums of s s' (h - l' b) (h - l' b)' of the paper's Theorem 2.3.

        Multiplied out, each is a sum against the hinges, with the weights s s'.
        """
        size = hinges.knots.size
        covariance = np.empty((len(processes), size, len(processes), size))
        pairs = combinations_with_replacement(enumerate(processes), 2)
        for (i, one), (j, other) in pairs:
            products = one.scores * other.scores
            weighted = one.basis * products
            left = hinges.sums(weighted)[0]
            right = left if i == j else hinges.sums(other.basis * products)[0]
            block = hinges.kernel(products) - one.loadings.T @ left
            block += (one.loadings.T @ (weighted @ other.basis.T)) @ other.loadings
            block -= right.T @ other.loadings
            covariance[i, :, j] = block
            covariance[j, :, i] = block.T
        return covariance.reshape(len(processes) * size, -1)

    def resample(self, generator: np.random.Generator) -> Sample:
        sample = self.sample
        if self.repeats is None:
            counts = draw_counts(sample.x.size, generator)
            return sample.reweighted(weigh(counts * 1.0, sample.weights))
        n_draws = max(round(sample.total_weight), 1)
        counts = generator.multinomial(n_draws, self.repeats / self.repeats.sum())
        return sample.reweighted(counts * 1.0)

    def resampled_units(self, n_parameters: int) -> tuple[float, float]:
        n_units = self.sample.n_observations
        return n_units, n_units - n_parameters
