"""The null model's scores against each candidate's hinge: both tests start here."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.dependence import Dependence, dependence_of
from ctexpectile._inference.covariance.interface import HingeProcess, Scores
from ctexpectile._inference.covariance.level_sandwich import jacobian
from ctexpectile._inference.testing.steps import Steps
from ctexpectile._model.matrix import stacked
from ctexpectile._model.shape import Shape
from ctexpectile._result import Result, SharedThresholdFit, shared_threshold_fits
from ctexpectile._solver.hinges import Hinges, ProjectedHinges, hinges_across
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, between, distinct, midway, subdivided
from ctexpectile._typing import Array

# More candidates bring the supremum nearer that over all x, but a draw's cost grows
# with their square. Many levels share twice this number.
_MOST_CANDIDATES = 256
# The floor on a level's part of that number, with the same trade-off.
_FEWEST_PER_LEVEL = 48


class NullLevel(NamedTuple):
    """One level's candidate hinges h, with the null model projected out of them."""

    span: Span
    terms: HingeProcess  # of the draws
    sums: Array  # of w r M h
    norms: Array  # |M h|^2
    shares: Array  # |M h|^2 / |h|^2; 0 if the null model fits perfectly
    loss: float  # what the null model leaves of the weighted sum of squares


@dataclass(frozen=True)
class NullScores:
    sample: Sample
    dependence: Dependence
    hinges: Hinges
    levels: list[NullLevel]
    # The chance that a draw makes a score negative. Independent rows of a quantile have
    # scores of a known law, and are drawn from it.
    chance: float

    @property
    def n_parts(self) -> int:
        """How many variables each candidate adds: two for a step and a hinge."""
        return self.hinges.size // self.hinges.knots.size

    @property
    def dof(self) -> float:
        """The degrees of freedom of ``covariance``; infinite but for a series."""
        if not self.dependence.is_modelled:
            return np.inf
        return min(level.terms.scores.dof for level in self.levels)

    def covariance(self) -> Array:
        """Return the covariance of every level's ``sums`` under normal multipliers."""
        terms = [level.terms for level in self.levels]
        return self.dependence.process_covariance(terms, self.hinges)


def by_candidate(squares: Array, n_parts: int) -> Array:
    """Add up each candidate's variables, which run along the last axis."""
    return squares.reshape(*squares.shape[:-1], n_parts, -1).sum(axis=-2)


class Draws(NamedTuple):
    """A test's draws from its null law."""

    suprema: Array  # (n_levels, n_resamples)
    scales: Array  # what makes the levels comparable; 0 for one with nothing to test


def default_candidates(
    sample: Sample, shape: Shape, region: Region, n_levels: int, fewest: int = 0
) -> Array:
    """Return the values of x in the range, thinned to quantiles if they are many.

    If they are fewer than ``fewest``, the gaps between them are divided evenly. A
    jump is tried midway between two values.
    """
    most = max(
        min(_MOST_CANDIDATES, 2 * _MOST_CANDIDATES // n_levels), _FEWEST_PER_LEVEL
    )
    inside = distinct(between(sample.x, region.low, region.high))
    if inside.size > most - 2:
        first, last = sample.x.searchsorted(inside[[0, -1]])
        measures = [sample, sample.unweighted] if region.by_rows else [sample]
        quantiles = []
        for rows in measures:
            start, stop = rows.cumulative_weight[[first, last + 1]] / rows.total_weight
            shares = np.linspace(start, stop, most // len(measures))[1:-1]
            quantiles.append(rows.quantiles(shares))
        inside = np.sort(np.concatenate(quantiles))
    knots = distinct(np.concatenate([[region.low], inside, [region.high]]))
    if shape.jumps:
        firsts = np.unique(sample.x.searchsorted(knots))
        return midway(sample.x, firsts).clip(region.low, region.high)
    return subdivided(knots, max(-(-fewest // knots.size), 1))


def null_scores(
    null: Result,
    candidates: Array,
    cov_type: str,
    given: list[Scores] | None,
    *,
    of_scores: bool,
) -> NullScores:
    """Return each level's sums of w r h against the candidates' hinges h.

    The null model is projected out of the hinges under the bread's weights, or with
    ``of_scores`` under the sample weights alone. The draws use the null fit's scores,
    unless each level's are ``given``.
    """
    sample = null.rows()
    dependence = dependence_of(sample)
    known = sample.known if sample.clusters is None else None
    shape, x = null.layout.shape, sample.x
    if known is not None:
        given = [Scores(known.deviations, np.empty((0, 0)), np.inf)]
    fits = [
        _null_fit(null, each, cov_type, given[k] if given else None, of_scores)
        for k, each in enumerate(shared_threshold_fits(null))
    ]
    hinges: Hinges
    if shape.jumps:
        hinges = Steps(shape, x, candidates, fits[0].span)
    else:
        hinges = hinges_across(shape, x, candidates.clip(x[0], x[-1]))
    levels = [_level(fit, hinges) for fit in fits]
    return NullScores(sample, dependence, hinges, levels, known.tau if known else 0.5)


class _NullFit(NamedTuple):
    problem: Problem
    fit: Fit
    span: Span  # of its Jacobian
    raw_scores: Array  # w r
    scores: Scores  # from which the draws are made


def _null_fit(
    null: Result,
    shared_fit: SharedThresholdFit,
    cov_type: str,
    scores: Scores | None,
    of_scores: bool,
) -> _NullFit:
    _, problem, fit = shared_fit
    sample, dependence = problem.sample, dependence_of(problem.sample)
    (weights,), (residuals,) = problem.weights(fit.residuals), fit.residuals
    raw_scores = weights * residuals
    derivatives = jacobian(
        problem, fit.thresholds, null.layout.estimated_bends, null.settings.papers_ties
    )
    if of_scores:
        weights, residuals = sample.row_weights, raw_scores / sample.row_weights
    span = Span(derivatives, weights)
    scores = scores or dependence.scores(span, residuals, cov_type)
    if scores.curvatures is not None and not of_scores:
        span = Span(derivatives, scores.curvatures)
    return _NullFit(problem, fit, span, raw_scores, scores.signed())


def _level(null: _NullFit, hinges: Hinges) -> NullLevel:
    problem, fit, span, scores, corrected = null
    weights = span.weights
    assert weights is not None
    projected = ProjectedHinges(hinges, span)
    basis, loadings = span.basis, projected.loadings
    if problem.shape.jumps:
        kernel, whole = projected.kernel()
        norms = kernel.diagonal()
    else:
        squares = projected.squares()
        norms, whole = squares.hh, squares.size
    if problem.shape.is_ramp and not problem.shape.jumps:
        # A second hinge must undo the first, for the last slope to stay fixed.
        end = fit.thresholds[-1] if fit.thresholds.size else hinges.knots[-1]
        undo = np.maximum(problem.sample.x - end, 0.0)
        for pivot in problem.shape.pivots:
            undo -= max(pivot - end, 0.0)
        undo = span.project_out(undo)
        norms += (weights * undo) @ undo - 2 * hinges.sums(weights * undo)[0]
        basis = stacked([basis, undo[None]])
        loadings = np.vstack([loadings, np.ones_like(whole)])
    shares = norms / np.where(whole > 0, whole, np.inf)
    if problem.is_perfect(fit):
        shares[:] = 0.0
    along = basis @ scores
    sums = hinges.sums(scores)[0] - along @ loadings
    loss = float(scores @ (scores / weights) - np.sum(along[: len(span.basis)] ** 2))
    terms = HingeProcess(basis, loadings, corrected)
    return NullLevel(span, terms, sums, norms, shares, loss)
