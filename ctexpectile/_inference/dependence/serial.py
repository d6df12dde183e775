"""Rows that are one series: each innovation of the scores is a unit.

The scores s, in time order, are modelled as an autoregression whose innovations are
e = A s (see ``autoregression.py``). Then

    sum of a s = sum of b e,    b = inv(A') a,

and the products b e are the terms. Their squares estimate the variance even where the
noise changes in size. The autoregression is itself an estimate, which gives that
variance Satterthwaite's degrees of freedom, 2 / Var(log variance).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ctexpectile._inference.dependence.autoregression import (
    Autoregression,
    fit_autoregression,
    patterns_of,
    steps_of,
)
from ctexpectile._inference.dependence.independent import Independent
from ctexpectile._inference.dependence.interface import (
    SPENT,
    HingeProcess,
    LevelFit,
    Scores,
    UnitBatch,
)
from ctexpectile._solver.hinges import Hinges
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

_BATCH_NUMBERS = 500_000
_FEWEST_DOF = 2.0
# A search for thresholds follows the slow swings of the noise further than the Jacobian
# shows. In docs/validation.md, it costs the variance about so many degrees of freedom.
_SEARCH_DOF = 2.0


@dataclass(frozen=True)
class Innovations(Scores):
    """``values`` are the innovations, in time order, of the scores over ``sizes``."""

    model: Autoregression
    sizes: Array


class _Filter:
    """Makes one level's terms for batch after batch, from the latest rows backward."""

    def __init__(self, scores: Scores) -> None:
        assert isinstance(scores, Innovations)
        self._scores = scores
        self._later: Array | None = None

    def terms(self, variables: Array, rows: slice) -> Array:
        scores = self._scores
        later = variables[:, :0] if self._later is None else self._later
        filtered = scores.model.backward(variables * scores.sizes[rows], rows, later)
        order = scores.model.partials.size
        self._later = np.hstack([filtered[:, :order], later])[:, :order]
        return np.multiply(filtered, scores.values[rows], out=filtered)


@dataclass(frozen=True)
class Serial:
    sample: Sample
    time: Array
    n_clusters: None = None
    repeats: None = None
    is_modelled: bool = True

    @cached_property
    def order(self) -> Array:
        """The rows, from the earliest to the latest."""
        return np.argsort(self.time, kind="stable")

    @cached_property
    def steps(self) -> Array:
        return steps_of(self.time[self.order])

    @property
    def n_terms(self) -> int:
        return self.time.size

    def describe(self) -> str:
        n_holes = np.count_nonzero(np.diff(self.steps) > 1)
        if not n_holes:
            return " in a series"
        return f" in a series with {n_holes:,} hole{'s' if n_holes > 1 else ''}"

    def scores(self, span: Span, residuals: Array, cov_type: str) -> Innovations:
        """Return the innovations of generalised least squares, corrected for leverage.

        Whitening can give a row nearly all of a direction without making it an outlier.
        So hc3 divides by 1 - h only up to h = 1/2, and by the root of the rest.
        """
        assert span.weights is not None
        plain = Independent(self.sample).scores(span, residuals, "hc0")
        sizes = self._sizes(plain.values)[self.order]
        values = plain.values[self.order] / sizes
        # A move d of the curve takes w d from a score, and w follows the row's weight.
        weights = (
            1.0 if self.sample.weights is None else self.sample.weights[self.order]
        )
        regressors = Span(span.basis[:, self.order] * (weights / sizes), None).basis
        norm = np.linalg.norm(values)
        if norm == 0 or values.size <= len(regressors) + 1:
            model = Autoregression(np.zeros(1), patterns_of(self.steps, 1))
            dof = np.inf
        else:
            model, covariance = fit_autoregression(
                values / norm, regressors, self.steps
            )
            dof = self._dof(model, covariance)
        whitened = Span(model.whiten(regressors), None)
        innovations = whitened.project_out(model.whiten(values))
        remaining = 1 - np.einsum("ij,ij->j", whitened.basis, whitened.basis)
        alone = remaining < SPENT
        remaining[alone] = np.inf
        innovations /= np.sqrt(remaining)
        if cov_type == "hc3":
            innovations /= np.sqrt(remaining.clip(0.5))
        innovations[alone] = np.sqrt(np.mean(innovations**2))
        innovations *= np.sqrt(1 + _SEARCH_DOF / dof)
        return Innovations(innovations, plain.spent, dof, model, sizes)

    def _sizes(self, scores: Array) -> Array:
        """Return what makes weighted scores most alike in size, by normal likelihood.

        That is the weight if it is a survey's, and its root if it is a precision.
        """
        weights = self.sample.weights
        if weights is None or not scores.any():
            return np.ones_like(scores)
        return min(
            (weights, np.sqrt(weights)),
            key=lambda d: np.log(np.mean((scores / d) ** 2)) + 2 * np.log(d).mean(),
        )

    def _dof(self, model: Autoregression, covariance: Array) -> float:
        """Return the degrees of freedom of a trend's variance, by the delta method."""
        trend = self.steps - self.steps.mean()

        def log_variance(angles: Array) -> float:
            moved = replace(model, partials=np.tanh(angles))
            filtered = moved.backward(
                trend[None], slice(0, trend.size), np.empty((1, 0))
            )
            # The innovations' variance is estimated apart, so it is held as it is.
            return float(
                np.log(np.sum(filtered**2)) - np.log1p(-(moved.partials**2)).sum()
            )

        angles, step = np.arctanh(model.partials), 1e-4
        at_fit = log_variance(angles)
        moves = step * np.eye(angles.size)
        gradient = (
            np.array([log_variance(angles + each) - at_fit for each in moves]) / step
        )
        return max(2 / max(gradient @ covariance @ gradient, 1e-12), _FEWEST_DOF)

    def terms(self, variables: Array, scores: Scores) -> Array:
        return _Filter(scores).terms(variables[:, self.order], slice(0, self.n_terms))

    def batches(
        self, n_variables: int, scores: Sequence[Scores]
    ) -> Iterator[UnitBatch]:
        filters = [_Filter(each) for each in scores]
        length = max(_BATCH_NUMBERS // n_variables, 64)
        for stop in range(self.n_terms, 0, -length):
            rows = slice(max(stop - length, 0), stop)

            def terms(level: int, variables: Array, rows: slice = rows) -> Array:
                return filters[level].terms(variables, rows)

            yield UnitBatch(self.order[rows], terms, stands_alone=False)

    def stand_ins(self, span: Span, scores: Scores) -> Scores:
        """Return the scores as they are: the model already speaks for every row."""
        return scores

    def pooled_scale(self, span: Span, scores: Scores) -> float:
        return float(np.sum(self.terms(span.basis, scores) ** 2) / len(span.basis))

    def dof(self, n_parameters: int, cov_type: str) -> float:
        return self.n_terms - n_parameters

    def process_terms(self, processes: list[HingeProcess], hinges: Hinges) -> Array:
        return np.vstack(list(self._process_batches(processes, hinges))[::-1])

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        batches = self._process_batches(processes, hinges)
        return reduce(np.add, (terms.T @ terms for terms in batches))

    def _process_batches(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Iterator[Array]:
        scores = [each.scores for each in processes]
        for batch in self.batches(len(processes) * hinges.knots.size, scores):
            values = hinges.at(self.sample.x[batch.rows])
            terms = [
                batch.terms(level, values - loadings.T @ basis[:, batch.rows])
                for level, (basis, loadings, _) in enumerate(processes)
            ]
            yield np.vstack(terms).T

    def resample(
        self, generator: np.random.Generator, levels: Sequence[LevelFit]
    ) -> list[Sample]:
        """Rebuild each level's scores s from its innovations, with random signs.

        Its sample is y = fit + s / w, with the weights w held. Least squares on that
        has the fit's own Hessian, which a refit of the expectile would not have: signs
        that are flipped at random make any errors symmetric.
        """
        signs = 2.0 * generator.integers(2, size=self.n_terms) - 1
        dof = min(level.scores.dof for level in levels)
        if dof < np.inf:
            signs *= np.sqrt(dof / generator.chisquare(dof))
        samples = []
        for fitted, weights, scores in levels:
            assert isinstance(scores, Innovations)
            drawn = np.empty(self.n_terms)
            drawn[self.order] = (
                scores.model.colour(signs * scores.values) * scores.sizes
            )
            y = fitted + drawn / weights
            samples.append(replace(self.sample, y=y, weights=weights, time=None))
        return samples

    def resampled_units(self, n_parameters: int) -> tuple[float, float]:
        return self.n_terms, self.n_terms
