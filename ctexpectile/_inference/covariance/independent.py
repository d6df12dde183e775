"""Independent rows, as in Zhang and Li: each row is a unit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ctexpectile._inference.covariance.interface import (
    Drawn,
    HingeProcess,
    LevelFit,
    Scores,
    Smooth,
    UnitBatch,
    bernoulli_weights,
    draw_counts,
)
from ctexpectile._inference.covariance.moderation import (
    POOLED_DOF,
    WeightedFit,
    classical_rows,
    moderated_rows,
    sign_flip_rows,
    unexplained_shares,
)
from ctexpectile._model.matrix import Covariates, Matrix, cross_products
from ctexpectile._solver.hinges import Hinges
from ctexpectile._solver.linalg import Span, row_blocks, weigh
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Independent:
    """The ``Dependence`` of independent rows.

    With frequency weights, a row is as many units as it counts.
    """

    sample: Sample
    n_clusters: None = None
    is_modelled: bool = False

    @property
    def repeats(self) -> Array | None:
        return self.sample.repeats

    @property
    def n_terms(self) -> int:
        return self.sample.x.size

    def describe(self) -> str:
        return ""

    def scores(
        self, span: Span, residuals: Array, cov_type: str, smooth: Smooth | None = None
    ) -> Scores:
        """Return the rows' scores w r, corrected or modelled as ``cov_type`` says.

        The correction is for the leverage h = w J' inv(H) J.
        """
        scores = weigh(residuals, span.weights)
        if self.repeats is not None:
            scores /= np.sqrt(self.repeats)
        if cov_type in ("classical", "auto", "sign flips"):
            return self._modelled(span, residuals, scores, cov_type)
        remaining = unexplained_shares(self.sample, span)
        alone = np.flatnonzero(remaining == 0)
        remaining[alone] = np.inf
        if cov_type == "hc3":
            scores /= remaining
        elif cov_type == "hc4":
            # The power is 1/2 up to twice the mean leverage, and then grows to 2.
            usual = 2 * max(len(span.basis), 1) / self.sample.n_observations
            scores /= remaining ** (np.clip((1 - remaining) / usual, 1, 4) / 2)
        return Scores(scores, np.asarray(span.basis[:, alone]).T, np.inf)

    def _modelled(
        self, span: Span, residuals: Array, observed: Array, cov_type: str
    ) -> Scores:
        """Return the scores' standard deviations under a model of the noise."""
        no_directions = np.empty((0, len(span.basis)))
        if (known := self.sample.known) is not None:
            return Scores(
                known.deviations,
                no_directions,
                np.inf,
                observed=observed,
                prior_dof=POOLED_DOF,
            )
        fit = WeightedFit(self.sample, span, residuals)
        if cov_type == "classical":
            rows = classical_rows(fit, fit.scores)
        elif cov_type == "sign flips":
            rows = sign_flip_rows(fit)
        else:
            rows = moderated_rows(fit, fit.scores, fit.mean_residuals)
        return Scores(
            np.sqrt(weigh(rows.variances, self.repeats)),
            no_directions,
            rows.dof,
            observed=observed,
            prior_dof=rows.prior_dof,
            unevenness=rows.unevenness,
            curvatures=rows.curvatures,
            shifts=rows.shifts,
        )

    def imputed_scores(self, span: Span, scores: Scores) -> Scores:
        """Give a row of leverage 1 the other rows' mean squared score per weight."""
        if not len(scores.leverage_one):
            return scores
        assert span.weights is not None
        alone = unexplained_shares(self.sample, span) == 0
        others = np.sum(scores.values[~alone] ** 2)
        scale = others / max(span.weights[~alone].sum(), np.finfo(float).tiny)
        imputed = np.where(alone, np.sqrt(scale * span.weights), scores.values)
        return replace(scores, values=imputed)

    def batches(
        self, n_variables: int, scores: Sequence[Scores]
    ) -> Iterator[UnitBatch]:
        for rows in row_blocks(max(n_variables // 8, 1), self.sample.x.size):

            def terms(level: int, variables: Matrix, rows: slice = rows) -> Matrix:
                return variables * scores[level].values[rows]

            yield UnitBatch(rows, terms)

    def terms(self, variables: Covariates, scores: Scores) -> Covariates:
        return variables * scores.values

    def pooled_scale(self, span: Span, scores: Scores) -> float:
        assert span.weights is not None
        return float(scores.values @ scores.values / span.weights.sum())

    def dof(self, n_parameters: int, cov_type: str) -> float:
        left = self.sample.n_observations - n_parameters
        return np.inf if left > 0 and cov_type == "hc0" else left

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        """Return the covariance of the test's processes, by the paper's Theorem 2.3.

        It holds the sums of s s' (h - l' b) (h - l' b)'. Multiplied out, each is a sum
        against the hinges, with the weights s s'.
        """
        size = hinges.size
        covariance = np.empty((len(processes), size, len(processes), size))
        pairs = combinations_with_replacement(enumerate(processes), 2)
        for (i, one), (j, other) in pairs:
            products = one.scores.values * other.scores.values
            weighted = one.basis * products
            left = hinges.sums(weighted)[0]
            right = left if i == j else hinges.sums(other.basis * products)[0]
            block = hinges.kernel(products) - one.loadings.T @ left
            meat = cross_products(weighted, other.basis)
            block += (one.loadings.T @ meat) @ other.loadings
            block -= right.T @ other.loadings
            covariance[i, :, j] = block
            covariance[j, :, i] = block.T
        return covariance.reshape(len(processes) * size, -1)

    def resample(
        self, generator: np.random.Generator, levels: Sequence[LevelFit], count: int
    ) -> list[Drawn]:
        sample = self.sample
        if self.repeats is None:
            counts = draw_counts(sample.x.size, generator, count)
            return [Drawn(sample.y[None], weigh(counts, sample.weights))]
        n_draws = max(round(sample.total_weight), 1)
        counts = generator.multinomial(
            n_draws, self.repeats / self.repeats.sum(), count
        )
        return [Drawn(sample.y[None], counts * 1.0)]

    def wild_scores(
        self, generator: np.random.Generator, scores: Scores, chance: float
    ) -> Array:
        values = scores.values if chance == 0.5 else abs(scores.values)
        return values * bernoulli_weights(generator, self.repeats, chance, values.size)

    def resampled_units(self, n_parameters: int) -> tuple[float, float]:
        n_units = self.sample.n_observations
        return n_units, n_units - n_parameters
