"""Confidence bands for the curve.

At the bend the curve is not differentiable in t, so the delta method fails there. The
band is instead the profile interval of ``envelope.py`` at each row.

Where a slope may be on its bound, one quantile serves all x. The band's edges are then
the extremes of one set of curves, and keep to the bounds as each of those does.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ctexpectile._inference.profile.bounded import bounded_ranges, joint_covariances
from ctexpectile._inference.profile.envelope import (
    Envelope,
    Quantities,
    ThresholdUncertainty,
    bounded_slopes,
)
from ctexpectile._inference.sandwich import (
    Sandwich,
    sandwich,
    sandwich_with_split_ties,
    score_variances,
)
from ctexpectile._layout import Layout
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._shape import OPEN
from ctexpectile._typing import Array

_N_DRAWS = 10_000
_MOST_ROWS_FOR_MAXIMUM = 2000


def confidence_bands(
    result: Result,
    x: Array,
    z: Array,
    confidence: float,
    seed: int | None,
    uncertainty: ThresholdUncertainty,
) -> Array:
    """Return bands of shape (n_levels, n, 2); simultaneous ones if given a seed."""
    layout, estimate = result.layout, sandwich_with_split_ties(result)[0]
    at_bend = _confidence_at_bend(confidence)
    margins = np.empty((result.n_levels, x.size, 2))
    for levels, _, fit in shared_threshold_fits(result):
        points = Quantities(_curve_rows(layout, x, z, fit.thresholds), x)
        nearness = np.empty((layout.n_steps, x.size))
        for step, index in enumerate(layout.estimated):
            nearness[step] = _nearness(
                x, uncertainty.hull(levels[0], index, confidence)
            )
        varying = confidence + (at_bend - confidence) * nearness.max(0, initial=0)
        joint = confidence
        if seed is not None:
            sides = [points.rows, *_other_sides(points.rows, nearness)]
            joint = max(
                _joint_confidence(estimate, level, sides, x, confidence, seed)
                for level in levels
            )
        for level in levels:
            found = uncertainty.envelope(level, confidence, at_bend)
            here, pointwise = points, varying
            if found is not None and _nears_bounds(result, level, found, at_bend):
                here = points._replace(dof=_least_dof(result, level, z))
                pointwise = np.full(x.size, at_bend)
            found_at = _margins(result, level, here, pointwise, found)
            if joint > confidence:
                raised = np.maximum(pointwise, joint)
                found = uncertainty.envelope(level, joint, max(joint, at_bend))
                wider = _margins(result, level, here, raised, found)
                # Its lattice of thresholds differs, and could miss a nearer extreme.
                found_at[:, 0] = np.minimum(found_at[:, 0], wider[:, 0])
                found_at[:, 1] = np.maximum(found_at[:, 1], wider[:, 1])
            margins[level] = found_at
    return result.predict(x, z)[..., None] + margins


def _curve_rows(layout: Layout, x: Array, z: Array, thresholds: Array) -> Array:
    """Return the curve's derivatives, with half a step for a point on a threshold."""
    steps = thresholds[layout.estimated]
    rows = layout.design(x, z, thresholds, steps).T
    rows[:, layout.n_coef :] += (x[:, None] == steps) / 2
    return rows


def _margins(
    result: Result,
    level: int,
    points: Quantities,
    confidences: Array,
    found: Envelope | None,
) -> Array:
    """Return the band's edges less the curve: Wald's, without an envelope."""
    if found is not None:
        return found.margins(level, points, confidences)
    return wald_margins(result, level, points, confidences)


def wald_margins(
    result: Result, level: int, points: Quantities, confidences: Array
) -> Array:
    """Return each interval's ends less the estimate, within the slopes' bounds."""
    estimate = sandwich(result)
    variances = estimate.variances(points.rows, level)
    quantiles = estimate.quantile(confidences, estimate.slow_dof)
    margins = np.outer(quantiles * np.sqrt(variances), [-1.0, 1.0])
    if not result.layout.segments.is_bounded:
        return margins
    slopes, room = bounded_slopes(result, level)
    block, known = estimate.block(level), ~np.isnan(variances)
    with_slopes = estimate.matrix[block, block] @ slopes.T
    covariances = joint_covariances(
        variances[known], points.rows[known] @ with_slopes, slopes @ with_slopes
    )
    centres = np.zeros(covariances.shape[:2])
    ranges = bounded_ranges(centres, covariances, quantiles[known] ** 2, room)
    margins[known] = np.column_stack(ranges)
    return margins


def _nears_bounds(result: Result, level: int, found: Envelope, at_bend: float) -> bool:
    """Say whether a bound lies within twice the reach of its slope's interval."""
    segments = result.layout.segments
    if len(segments.free) < len(segments.bounds) and OPEN not in segments.bounds:
        return True  # A fixed slope is always on its bounds.
    if not segments.is_bounded:
        return False
    rows, room = bounded_slopes(result, level)
    margins = found.margins(level, Quantities(rows), np.full(len(rows), at_bend))
    return not (2 * abs(margins) < abs(room.T)).all()


def _least_dof(result: Result, level: int, z: Array) -> Array:
    """Return the fewest degrees of freedom along x, at each row's covariates."""
    layout, thresholds = result.layout, result.solution.thresholds[level]
    dof = score_variances(result)[level].dof
    patterns, rows = np.unique(z, axis=1, return_inverse=True)
    along = []
    for x in (*result.rows().x[[0, -1]], *thresholds):
        places = np.full(patterns.shape[1], x)
        along.append(dof(_curve_rows(layout, places, patterns, thresholds)))
    return np.asarray(np.min(along, axis=0)[rows.ravel()])


def _nearness(x: Array, hull: Array) -> Array:
    """Return 1 within a threshold's interval, fading to 0 outside it."""
    low, high = hull
    fade = (high - low) / 2
    return np.interp(x, [low - fade, low, high, high + fade], [0.0, 1.0, 1.0, 0.0])


@lru_cache
def _confidence_at_bend(confidence: float) -> float:
    """Return the nominal confidence that gives this one where two lines meet.

    There the curve is the lesser (or greater) of two estimates, so its loss drop is
    a mixture of chi-squares on one and two degrees of freedom. The second has a weight
    of at most a half, whatever the correlation of the two lines.
    """

    def excess(q: float) -> float:
        return float(np.exp(-q * q / 2) / 2 + ndtr(-q) - (1 - confidence))

    return max(confidence, float(2 * ndtr(brentq(excess, 0.0, 40.0)) - 1))


def _other_sides(jacobian: Array, nearness: Array) -> Iterator[Array]:
    """Yield the rows as they would be if a nearby threshold moved past them."""
    for step, near in enumerate(nearness, -len(nearness)):
        for side in (0.0, 0.5, 1.0):
            rows = jacobian.copy()
            rows[:, step] += near * (side - rows[:, step])
            yield rows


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
    size, block = jacobian.shape[1], estimate.block(level)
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
