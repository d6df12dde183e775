"""Fitting one model to each group, and then their shared thresholds."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ctexpectile._base.percentiles import matched_again
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._inference.groups import sharing
from ctexpectile._input.categories import listed
from ctexpectile._input.groups import GroupedRows
from ctexpectile._input.table import find_column
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._progress import each_of
from ctexpectile._report.checks import gathered
from ctexpectile._report.groups import about_common_noise, about_short_groups
from ctexpectile._result import Result
from ctexpectile._typing import Array
from ctexpectile._warn import Caught, Note, collected, warn, warn_merged

Answer = TypeVar("Answer")

# Groups in a batch. More lower the overhead, but divide less evenly among workers.
_BATCH_SIZE = 10


class _Outcome(NamedTuple):
    fitted: BentLineRegression | str  # or why the group could not be fitted
    warnings: list[Caught]


def fit_groups(
    template: BentLineRegression, data: GroupedRows, skip: bool, n_jobs: int | None
) -> tuple[dict[Any, BentLineRegression], dict[Any, str], dict[Any, list[Caught]]]:
    """Return the fitted estimators, the reasons for any failures, and the warnings."""
    _check_parameters(template, data)
    labels = list(data.rows)
    batches = run_batches(
        _fit_batch,
        (template, data, labels, skip),
        n_items=len(labels),
        batch_size=_BATCH_SIZE,
        n_jobs=n_jobs,
        what="groups",
    )
    fitted = {}
    failures = {}
    warnings = {}
    outcomes = (outcome for batch in batches for outcome in batch)
    for label, outcome in zip(labels, outcomes, strict=True):
        if isinstance(outcome.fitted, str):
            failures[label] = outcome.fitted
        else:
            fitted[label], warnings[label] = outcome
    if not fitted:
        raise ValueError(f"No group could be fitted. {_first_reason(failures)}")
    return fitted, failures, warnings  # type: ignore[return-value]


def _check_parameters(template: BentLineRegression, data: GroupedRows) -> None:
    """Refuse what is no one group's fault before any group is blamed."""
    template._fit_settings()
    n_columns = data.n_columns - len(data.keys)
    find_column(
        template.threshold_feature, data.names_left, n_columns, "threshold_feature"
    )


def _first_reason(failures: dict[Any, str]) -> str:
    label, reason = next(iter(failures.items()))
    return f"In group {label!r}: {reason}"


def about_failures(failures: dict[Any, str]) -> list[Note]:
    if not failures:
        return []
    text = (
        f"Left out, as they could not be fitted: {listed(list(failures))}. failures_ "
        f"has every reason. {_first_reason(failures)}"
    )
    return [Note("failed-groups", text)]


def _fit_batch(
    batch: Batch,
    template: BentLineRegression,
    data: GroupedRows,
    labels: list[Any],
    skip: bool,
) -> list[_Outcome]:
    outcomes = []
    for label in labels[batch.start : batch.stop]:
        with collected() as caught:
            try:
                fitted = copy_of(template)._fit_table(data.table(label))
            except ValueError as error:
                if label is None:
                    raise
                if not skip:
                    raise ValueError(
                        f"In group {label!r}: {error} To leave out groups that cannot "
                        "be fitted, use on_error='skip'."
                    ) from error
                outcomes.append(_Outcome(str(error), []))
            else:
                outcomes.append(_Outcome(fitted, caught))
    return outcomes


def copy_of(estimator: BentLineRegression) -> BentLineRegression:
    """Return a shallow copy. ``clone`` would take a tenth as long as a small fit."""
    copy = object.__new__(type(estimator))
    copy.__dict__ = {
        name: deepcopy(value) if isinstance(value, list) else value
        for name, value in vars(estimator).items()
    }
    return copy


def warn_once_each(warnings: dict[Any, list[Caught]], n_groups: int) -> None:
    """Give each kind of the groups' warnings once."""
    warn_merged(warnings, lambda notes: gathered(notes, "group", n_groups))


def for_each_group(
    labels: Iterable[Any], work: Callable[[Any], Answer]
) -> list[Answer]:
    """Return ``work(label)`` for each, naming the group in errors and warnings."""
    warnings = {}

    def named(label: Any) -> Answer:
        with collected() as warnings[label]:
            try:
                return work(label)
            except ValueError as error:
                if label is None:
                    raise
                raise ValueError(f"In group {label!r}: {error}") from error

    answers = each_of(named, list(labels), "groups")
    warn_once_each(warnings, len(warnings))
    return answers


def check_comparable(results: list[Result], spanning: bool, what: str) -> None:
    """Refuse groups whose fits cannot be set against each other."""
    first = results[0]
    if first.n_levels > 1:
        raise ValueError(
            f"{what} needs one expectile level, but the estimator has "
            f"{first.n_levels}. Use an estimator with only the tau or percentile in "
            "question."
        )
    counts = sorted({result.layout.n_thresholds for result in results})
    if len(counts) > 1:
        raise ValueError(
            f"{what} needs the same number of thresholds in every group, but they have "
            f"{listed(counts)}. Set the estimator's n_thresholds to a number."
        )
    if spanning:
        raise ValueError(
            f"{what} needs independent groups, but a cluster has rows in more than "
            "one. If those are different clusters with the same label, give each its "
            "own. Otherwise, fit one model with the group as a category, or compare "
            "the groups' own intervals."
        )
    if first.sample is None:
        raise ValueError(f"{what} needs the training rows. Use keep_data=True.")


def share_thresholds(
    separate: dict[Any, BentLineRegression],
) -> tuple[dict[Any, BentLineRegression], Array, list[Note]]:
    """Return estimators at the shared thresholds, the groups' weights, and remarks."""
    results = [estimator._result for estimator in separate.values()]
    weights = sharing.precision_weights(results)
    profile = sharing.summed_loss(results, weights)
    optimum = sharing.best_shared(profile, results[0].layout.n_thresholds)
    best, excess, region = optimum.fit, optimum.excess_bound, profile.region
    at_shared = {}
    for (label, alone), fit in zip(separate.items(), best.parts, strict=True):
        at_shared[label] = estimator = copy_of(alone)
        estimator._result = sharing.with_fixed_thresholds(alone._result, fit, excess)
        if alone._result.settings.percentiles:
            estimator._result = matched_again(estimator._result)
        estimator._set_attributes(estimator._result)
    if not (optimum.finished and best.converged):
        message = (
            "The search for the shared thresholds stopped at its cap, with a loss "
            f"within {excess:.2g} of the least. Raise the estimator's max_iter."
        )
        warn([Note("unfinished-search", message)], ConvergenceWarning)
    remarks = list(about_short_groups(dict(zip(separate, results, strict=True))))
    remarks += about_common_noise([each._result for each in at_shared.values()])
    show = results[0].features.axis.show
    estimated = best.thresholds[results[0].layout.estimated_bends]
    for threshold in estimated[np.isin(estimated, region.ends(best.thresholds.size))]:
        text = (
            f"The shared threshold {show(threshold)} is at the edge of the range that "
            f"all groups have in common, {show(region.low)} to {show(region.high)}, "
            "so the data do not identify a bend inside it. Check the groups' own fits, "
            "with shared_thresholds=False."
        )
        remarks.append(Note("edge", text))
    return at_shared, weights, remarks
