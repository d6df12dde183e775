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
from functools import cached_property

import numpy as np

from ctexpectile._inference.dependence.autoregression import (
    Autoregression,
    patterns_of,
    step_of,
    steps_of,
)
from ctexpectile._inference.dependence.independent import Independent
from ctexpectile._inference.dependence.interface import (
    LEVERAGE_TOLERANCE,
    Drawn,
    HingeProcess,
    LevelFit,
    Scores,
    Smooth,
    UnitBatch,
    mean_variance,
    sum_of_products,
)
from ctexpectile._inference.dependence.likelihood import (
    deviance,
    fit_autoregression,
    greatest_angle,
)
from ctexpectile._inference.dependence.variance_function import POOLED_DOF
from ctexpectile._solver.hinges import Hinges
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# The size of one batch's arrays. Larger ones take more memory, and fewer NumPy calls.
_BATCH_NUMBERS = 500_000
# The floor on the degrees of freedom. A lower one would cover better near a random
# walk, but Student's quantile explodes: at 95% it is 4.3 on 2, and 12.7 on 1.
_FEWEST_DOF = 2.0
# A search for thresholds follows the slow swings of the noise further than the Jacobian
# shows. In simulations, that costs the variance about so many degrees of freedom.
_SEARCH_DOF = 2.0
# On a short series, a likelihood ratio is about 1 + 30 / n times too large. This
# Bartlett correction was set by simulation.
_BARTLETT_ROWS = 30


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
        holes = f" with {n_holes:,} hole" if n_holes else ""
        if n_holes > 1:
            holes += "s"
        return f" in a series{holes}, in steps of {step_of(self.time[self.order]):.3g}"

    def scores(
        self, span: Span, residuals: Array, cov_type: str, smooth: Smooth | None = None
    ) -> Innovations:
        """Return the innovations of generalised least squares, corrected for leverage.

        Whitening can give a row nearly all of a direction without making it an outlier.
        So hc3 divides by 1 - h only up to h = 1/2, and by the root of the rest.
        """
        assert span.weights is not None
        plain = Independent(self.sample).scores(span, residuals, "hc0")
        sizes = self._sizes(plain.values)[self.order]
        values = plain.values[self.order] / sizes
        regressors = self._regressors(span.basis if smooth is None else smooth(), sizes)
        exact = self.sample.is_rounding(span.weights @ residuals**2)
        if exact or values.size <= len(regressors) + 1:
            model = Autoregression(np.zeros(1), patterns_of(self.steps, 1))
            # Noise-free data still have their rounding, against which a bend is clear.
            least = self.sample.rounding * span.weights[self.order] / sizes
            values = np.maximum(abs(values), least)
            return Innovations(values, plain.leverage_one, np.inf, np.inf, model, sizes)
        values_in_unit = values / np.linalg.norm(values)
        model, covariance = fit_autoregression(values_in_unit, regressors, self.steps)
        whitened = Span(model.whiten(regressors), None)
        innovations = whitened.project_out(model.whiten(values))
        remaining = 1 - whitened.leverages()
        alone = remaining < LEVERAGE_TOLERANCE
        remaining[alone] = np.inf
        innovations /= np.sqrt(remaining)
        if cov_type == "hc3":
            innovations /= np.sqrt(remaining.clip(0.5))
        innovations[alone] = np.sqrt(np.mean(innovations**2))
        covariance *= _unevenness(innovations)
        dof = self._dof(model, covariance, self.sample.x[self.order])
        slow_dof = min(self._dof(model, covariance, self.steps), dof)
        innovations *= np.sqrt(1 + _SEARCH_DOF / dof)
        found = Innovations(
            innovations, plain.leverage_one, dof, slow_dof, model, sizes
        )
        if cov_type != "classical":
            return found
        mean_square = np.average(innovations**2, weights=np.where(alone, 0, remaining))
        pooled = np.full(innovations.size, np.sqrt(mean_square))
        return replace(found, values=pooled, observed=innovations, prior_dof=POOLED_DOF)

    def _regressors(self, variables: Array, sizes: Array) -> Array:
        """Return the span, in time order, of what a fit takes out of the scores.

        A move d of the curve takes w d from a score, and w follows the row's weight.
        """
        weighted = weigh(variables, self.sample.weights)[:, self.order]
        return Span(weighted / sizes, None).basis

    def likelihood_ratio(
        self, designs: tuple[Array, Array], fit: LevelFit, other: Array
    ) -> float:
        """Return the chi-square for the larger of two designs, whose ``fit`` this is.

        ``other`` is the smaller one's curve. Each design gets its own autoregression,
        since one with too few bends takes them for correlation. Both are fitted by
        generalised least squares to the same response: the scores, plus the change in
        the curve times the mean of w. The ratio is lowered if the noise is greater
        where that change is.
        """
        fitted, weights, scores = fit
        assert isinstance(scores, Innovations)
        change, given = fitted - other, self.sample.row_weights
        response = weights * (self.sample.y - fitted)
        response += given * change * (weights.sum() / given.sum())
        before, after = (
            deviance(
                response[self.order] / scores.sizes,
                self._regressors(design, scores.sizes),
                scores.model,
            )
            for design in designs
        )
        even = replace(scores, values=np.full(self.n_terms, np.std(scores.values)))
        robust, plain = (
            np.sum(self.terms(change[None], s) ** 2) for s in (scores, even)
        )
        shrinkage = self.n_terms / (self.n_terms + _BARTLETT_ROWS)
        return float((before - after) * shrinkage * min(plain / robust, 1.0))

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

    def _dof(self, model: Autoregression, covariance: Array, along: Array) -> float:
        """Return the degrees of freedom of a slope's variance.

        The deviation of its logarithm is half the rise that two standard errors of the
        model can cause. Near a random walk that is less than a derivative would say.
        """
        trend = (along - along.mean()) / np.ptp(along)

        def log_variance(angles: Array) -> float:
            moved = replace(model, partials=np.tanh(angles))
            filtered = moved.backward(
                trend[None], slice(0, trend.size), np.empty((1, 0))
            )
            # The innovations' variance is estimated apart, so it is kept fixed.
            return float(
                np.log(np.sum(filtered**2)) - np.log1p(-(moved.partials**2)).sum()
            )

        angles, step = np.arctanh(model.partials), 1e-4
        at_fit = log_variance(angles)
        moves = step * np.eye(angles.size)
        gradient = (np.array([log_variance(angles + m) for m in moves]) - at_fit) / step
        deviation = np.sqrt(max(gradient @ covariance @ gradient, 1e-12))
        limit = greatest_angle(trend.size)
        worst = (angles + 2 * covariance @ gradient / deviation).clip(-limit, limit)
        deviation = np.clip(
            (log_variance(worst) - at_fit) / 2, deviation / 3, deviation
        )
        return max(2 / deviation**2, _FEWEST_DOF)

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

    def imputed_scores(self, span: Span, scores: Scores) -> Scores:
        """Return the scores as they are: the model already speaks for every row."""
        return scores

    def pooled_scale(self, span: Span, scores: Scores) -> float:
        return mean_variance(self.terms(span.basis, scores))

    def dof(self, n_parameters: int, cov_type: str) -> float:
        return self.n_terms - n_parameters

    def process_terms(self, processes: list[HingeProcess], hinges: Hinges) -> Array:
        return np.vstack(list(self._process_batches(processes, hinges))[::-1])

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        return sum_of_products(self._process_batches(processes, hinges))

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
        self, generator: np.random.Generator, levels: Sequence[LevelFit], count: int
    ) -> list[Drawn]:
        """Rebuild each level's scores s from its innovations, with random signs.

        Its sample is y = fit + s / w, with the IRLS weights w frozen. Least squares on
        that has the fit's own Hessian, which a refit of the expectile would not have:
        signs that are flipped at random make any errors symmetric.
        """
        dof = min(level.scores.dof for level in levels)
        signs = np.empty((count, self.n_terms))
        for own in signs:
            own[:] = 2.0 * generator.integers(2, size=self.n_terms) - 1
            if dof < np.inf:
                own *= np.sqrt(dof / generator.chisquare(dof))
        samples = []
        for fitted, weights, scores in levels:
            assert isinstance(scores, Innovations)
            drawn = np.empty_like(signs)
            drawn[:, self.order] = (
                scores.model.colour(signs * scores.values) * scores.sizes
            )
            samples.append(Drawn(fitted + drawn / weights, weights[None]))
        return samples

    def resampled_units(self, n_parameters: int) -> tuple[float, float]:
        return self.n_terms, self.n_terms


def _unevenness(innovations: Array) -> float:
    """Return how much changing noise multiplies an autocorrelation's variance."""
    squares = (innovations / abs(innovations).max()) ** 2
    return max(float(np.mean(squares[1:] * squares[:-1]) / squares.mean() ** 2), 1.0)
