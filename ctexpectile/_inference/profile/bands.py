"""Pointwise and simultaneous confidence bands for the curve.

At the bend the curve is not differentiable in t, so the delta method fails there. The
band is instead the profile interval of ``envelope.py`` at each x. Its nominal
confidence is raised in three cases.

- Near a threshold, where the profile statistic is a mixture of chi-squares
  (``_confidence_at_bend``).
- For a simultaneous band, to the simulated quantile of the greatest standardised error
  over the rows given. That is a sup-t band (``_joint_confidence``).
- Where a slope's bound may be active. One quantile, the greatest, then serves all x. So
  the band's edges are the extremes of one set of curves, and obey the bounds as each of
  those does.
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

# Draws for a simultaneous band's critical value. Time grows with their number, and the
# Monte Carlo error falls with its root. They are made in 20 equal batches.
_N_DRAWS = 10_000
# Rows over which each draw's maximum is taken. More cost time and memory, and raise it
# little.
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
    layout = result.layout
    estimate = sandwich_with_split_ties(result)[0]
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
            jacobians = [points.rows, *_other_sides(points.rows, nearness)]
            joint = max(
                _joint_confidence(estimate, level, jacobians, x, confidence, seed)
                for level in levels
            )
        for level in levels:
            envelope = uncertainty.envelope(level, confidence, at_bend)
            quantities, pointwise = points, varying
            if envelope is not None and _nears_bounds(result, level, envelope, at_bend):
                quantities = points._replace(dof=_least_dof(result, level, z))
                pointwise = np.full(x.size, at_bend)
            edges = _margins(result, level, quantities, pointwise, envelope)
            if joint > confidence:
                raised = np.maximum(pointwise, joint)
                envelope = uncertainty.envelope(level, joint, max(joint, at_bend))
                wider = _margins(result, level, quantities, raised, envelope)
                # Its lattice of thresholds differs, and could miss a nearer extreme.
                edges[:, 0] = np.minimum(edges[:, 0], wider[:, 0])
                edges[:, 1] = np.maximum(edges[:, 1], wider[:, 1])
            margins[level] = edges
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
    envelope: Envelope | None,
) -> Array:
    """Return the band's edges less the curve: Wald's, without an envelope."""
    if envelope is not None:
        return envelope.margins(level, points, confidences)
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
    block = estimate.block(level)
    known = ~np.isnan(variances)
    with_slopes = estimate.matrix[block, block] @ slopes.T
    covariances = joint_covariances(
        variances[known], points.rows[known] @ with_slopes, slopes @ with_slopes
    )
    centres = np.zeros(covariances.shape[:2])
    ranges = bounded_ranges(centres, covariances, quantiles[known] ** 2, room)
    margins[known] = np.column_stack(ranges)
    return margins


def _nears_bounds(
    result: Result, level: int, envelope: Envelope, at_bend: float
) -> bool:
    """Say whether a bound lies within twice its slope's margin of error."""
    segments = result.layout.segments
    if len(segments.free) < len(segments.bounds) and OPEN not in segments.bounds:
        return True  # A fixed slope is always on its bounds.
    if not segments.is_bounded:
        return False
    rows, room = bounded_slopes(result, level)
    margins = envelope.margins(level, Quantities(rows), np.full(len(rows), at_bend))
    return not (2 * abs(margins) < abs(room.T)).all()


def _least_dof(result: Result, level: int, z: Array) -> Array:
    """Return the fewest degrees of freedom along x, at each row's covariates."""
    layout = result.layout
    thresholds = result.solution.thresholds[level]
    dof = score_variances(result)[level].dof
    patterns, rows = np.unique(z, axis=1, return_inverse=True)
    along = []
    for x in (*result.rows().x[[0, -1]], *thresholds):
        places = np.full(patterns.shape[1], x)
        along.append(dof(_curve_rows(layout, places, patterns, thresholds)))
    return np.asarray(np.min(along, axis=0)[rows.ravel()])


def _nearness(x: Array, hull: Array) -> Array:
    """Return 1 in a threshold's interval, falling to 0 over half its width outside."""
    low, high = hull
    fade = (high - low) / 2
    return np.interp(x, [low - fade, low, high, high + fade], [0.0, 1.0, 1.0, 0.0])


@lru_cache
def _confidence_at_bend(confidence: float) -> float:
    """Return the nominal confidence that attains this one where two lines meet.

    There the curve is the lesser (or greater) of two estimates, so its profile
    statistic is a mixture of chi-squares on one and two degrees of freedom. The second
    has a weight of at most a half, whatever the correlation of the two lines. So this
    solves

        P(chi2_1 > q^2) / 2 + P(chi2_2 > q^2) / 2 = 1 - confidence

    for q, and returns 2 Phi(q) - 1.
    """

    def excess(q: float) -> float:
        return float(np.exp(-q * q / 2) / 2 + ndtr(-q) - (1 - confidence))

    return max(confidence, float(2 * ndtr(brentq(excess, 0.0, 40.0)) - 1))


def _other_sides(jacobian: Array, nearness: Array) -> Iterator[Array]:
    """Yield the Jacobian with the rows near a threshold left of, on and right of it.

    Their side is uncertain, so a simultaneous band must hold for each.
    """
    for step, near in enumerate(nearness, -len(nearness)):
        for side in (0.0, 0.5, 1.0):
            rows = jacobian.copy()
            rows[:, step] += near * (side - rows[:, step])
            yield rows


def _joint_confidence(
    estimate: Sandwich,
    level: int,
    jacobians: list[Array],
    x: Array,
    confidence: float,
    seed: int,
) -> float:
    """Return the pointwise confidence that attains this one at all rows together.

    That is 2 Phi(q) - 1, where q is the simulated quantile of the greatest |J
    e| / sqrt(J V J') over the rows J, for e normal with the sandwich covariance V.
    """
    # Neighbouring rows are almost perfectly correlated, so thinning loses little.
    ranks = np.linspace(0, x.size - 1, min(x.size, _MOST_ROWS_FOR_MAXIMUM))
    kept = x.argsort()[ranks.astype(int)]
    jacobian = np.unique(np.vstack([rows[kept] for rows in jacobians]), axis=0)
    size = jacobian.shape[1]
    block = estimate.block(level)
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
