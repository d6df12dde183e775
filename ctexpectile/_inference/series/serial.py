"""Rows that are one series, whose scores have a modelled covariance.

Many models of the scores s are weighed (``averaging.py``), and replaced by one that is
equivalent to their average (``equivalent.py``). That one is then scaled, row by row, to
follow noise that changes in size. With its covariance F F' (``noise.py``),

    Var(sum of a s) = |F' a|^2,

so the entries of F' a are the terms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.stats import rankdata

from ctexpectile._inference.covariance.independent import Independent
from ctexpectile._inference.covariance.interface import (
    Drawn,
    HingeProcess,
    LevelFit,
    Scores,
    Smooth,
    UnitBatch,
    combined_dof,
    correlations,
    mean_variance,
    sum_of_products,
)
from ctexpectile._inference.covariance.moderation import (
    RowModel,
    WeightedFit,
    classical_rows,
    moderated_rows,
)
from ctexpectile._inference.series.autoregression import (
    Autoregression,
    step_of,
    steps_of,
)
from ctexpectile._inference.series.averaging import (
    Posterior,
    deleted_residuals,
    likelihood_ratio,
    posterior,
)
from ctexpectile._inference.series.equivalent import equivalent
from ctexpectile._inference.series.noise import Noise
from ctexpectile._model.matrix import Matrix
from ctexpectile._solver.hinges import Hinges
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# The size of one batch's arrays. Larger ones take more memory, and fewer NumPy calls.
_BATCH_NUMBERS = 500_000
# An autoregression's variance is averaged over so many rows to each side, times its
# greatest partial autocorrelation. More are steadier, and follow a change more slowly.
_WINDOW = 20
# x follows time if von Neumann's ratio of its ranks is below this, as at a correlation
# of 0.9 between neighbours. A higher limit would also take in the weather.
_LEAST_ROUGHNESS = 0.2
# The errors are modelled on the rows that tell at least this share of what the best row
# tells of the noise. For counts, those are the rows with a mean above about 0.03.
_LEAST_INFORMATION = 0.05
# On a short series, a likelihood ratio is about 1 + 15 / n times too large. This
# Bartlett correction was set by simulation.
_BARTLETT_ROWS = 15


@dataclass(frozen=True)
class SeriesScores(Scores):
    """A series' modelled scores: their SDs in ``values``, covariance in ``noise``."""

    noise: Noise
    sizes: Array  # in time order: what the scores were divided by, to be modelled
    posterior: Posterior | None = None  # None if there is no noise to model
    widening: float = 1.0  # of a bend's interval, beside that for independent rows

    def signed(self) -> Self:
        """Return the scores as they are: a series' draws take no signs from them."""
        return self


class _Filter:
    """Makes one level's terms for batch after batch, from the latest rows backward."""

    def __init__(self, scores: Scores) -> None:
        assert isinstance(scores, SeriesScores)
        self._noise = scores.noise
        self._later: Array | None = None

    def terms(self, variables: Matrix, rows: slice) -> Array:
        variables = np.asarray(variables)
        later = variables[:, :0] if self._later is None else self._later
        terms, self._later = self._noise.terms(variables, rows, later)
        return terms


@dataclass(frozen=True)
class Serial:
    """The ``Dependence`` of rows that are one series, with autocorrelated errors."""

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
    ) -> SeriesScores:
        """Return a model of the covariance of the series' scores.

        It presumes noise of one size only if ``cov_type`` is ``"classical"``.
        """
        assert span.weights is not None
        scores = span.weights * residuals
        sizes = self._sizes(scores)[self.order]
        values = scores[self.order] / sizes
        regressors = self._regressors(span.basis if smooth is None else smooth(), sizes)
        exact = self.sample.is_rounding(span.weights @ residuals**2)
        if exact or values.size <= len(regressors) + 1:
            return self._unmodelled(span, residuals, sizes)
        usable = self._telling_rows(len(regressors))
        weighed = posterior(
            values, regressors, self.steps, self.sample.ar_order, usable
        )
        ranks = rankdata(self.sample.x)[self.order]
        model = equivalent(weighed, (ranks - 0.5) / ranks.size)
        fit = WeightedFit(self.sample, span, residuals)
        rows = self._row_model(fit, weighed.pilot, ranks, sizes, cov_type)
        relative = rows.variances[self.order] / sizes**2
        counts = fit.one_less_h if cov_type == "classical" else fit.one_less_g
        relative /= np.average(relative[usable], weights=counts[self.order][usable])
        relative = relative.clip(1e-12)
        window = _WINDOW * abs(model.autoregression.partials).max()
        smoothed = _local_means(relative, ranks, window)
        smoothed *= _local_means(relative / smoothed, np.arange(ranks.size), window)
        noise = Noise(
            model.autoregression.a,
            np.sqrt(model.coloured * smoothed) * sizes,
            model.white * relative * sizes**2,
        )
        squares = values[usable] @ values[usable]
        if_independent = np.sqrt(squares / (usable.size - len(regressors)))
        return SeriesScores(
            self._by_x(np.sqrt(noise.variances)),
            np.empty((0, len(span.basis))),
            combined_dof(model.dof, rows.dof),
            noise,
            sizes,
            weighed,
            model.bend_margin / if_independent,
            observed=scores,
            prior_dof=rows.prior_dof,
            unevenness=rows.unevenness,
            curvatures=rows.curvatures,
            shifts=rows.shifts,
        )

    def _telling_rows(self, n_regressors: int) -> Array:
        """Return the indices, in time order, of the rows that show the noise's size.

        A run of zeros that the curve predicts would pass for a long, quiet series.
        """
        if (information := self.sample.noise_information) is None:
            return np.arange(self.n_terms)
        least = _LEAST_INFORMATION * information.max()
        rows = np.flatnonzero(information[self.order] > least)
        return rows if rows.size > 2 * n_regressors + 1 else np.arange(self.n_terms)

    def _unmodelled(self, span: Span, residuals: Array, sizes: Array) -> SeriesScores:
        """Return independent scores, for rows that are noise-free or too few."""
        assert span.weights is not None
        plain = Independent(self.sample).scores(span, residuals, "auto")
        # Noise-free data still have their rounding, against which a bend is clear.
        least = np.maximum(self.sample.rounding * span.weights, 1e-150)
        deviations = np.maximum(plain.values, least)
        white = Autoregression(np.zeros(1), self.steps).a
        return SeriesScores(
            deviations,
            plain.leverage_one,
            plain.dof,
            Noise(white, deviations[self.order], np.zeros(sizes.size)),
            sizes,
            observed=plain.observed,
            prior_dof=plain.prior_dof,
            curvatures=plain.curvatures,
        )

    def _by_x(self, in_time_order: Array) -> Array:
        """Put values back in the order of the sorted rows."""
        values = np.empty_like(in_time_order)
        values[..., self.order] = in_time_order
        return values

    def _row_model(
        self,
        fit: WeightedFit,
        pilot: Autoregression,
        ranks: Array,
        sizes: Array,
        cov_type: str,
    ) -> RowModel:
        """Return the model of the noise that independent rows would get.

        Correlation mixes each row's noise with that of its neighbours in time. If x
        follows time, those are its neighbours in x too, and would pass for a pattern.
        So each row is then first predicted from the others, by the ``pilot`` model.
        ``ranks`` are those of x, and are in time order, as ``sizes`` are.
        """
        follows_time = np.mean(np.diff(ranks) ** 2) < _LEAST_ROUGHNESS * ranks.var()

        def decorrelated(scores: Array) -> Array:
            if not follows_time:
                return scores
            deleted = deleted_residuals(pilot, scores[self.order] / sizes)
            return self._by_x(deleted * sizes)

        if cov_type == "classical":
            return classical_rows(fit, decorrelated(fit.scores))
        weights = self.sample.row_weights
        mean_residuals = decorrelated(weights * fit.mean_residuals) / weights
        scores = decorrelated(fit.scores)
        rows = moderated_rows(fit, scores, mean_residuals)
        if (information := self.sample.noise_information) is None:
            return rows
        # The series' variance is an average over the rows, to which a predicted zero
        # adds next to nothing. So such a row must not be given a part of it.
        variances = information * rows.variances + (1 - information) * scores**2
        return rows._replace(variances=variances)

    def _regressors(self, variables: Matrix, sizes: Array) -> Matrix:
        """Return the span, in time order, of what a fit takes out of the scores.

        A move d of the curve takes w d from a score, and w follows the row's weight.
        """
        weighted = weigh(variables, self.sample.weights)[:, self.order]
        return Span(weighted * (1 / sizes), None).basis

    def likelihood_ratio(
        self, designs: tuple[Matrix, Matrix], fit: LevelFit, other: Array
    ) -> float:
        """Return the chi-square for the larger of two designs, under serial errors.

        ``fit`` is the larger one's, and ``other`` is the smaller one's curve. Each
        design weighs the models of the noise for itself, since one with too few bends
        takes them for correlation. Both are fitted by generalised least squares to the
        same working response, the scores plus the larger's curve times the mean
        curvature, less their own curves. The ratio is lowered if the noise is greater
        where those differ.
        """
        fitted, curvatures, of_larger, scores = fit
        assert isinstance(scores, SeriesScores)
        if scores.posterior is None:
            return 0.0
        change, given = fitted - other, self.sample.row_weights
        of_smaller = of_larger + given * change * (curvatures.sum() / given.sum())
        smaller, larger = (
            (values[self.order] / scores.sizes, self._regressors(design, scores.sizes))
            for values, design in zip((of_smaller, of_larger), designs, strict=True)
        )
        ratio = likelihood_ratio(smaller, larger, scores.posterior)
        variances = scores.noise.variances / scores.sizes**2
        reach = (change[self.order] * scores.sizes) ** 2
        evenness = min(variances.mean() / np.average(variances, weights=reach), 1.0)
        shrinkage = self.n_terms / (self.n_terms + _BARTLETT_ROWS)
        return float(ratio * shrinkage * evenness)

    def _sizes(self, scores: Array) -> Array:
        """Return the divisors that make the weighted scores most alike in size.

        They are chosen by normal likelihood: the weight if it is a survey's, and its
        root if it is a precision.
        """
        weights = self.sample.weights
        if weights is None or not scores.any():
            return np.ones_like(scores)

        def log_variance(sizes: Array) -> float:
            mean = partial(np.average, weights=self.sample.noise_information)
            return float(np.log(mean((scores / sizes) ** 2)) + 2 * mean(np.log(sizes)))

        return min((weights, np.sqrt(weights)), key=log_variance)

    def terms(self, variables: Matrix, scores: Scores) -> Array:
        return _Filter(scores).terms(variables[:, self.order], slice(0, self.n_terms))

    def batches(
        self, n_variables: int, scores: Sequence[Scores]
    ) -> Iterator[UnitBatch]:
        filters = [_Filter(each) for each in scores]
        length = max(_BATCH_NUMBERS // n_variables, 64)
        for stop in range(self.n_terms, 0, -length):
            rows = slice(max(stop - length, 0), stop)

            def terms(level: int, variables: Matrix, rows: slice = rows) -> Array:
                return filters[level].terms(variables, rows)

            yield UnitBatch(self.order[rows], terms, stands_alone=False)

    def imputed_scores(self, span: Span, scores: Scores) -> Scores:
        """Return the scores as they are: the model already speaks for every row."""
        return scores

    def pooled_scale(self, span: Span, scores: Scores) -> float:
        return mean_variance(self.terms(span.basis, scores))

    def dof(self, n_parameters: int, cov_type: str) -> float:
        return self.n_terms - n_parameters

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        scores = [each.scores for each in processes]
        between_levels = correlations(scores, [hinges.size] * len(scores))
        return (
            sum_of_products(self._process_batches(processes, hinges)) * between_levels
        )

    def _process_batches(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Iterator[Array]:
        scores = [each.scores for each in processes]
        for batch in self.batches(len(processes) * hinges.size, scores):
            values = hinges.at(self.sample.x[batch.rows])
            terms = [
                batch.terms(level, values - loadings.T @ basis[:, batch.rows])
                for level, (basis, loadings, _) in enumerate(processes)
            ]
            yield np.vstack(terms).T

    def resample(
        self, generator: np.random.Generator, levels: Sequence[LevelFit], count: int
    ) -> list[Drawn]:
        """Draw each level's scores s from its model, as a parametric bootstrap.

        A draw is normal, and divided by a chi for the model's own uncertainty. Its
        sample is y = fit + s / a, weighted by the rows' curvatures a. Least squares on
        that has the fit's own bread, which a refit of the expectile would not have: the
        drawn errors are symmetric.
        """
        scores = [level.scores for level in levels]
        dof = min(each.dof for each in scores)
        values, vectors = np.linalg.eigh(correlations(scores, [1] * len(scores)))
        root = (vectors * np.sqrt(values.clip(0.0))) @ vectors.T
        normals = np.empty((count, len(levels), self.n_terms))
        for draw in normals:
            draw[:] = root @ generator.standard_normal(draw.shape)
            if dof < np.inf:
                draw *= np.sqrt(dof / generator.chisquare(dof))
        samples = []
        for level, (fitted, curvatures, _, each) in enumerate(levels):
            assert isinstance(each, SeriesScores)
            drawn = self._by_x(each.noise.colour(normals[:, level]))
            samples.append(Drawn(fitted + drawn / curvatures, curvatures[None]))
        return samples

    def wild_scores(
        self, generator: np.random.Generator, scores: Scores, chance: float
    ) -> Array:
        """Draw scores from the model, since a series has no units to flip in sign."""
        assert isinstance(scores, SeriesScores)
        normals = generator.standard_normal((1, self.n_terms))
        return self._by_x(scores.noise.colour(normals)[0])

    def resampled_units(self, n_parameters: int) -> tuple[float, float]:
        return self.n_terms, self.n_terms


def _local_means(values: Array, ranks: Array, window: float) -> Array:
    """Return, for each row, the mean of the values within so many ranks of it."""
    order = np.argsort(ranks, kind="stable")
    ascending, totals = ranks[order], np.append(0.0, values[order].cumsum())
    starts = ascending.searchsorted(ranks - window)
    stops = ascending.searchsorted(ranks + window, "right")
    return np.asarray((totals[stops] - totals[starts]) / (stops - starts)).clip(1e-12)
