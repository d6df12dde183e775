"""The sandwich covariance of Zhang and Li (arXiv:1611.02609, Theorem 2.2).

With J a row's derivative of the curve in all parameters, and s = w r its score,

    Var(theta) = inv(H) Sigma inv(H),    H = sum of w J J',    Sigma = sum of s^2 J J'.

The paper's factors of 2 and of 1 / n cancel. inv(H) is the *bread*, and Sigma the
*meat*, whose terms the rows' dependence supplies. Here J is in the layout's
coordinates, and the matrices run over all levels, one after another.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from ctexpectile._inference.dependence import Dependence, dependence_of
from ctexpectile._result import Bundle, Result, bundles, once
from ctexpectile._solver.linalg import Span, weighted_gram
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

_INVOLVED = 1e-6


@dataclass(frozen=True)
class Sandwich:
    """The covariance of the coordinates, level after level."""

    matrix: Array
    bread: Array  # a move d from the fit raises the loss by d' inv(bread) d
    sizes: Array  # the norm of each coordinate's variable
    undefined: Array  # unit directions, times `sizes`, that have no variance
    dof: float  # of the Student quantile; infinite for the normal one
    step_dof: Array  # how well each step's variance is estimated
    pooled_scales: Array  # each level's variance-to-bread ratio, if x is no guide

    def is_undefined(self, rows: Array, columns: slice = slice(None)) -> Array:
        """Say which linear combinations have no standard error."""
        scaled = rows / self.sizes[columns]
        overlap = abs(scaled @ self.undefined[:, columns].T).max(axis=1, initial=0.0)
        defined = overlap <= _INVOLVED * np.linalg.norm(scaled, axis=1)
        return ~defined | (self.dof <= 0)

    def of(self, rows: Array) -> Array:
        """Return the covariance of linear combinations, NaN where there is none."""
        covariance = rows @ self.matrix @ rows.T
        covariance = (covariance + covariance.T) / 2
        missing = self.is_undefined(rows)
        covariance[missing] = covariance[:, missing] = np.nan
        return covariance

    def scales(self, rows: Array, level: int) -> Array:
        """Return the loss drop that one squared standard error of each row is worth."""
        size = rows.shape[1]
        block = slice(level * size, (level + 1) * size)
        variances = ((rows @ self.matrix[block, block]) * rows).sum(axis=1)
        breads = ((rows @ self.bread[block, block]) * rows).sum(axis=1)
        usable = ~self.is_undefined(rows, block) & (breads > 0)
        ratios = np.maximum(variances, 0.0) / np.where(usable, breads, 1.0)
        return np.where(usable, ratios, self.pooled_scales[level])

    def quantile(self, confidence: float | Array, dof: float = np.inf) -> Any:
        """Return two-sided critical values, on at most ``dof`` degrees of freedom."""
        dof = min(self.dof, dof)
        share = (1 + confidence) / 2
        return ndtri(share) if dof == np.inf else stdtrit(dof, share)


class _Level(NamedTuple):
    """One level's part, as if its thresholds were its alone."""

    terms: Array  # of s J, with J in an orthonormal basis
    from_basis: Array  # turns a sum of terms into the coordinates' errors
    bread: Array
    sizes: Array
    undefined: Array
    pooled_scale: float


@once
def sandwich(result: Result) -> Sandwich:
    """Return the result's sandwich."""
    return sandwich_of(bundles(result), result.layout.n_steps, result.settings.cov_type)


def sandwich_of(fitted: list[Bundle], n_steps: int, cov_type: str) -> Sandwich:
    """Return the covariance for any bundles of levels."""
    dependence = dependence_of(fitted[0].problem.sample)
    levels: list[_Level] = []
    maps, breads = [], []
    for _, problem, fit in fitted:
        members = [
            _level(problem, fit, level, n_steps, cov_type, dependence)
            for level in range(len(problem.taus))
        ]
        separate = [member.bread for member in members]
        sharing = sharing_map(separate, problem.slope_changes(fit)[:, :n_steps])
        maps.append(sharing @ stack_blocks([member.from_basis for member in members]))
        breads.append(sharing @ stack_blocks(separate) @ sharing.T)
        levels += members
    terms = (
        levels[0].terms if len(levels) == 1 else np.vstack([x.terms for x in levels])
    )
    bread = stack_blocks(maps)  # from the basis, in which H is the identity
    meat = weighted_gram(terms, None)
    size = levels[0].sizes.size
    steps = bread.reshape(len(levels), size, -1)[:, size - n_steps :]
    return Sandwich(
        bread @ meat @ bread.T,
        stack_blocks(breads),
        np.concatenate([level.sizes for level in levels]),
        stack_blocks([level.undefined for level in levels]),
        float(dependence.dof(len(levels[-1].terms), cov_type)),
        _satterthwaite(steps @ terms, dependence.repeats),
        np.array([level.pooled_scale for level in levels]),
    )


def _level(
    problem: Problem,
    fit: Fit,
    level: int,
    n_steps: int,
    cov_type: str,
    dependence: Dependence,
) -> _Level:
    residuals, share = fit.residuals[level], problem.level_weights[level]
    weights = problem.level(level).weights((residuals,))[0]
    jacobian = problem.design(fit.thresholds, fit.thresholds[:n_steps])
    span = Span(jacobian, weights)
    root = span.factor.transform
    scores = dependence.scores(span, residuals, cov_type)
    from_basis = root.T
    changes = problem.slope_changes(fit)[level]
    if cov_type == "hc0" and n_steps and changes.all():
        totals = jacobian[-n_steps:] @ (weights * residuals)
        extra = _residual_curvature(problem, fit, totals / changes)
        from_basis = root.T @ np.linalg.pinv(np.eye(len(root)) + root @ extra @ root.T)
    norms = np.sqrt(np.einsum("ij,ij,j->i", jacobian, jacobian, weights))
    sizes = np.where(norms > 0, norms, 1.0)
    undefined = np.vstack([span.factor.null_space, scores.spent @ root]) * sizes
    undefined /= np.linalg.norm(undefined, axis=1, keepdims=True)
    pooled_scale = share * dependence.pooled_scale(span, scores.values)
    terms = dependence.terms(np.multiply(span.basis, scores.values, out=span.basis))
    bread = root.T @ root / share
    return _Level(terms, from_basis, bread, sizes, undefined, pooled_scale)


def _satterthwaite(influence: Array, repeats: Array | None) -> Array:
    """Return 3 (sum of a^2)^2 / (sum of a^4), for the terms a along the last axis.

    These are the degrees of freedom of the variance estimate, the sum of a^2: one that
    a few rows dominate is itself uncertain. For n equal normal terms, they are n.
    """
    squares = np.square(influence, out=influence)
    squares /= np.maximum(squares.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    fourths = (squares * (squares if repeats is None else squares / repeats)).sum(-1)
    return 3 / np.maximum(fourths, 1e-300)


def _residual_curvature(problem: Problem, fit: Fit, ratios: Array) -> Array:
    """Return the term of the paper's H_n in the residuals, which ``"hc0"`` keeps.

    It is the sum of w r 1{x > t}, between each slope change and its threshold. The
    paper's other such term, with a kernel density, multiplies the sum of the scores,
    which is zero.
    """
    size, count = fit.coef.shape[1], fit.thresholds.size
    half = np.zeros((size + count, size + count))
    half[:size, size:] = -problem.shape.slope_changes(np.eye(size), count) * ratios
    return half + half.T


def stack_blocks(blocks: list[Array]) -> Array:
    """Return the block-diagonal matrix."""
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


def sharing_map(breads: list[Array], changes: Array) -> Array:
    """Project the levels' separate coordinates onto those with common thresholds.

    ``changes`` holds each level's slope changes at the estimated thresholds, whose
    steps are the last coordinates. Under the constraints C d = 0, an estimate with the
    bread B becomes (I - B C' inv(C B C') C) times itself.
    """
    n_levels, n_steps = changes.shape
    size = len(breads[0])
    identity = np.eye(n_levels * size)
    if n_levels == 1 or n_steps == 0:
        return identity
    bread = block_diag(*breads)
    steps = identity.reshape(n_levels, size, -1)[:, size - n_steps :]
    contrasts = step_contrasts(changes) @ steps.reshape(changes.size, -1)
    inverse = np.linalg.pinv(contrasts @ bread @ contrasts.T, hermitian=True)
    return identity - bread @ contrasts.T @ inverse @ contrasts


def step_contrasts(changes: Array) -> Array:
    """Return the combinations of all levels' steps that no common move can cause."""
    moves = np.vstack([np.diag(each) for each in changes])
    return np.linalg.qr(moves, mode="complete")[0][:, changes.shape[1] :].T


def reported_covariance(result: Result) -> Array:
    """Return the covariance of ``result.reported()``, flattened level by level."""
    maps = [result.derivatives(level) for level in range(result.n_levels)]
    for each in maps:
        each[result.layout.aliased] = np.nan
    return sandwich(result).of(stack_blocks(maps))


def standard_errors(result: Result) -> Array:
    """Return the standard errors of ``result.reported()``."""
    variances = reported_covariance(result).diagonal()
    return np.sqrt(np.maximum(variances, 0.0)).reshape(result.n_levels, -1)
