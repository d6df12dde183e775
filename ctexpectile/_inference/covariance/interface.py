"""What inference needs to know of the rows' dependence.

Every estimate is, to first order, a sum over the rows of a * s, where s = w r is the
row's score. A kind of dependence rewrites that as a sum of *terms* that are independent
of each other, one for each of its *units*. The squares of the terms then estimate the
variance, and the test gives each term its own multiplier.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ctexpectile._model.matrix import Covariates, Matrix, squared_norms, sum_by
from ctexpectile._solver.hinges import Hinges
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array

Smooth = Callable[[], Matrix]  # returns the Jacobian with no jump in it


@dataclass(frozen=True)
class Scores:
    """Each row's score, corrected for what the fit has taken out of its residual.

    Under a model of the noise, ``values`` are instead the scores' standard deviations,
    and ``observed`` keeps the scores themselves.
    """

    values: Array
    leverage_one: Array  # directions in the basis that one unit determines alone
    dof: float  # of any model of their variance or dependence
    observed: Array | None = field(default=None, kw_only=True)
    # What such a model adds to the degrees of freedom of a quantity's own rows.
    prior_dof: float = field(default=0.0, kw_only=True)
    # The mean of y's variance times that of its inverse, if a pattern was fitted to it.
    unevenness: float = field(default=1.0, kw_only=True)
    # Under the moderated sandwich, the rows' weights in the bread, if they are not w.
    curvatures: Array | None = field(default=None, kw_only=True)
    # (n, 2): how far the two edges of a tail's band move, to correct its inward bias.
    shifts: Array | None = field(default=None, kw_only=True)

    def signed(self) -> Self:
        """Return values with the scores' own signs, as a wild bootstrap needs them."""
        if self.observed is None:
            return self
        values = np.copysign(self.values, self.observed)
        return replace(self, values=values, observed=None)


def correlations(scores: Sequence[Scores], sizes: Sequence[int]) -> Array:
    """Return the factors for the cross products of terms made from different scores.

    Observed scores have signs, and so carry their own correlation: the factor is 1.
    Standard deviations do not. Between two levels' the factor is the observed scores'
    correlation over the one that the deviations alone would imply, both pooled over the
    rows. Between the two kinds it is 0. Each row and column is repeated as often as
    ``sizes`` says.
    """
    modelled = [each for each in scores if each.observed is not None]
    is_modelled = np.array([each.observed is not None for each in scores])
    matrix = 1.0 * np.outer(~is_modelled, ~is_modelled)
    factors = np.ones((1, 1))
    if len(modelled) > 1:
        implied = _cosines([each.values for each in modelled])
        factors = _cosines([each.observed for each in modelled]) / implied.clip(1e-300)
        # A ratio of two correlation matrices need not be one itself.
        values, vectors = np.linalg.eigh(factors)
        factors = _cosines(vectors * np.sqrt(values.clip(0.0)))
    matrix[np.ix_(is_modelled, is_modelled)] = factors
    return matrix.repeat(sizes, axis=0).repeat(sizes, axis=1)


def _cosines(vectors: Any) -> Array:
    """Return the cosine between each two vectors, and 0 for a vector of zeros."""
    units = np.array(vectors)
    units /= np.linalg.norm(units, axis=1, keepdims=True).clip(1e-300)
    cosines = units @ units.T
    np.fill_diagonal(cosines, 1.0)
    return np.asarray(cosines)


class LevelFit(NamedTuple):
    """One level's fit, as the draws of a test or of the bootstrap need it."""

    fitted: Array  # the curve at the rows
    curvatures: Array  # the rows' weights in the bread
    raw_scores: Array  # w r
    scores: Scores


class Drawn(NamedTuple):
    """Bootstrap samples, along the first axis. A row not drawn has no weight."""

    y: Array  # one row, if it is the same in all
    weights: Array  # also one row, if they are the same in all


class HingeProcess(NamedTuple):
    """A test's process in t: the scores, summed against each projected hinge.

    It is the sum over the rows of ``scores * (hinge(t) - loadings[:, t] @ basis)``.
    """

    basis: Matrix
    loadings: Array
    scores: Scores

    def by_unit(self, hinges: Hinges, rows: Array, codes: Array) -> Array:
        """Return the sum over each unit's rows, for ascending ``codes`` from 0."""
        n_bins = hinges.counts.size
        cells = codes * n_bins + hinges.bins[rows]
        scores = self.scores.values[rows]
        totals, moments = (
            np.bincount(cells, each, (codes[-1] + 1) * n_bins).reshape(-1, n_bins)
            for each in (scores, scores * hinges.offsets[rows])
        )
        explained = sum_by(codes, self.basis[:, rows] * scores).T @ self.loadings
        return hinges.accumulate(totals, moments)[0] - explained


class UnitBatch(NamedTuple):
    """A batch of rows that holds whole units, with a function for their terms."""

    rows: slice | Array
    terms: Callable[[int, Matrix], Matrix]  # of one level's variables at these rows
    stands_alone: bool = True  # if not, every batch must pass the same variables


class Dependence(Protocol):
    """How rows depend on each other, as the sandwich, tests and bootstrap need it."""

    @property
    def n_clusters(self) -> int | None: ...

    @property
    def n_terms(self) -> int: ...

    @property
    def repeats(self) -> Array | None:
        """How many units each term stands for, if not one."""

    @property
    def is_modelled(self) -> bool:
        """Whether ``scores`` fits a model, which would take a bend for dependence."""

    def describe(self) -> str:
        """Return the words that follow the number of rows in a summary."""

    def scores(
        self, span: Span, residuals: Array, cov_type: str, smooth: Smooth | None = None
    ) -> Scores:
        """Return the scores, given the span of the Jacobian under the weights w.

        ``"hc3"`` uses the residuals that the fit would leave without the row's unit.
        ``"hc4"`` makes half that correction, which is right for homoscedastic noise,
        and more for a row of unusual leverage, whose own noise the fit hides.
        ``"auto"`` and ``"classical"`` are in ``moderation.py``. A model of the
        dependence is fitted beside ``smooth()``, if given, in place of the Jacobian.
        """

    def terms(self, variables: Covariates, scores: Scores) -> Covariates:
        """Return the independent terms of each variable's sum of a * s."""

    def batches(
        self, n_variables: int, scores: Sequence[Scores]
    ) -> Iterator[UnitBatch]:
        """Cut the rows into batches that are small enough for so many variables."""

    def imputed_scores(self, span: Span, scores: Scores) -> Scores | None:
        """Return the scores, imputed where the leverage is 1, or ``None`` if unable."""

    def pooled_scale(self, span: Span, scores: Scores) -> float:
        """Return the ratio of variance to inverse Hessian, over all directions."""

    def dof(self, n_parameters: int, cov_type: str) -> float:
        """Return the degrees of freedom of Student's quantile; infinite for normal."""

    def process_covariance(
        self, processes: list[HingeProcess], hinges: Hinges
    ) -> Array:
        """Return the joint covariance of the processes under normal multipliers."""

    def resample(
        self, generator: np.random.Generator, levels: Sequence[LevelFit], count: int
    ) -> list[Drawn]:
        """Draw so many bootstrap samples, as new values for the sorted rows.

        A model draws them for each of ``levels``, to be fitted by least squares.
        Otherwise the rows are reweighted, and each sample serves all levels.
        """

    def wild_scores(
        self, generator: np.random.Generator, scores: Scores, chance: float
    ) -> Array:
        """Draw the scores of a wild bootstrap, in which each unit has a random sign.

        A single row's score is negative with this ``chance``, which keeps its skewness.
        """

    def resampled_units(self, n_parameters: int) -> tuple[float, float]:
        """Return how many units a replicate draws, and their degrees of freedom."""


def mean_variance(terms: Matrix) -> float:
    """Return the sum of squared terms, averaged over the variables; 0 without any."""
    return float(squared_norms(terms, None).sum() / max(len(terms), 1))


def sum_of_products(batches: Iterator[Array]) -> Array:
    """Return the covariance of the columns' sums, from batches of units' terms."""
    return reduce(np.add, (terms.T @ terms for terms in batches))


def bernoulli_weights(
    generator: np.random.Generator, repeats: Array | None, chance: float, shape: Any
) -> Array:
    """Draw multipliers of mean 0 and variance 1, which are negative with this chance.

    Each repeat of a row has its own, and the row gets their standardised sum.
    """
    counts = np.maximum(np.round(1 if repeats is None else repeats), 1).astype(int)
    positive = generator.binomial(counts, 1 - chance, shape)
    centred = positive - counts * (1 - chance)
    return np.asarray(centred / np.sqrt(counts * chance * (1 - chance)))


def draw_counts(n_units: int, generator: np.random.Generator, count: int) -> Array:
    """Return how often each unit turns up in as many draws, for so many samples."""
    drawn = generator.integers(n_units, size=count * n_units)
    drawn += np.arange(0, drawn.size, n_units).repeat(n_units)
    return np.bincount(drawn, minlength=drawn.size).reshape(count, n_units) * 1.0


def combined_dof(first: Any, second: Any) -> Any:
    """Return the degrees of freedom of a product of two variance estimates."""
    if second == np.inf:
        return first
    if np.ndim(first) == 0 and first == np.inf:
        return second
    return first * second / (first + second)
