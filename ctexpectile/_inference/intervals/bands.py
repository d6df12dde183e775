"""Pointwise and simultaneous confidence bands for the curve.

At the bend the curve is not differentiable in t, so the delta method fails there. The
band is instead the profile interval of ``table.py`` at each x. Its nominal
confidence is raised in three cases.

- Near a threshold, where the profile statistic is a mixture of chi-squares
  (``_confidence_at_bend``).
- For a simultaneous band, to the simulated quantile of the greatest standardised error
  over the rows given. That is a sup-t band (``_joint_confidence``).
- Where a slope's bound may be active. One quantile, the greatest, then serves all x. So
  the band's edges are the extremes of one set of curves, and obey the bounds as each of
  those does.

The edge at an x within a threshold's confidence set is often decided by t = x, which
the table of fits lacks. So it is interpolated between the table's candidates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ctexpectile._inference.covariance.absorbed import absorbs_clusters
from ctexpectile._inference.covariance.sandwich import (
    Sandwich,
    sandwich,
    sandwich_with_split_ties,
    score_variances,
)
from ctexpectile._inference.intervals.quantities import heights
from ctexpectile._inference.intervals.reading import (
    BATCH_NUMBERS,
    ProfileIntervals,
    WaldIntervals,
)
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._model.layout import Layout
from ctexpectile._model.matrix import Matrix
from ctexpectile._model.shape import OPEN
from ctexpectile._result import Result, shared_threshold_fits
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
    z: Matrix,
    confidence: float,
    seed: int | None,
    uncertainty: ThresholdUncertainty,
) -> Array:
    """Return bands of shape (n_levels, n, 2), on the link's scale.

    They are simultaneous if given a seed.
    """
    bands = np.empty((result.n_levels, x.size, 2))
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
            bands[level] = band.at(x, z, joint)
    return bands


def level_band(
    result: Result, level: int, confidence: float, uncertainty: ThresholdUncertainty
) -> Callable[[Array, Matrix], Array]:
    """Return one level's pointwise band, as a function of x and the covariates."""
    return partial(_Band(result, level, confidence, uncertainty).at, least=confidence)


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

    @cached_property
    def _intervals(self) -> ProfileIntervals:
        profile = self.uncertainty.intervals(self.level)
        return profile or WaldIntervals(self.result, self.level)

    @cached_property
    def _hulls(self) -> list[Array]:
        return _hulls(self.result, self.level, self.confidence, self.uncertainty)

    def at(self, x: Array, z: Matrix, least: float) -> Array:
        """Return the edges, at a nominal confidence of ``least`` or more."""
        tables = [w.within(max(least, self._at_bend)) for w in self._intervals.windows]
        n_values = max(table.own.directions[..., :1].size for table in tables)
        step = BATCH_NUMBERS // (n_values + self.result.layout.n_coordinates + 1) + 64
        edges = np.empty((x.size, 2))
        for start in range(0, x.size, step):
            rows = slice(start, start + step)
            edges[rows] = self._edges(x[rows], np.asarray(z[:, rows]), least)
        return edges

    def _edges(self, x: Array, z: Array, least: float) -> Array:
        """Return the edges at one batch of rows."""
        edges = self._on_lattice(x, z, least)
        for index in self._moved_bends:
            profile = self._intervals.profile(index, max(least, self._at_bend))
            rows, left, right = _neighbours(x, *profile)
            if not rows.size:
                continue
            ends = np.vstack([np.append(left, right), np.tile(z[:, rows], 2)])
            ends, which = np.unique(ends, axis=1, return_inverse=True)
            at_ends = self._on_lattice(ends[0], ends[1:], least)
            at_left, at_right = np.split(at_ends[which.ravel()], 2)
            share = ((x[rows] - left) / (right - left))[:, None]
            edges[rows] = _outer(edges[rows], at_left + share * (at_right - at_left))
        return edges

    @property
    def _moved_bends(self) -> list[int]:
        """The bends that the table of fits moves: none in Wald's band."""
        moved = {k for window in self._intervals.windows for k in window.moved}
        return [k for k in self.result.layout.estimated_bends if k in moved]

    def _on_lattice(self, x: Array, z: Array, least: float) -> Array:
        """Return the edges that the table's own candidates give."""
        result, level, intervals = self.result, self.level, self._intervals
        thresholds, at_bend = result.solution.thresholds[level], self._at_bend
        rows = checked = _curve_rows(result.layout, x, z, thresholds)
        if absorbs_clusters(result):
            checked = rows.copy()
            checked[:, score_variances(result)[level].slow] = 0.0
        nearness = _nearness(x, self._hulls).max(axis=0, initial=0)
        confidences = self.confidence + (at_bend - self.confidence) * nearness
        dof = intervals.dof(_smoothed(result, level, x, rows, self._hulls), checked)
        if self._nears_bounds:
            dof = np.where(np.isnan(dof), np.nan, _least_dof(intervals, z))
            confidences[:] = at_bend
        margins = intervals.margins(
            heights(result.layout, x, z),
            np.maximum(confidences, least),
            dof_at=lambda thresholds: dof,
            widest=max(least, at_bend),
        )
        curve = result.layout.curve(x, z, thresholds, result.coef[level])
        return curve[:, None] + sandwich(result).moved_outward(margins, rows, level)

    @cached_property
    def _nears_bounds(self) -> bool:
        """Whether a bound lies within twice its slope's margin of error."""
        segments, bounds = self.result.layout.segments, self._intervals.bounds
        if self.uncertainty.intervals(self.level) is None:
            return False
        if len(segments.free) < len(segments.bounds) and OPEN not in segments.bounds:
            return True  # A fixed slope is always on its bounds.
        if bounds is None:
            return False
        margins = self._intervals.margins(bounds.slopes, self._at_bend)
        return not (2 * abs(margins) < abs(bounds.room.T)).all()


def _outer(first: Array, second: Array) -> Array:
    return np.column_stack(
        [np.minimum(first[:, 0], second[:, 0]), np.maximum(first[:, 1], second[:, 1])]
    )


def _hulls(
    result: Result, level: int, confidence: float, uncertainty: ThresholdUncertainty
) -> list[Array]:
    return [uncertainty.hull(level, k, confidence) for k in result.layout.corners]


def _neighbours(
    x: Array, positions: Array, statistics: Array
) -> tuple[Array, Array, Array]:
    """Return the rows that lie between two admitted candidates, and those two."""
    rows = np.flatnonzero((positions[0] < x) & (x < positions[-1]))
    after = positions.searchsorted(x[rows])
    is_inside = np.isfinite(statistics[after - 1] + statistics[after])
    rows, after = rows[is_inside], after[is_inside]
    return rows, positions[after - 1], positions[after]


def _smoothed(
    result: Result, level: int, x: Array, rows: Array, hulls: list[Array]
) -> Array:
    """Return the curve's derivatives with each step spread over its bend's interval.

    A sharp step would make Satterthwaite's degrees of freedom jump at the bend, and
    give the band a notch. A point within the interval may lie on either side, so it
    gets part of the step.
    """
    layout, rows = result.layout, rows.copy()
    steps = result.solution.thresholds[level, layout.corners]
    for column, (step, hull) in enumerate(
        zip(steps, hulls, strict=True), layout.n_coef
    ):
        if hull[0] < hull[1]:
            rows[:, column] += np.interp(x, hull, [0.0, 1.0])
            rows[:, column] -= np.heaviside(x - step, 0.5)
    return rows


def _curve_rows(layout: Layout, x: Array, z: Array, thresholds: Array) -> Array:
    """Return the curve's derivatives, with half a step for a point on a threshold."""
    steps = thresholds[layout.estimated_bends]
    rows = layout.design(x, z, thresholds, steps).T
    for column, corner in enumerate(thresholds[layout.corners], layout.n_coef):
        rows[x == corner, column] += 0.5
    return rows


def _least_dof(intervals: ProfileIntervals, z: Array) -> Array:
    """Return the fewest degrees of freedom along x, at each row's covariates."""
    result = intervals.result
    thresholds = result.solution.thresholds[intervals.level]
    patterns, which = np.unique(z, axis=1, return_inverse=True)
    along = []
    for position in (*result.rows().x[[0, -1]], *thresholds):
        x = np.full(patterns.shape[1], position)
        rows = _curve_rows(result.layout, x, patterns, thresholds)
        along.append(intervals.dof(rows, np.zeros_like(rows)))
    return np.asarray(np.min(along, axis=0)[which.ravel()])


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
