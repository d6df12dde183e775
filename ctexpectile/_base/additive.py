"""From the checked table to a sum of bent lines, with its columns' warnings."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ctexpectile._additive import AdditiveResult, Term, TrainingRows
from ctexpectile._base.backfitting import Backfitting, Plan
from ctexpectile._base.checked import with_remarks
from ctexpectile._base.groups import copy_of
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._inference.additive import column_result, parameters
from ctexpectile._input.bending import Bending
from ctexpectile._input.features import learn_features
from ctexpectile._input.training import Table
from ctexpectile._model.shape import NO_THRESHOLDS, Shape
from ctexpectile._progress import each_of
from ctexpectile._report import checks
from ctexpectile._report.checks import arranged, gathered
from ctexpectile._result import Result
from ctexpectile._warn import Note, collected, warn, warn_merged

Answer = TypeVar("Answer")


def fit_additive(
    template: BentLineRegression,
    table: Table,
    rows: Table,
    columns: list[Bending],
    n_jobs: int | None,
) -> AdditiveResult:
    """Fit the ``rows`` of a table that have weight."""
    settings = template._fit_settings()
    features = learn_features(rows, columns[0].position)
    # Each column alone checks its own settings, and gives its shape and range.
    plans, terms = [], []
    for position, _, column_settings in columns:
        estimator, name = copy_of(template), features.names[position]
        estimator.__dict__ = vars(estimator) | dict(
            column_settings, threshold_feature=0
        )
        alone = replace(table, names=[name], columns=[table.columns[position]])
        try:
            count, most = estimator._counts()
            training = estimator._read_training(alone, count)
        except ValueError as error:
            raise ValueError(f"In column {name!r}: {error}") from error
        plans.append(Plan(training.shape, training.region, estimator.grid, count, most))
        terms.append(
            Term(position, Shape(), training.region, NO_THRESHOLDS, np.zeros(1))
        )
    sample = training.sample
    means = {
        j: float(np.average(column.values, weights=rows.weights))
        for j, column in enumerate(rows.columns)
    }
    model = AdditiveResult(
        settings.for_rows(sample),
        features,
        tuple(terms),
        intercept=0.0,
        effects=np.zeros(len(features.sources) + 1 - len(terms)),
        loss=np.inf,
        converged=True,
        training=None,
        description=training.describe(),
        given_weight=training.given_weight,
        means=means,
    )
    kept = TrainingRows(
        model.rows_of(*features.matrix(rows.columns)),
        rows.y.values.copy(),
        None if rows.weights is None else rows.weights.copy(),
        rows.clusters,
        None if rows.time is None else rows.time.values.copy(),
        sample.frequency,
        sample.ar_order,
    )
    return Backfitting(plans, training.n_jobs).fit(
        replace(model, training=kept), n_jobs
    )


def for_each_column(
    model: AdditiveResult, work: Callable[[int], Answer], chosen: Sequence[int] = ()
) -> list[Answer]:
    """Return ``work(index)`` for each term or the chosen, with merged warnings."""
    caught = {}

    def named(index: int) -> Answer:
        with collected() as caught[model.name(index)]:
            return work(index)

    answers = each_of(named, chosen or range(len(model.terms)), "columns")
    warn_merged(caught, lambda notes: gathered(notes, "column", len(model.terms)))
    return answers


def checked_fit(model: AdditiveResult, keep_data: bool) -> AdditiveResult:
    """Warn of what is amiss in any column, and drop the rows if they are not wanted."""
    remarks, columns = {}, {}

    def check(index: int) -> None:
        result: Result = with_remarks(
            column_result(model, index), checks.FIT, keep_data
        )
        remarks[model.name(index)] = arranged(result.remarks)
        if not keep_data:
            columns[index] = result

    n_rows, n_parameters = (
        column_result(model, 0).rows().n_observations,
        parameters(model)[0].size,
    )
    if n_rows > n_parameters:
        for_each_column(model, check)
        model = replace(model, remarks=tuple(gathered(remarks, "column", len(remarks))))
    else:
        with collected():  # All that could be said of a column follows from this.
            for_each_column(model, check)
        note = Note(
            "too-many-parameters",
            f"The model has {n_parameters} parameters for {n_rows:g} rows, so it can "
            "fit any y, and its thresholds mean nothing. Name fewer columns in "
            "threshold_features.",
        )
        warn([note])
        model = replace(model, remarks=(note,))
    return model if keep_data else replace(model, training=None, columns=columns)
