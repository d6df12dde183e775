"""The weighted CUSUM test of Zhang and Li (arXiv:1611.02609, section 2.4).

With the null model's residuals r and their weights w, the process is

    R_n(t) = n^(-1/2) sum of w r (x - t) 1{x <= t},    and T_n = sup |R_n(t)|.

Algorithm 1 draws from its null law with a standard normal multiplier v for each row:

    R*_n(t) = n^(-1/2) sum of v w r [(x - t) 1{x <= t} - S_1(t)' inv(S_w) W],

where the bracket is the hinge with the null model's design W projected out. Given the
data, R*_n is Gaussian. So its covariance at the candidates is computed once, and a draw
never touches the rows.
"""

from dataclasses import dataclass

import numpy as np

from ctexpectile._inference.dependence import Dependence, dependence_of
from ctexpectile._inference.dependence.interface import HingeProcess
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._result import Bundle, Result, bundles
from ctexpectile._solver.hinges import Hinges, ProjectedHinges
from ctexpectile._solver.linalg import Span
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
    terms: HingeProcess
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
    null: Result,
    candidates: Array,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Cusum:
    """Return the process at the candidates, and draws of its supremum."""
    sample = null.rows()
    dependence = dependence_of(sample)
    edges = (sample.x[0], sample.x[-1])
    direction = null.layout.shape.hinge_direction()
    hinges = Hinges(sample.x, candidates.clip(*edges), edges, direction)
    levels = [_level(null, bundle, hinges, dependence) for bundle in bundles(null)]
    covariance = dependence.process_covariance([each.terms for each in levels], hinges)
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


def _level(
    null: Result, bundle: Bundle, hinges: Hinges, dependence: Dependence
) -> _Level:
    """Project out all that the null model estimates, its thresholds included."""
    _, problem, fit = bundle
    (residuals,) = fit.residuals
    (weights,) = problem.weights(fit.residuals)
    steps = fit.thresholds[: null.layout.n_steps]
    span = Span(problem.design(fit.thresholds, steps), weights)
    scores = dependence.scores(span, residuals, null.settings.cov_type).values
    projected = ProjectedHinges(hinges, span)
    basis, loadings = span.basis, projected.loadings
    squares, whole = projected.squares()
    remaining = squares.hh
    if problem.shape.is_ramp:
        # A second hinge must undo the first, for the right end to stay flat.
        end = fit.thresholds[-1] if fit.thresholds.size else hinges.knots[-1]
        undo = span.project_out(np.maximum(problem.sample.x - end, 0.0))
        remaining += (weights * undo) @ undo - 2 * hinges.sums(weights * undo)[0]
        basis = np.vstack([basis, undo])
        loadings = np.vstack([loadings, np.ones_like(whole)])
    informative = remaining > _NEGLIGIBLE * whole
    informative &= not problem.is_perfect(fit)
    plain_scores = np.multiply(weights, residuals, out=weights)
    process = (basis @ plain_scores) @ loadings - hinges.sums(plain_scores)[0]
    terms = HingeProcess(basis, loadings, scores)
    return _Level(terms, process * informative, informative)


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
