"""From a fitted grouped model to the model, the rows and the bands of each group."""

from typing import Any, Protocol

from sklearn.utils.validation import check_is_fitted

from ctexpectile._base.checked import checked_bands
from ctexpectile._base.estimator import result_of
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._inference.groups.sharing import SharedAnalysis
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._input.categories import listed
from ctexpectile._input.features import ReadColumns
from ctexpectile._input.groups import group_rows
from ctexpectile._input.labels import plain
from ctexpectile._input.table import new_columns, read_columns
from ctexpectile._model.matrix import Matrix
from ctexpectile._result import Grouping, Result
from ctexpectile._typing import Array


class FittedGroups(Protocol):
    _result: Grouping
    estimators_: dict[Any, BentLineRegression]
    failures_: dict[Any, str]


def known_group(model: FittedGroups, given: Any) -> Any:
    """Return the label of a fitted group, or say why there is none."""
    label = given
    if given is not None:
        several = isinstance(given, tuple | list) and len(model._result.keys) > 1
        label = tuple(map(plain, given)) if several else plain(given)
    if label in model.failures_:
        raise ValueError(
            f"Group {label!r} has no model, as it could not be fitted: "
            f"{model.failures_[label]}"
        )
    if label not in model.estimators_:
        raise ValueError(
            f"Group {label!r} was not seen in fit, which had "
            f"{listed(list(model.estimators_))}. Leave its rows out, or fit it too."
        )
    return label


def split_by_group(model: FittedGroups, X: Any) -> dict[Any, tuple[Array, ReadColumns]]:
    """Return the row indices and the columns of each group in new data."""
    check_is_fitted(model)
    raw = new_columns(model, X)
    keys = model._result.keys
    labelled = next(iter(model.estimators_.values()))._result.features.categories
    rest = [each for j, each in enumerate(raw) if j not in keys]
    columns = read_columns(rest, labelled)
    rows_by_group = group_rows([raw[j] for j in keys], len(raw[0].values))
    return {
        known_group(model, label): (rows, ReadColumns([x.take(rows) for x in columns]))
        for label, rows in rows_by_group.items()
    }


def shared_analysis(model: FittedGroups) -> SharedAnalysis | None:
    """Return the inference for a model's shared thresholds, if it has any."""
    check_is_fitted(model)
    grouping = model._result
    if grouping.weights is None:
        return None
    if "analysis" not in grouping.known:
        separate, at_shared = (
            [result_of(each) for each in estimators.values()]
            for estimators in (grouping.separate, model.estimators_)
        )
        grouping.known["analysis"] = SharedAnalysis(
            separate, at_shared, grouping.weights
        )
    analysis: SharedAnalysis = grouping.known["analysis"]
    return analysis


def group_bands(
    model: FittedGroups,
    label: Any,
    x: Array,
    z: Matrix,
    confidence: Any,
    simultaneous: Any,
    random_state: Any,
) -> Array:
    """Check the arguments, warn, and return one group's bands by ``checked_bands``."""
    result, uncertainty = group_analysis(model, label)
    return checked_bands(
        result, x, z, confidence, simultaneous, random_state, uncertainty
    )


def group_analysis(
    model: FittedGroups, label: Any
) -> tuple[Result, ThresholdUncertainty | None]:
    """Return a group's result, and where its thresholds may lie if they are shared."""
    analysis = shared_analysis(model)
    if analysis is None:
        return result_of(model.estimators_[label]), None
    group = list(model.estimators_).index(label)
    return analysis.results[group], analysis.of_group(group)


def grouping_of(model: Any) -> Grouping:
    """Return what a fitted grouped model knows beside its groups' own results."""
    grouping: Grouping = model._result
    return grouping
