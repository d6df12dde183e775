"""The models in a picture, with their points: one, each group's, or each column's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._additive import Rows
from ctexpectile._base.additive import for_each_column
from ctexpectile._base.checked import checked_bands
from ctexpectile._base.covariates import (
    Covariates,
    about_terms_in_x,
    read_at,
    reference_covariates,
)
from ctexpectile._base.curve import CurveRegression, uncertainty_of
from ctexpectile._base.groups import for_each_group
from ctexpectile._base.routing import (
    group_analysis,
    group_bands,
    grouping_of,
    known_group,
    shared_analysis,
    split_by_group,
)
from ctexpectile._inference.additive import column_result, linear_effects
from ctexpectile._inference.groups.sharing import SharedAnalysis
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._inference.intervals.wald import wald_intervals
from ctexpectile._inference.sets.confidence_sets import all_sets
from ctexpectile._input.response import read_outcomes
from ctexpectile._model.matrix import with_zeros
from ctexpectile._report.checks import warn_of_inference, warn_of_profile
from ctexpectile._report.groups import group_name
from ctexpectile._result import Points, Result
from ctexpectile._solver.linalg import weigh
from ctexpectile._warn import warn
from ctexpectile.additive import AdditiveBentLineRegressor, additive_result
from ctexpectile.grouped import GroupedBentLineRegressor
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._curves import Sets, Subject

# Enough for the world's countries. More would take minutes to draw.
_MOST_PANELS = 250

At = Mapping[int | str, Any] | None


class Scene(NamedTuple):
    """All that one picture shows."""

    subjects: list[Subject]
    caption: str
    # Calls a function of each subject's position, and gives each warning once.
    for_each: Callable[[Callable[[int], Any]], list[Any]]
    kind: str = "model"  # or "groups" or "columns"
    by: str = ""  # the columns that name the groups


def _check_rows(X: Any, y: Any, sample_weight: Any) -> None:
    if (X is None) != (y is None) or (X is None and sample_weight is not None):
        raise ValueError(
            "Pass both X and y, with any sample_weight, or none of them to show the "
            "training rows."
        )


def points_of(
    estimator: CurveRegression, result: Result, X: Any, y: Any, sample_weight: Any
) -> Points:
    """Return the rows that were given and have weight, or else the training rows."""
    _check_rows(X, y, sample_weight)
    if X is None:
        return result.training_points()
    x, z = result.features.read(estimator, X)
    return _with_weight(Points(x, z, *read_outcomes(X, y, sample_weight, x.size)))


def _with_weight(points: Points) -> Points:
    x, z, y, weights = points
    if weights is None:
        return Points(x.copy(), z, y, None)
    rows = weights > 0
    return Points(x[rows], z[:, rows], y[rows], weights[rows])


def scene_of(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any, at: At
) -> Scene:
    _check_rows(X, y, sample_weight)
    if isinstance(estimator, GroupedBentLineRegressor):
        return _of_groups(estimator, X, y, sample_weight, groups, at)
    if groups is not None:
        raise ValueError("groups needs a GroupedBentLineRegressor. Leave it out.")
    if isinstance(estimator, AdditiveBentLineRegressor):
        return _of_columns(estimator, X, y, sample_weight, at)
    result = canvas.fitted_regression(estimator)
    points = points_of(estimator, result, X, y, sample_weight)
    uncertainty = uncertainty_of(estimator)
    bands = partial(checked_bands, result, uncertainty=uncertainty)
    sets = partial(_sets, result)
    if not result.layout.shape.is_sharp:
        sets = partial(_transition_sets, uncertainty)
    subject = Subject("", result, points, bands, sets)
    return Scene(*_at_references([subject], at), lambda work: [work(0)])


def _at_references(subjects: list[Subject], at: At) -> tuple[list[Subject], str]:
    """Hold the subjects' covariates at the same values, and say which."""
    first = subjects[0].result
    models = [
        Covariates(x.result.features, x.result.covariate_means(), x.points.z)
        for x in subjects
    ]
    stated = read_at(first.features, at, first.features.others)
    references, caption = reference_covariates(models, stated, first.features.others)
    warn(about_terms_in_x(first, set(stated)))
    pairs = zip(subjects, references, strict=True)
    return [replace(each, reference=z) for each, z in pairs], caption


def _sets(result: Result, confidence: float) -> Sets:
    count = result.layout.n_thresholds
    if result.sample is None:
        warn_of_inference(result)
        intervals = wald_intervals(result, confidence)[
            :, result.layout.indices.thresholds
        ]
        return [list(each[:, None]) for each in intervals]
    found = all_sets(result, confidence)
    warn_of_profile(result, confidence)
    pieces = [each.pieces.copy() for each in found]
    return [pieces[k * count : (k + 1) * count] for k in range(result.n_levels)]


def _transition_sets(uncertainty: ThresholdUncertainty, confidence: float) -> Sets:
    return [[uncertainty.hull(0, k, confidence)[None].copy() for k in (0, 1)]]


def _shared_sets(analysis: SharedAnalysis, confidence: float) -> Sets:
    return [list(analysis.hulls(confidence)[:, None].copy())]


def _of_groups(
    model: GroupedBentLineRegressor,
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    at: At,
) -> Scene:
    analysis = shared_analysis(model)
    labels = list(model.estimators_)
    if groups is not None:
        labels = list(dict.fromkeys(known_group(model, each) for each in groups))
    if not 1 <= len(labels) <= _MOST_PANELS:
        raise ValueError(
            f"One picture holds 1 to {_MOST_PANELS} groups, got {len(labels):,}. "
            "Choose some, as with groups=model.groups_[:10]."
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
            points = result.training_points()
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
        subjects.append(Subject(group_name(label), result, points, bands, sets))

    def for_each(work: Callable[[int], Any]) -> list[Any]:
        return for_each_group(labels, lambda label: work(labels.index(label)))

    kind = "model" if labels == [None] else "groups"
    return Scene(*_at_references(subjects, at), for_each, kind, grouping_of(model).by)


def _of_columns(
    estimator: AdditiveBentLineRegressor, X: Any, y: Any, sample_weight: Any, at: At
) -> Scene:
    """Average each other column's term over the points, unless ``at`` names it."""
    model = additive_result(estimator)
    features, names = model.features, model.features.names
    if X is None:
        column_result(model, 0).rows_to_plot()
        assert model.training is not None
        rows, response, weights = (
            model.training.X,
            model.training.y,
            model.training.weights,
        )
    else:
        x, z = features.read(estimator, X)
        x, z, response, weights = _with_weight(
            Points(x, z, *read_outcomes(X, y, sample_weight, x.size))
        )
        rows = model.rows_of(x, z)
    positions = [term.position for term in model.terms]
    stated = read_at(features, at, list(range(len(names))))
    held, words = rows.bending.copy(), []
    for j in [j for j in stated if j in positions]:
        held[positions.index(j)] = place = stated.pop(j)
        words.append(f"{names[j]} = {features.axes[j].show(place)}")
    linear = [j for j in features.others if j not in positions]
    z = with_zeros(
        rows.linear, np.array(model.linear, dtype=int), len(features.sources)
    )
    known = Covariates(features, model.means, z)
    (reference,), caption = reference_covariates([known], stated, linear)
    shares = weigh(np.ones(response.size), weights)
    shares = shares / shares.sum()
    subjects = []
    for index, x in enumerate(rows.bending):
        result = column_result(model, index)
        own, typical = (
            model.others(index, each, with_steps=True)
            for each in (rows, Rows(held, rows.linear))
        )
        z = typical.z @ shares
        z[linear_effects(model, index)] = reference[model.linear]
        offset = 0.0 if typical.offset is None else float(typical.offset @ shares)
        subjects.append(
            Subject(
                model.name(index),
                result,
                Points(x.copy(), own.z, response, weights),
                partial(checked_bands, result, offset=offset),
                partial(_sets, result),
                z,
                offset,
                0.0 if own.offset is None else own.offset,
            )
        )
    for each in words:
        caption += f", {each}" if caption else f"At {each}"
    if len(words) < len(positions) > 1:
        caption += ", with" if caption else "With"
        caption += " the other bending columns' effects averaged"
    return Scene(subjects, caption, partial(for_each_column, model), "columns")
