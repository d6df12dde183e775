"""Confidence bands for the curve, by profiling over the thresholds.

At the bend the curve is not differentiable in t, so the delta method fails there.
Instead the band is the range of the curve over all parameters whose loss is within
an allowance of the least. For a held threshold that range has a closed form, and
the band is the envelope over the thresholds that the allowance admits.
"""

import numpy as np
from scipy.special import ndtr

from ctexpectile._inference.model import Model
from ctexpectile._inference.profile import confidence_set, held_fit
from ctexpectile._inference.sandwich import Sandwich, sharing_map, stack_blocks
from ctexpectile._solver.design import slope_changes
from ctexpectile._solver.linalg import whitener
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

_N_PLACES = 24
_N_DRAWS = 10_000
_MOST_ROWS_FOR_MAXIMUM = 2000


def confidence_bands(
    model: Model,
    estimate: Sandwich,
    x: Array,
    z: Array,
    level: float,
    seed: int | None,
) -> Array:
    """Return bands of shape (n_levels, n, 2); simultaneous ones if given a seed."""
    bands = []
    for first, (problem, fit) in enumerate(model.groups()):
        jacobian = model.design(x, z, fit.thresholds, fit.thresholds[: model.n_steps]).T
        allowances = []
        for own in range(first, first + len(problem.taus)):
            pointwise = level
            if seed is not None:
                pointwise = _pointwise_level(
                    estimate, own, jacobian[x.argsort()], level, seed
                )
            dof = estimate.step_dof[own].min(initial=np.inf)
            allowances.append(
                estimate.quantile(pointwise, dof) ** 2 * estimate.scales(jacobian, own)
            )
        bands.append(_envelope(model, problem, fit, x, z, np.array(allowances)))
    return np.concatenate(bands) + model.centring.y


def _envelope(
    model: Model, problem: Problem, fit: Fit, x: Array, z: Array, allowances: Array
) -> Array:
    def band(moved: Fit, held: int | None, allowed: Array) -> Array:
        free = np.arange(model.n_steps) != held
        steps = moved.thresholds[: model.n_steps][free]
        rows = model.design(x, z, moved.thresholds, steps)
        spreads = [
            ((bread @ rows) * rows).sum(axis=0)
            for bread in _breads(problem, moved, free)
        ]
        with np.errstate(invalid="ignore"):  # NaN marks rows that rule this fit out.
            margins = np.sqrt(allowed * np.maximum(spreads, 0.0))
        centres = moved.coef @ rows[: moved.coef.shape[1]]
        return np.stack([centres - margins, centres + margins])

    lower, upper = band(fit, 0, allowances)
    if np.isnan(allowances).any():
        return np.stack([lower, upper], axis=-1)
    anchor = problem.solve(fit.thresholds, fit)
    for index in range(model.n_steps):
        pieces = confidence_set(
            problem, model.region, anchor, index, allowances.max()
        ).pieces
        moved = anchor
        for place in _places(pieces):
            moved = held_fit(problem, model.region, moved, index, place) or anchor
            below, above = band(
                moved, index, allowances - max(moved.loss - anchor.loss, 0.0)
            )
            np.fmin(lower, below, out=lower)
            np.fmax(upper, above, out=upper)
    return np.stack([lower, upper], axis=-1)


def _places(pieces: Array) -> Array:
    """Spread thresholds over the pieces of a set, ends included."""
    widths = pieces[:, 1] - pieces[:, 0]
    counts = 3 + (_N_PLACES * widths / max(widths.sum(), 1e-300)).astype(int)
    spread = [
        np.linspace(a, b, count) for (a, b), count in zip(pieces, counts, strict=True)
    ]
    return np.unique(np.concatenate(spread))


def _breads(problem: Problem, fit: Fit, free: Array) -> list[Array]:
    """Return each level's inverse Hessian, with the ``free`` thresholds estimated."""
    jacobian = problem.design(fit.thresholds, fit.thresholds[: free.size][free])
    roots = [
        whitener(jacobian, each).transform for each in problem.weights(fit.residuals)
    ]
    breads = [
        root.T @ root / share
        for root, share in zip(roots, problem.level_weights, strict=True)
    ]
    changes = slope_changes(fit.coef, fit.thresholds.size, problem.flat)
    sharing = sharing_map(breads, changes[:, : free.size][:, free])
    joint, size = sharing @ stack_blocks(breads) @ sharing.T, len(jacobian)
    return [joint[k : k + size, k : k + size] for k in range(0, len(joint), size)]


def _pointwise_level(
    estimate: Sandwich, own: int, jacobian: Array, level: float, seed: int
) -> float:
    """Return the level at each row that makes all rows hold together at ``level``."""
    size = jacobian.shape[1]
    block = slice(own * size, (own + 1) * size)
    sizes = estimate.sizes[block]
    values, vectors = np.linalg.eigh(
        estimate.matrix[block, block] * np.outer(sizes, sizes)
    )
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    # Neighbouring rows are almost perfectly correlated, so thinning loses nothing.
    thinned = np.linspace(
        0, len(jacobian) - 1, min(len(jacobian), _MOST_ROWS_FOR_MAXIMUM)
    )
    directions = jacobian[thinned.astype(int)] / sizes @ root
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    draws = np.random.default_rng(seed).standard_normal((_N_DRAWS, size))
    maxima = [abs(part @ directions.T).max(axis=1) for part in np.split(draws, 20)]
    return max(level, float(2 * ndtr(np.quantile(maxima, level)) - 1))
