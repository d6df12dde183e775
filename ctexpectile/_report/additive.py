"""The summary of a sum of bent lines, and its columns' warnings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctexpectile._additive import AdditiveResult
from ctexpectile._inference.additive import column_result, linear_effects, widest
from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._input.units import Per
from ctexpectile._progress import each_of
from ctexpectile._report import checks, summary
from ctexpectile._report.curve import Curve
from ctexpectile._report.document import Summary, Table
from ctexpectile._report.estimates import rows_by_level, told_apart
from ctexpectile._report.families import deviance_facts, family_facts
from ctexpectile._report.finding import finding_of, findings_of
from ctexpectile._report.ratios import ratio_table, with_ratios
from ctexpectile._report.rounding import number, percent, stretch
from ctexpectile._report.rows import (
    Reading,
    Row,
    SummaryOptions,
    in_printed_order,
    recorded,
)
from ctexpectile._report.shapes import describe
from ctexpectile._report.words import joined, way_to_test
from ctexpectile._warn import Note


class _Column(NamedTuple):
    """What one term's model gives the summary."""

    curve: Curve
    of_curve: list[Row]  # its thresholds, slopes and their changes
    shared: list[Row]  # the intercept and the effects
    fit: list[Row]
    averages: list[Row]  # its average slope, if ratios are wanted
    notes: list[Note]
    dof: float


def _column(model: AdditiveResult, index: int, options: SummaryOptions) -> _Column:
    result = column_result(model, index)
    (rows,) = rows_by_level(result, options, is_in_full=True)
    effects = [row for row in rows if row.kind == "effect"][
        linear_effects(model, index)
    ]
    intercept = next(row for row in rows if row.kind == "intercept")
    # The other columns' steps are covariates of this model, but not of the user's.
    others = [row for row in rows if row.kind != "effect"]
    reading = Reading(result, options.confidence, (others + effects,), per=options.per)
    # The model holds what its fit warned of. Here, those only silence their symptoms.
    remarks = [] if result.sample is None else checks.notes_of(result, checks.FIT)
    notes = checks.summary_notes(reading, *remarks)
    of_fit = {note.code for note in (*result.remarks, *remarks)}
    kinds = ("threshold", "slope", "segment", "change")
    return _Column(
        Curve(model.name(index), reading, 0),
        in_printed_order(row for row in rows if row.kind in kinds),
        [intercept._replace(printed_name=""), *effects],
        [row for row in rows if row.kind == "fit"],
        [row for row in rows if row.kind == "average"],
        [note for note in notes if note.code not in of_fit],
        sandwich(result).dof,
    )


def _most_cautious(rows: tuple[Row, ...]) -> Row:
    """Return one quantity's row, from those that the columns' models give it."""
    numbers = np.array([row.numbers for row in rows])
    merged = np.r_[numbers[0, 0], numbers[:, 1].max(), widest(list(numbers[:, 2:]))]
    lower, upper = np.any([row.is_undetermined for row in rows], axis=0).tolist()
    return rows[0]._replace(
        numbers=merged,
        pvalue=np.max([row.pvalue for row in rows]),
        is_printed=all(row.is_printed for row in rows),
        is_undetermined=(lower, upper),
    )


def summarise_additive(
    model: AdditiveResult, options: SummaryOptions, pers: list[Per]
) -> Summary:
    """Return one table, with each column's rows in turn and then those of all.

    ``pers`` replaces that of the options, with an entry for each column that bends.
    """
    confidence, digits, exponentiate, _ = options
    indices = range(len(model.terms))
    columns = each_of(
        lambda k: _column(model, k, options._replace(per=pers[k])), indices, "columns"
    )
    first, share = column_result(model, 0), percent(confidence)
    shared = map(_most_cautious, zip(*(each.shared for each in columns), strict=True))
    rows = told_apart(
        [*(x for each in columns for x in each.of_curve), *shared, *columns[0].fit]
    )
    title = model.settings.title(0)
    printed = [row for row in rows if row.is_printed]
    tables = [summary.table_of(title, printed, share, digits, untested="")]
    records = [row.record() for row in recorded(rows)]
    if exponentiate:
        averages = [row for each in columns for row in each.averages]
        in_words = "stated unit" if any(x.words for x in pers) else ""
        of_table = options._replace(per=Per(words=in_words))
        tables += ratio_table(first, {title: printed + averages}, of_table)
        records = with_ratios(records, [rows])
    tables += _bic_table(model)
    names = [model.name(k) for k in indices]
    notes = {name: each.notes for name, each in zip(names, columns, strict=True)}
    remarks = [*model.remarks, *checks.gathered(notes, "column", len(names))]
    curves = [each.curve for each in columns]
    errors = summary.errors_in_words(first, [each.dof for each in columns])
    intervals = "profile"
    if model.training is None:
        intervals = "Wald, which is too short for thresholds (keep_data=False)"
    return Summary(
        f"Additive bent-line {model.settings.kind} regression of "
        f"{model.features.y_name} on {joined(names)}",
        [
            f"{model.description} Mean loss: "
            f"{number(first.mean_losses[0], digits or 4)}.",
            *family_facts(first),
            *deviance_facts(first),
            *_search(model),
            f"Standard errors: {errors}. Intervals: {intervals}, allowing for every "
            "column's thresholds.",
            *_shapes(model, pers),
            *summary.context(first, model.features),
            *summary.shares(first),
            *_whether(model),
        ],
        tables,
        [note.text for note in checks.in_order(remarks)],
        records,
        ["parameter"],
        finding=findings_of(curves, "columns")
        if len(curves) > 1
        else finding_of(curves[0]),
    )


def _whether(model: AdditiveResult) -> Iterator[str]:
    """Yield how to ask which columns bend, unless BIC has been asked."""
    if any(term.estimated and term.bic is None for term in model.terms):
        yield (
            "A slope change at an estimated threshold has no p-value. To ask which "
            f"columns bend, use {way_to_test(column_result(model, 0))}."
        )


def _search(model: AdditiveResult) -> Iterator[str]:
    spans = []
    for k, term in enumerate(model.terms):
        if term.region.estimated(term.thresholds.size):
            region = term.region.extended_past(term.thresholds)
            axis = model.features.axes[term.position]
            grid = "" if region.candidates is None else " on a grid"
            spans.append(
                f"{model.name(k)} {stretch(axis, region.low, region.high)}{grid}"
            )
    how = "It is local, one column at a time: the best fit found, not proven"
    if len(model.terms) == 1:
        how = summary.proof(column_result(model, 0)).capitalize()
    if spans:
        yield f"Search: {'; '.join(spans)}. {how}."


def _shapes(model: AdditiveResult, pers: list[Per]) -> Iterator[str]:
    for k, term in enumerate(model.terms):
        for fact in describe(term.shape, model.features, term.thresholds.size):
            yield fact.replace("Shape", f"Shape in {model.name(k)}", 1)
        if pers[k].words:
            yield f"Slopes in {model.name(k)} are per {pers[k].words}."


def _bic_table(model: AdditiveResult) -> list[Table]:
    criteria = {k: x.bic for k, x in enumerate(model.terms) if x.bic is not None}
    if not criteria:
        return []
    size = max(np.flatnonzero(~np.isnan(each))[-1] for each in criteria.values()) + 1
    lines = [
        [
            model.name(k),
            *(
                "" if x != x else f"{x + 0.0:.1f}"
                for x in np.append(each, [np.nan] * size)[:size]
            ),
            f"{model.terms[k].thresholds.size} chosen",
        ]
        for k, each in criteria.items()
    ]
    return [Table("scaled BIC, by thresholds", list(map(str, range(size))), lines)]
