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

from ctexpectile._inference.confidence_sets import (
    ConfidenceSet,
    confidence_set,
    set_within,
)
from ctexpectile._inference.sandwich import (
    Sandwich,
    sandwich,
    sharing_map,
    stack_blocks,
)
from ctexpectile._result import Result, bundles
from ctexpectile._solver.linalg import whitener
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.several.held import held_fit
from ctexpectile._typing import Array

_N_PLACES = 24
_N_DRAWS = 10_000
_MOST_ROWS_FOR_MAXIMUM = 2000


def confidence_bands(
    result: Result, x: Array, z: Array, confidence: float, seed: int | None
) -> Array:
    """Return bands of shape (n_levels, n, 2); simultaneous ones if given a seed."""
    layout, estimate = result.layout, sandwich(result)
    parts = []
    for levels, problem, fit in bundles(result):
        steps = fit.thresholds[: layout.n_steps]
        jacobian = layout.design(x, z, fit.thresholds, steps).T
        nearness = np.empty((layout.n_steps, x.size))
        for index in range(layout.n_steps):
            found = confidence_set(result, levels[0], index, confidence)
            nearness[index] = _nearness(x, found)
        sides = [jacobian, *_other_sides(jacobian, nearness)]
        raised = _confidence_at_bend(confidence) - confidence
        pointwise = confidence + raised * nearness.max(0, initial=0)
        allowances = []
        for level in levels:
            nominal = pointwise
            if seed is not None:
                joint = _joint_confidence(estimate, level, sides, x, confidence, seed)
                nominal = np.maximum(pointwise, joint)
            dof = estimate.step_dof[level].min(initial=np.inf)
            scales = np.max([estimate.scales(rows, level) for rows in sides], axis=0)
            allowances.append(estimate.quantile(nominal, dof) ** 2 * scales)
        parts.append(_envelope(result, problem, fit, x, z, np.array(allowances)))
    bands = np.concatenate(parts) + layout.centring.y
    if seed is not None and layout.n_steps > 1:
        # The search over several thresholds is local, so the wider allowance can
        # miss a fit that the narrower one finds.
        inner = confidence_bands(result, x, z, confidence, None)
        bands[..., 0] = np.minimum(bands[..., 0], inner[..., 0])
        bands[..., 1] = np.maximum(bands[..., 1], inner[..., 1])
    return bands


def _nearness(x: Array, found: ConfidenceSet) -> Array:
    """Return 1 within a threshold's interval, fading to 0 outside it."""
    low, high = found.hull
    fade = (high - low) / 2
    return np.interp(x, [low - fade, low, high, high + fade], [0.0, 1.0, 1.0, 0.0])


def _confidence_at_bend(confidence: float) -> float:
    """Return the nominal confidence that gives this one where two lines meet.

    There the curve is the lesser (or greater) of two estimates, so its loss drop is
    a mixture of chi-squares on one and two degrees of freedom. The weights are those
    for independent lines; shared covariates only make this cautious.
    """

    def excess(q: float) -> float:
        return float(
            np.exp(-q * q / 2) / 4 + ndtr(-q) + ndtr(-q) ** 2 - (1 - confidence)
        )

    return max(confidence, float(2 * ndtr(brentq(excess, 0.0, 40.0)) - 1))


def _other_sides(jacobian: Array, nearness: Array) -> Iterator[Array]:
    """Yield the rows as they would be if a nearby threshold moved past them."""
    for step, near in enumerate(nearness, -len(nearness)):
        for side in (0.0, 0.5, 1.0):
            rows = jacobian.copy()
            rows[:, step] += near * (side - rows[:, step])
            yield rows


def _envelope(
    result: Result, problem: Problem, fit: Fit, x: Array, z: Array, allowances: Array
) -> Array:
    def band(moved: Fit, held: int | None, allowed: Array) -> Array:
        free = np.arange(result.layout.n_steps) != held
        steps = moved.thresholds[: result.layout.n_steps][free]
        rows = result.layout.design(x, z, moved.thresholds, steps)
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
    for index in range(result.layout.n_steps):
        pieces = set_within(
            problem, result.region, anchor, index, allowances.max()
        ).pieces
        moved = anchor
        for place in _places(pieces):
            moved = held_fit(problem, result.region, moved, index, place) or anchor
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
    changes = problem.slope_changes(fit)
    sharing = sharing_map(breads, changes[:, : free.size][:, free])
    joint, size = sharing @ stack_blocks(breads) @ sharing.T, len(jacobian)
    return [joint[k : k + size, k : k + size] for k in range(0, len(joint), size)]


def _joint_confidence(
    estimate: Sandwich,
    level: int,
    sides: list[Array],
    x: Array,
    confidence: float,
    seed: int,
) -> float:
    """Return the confidence at each row that gives this one to all rows together."""
    # Neighbouring rows are almost perfectly correlated, so thinning loses little.
    ranks = np.linspace(0, x.size - 1, min(x.size, _MOST_ROWS_FOR_MAXIMUM))
    kept = x.argsort()[ranks.astype(int)]
    jacobian = np.unique(np.vstack([rows[kept] for rows in sides]), axis=0)
    size = jacobian.shape[1]
    block = slice(level * size, (level + 1) * size)
    sizes = estimate.sizes[block]
    values, vectors = np.linalg.eigh(
        estimate.matrix[block, block] * np.outer(sizes, sizes)
    )
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    directions = jacobian / sizes @ root
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    draws = np.random.default_rng(seed).standard_normal((_N_DRAWS, size))
    maxima = [abs(part @ directions.T).max(axis=1) for part in np.split(draws, 20)]
    return max(confidence, float(2 * ndtr(np.quantile(maxima, confidence)) - 1))
