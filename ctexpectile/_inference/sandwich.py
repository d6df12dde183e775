"""The sandwich covariance, jointly over all levels, in local coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from ctexpectile._inference.model import Model
from ctexpectile._inference.scores import row_scores, sum_by
from ctexpectile._solver.design import slope_changes
from ctexpectile._solver.linalg import orthonormalise, weighted_gram
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

_INVOLVED = 1e-6


@dataclass(frozen=True)
class Sandwich:
    """The covariance of the local coordinates, level after level."""

    matrix: Array
    bread: Array  # the inverse Hessian, where a loss drop is d' inv(bread) d
    sizes: Array  # the norm of each coordinate's variable
    undefined: Array  # unit directions, times `sizes`, that have no variance
    dof: float  # of the Student quantile; infinite for the normal one
    step_dof: Array  # how well each step's variance is estimated
    pooled_scales: Array  # each level's variance-to-bread ratio, if x is no guide

    def is_undefined(self, rows: Array, columns: slice = slice(None)) -> Array:
        """Say which linear combinations have no standard error."""
        scaled = rows / self.sizes[columns]
        overlap = abs(scaled @ self.undefined[:, columns].T).max(axis=1, initial=0.0)
        return ~(overlap <= _INVOLVED * np.linalg.norm(scaled, axis=1)) | (
            self.dof <= 0
        )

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
        own = slice(level * size, (level + 1) * size)
        variances = ((rows @ self.matrix[own, own]) * rows).sum(axis=1)
        breads = ((rows @ self.bread[own, own]) * rows).sum(axis=1)
        usable = ~self.is_undefined(rows, own) & (breads > 0)
        ratios = np.maximum(variances, 0.0) / np.where(usable, breads, 1.0)
        return np.where(usable, ratios, self.pooled_scales[level])

    def quantile(self, level: float | Array, dof: float = np.inf) -> Any:
        """Return two-sided critical values, on at most ``dof`` degrees of freedom."""
        dof, share = min(self.dof, dof), (1 + level) / 2
        return ndtri(share) if dof == np.inf else stdtrit(dof, share)


def sandwich(
    groups: list[tuple[Problem, Fit]], n_steps: int, cov_type: str
) -> Sandwich:
    """Return the covariance for groups of levels, each of which shares thresholds."""
    sample = groups[0][0].sample
    influences, maps, breads, sizes, undefined, pooled = [], [], [], [], [], []
    for problem, fit in groups:
        jacobian = problem.design(fit.thresholds, fit.thresholds[:n_steps])
        changes = slope_changes(fit.coef, fit.thresholds.size, problem.flat)
        own_maps, own_breads = [], []
        for level, weights in enumerate(problem.weights(fit.residuals)):
            residuals, share = fit.residuals[level], problem.level_weights[level]
            basis, factor = orthonormalise(jacobian, weights)
            scores, spent = row_scores(sample, basis, weights, residuals, cov_type)
            basis *= scores
            codes = sample.clusters
            influences.append(basis if codes is None else sum_by(codes, basis))
            root = factor.transform
            own_breads.append(root.T @ root / share)
            own_maps.append(root.T)
            if cov_type == "hc0" and n_steps and changes[level].all():
                totals = jacobian[-n_steps:] @ (weights * residuals)
                extra = _residual_curvature(problem, fit, totals / changes[level])
                own_maps[-1] = root.T @ np.linalg.pinv(
                    np.eye(len(root)) + root @ extra @ root.T
                )
            norms = np.sqrt(np.einsum("ij,ij,j->i", jacobian, jacobian, weights))
            sizes.append(np.where(norms > 0, norms, 1.0))
            directions = np.vstack([factor.null_space, spent @ root]) * sizes[-1]
            undefined.append(
                directions / np.linalg.norm(directions, axis=1, keepdims=True)
            )
            total = (
                np.sum(influences[-1] ** 2) if codes is not None else scores @ scores
            )
            pooled.append(
                share * total / (len(root) if codes is not None else weights.sum())
            )
        sharing = sharing_map(own_breads, changes[:, :n_steps])
        maps.append(sharing @ stack_blocks(own_maps))
        breads.append(sharing @ stack_blocks(own_breads) @ sharing.T)
    influence = influences[0] if len(influences) == 1 else np.vstack(influences)
    to_local, size = stack_blocks(maps), sizes[0].size
    steps = to_local.reshape(len(sizes), size, -1)[:, size - n_steps :]
    dof = sample.n_observations - len(root)
    if dof > 0 and sample.n_clusters is not None:
        dof = sample.n_clusters - 1
    elif dof > 0 and cov_type == "hc0":
        dof = np.inf
    repeats = sample.repeats if sample.clusters is None else None
    return Sandwich(
        to_local @ weighted_gram(influence, None) @ to_local.T,
        stack_blocks(breads),
        np.concatenate(sizes),
        stack_blocks(undefined),
        float(dof),
        _satterthwaite(steps @ influence, repeats),
        np.array(pooled),
    )


def _satterthwaite(influence: Array, repeats: Array | None) -> Array:
    """Return the degrees of freedom of each sum of squares along the last axis.

    A variance that a few rows dominate is itself uncertain. For n equally
    influential normal errors, this gives n.
    """
    squares = np.square(influence, out=influence)
    squares /= np.maximum(squares.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    fourths = (squares * (squares if repeats is None else squares / repeats)).sum(-1)
    return 3 / np.maximum(fourths, 1e-300)


def _residual_curvature(problem: Problem, fit: Fit, ratios: Array) -> Array:
    """Return the Hessian's term in the residuals, which the paper's sandwich keeps.

    It couples each slope change with its threshold. The paper's other such term,
    with a kernel density, multiplies the sum of the scores, which is zero.
    """
    size, count = fit.coef.shape[1], fit.thresholds.size
    half = np.zeros((size + count, size + count))
    half[:size, size:] = -slope_changes(np.eye(size), count, problem.flat) * ratios
    return half + half.T


def stack_blocks(blocks: list[Array]) -> Array:
    """Return the block-diagonal matrix."""
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


def sharing_map(breads: list[Array], changes: Array) -> Array:
    """Project the levels' own coordinates onto those with common thresholds.

    ``changes`` holds each level's slope changes at the estimated thresholds, whose
    steps are the last coordinates.
    """
    (n_levels, n_steps), size = changes.shape, len(breads[0])
    identity = np.eye(n_levels * size)
    if n_levels == 1 or n_steps == 0:
        return identity
    bread = block_diag(*breads)
    steps = identity.reshape(n_levels, size, -1)[:, size - n_steps :].reshape(
        changes.size, -1
    )
    contrasts = step_contrasts(changes) @ steps
    inverse = np.linalg.pinv(contrasts @ bread @ contrasts.T, hermitian=True)
    return identity - bread @ contrasts.T @ inverse @ contrasts


def step_contrasts(changes: Array) -> Array:
    """Return the combinations of all levels' steps that no common move can cause."""
    moves = np.vstack([np.diag(each) for each in changes])
    return np.linalg.qr(moves, mode="complete")[0][:, changes.shape[1] :].T


def model_sandwich(model: Model) -> Sandwich:
    """Return the sandwich of a model that still has its rows."""
    return sandwich(model.groups(), model.n_steps, model.settings.cov_type)


def reported_covariance(model: Model, estimate: Sandwich) -> Array:
    """Return the covariance of ``model.reported()``, flattened level by level."""
    maps = [model.linear_map(level) for level in range(model.n_levels)]
    for each in maps:
        each[model.aliased_rows] = np.nan
    return estimate.of(stack_blocks(maps))


def standard_errors(model: Model, estimate: Sandwich) -> Array:
    """Return the standard errors of ``model.reported()``."""
    variances = reported_covariance(model, estimate).diagonal()
    return np.sqrt(np.maximum(variances, 0.0)).reshape(model.n_levels, -1)


def wald_intervals(model: Model, estimate: Sandwich, level: float) -> Array:
    """Return the estimate plus and minus a multiple of its standard error."""
    margins = estimate.quantile(level) * standard_errors(model, estimate)
    return model.reported()[..., None] + margins[..., None] * [-1.0, 1.0]
