"""What ``BentLineDisplay`` draws of one model, or of each of its groups."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._base.regression import BentLineRegression, checked_bands
from ctexpectile._base.routing import (
    group_analysis,
    group_bands,
    known_group,
    shared_analysis,
    split_by_group,
)
from ctexpectile._inference.groups.sharing import SharedAnalysis
from ctexpectile._inference.profile.confidence_sets import all_sets
from ctexpectile._inference.wald import wald_intervals
from ctexpectile._input.table import read_outcomes
from ctexpectile._report.cautions import about_inference, warn_about_sets
from ctexpectile._result import Points, Result
from ctexpectile._solver.linalg import weigh
from ctexpectile._typing import Array
from ctexpectile._warn import warn
from ctexpectile.grouped import GroupedBentLineRegressor
from ctexpectile.plot import _canvas as canvas

# The palette has ten colours that can be told apart.
_MOST_GROUPS = 10
# Bins for outcomes of 0 and 1. More follow the curve closer, and scatter more.
_MOST_BINS = 30

Sets = list[list[Array]]  # the pieces of a confidence set, by level and threshold


class Drawn(NamedTuple):
    """One model's part of the display's attributes."""

    x: Array
    y: Array
    weights: Array
    curves: Array
    bands: Array
    thresholds: Array
    intervals: Array


class Subject(NamedTuple):
    """One fitted model, with the points to show beside it."""

    label: Any
    result: Result
    points: Points
    bands: Callable[..., Array]  # as `checked_bands`, without its first argument
    sets: Callable[[float], Sets]

    @property
    def span(self) -> Array:
        """The least and the greatest x at which its curves are drawn."""
        result = self.result
        ends = np.append(self.points[0], [result.region.low, result.region.high])
        ends = np.append(ends, result.solution.thresholds)
        return np.array([ends.min(), ends.max()])

    @property
    def is_binary(self) -> bool:
        """Whether each y is at an end of its range, so that single rows show little."""
        y = self.points.y
        return bool(y.size and np.isin(y, self.result.settings.loss.support).all())

    def carried_on(self, positions: Array, reference: Array) -> Array:
        """Return the line before each fixed jump, over the segment after that jump."""
        layout, (thresholds, *_) = self.result.layout, self.result.solution.thresholds
        if len(layout.searched) == layout.n_thresholds or not layout.shape.jumps:
            raise ValueError(
                "counterfactual=True needs a jump at a known place. Fit with "
                "jumps=True, and give the first x of the new regime as grid=[x]."
            )
        z = reference[:, None].repeat(positions.size, axis=1)
        _, slopes, _, jumps = layout.split(self.result.coef[0])
        last = thresholds.searchsorted(positions, "right") - 1
        effects = jumps[last] + np.diff(slopes)[last] * (positions - thresholds[last])
        line = self.result.curves(positions, z)[0] - effects
        is_drawn = (last >= 0) & ~np.isin(last, layout.searched)
        is_drawn &= positions <= self.span[1]
        return np.where(is_drawn, self.result.settings.loss.inverse(line), np.nan)

    def drawn(
        self,
        positions: Array,
        reference: Array,
        confidence: float,
        band: str | None,
        most: int,
        sets: Sets,
    ) -> Drawn:
        """Return its arrays, with NaN past its span and up to ``most`` thresholds."""
        result = self.result
        x, covariates, y, weights = self.points
        low, high = self.span
        effects = result.reported()[result.central_level, result.layout.places.effects]
        inside = (low <= positions) & (positions <= high)
        z = reference[:, None].repeat(np.count_nonzero(inside), axis=1)
        curves = np.full((result.n_levels, positions.size), np.nan)
        curves[:, inside] = result.predict(positions[inside], z)
        bands = np.full((*curves.shape, 2), np.nan)
        if band:
            together = band == "simultaneous"
            bands[:, inside] = self.bands(positions[inside], z, confidence, together, 0)
        marks = np.full((result.n_levels, most, 3), np.nan)
        for (level, k), place in np.ndenumerate(result.solution.thresholds):
            marks[level, k] = place, sets[level][k][0, 0], sets[level][k][-1, 1]
        shifts = effects @ reference - effects @ covariates
        eta = result.curves(x, covariates)[result.central_level]
        adjusted = result.settings.loss.adjusted(y, eta, shifts)
        if self.is_binary:
            x, adjusted, weights = in_bins(x, adjusted, weights)
        weights = weigh(np.ones(x.size), weights)
        return Drawn(x, adjusted, weights, curves, bands, marks[..., 0], marks[..., 1:])


def in_bins(x: Array, y: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """Return the means of x and y, and the weight, in bins of equally many rows."""
    weights = weigh(np.ones(x.size), weights)
    values, bins = np.unique(x, return_inverse=True)
    if values.size > _MOST_BINS:
        count = int(np.clip(np.sqrt(x.size), 1, _MOST_BINS))
        cuts = np.quantile(x, np.arange(1, count) / count)
        bins = np.unique(cuts.searchsorted(x), return_inverse=True)[1]
    totals = np.bincount(bins, weights)
    means = (np.bincount(bins, weights * each) / totals for each in (x, y))
    return next(means), next(means), totals


def _check_rows(X: Any, y: Any, sample_weight: Any) -> None:
    if (X is None) != (y is None) or (X is None and sample_weight is not None):
        raise ValueError(
            "Pass both X and y, with any sample_weight, or none of them to show the "
            "training rows."
        )


def points_of(
    estimator: BentLineRegression, result: Result, X: Any, y: Any, sample_weight: Any
) -> Points:
    """Return the rows that were given and have weight, or else the training rows."""
    _check_rows(X, y, sample_weight)
    if X is None:
        return result.training_points("A plot without X and y")
    x, z = result.features.read(estimator, X)
    return _with_weight(Points(x, z, *read_outcomes(X, y, sample_weight, x.size)))


def _with_weight(points: Points) -> Points:
    x, z, y, weights = points
    if weights is None:
        return Points(x.copy(), z, y, None)
    rows = weights > 0
    return Points(x[rows], z[:, rows], y[rows], weights[rows])


def subjects_of(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any
) -> list[Subject]:
    if isinstance(estimator, GroupedBentLineRegressor):
        return _of_groups(estimator, X, y, sample_weight, groups)
    result = canvas.fitted_regression(estimator)
    if groups is not None:
        raise ValueError("groups needs a GroupedBentLineRegressor. Leave it out.")
    points = points_of(estimator, result, X, y, sample_weight)
    return [
        Subject(
            None, result, points, partial(checked_bands, result), partial(_sets, result)
        )
    ]


def _sets(result: Result, confidence: float) -> Sets:
    count = result.layout.n_thresholds
    if result.sample is None:
        warn(about_inference(result))
        intervals = wald_intervals(result, confidence)[
            :, result.layout.places.thresholds
        ]
        return [list(each[:, None]) for each in intervals]
    found = all_sets(result, confidence)
    warn_about_sets(result, found)
    pieces = [each.pieces.copy() for each in found]
    return [pieces[k * count : (k + 1) * count] for k in range(result.n_levels)]


def _shared_sets(analysis: SharedAnalysis, confidence: float) -> Sets:
    return [list(analysis.hulls(confidence)[:, None].copy())]


def _of_groups(
    model: GroupedBentLineRegressor, X: Any, y: Any, sample_weight: Any, groups: Any
) -> list[Subject]:
    _check_rows(X, y, sample_weight)
    analysis = shared_analysis(model)
    labels = list(model.estimators_)
    if groups is not None:
        labels = [known_group(model, each) for each in groups]
    if not 1 <= len(labels) <= _MOST_GROUPS:
        raise ValueError(
            f"One picture holds 1 to {_MOST_GROUPS} groups, got {len(labels):,}. "
            "Choose some with groups=."
        )
    if X is not None:
        parts = split_by_group(model, X)
        n_rows = sum(rows.size for rows, _ in parts.values())
        response, weights = read_outcomes(X, y, sample_weight, n_rows)
    subjects = []
    for label in labels:
        estimator = model.estimators_[label]
        result = group_analysis(model, label)[0]
        if X is None:
            points = result.training_points("A plot without X and y")
        elif label in parts:
            rows, columns = parts[label]
            x, z = result.features.read(estimator, columns)
            own = None if weights is None else weights[rows]
            points = _with_weight(Points(x, z, response[rows], own))
        else:
            n_covariates = result.layout.centring.n_covariates
            points = Points(np.empty(0), np.empty((n_covariates, 0)), np.empty(0), None)
        sets = partial(_sets, result)
        if analysis is not None:
            sets = partial(_shared_sets, analysis)
        bands = partial(group_bands, model, label)
        subjects.append(Subject(label, result, points, bands, sets))
    return subjects
