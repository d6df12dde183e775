"""Confidence bands for the curve, by profiling over the thresholds.

At the bend the curve is not differentiable in t, so the delta method fails there.
Instead the band is the range of the curve over all parameters whose loss is within
an allowance of the least. For a held threshold that range has a closed form, and
the band is the envelope over the thresholds that the allowance admits.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ctexpectile._inference.model import Model
from ctexpectile._inference.profile import (
    ConfidenceSet,
    confidence_set,
    confidence_sets,
    held_fit,
)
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
    sets = confidence_sets(model, estimate, level, range(model.n_steps))
    for first, (problem, fit) in enumerate(model.groups()):
        jacobian = model.design(x, z, fit.thresholds, fit.thresholds[: model.n_steps]).T
        nearness = np.reshape(
            [_nearness(x, each) for each in sets[first]], (-1, x.size)
        )
        sides = [jacobian, *_other_sides(jacobian, nearness)]
        allowances = []
        for own in range(first, first + len(problem.taus)):
            levels = level + (_level_at_bend(level) - level) * nearness.max(
                0, initial=0
            )
            if seed is not None:
                levels = np.maximum(
                    levels, _joint_level(estimate, own, sides, x, level, seed)
                )
            quantiles = estimate.quantile(
                levels, estimate.step_dof[own].min(initial=np.inf)
            )
            scales = np.max([estimate.scales(rows, own) for rows in sides], axis=0)
            allowances.append(quantiles**2 * scales)
        bands.append(_envelope(model, problem, fit, x, z, np.array(allowances)))
    result = np.concatenate(bands) + model.centring.y
    if seed is not None and model.n_steps > 1:
        # The search over several thresholds is local, so the wider allowance can
        # miss a fit that the narrower one finds.
        pointwise = confidence_bands(model, estimate, x, z, level, None)
        result[..., 0] = np.minimum(result[..., 0], pointwise[..., 0])
        result[..., 1] = np.maximum(result[..., 1], pointwise[..., 1])
    return result


def _nearness(x: Array, found: ConfidenceSet) -> Array:
    """Return 1 within a threshold's interval, fading to 0 outside it."""
    low, high = found.hull
    fade = (high - low) / 2
    return np.interp(x, [low - fade, low, high, high + fade], [0.0, 1.0, 1.0, 0.0])


def _level_at_bend(level: float) -> float:
    """Return the nominal level that gives ``level`` where two lines meet.

    There the curve is the lesser (or greater) of two estimates, so its loss drop is
    a mixture of chi-squares on one and two degrees of freedom. The weights are those
    for independent lines; shared covariates only make this cautious.
    """

    def excess(q: float) -> float:
        return float(np.exp(-q * q / 2) / 4 + ndtr(-q) + ndtr(-q) ** 2 - (1 - level))

    return max(level, float(2 * ndtr(brentq(excess, 0.0, 40.0)) - 1))


def _other_sides(jacobian: Array, nearness: Array) -> Iterator[Array]:
    """Yield the rows as they would be if a nearby threshold moved past them."""
    for step, near in enumerate(nearness, -len(nearness)):
        for side in (0.0, 0.5, 1.0):
            rows = jacobian.copy()
            rows[:, step] += near * (side - rows[:, step])
            yield rows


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


def _joint_level(
    estimate: Sandwich, own: int, sides: list[Array], x: Array, level: float, seed: int
) -> float:
    """Return the level at each row that makes all rows hold together at ``level``."""
    # Neighbouring rows are almost perfectly correlated, so thinning loses little.
    ranks = np.linspace(0, x.size - 1, min(x.size, _MOST_ROWS_FOR_MAXIMUM))
    kept = x.argsort()[ranks.astype(int)]
    jacobian = np.unique(np.vstack([rows[kept] for rows in sides]), axis=0)
    size = jacobian.shape[1]
    block = slice(own * size, (own + 1) * size)
    sizes = estimate.sizes[block]
    values, vectors = np.linalg.eigh(
        estimate.matrix[block, block] * np.outer(sizes, sizes)
    )
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    directions = jacobian / sizes @ root
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    draws = np.random.default_rng(seed).standard_normal((_N_DRAWS, size))
    maxima = [abs(part @ directions.T).max(axis=1) for part in np.split(draws, 20)]
    return max(level, float(2 * ndtr(np.quantile(maxima, level)) - 1))
