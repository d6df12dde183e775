"""Filling the table of fits for a bent cable, and the intervals of its two ends.

With the weights frozen at the best fit's, the fit at any other ends is a weighted least
squares fit. Each cable is represented by its values at some knots, and is taken to be
linear between them. That is exact if every distinct x is a knot, and otherwise close,
since the knots crowd around the estimates. One pass over the rows then gives the sums
for all candidates, as in ``refits.py``.

In the terms of ``table.py``, let d be a candidate's curve less the best one, and let G,
M and g be the Gram matrix, the meat and the scores. Then

    D(t) = (d' G d - 2 d' g) / (d' M d / d' G d).

That is the excess loss, over the loss that one squared standard error along d is worth.
The standardised score u is taken along d too. An end's interval holds every position
at which some candidate has D(t) <= q^2, so it is a profile interval.
"""

from functools import partial

import numpy as np

from ctexpectile._inference.covariance.sandwich import sandwich_with_split_ties
from ctexpectile._inference.intervals.crossings import crossing_intervals
from ctexpectile._inference.intervals.moving import (
    common_covariance,
    orthonormalise,
    own_covariance,
)
from ctexpectile._inference.intervals.quantities import estimates_of
from ctexpectile._inference.intervals.reading import ProfileIntervals, Window
from ctexpectile._inference.intervals.splines import spline_sums
from ctexpectile._inference.intervals.table import FitTable, critical_values
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._model.cable import CableLayout
from ctexpectile._result import Result, once
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.sample import distinct
from ctexpectile._solver.search.cable import limits_of_ends
from ctexpectile._typing import Array

# With more distinct values of x than this, the knots are fewer than those values. The
# time for each candidate grows with the square of their number.
_MOST_KNOTS = 160
# Each lattice of candidates has so many steps along each of its two sides.
_N_STEPS = 20
# Lattices shrink toward the 95% confidence region by at most this factor at a time, so
# that the table also holds candidates for higher confidence levels and for p-values.
_MOST_SHRINKAGE = 3.0
# An end of an interval is refined on so many lattices, each a quarter the size of the
# last. Four place it to about a thousandth of the interval's width.
_N_REFINEMENTS = 4
# The sides of a lattice: the two ends, or else the transition's centre and half-width.
_AXES = (np.eye(2), np.array([[1.0, 1.0], [-1.0, 1.0]]))


def cable_layout(result: Result) -> CableLayout:
    assert isinstance(result.layout, CableLayout)
    return result.layout


class _Refitter:
    """Gives the rows of the table of fits, at any ends of the transition."""

    def __init__(self, result: Result) -> None:
        estimate, (variance,) = sandwich_with_split_ties(result)
        sample, layout = result.rows(), cable_layout(result)
        self._layout, self._limits = layout, limits_of_ends(result.problem())
        self.best = result.solution.thresholds[0]
        self.dof = min(estimate.step_dof.min(), max(estimate.dof, 1.0))
        self._least_scale = max(estimate.scales(layout.step_rows, 0).min(), 1e-280)
        self._knots = _knots(sample.x, self.best)
        self._slopes = layout.shape.slope_indices(2)
        self._coordinates = np.append(result.coef[0], np.zeros(layout.n_steps))
        at_knots = layout.shape.slope_variables(self._knots, self.best)
        self._curve = self._coordinates[self._slopes] @ at_knots

        # The B-splines' sums, with the height and the covariates projected out.
        design = result.problem().design(self.best)
        span = Span(design[variance.slow], variance.curvatures)
        n_static, none = len(span.basis), np.empty((0, sample.x.size))
        sums = spline_sums(sample, [variance], [span.basis], none, self._knots)
        (gram,), (scores,), static = sums.grams, sums.scores, slice(n_static)
        loadings = gram[n_static:, static]
        projection = np.hstack([-loadings, np.eye(self._knots.size)])
        of_static = np.zeros((n_static, layout.n_coordinates))
        of_static[:, variance.slow] = span.factor.transform
        self._norms = gram[n_static:, n_static:].sum(axis=1)
        self._gram = gram[n_static:, n_static:] - loadings @ loadings.T
        self._meat = projection @ sums.meat @ projection.T
        self._scores = projection @ scores
        self._influence = -loadings @ of_static
        self._with_common = projection @ sums.meat[:, static] @ of_static
        self._common = common_covariance(of_static, sums.meat[static, static])

    def feasible(self, ends: Array) -> Array:
        """Return the distinct pairs, once each is in order and within its limits."""
        ends = np.sort(ends).clip(*self._limits.T)
        return np.unique(ends.view(complex)).view(float).reshape(-1, 2)

    def at(self, ends: Array) -> FitTable:
        """Return the fits at these m pairs of ends, less any that is not identified.

        Each candidate's k variables are rows of N values at the knots. ``basis`` spans
        them, and is orthonormal under G.
        """
        variables = self._layout.shape.slope_variables(self._knots, ends)  # (m, k, N)
        with_gram = _times(variables, self._gram)
        root, ranks = orthonormalise(
            with_gram @ variables.swapaxes(1, 2), variables**2 @ self._norms
        )
        basis, with_gram = root @ variables, root @ with_gram
        fitted = (with_gram @ self._curve + basis @ self._scores)[:, None]
        change = fitted @ basis - self._curve  # d, of shape (m, 1, N)
        information = _inner(_times(change, self._gram), change)
        excess = information - 2 * change @ self._scores[:, None]
        variance = _inner(_times(change, self._meat), change)
        scale = np.maximum(variance / information.clip(1e-280), self._least_scale)

        # The score u is that of the part of d that the candidate's model cannot fit.
        rest = change - change @ with_gram.swapaxes(1, 2) @ basis
        with_meat = _times(rest, self._meat)
        is_best = (ends == self.best).all(axis=1)
        error = np.sqrt(_inner(with_meat, rest).clip(1e-280))
        error[is_best | (error < 1e-6 * scale).ravel()] = np.inf
        u = _inner(rest, self._scores - _times(change, self._gram)) / error

        influence = _times(basis, self._influence)  # (m, k, P)
        influence[..., self._slopes] = root
        with_score = with_meat @ basis.swapaxes(1, 2) @ influence
        with_score = (with_score + _times(rest, self._with_common)) / error
        coordinates = self._coordinates + _times(change, self._influence)
        coordinates[..., self._slopes] = fitted @ root
        own = own_covariance(
            influence,
            _times(basis, self._meat) @ basis.swapaxes(1, 2),
            _times(basis, self._with_common),
            with_score,
        )
        statistics = np.where(is_best, 0.0, (excess / scale).ravel().clip(0.0))
        corrected = (coordinates - u * with_score)[:, 0]
        table = FitTable(ends, statistics, self.dof, corrected, self._common, own)
        return table[is_best | (ranks == self._slopes.size)]

    def admitted(self, table: FitTable, confidence: float) -> Array:
        """Return the ends of the candidates that a confidence level admits."""
        cutoff = critical_values(1 - confidence, self.dof) ** 2
        return np.asarray(table.thresholds[table.statistics <= cutoff])


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply each matrix of a stack by the same one, in a single product."""
    product = stack.reshape(-1, len(matrix)) @ matrix
    return np.asarray(product.reshape(*stack.shape[:-1], -1))


def _inner(first: Array, second: Array) -> Array:
    return np.asarray((first * second).sum(axis=-1, keepdims=True))


def _knots(x: Array, ends: Array) -> Array:
    """Return the distinct x, or else knots that crowd around the transition's ends."""
    values = distinct(x)
    if values.size <= _MOST_KNOTS:
        return values
    count = _MOST_KNOTS // 8
    ranks = np.geomspace(1, values.size / 4, count).astype(np.intp)
    near = values.searchsorted(ends)[:, None] + np.r_[-ranks, 0, ranks]
    even = values.searchsorted(np.linspace(values[0], values[-1], count))
    spread = np.linspace(0, values.size - 1, 3 * count).astype(np.intp)
    return np.unique(values.take(np.r_[near.ravel(), even, spread], mode="clip"))


def _lattice(low: Array, high: Array, n_steps: int) -> Array:
    """Return the points of an even lattice between two corners, one to a row."""
    sides = np.linspace(low, high, n_steps + 1).T
    return np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)


@once
def _fits(result: Result) -> tuple[_Refitter, FitTable] | None:
    """Return the table of fits, unless the rows leave no noise to measure.

    The first lattice spans all of x. Each later one spans the candidates that are
    admitted at 95%. That region is often a thin sliver along one of two diagonals, so
    there is a lattice for each of ``_AXES``.
    """
    if result.is_perfect or sandwich_with_split_ties(result)[0].dof <= 0:
        return None
    refitter, x = _Refitter(result), result.rows().x
    everywhere = _lattice(x[[0, 0]], x[[-1, -1]], _N_STEPS)
    on_rows = np.quantile(x, _lattice(np.zeros(2), np.ones(2), _N_STEPS))
    table = refitter.at(
        refitter.feasible(np.vstack([refitter.best, everywhere, on_rows]))
    )
    for axes in _AXES[: result.layout.n_steps]:
        widths = np.full(2, x[-1] - x[0])
        while True:
            inside = refitter.admitted(table, 0.95) @ np.linalg.inv(axes)
            low, high = inside.min(axis=0), inside.max(axis=0)
            needed = high - low + 3 * widths / _N_STEPS
            widths, before = np.maximum(needed, widths / _MOST_SHRINKAGE), widths
            middle = (low + high) / 2
            points = _lattice(middle - widths / 2, middle + widths / 2, _N_STEPS)
            table = table.joined(refitter.at(refitter.feasible(points @ axes)))
            is_settled = (widths > before / 1.5) | (widths < 1e-9 * (x[-1] - x[0]))
            if is_settled[result.layout.free_thresholds].all():
                break
    return refitter, table


@once
def _limits_of_ends(result: Result, confidence: float) -> Array:
    """Return the interval of each end of the transition, of shape (2, 2)."""
    best = result.solution.thresholds[0]
    if (fits := _fits(result)) is None:
        if result.is_perfect and sandwich_with_split_ties(result)[0].dof > 0:
            return np.column_stack([best, best])
        return limits_of_ends(result.problem())
    refitter, table = fits
    inside = refitter.admitted(table, confidence)
    reach = np.ptp(inside, axis=0) / 4
    for _ in range(_N_REFINEMENTS):
        extremes = inside[np.r_[inside.argmin(axis=0), inside.argmax(axis=0)]]
        nearby = (extremes[:, None] + _lattice(-reach, reach, 8)).reshape(-1, 2)
        refits = refitter.at(refitter.feasible(np.vstack([nearby, best])))
        inside = np.vstack([extremes, refitter.admitted(refits, confidence)])
        reach /= 4
    return np.column_stack([inside.min(axis=0), inside.max(axis=0)])


@once
def _intervals(result: Result, level: int) -> ProfileIntervals | None:
    fits = _fits(result)
    return fits and ProfileIntervals(result, level, [Window(fits[1], [])])


def cable_uncertainty(result: Result) -> ThresholdUncertainty:
    """Return the intervals of a bent cable's ends, and its table of fits."""
    return ThresholdUncertainty(
        lambda level, index, confidence: _limits_of_ends(result, confidence)[index],
        partial(_intervals, result),
    )


def turning_point(result: Result, confidence: float) -> Array | None:
    """Return the x at which the slope changes its sign, its error and its interval.

    The interval is the stretch in which the slope's own interval holds 0, within the
    range of x. Return ``None`` if the curve does not turn.
    """
    layout, x = cable_layout(result), result.rows().x
    ends, coef = result.solution.thresholds[0], result.coef[0]
    position = layout.turns(ends, coef)
    if not position.size:
        return None
    first, second = layout.split(coef).slopes
    share, rate = first / (first - second), np.ptp(ends) / (first - second) ** 2
    rows = result.derivatives(0)[[*layout.indices.thresholds, *layout.indices.slopes]]
    gradient = np.array([1 - share, share, -rate * second, rate * first]) @ rows
    error = np.sqrt(sandwich_with_split_ties(result)[0].variances(gradient[None], 0))
    limits = position.repeat(2) if result.is_perfect else x[[0, -1]]
    if (intervals := _intervals(result, 0)) is not None:

        def band(positions: Array) -> Array:
            slopes = partial(layout.slopes_at, positions)
            margins = intervals.margins(slopes, confidence)
            return np.asarray(estimates_of(slopes, result, 0)[:, None] + margins)

        (limits,) = crossing_intervals(band, position, x, position.repeat(2)[None])
    return np.r_[position, error, limits.clip(x[0], x[-1])]
