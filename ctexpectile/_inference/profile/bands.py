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

The edge at an x within a threshold's confidence set is often decided by t = x, which
the envelope's lattice lacks. So it is interpolated between the lattice's places.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ctexpectile._inference.absorbed import absorbs_clusters
from ctexpectile._inference.profile.conditional import (
    BoundedSlopes,
    ConditionalEstimates,
)
from ctexpectile._inference.profile.envelope import (
    AnyEnvelope,
    Envelope,
    ThresholdUncertainty,
)
from ctexpectile._inference.profile.quantities import Quantities, bounded_slopes
from ctexpectile._inference.sandwich import (
    Sandwich,
    sandwich,
    sandwich_with_split_ties,
    score_variances,
)
from ctexpectile._layout import Layout
from ctexpectile._matrix import Matrix
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._shape import OPEN
from ctexpectile._typing import Array

# Draws for a simultaneous band's critical value. Time grows with their number, and the
# Monte Carlo error falls with its root. They are made in 20 equal batches.
_N_DRAWS = 10_000
# Rows over which each draw's maximum is taken. More cost time and memory, and raise it
# little.
_MOST_ROWS_FOR_MAXIMUM = 2000
# The size of the Jacobian of one batch of rows. Larger ones take more memory.
_BATCH_NUMBERS = 2_000_000
# A jump's envelope holds about so many such arrays at once.
_FITS_PER_JUMP = 20


def confidence_bands(
    result: Result,
    x: Array,
    z: Matrix,
    confidence: float,
    seed: int | None,
    uncertainty: ThresholdUncertainty,
) -> Array:
    """Return bands of shape (n_levels, n, 2), on the link's scale.

    They are simultaneous if given a seed.
    """
    bands = np.empty((result.n_levels, x.size, 2))
    n_fits = 1 + _FITS_PER_JUMP * len(result.layout.searched_jumps)
    step = _BATCH_NUMBERS // (n_fits * (result.layout.n_coordinates + 1)) + 1
    for levels, _, fit in shared_threshold_fits(result):
        joint = confidence
        if seed is not None:
            # Neighbouring rows are highly correlated, so thinning loses little.
            ranks = np.linspace(0, x.size - 1, min(x.size, _MOST_ROWS_FOR_MAXIMUM))
            some = x.argsort()[ranks.astype(int)]
            at = x[some], np.asarray(z[:, some])
            jacobian = _curve_rows(result.layout, *at, fit.thresholds)
            hulls = _hulls(result, levels[0], confidence, uncertainty)
            sides = _other_sides(jacobian, _nearness(x[some], hulls))
            jacobian = np.unique(np.vstack([jacobian, *sides]), axis=0)
            estimate = sandwich_with_split_ties(result)[0]
            joint = max(
                _joint_confidence(estimate, level, jacobian, confidence, seed)
                for level in levels
            )
        for level in levels:
            band = _Band(result, level, confidence, uncertainty)
            for start in range(0, x.size, step):
                rows = slice(start, start + step)
                at = x[rows], np.asarray(z[:, rows])
                edges = band.edges(*at, confidence)
                if joint > confidence:
                    # Its lattice of thresholds differs, and could miss an extreme.
                    edges = _outer(edges, band.edges(*at, joint))
                bands[level, rows] = edges
    return bands


@dataclass(frozen=True)
class _Band:
    """One level's band."""

    result: Result
    level: int
    confidence: float
    uncertainty: ThresholdUncertainty

    @property
    def _at_bend(self) -> float:
        """The nominal confidence where two lines meet, as they do not at a jump."""
        is_broken = self.result.layout.shape.jumps
        return self.confidence if is_broken else _confidence_at_bend(self.confidence)

    def edges(self, x: Array, z: Array, least: float) -> Array:
        """Return the edges, with a nominal confidence of at least so much."""
        most = max(least, self._at_bend)
        envelope = self.uncertainty.envelope(self.level, least, most)
        edges = self._on_lattice(x, z, least, envelope)
        if not isinstance(envelope, Envelope):
            return edges
        for index in self.result.layout.estimated:
            pieces = self.uncertainty.pieces(self.level, index, most)
            rows, left, right = _neighbours(x, envelope.lattice[index], pieces)
            if not rows.size:
                continue
            ends = np.vstack([np.append(left, right), np.tile(z[:, rows], 2)])
            ends, which = np.unique(ends, axis=1, return_inverse=True)
            at_ends = self._on_lattice(ends[0], ends[1:], least, envelope)
            at_left, at_right = np.split(at_ends[which.ravel()], 2)
            share = ((x[rows] - left) / (right - left))[:, None]
            edges[rows] = _outer(edges[rows], at_left + share * (at_right - at_left))
        return edges

    def _on_lattice(
        self, x: Array, z: Array, least: float, envelope: AnyEnvelope | None
    ) -> Array:
        """Return the envelope's edges, or Wald's if there is none."""
        result, level = self.result, self.level
        thresholds = result.solution.thresholds[level]
        rows = _curve_rows(result.layout, x, z, thresholds)
        points = Quantities(rows, x, function=partial(result.layout.curve, x, z))
        if absorbs_clusters(result):
            of_shape = points.rows.copy()
            of_shape[:, score_variances(result)[level].slow] = 0.0
            points = points._replace(checked=of_shape)
        hulls = _hulls(result, level, self.confidence, self.uncertainty)
        at_bend = self._at_bend
        nearness = _nearness(x, hulls).max(axis=0, initial=0)
        confidences = self.confidence + (at_bend - self.confidence) * nearness
        if envelope is None:
            alphas = 1 - np.maximum(confidences, least)
            margins = at_the_estimate(result, level, points).margins(alphas)
        else:
            if self._nears_bounds:
                dof = _least_dof(result, level, z)
                confidences[:] = at_bend
            else:
                dof = _continuous_dof(result, level, x, points.rows, hulls)
            margins = envelope.margins(
                level, points._replace(dof=dof), np.maximum(confidences, least)
            )
        curve = result.layout.curve(x, z, thresholds, result.coef[level])
        return curve[:, None] + sandwich(result).moved_outward(margins, rows, level)

    @cached_property
    def _nears_bounds(self) -> bool:
        """Whether a bound lies within twice its slope's margin of error."""
        segments = self.result.layout.segments
        if len(segments.free) < len(segments.bounds) and OPEN not in segments.bounds:
            return True  # A fixed slope is always on its bounds.
        at_bend = self._at_bend
        envelope = self.uncertainty.envelope(self.level, self.confidence, at_bend)
        if envelope is None or not segments.is_bounded:
            return False
        rows, room = bounded_slopes(self.result, self.level)
        confidences = np.full(len(rows), at_bend)
        margins = envelope.margins(self.level, Quantities(rows), confidences)
        return not (2 * abs(margins) < abs(room.T)).all()


def _outer(first: Array, second: Array) -> Array:
    return np.column_stack(
        [np.minimum(first[:, 0], second[:, 0]), np.maximum(first[:, 1], second[:, 1])]
    )


def _hulls(
    result: Result, level: int, confidence: float, uncertainty: ThresholdUncertainty
) -> list[Array]:
    return [uncertainty.hull(level, k, confidence) for k in result.layout.estimated]


def _neighbours(x: Array, places: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """Return the rows between two places in one piece of a set, and those places."""
    places = np.sort(places)
    rows = np.flatnonzero((places[0] < x) & (x < places[-1]))
    after = places.searchsorted(x[rows])
    left, right = places[after - 1], places[after]
    inside = pieces.ravel().searchsorted((left + right) / 2) % 2 == 1
    return rows[inside], left[inside], right[inside]


def _continuous_dof(
    result: Result, level: int, x: Array, rows: Array, hulls: list[Array]
) -> Array:
    """Return Satterthwaite's degrees of freedom along the curve, without a jump.

    The Jacobian's step would give them one at each threshold, and the band a notch. A
    point within a threshold's interval may lie on either side, so it gets part of that
    step.
    """
    layout, rows = result.layout, rows.copy()
    steps = result.solution.thresholds[level, layout.estimated]
    for column, (step, hull) in enumerate(
        zip(steps, hulls, strict=True), layout.n_coef
    ):
        if hull[0] < hull[1]:
            rows[:, column] += np.interp(x, hull, [0.0, 1.0])
            rows[:, column] -= np.heaviside(x - step, 0.5)
    return score_variances(result)[level].dof(rows)


def _curve_rows(layout: Layout, x: Array, z: Array, thresholds: Array) -> Array:
    """Return the curve's derivatives, with half a step for a point on a threshold."""
    steps = thresholds[layout.estimated]
    rows = layout.design(x, z, thresholds, steps).T
    rows[:, layout.n_coef :] += (x[:, None] == steps) / 2
    return rows


def at_the_estimate(
    result: Result, level: int, points: Quantities
) -> ConditionalEstimates:
    """Return what gives Wald's intervals, within the slopes' bounds."""
    estimate = sandwich(result)
    variances = estimate.variances(points.rows, level, points.checked)[None]
    dof = np.full(variances.size, min(estimate.dof, estimate.slow_dof))
    bounded = None
    if result.layout.segments.is_bounded:
        slopes, room = bounded_slopes(result, level)
        block = estimate.block(level)
        with_slopes = estimate.matrix[None, block, block] @ slopes.T
        centres = np.zeros((1, len(slopes)))
        bounded = BoundedSlopes(
            centres, slopes @ with_slopes, points.rows @ with_slopes, room
        )
    return ConditionalEstimates(
        np.zeros(1), np.inf, np.zeros_like(variances), variances, dof, bounded
    )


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


def _nearness(x: Array, hulls: list[Array]) -> Array:
    """Return 1 in each interval, falling to 0 over half its width outside."""
    nearness = np.empty((len(hulls), x.size))
    for row, (low, high) in enumerate(hulls):
        fade = (high - low) / 2
        nearness[row] = np.interp(x, [low - fade, low, high, high + fade], [0, 1, 1, 0])
    return nearness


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
            rows = jacobian[near > 0]
            rows[:, step] += near[near > 0] * (side - rows[:, step])
            yield rows


def _joint_confidence(
    estimate: Sandwich, level: int, jacobian: Array, confidence: float, seed: int
) -> float:
    """Return the pointwise confidence that attains this one at all rows together.

    That is 2 Phi(q) - 1, where q is the simulated quantile of the greatest |J
    e| / sqrt(J V J') over the rows J, for e normal with the sandwich covariance V.
    """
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
