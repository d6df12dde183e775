"""What ``BentLineDisplay`` draws of one model, or of each of its groups."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._base.estimator import result_of
from ctexpectile._base.regression import BentLineRegression, checked_bands
from ctexpectile._base.routing import (
    group_bands,
    known_group,
    shared_analysis,
    split_by_group,
)
from ctexpectile._inference.groups.sharing import SharedAnalysis
from ctexpectile._input.table import read_outcomes
from ctexpectile._result import Result
from ctexpectile._typing import Array
from ctexpectile.grouped import GroupedBentLineRegressor
from ctexpectile.plot import _canvas as canvas

_MOST_GROUPS = 10


class Drawn(NamedTuple):
    """One model's part of the display's attributes."""

    x: Array
    y: Array
    curves: Array
    bands: Array
    thresholds: Array
    intervals: Array


class Subject(NamedTuple):
    """One fitted model, with the points to show beside it."""

    label: Any
    result: Result
    points: tuple[Array, Array, Array]  # x, the covariates and y
    bands: Callable[..., Array]  # as `checked_bands`, without its first argument
    intervals: Callable[[float], Array]  # of the thresholds, at each level

    @property
    def span(self) -> Array:
        """The least and the greatest x at which its curves are drawn."""
        result = self.result
        ends = np.append(self.points[0], [result.region.low, result.region.high])
        ends = np.append(ends, result.solution.thresholds)
        return np.array([ends.min(), ends.max()])

    def drawn(
        self,
        positions: Array,
        held: Array,
        confidence: float,
        band: str | None,
        most: int,
    ) -> Drawn:
        """Return its arrays, with NaN past its span and up to ``most`` thresholds."""
        result, (x, covariates, y), (low, high) = self.result, self.points, self.span
        effects = result.reported()[result.central_level, result.layout.places.effects]
        inside = (low <= positions) & (positions <= high)
        z = held[:, None].repeat(np.count_nonzero(inside), axis=1)
        curves = np.full((result.n_levels, positions.size), np.nan)
        curves[:, inside] = result.predict(positions[inside], z)
        bands = np.full((*curves.shape, 2), np.nan)
        if band:
            together = band == "simultaneous"
            bands[:, inside] = self.bands(positions[inside], z, confidence, together, 0)
        marks = np.full((result.n_levels, most, 3), np.nan)
        marks[:, : result.layout.n_thresholds] = np.dstack(
            [result.solution.thresholds, self.intervals(confidence)]
        )
        adjusted = y - effects @ (covariates - held[:, None])
        return Drawn(x, adjusted, curves, bands, marks[..., 0], marks[..., 1:])


def subjects_of(estimator: Any, X: Any, y: Any, groups: Any) -> list[Subject]:
    if (X is None) != (y is None):
        raise ValueError("Pass both X and y, or neither to show the training rows.")
    if isinstance(estimator, GroupedBentLineRegressor):
        return _of_groups(estimator, X, y, groups)
    result = canvas.fitted_result(
        estimator, BentLineRegression, "a bent-line regressor"
    )
    if groups is not None:
        raise ValueError("groups needs a GroupedBentLineRegressor. Leave it out.")
    if X is None:
        points = result.training_points("A plot without X and y")
    else:
        x, z = result.features.read(estimator, X)
        points = x.copy(), z, read_outcomes(X, y, None, x.size)[0]
    bands, intervals = partial(checked_bands, result), partial(_intervals, estimator)
    return [Subject(None, result, points, bands, intervals)]


def _intervals(estimator: BentLineRegression, confidence: float) -> Array:
    result = result_of(estimator)
    method = "wald" if result.sample is None else "profile"
    intervals = estimator.conf_int(confidence, method=method)
    return intervals.reshape(result.n_levels, -1, 2)[:, result.layout.places.thresholds]


def _shared_intervals(analysis: SharedAnalysis, confidence: float) -> Array:
    return analysis.hulls(confidence)[None]


def _of_groups(
    model: GroupedBentLineRegressor, X: Any, y: Any, groups: Any
) -> list[Subject]:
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
        response = read_outcomes(X, y, None, sum(r.size for r, _ in parts.values()))[0]
    subjects = []
    for label in labels:
        estimator = model.estimators_[label]
        result = result_of(estimator)
        if X is None:
            points = result.training_points("A plot without X and y")
        elif label in parts:
            rows, columns = parts[label]
            points = (*result.features.read(estimator, columns), response[rows])
        else:
            n_covariates = result.layout.centring.n_covariates
            points = np.empty(0), np.empty((n_covariates, 0)), np.empty(0)
        intervals = partial(_intervals, estimator)
        if analysis is not None:
            result = analysis.results[list(model.estimators_).index(label)]
            intervals = partial(_shared_intervals, analysis)
        bands = partial(group_bands, model, label)
        subjects.append(Subject(label, result, points, bands, intervals))
    return subjects
