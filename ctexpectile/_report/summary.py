"""The contents of a fitted regression's summary."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.covariance.absorbed import absorbs_clusters
from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.shares import shares_below
from ctexpectile._input.features import Features
from ctexpectile._input.units import Per
from ctexpectile._report.checks import summary_notes
from ctexpectile._report.curve import Curve
from ctexpectile._report.document import UNTESTED, Summary, Table, side_by_side
from ctexpectile._report.error_model import error_model
from ctexpectile._report.estimates import records_of, rows_by_level
from ctexpectile._report.families import deviance_facts, family_facts
from ctexpectile._report.finding import finding_of, findings_of, shared_finding
from ctexpectile._report.percentiles import as_percent, band_table
from ctexpectile._report.quantiles import rows_on_curve
from ctexpectile._report.ratios import ratio_table, with_ratios
from ctexpectile._report.rounding import number, percent, pvalue, rounded, stretch
from ctexpectile._report.rows import (
    UNDETERMINED,
    Reading,
    Row,
    SummaryOptions,
    in_printed_order,
    labels_of,
)
from ctexpectile._report.shapes import describe
from ctexpectile._result import Result
from ctexpectile._typing import Array

_PROVEN = "proven best"
# More levels than this, with an interval in each cell, would fill several tables.
_MOST_LEVELS_IN_FULL = 5
# Without those intervals, so many levels fit side by side in one table.
_MOST_LEVELS_ACROSS = 9


def summarise(result: Result, options: SummaryOptions, *, by_level: bool) -> Summary:
    """Return the finding and the table, with what a reader must know about them."""
    settings, share = result.settings, percent(options.confidence)
    digits = options.digits
    levels = rows_by_level(result, options, is_in_full=result.n_levels == 1)
    reading = Reading(result, options.confidence, levels, per=options.per)
    labelled = {settings.title(k): rows for k, rows in enumerate(levels)}
    records = records_of(result, levels, by_level)
    extra = []
    if options.exponentiate:
        extra += ratio_table(result, labelled, options)
        records = with_ratios(records, levels)
    if settings.percentiles:
        extra.append(band_table(result))
    if result.bic is not None:
        extra.append(_bic_table(result.bic, result.layout.n_thresholds))
    common, by_label = shared_rows(labelled, settings.shared, "curves", share, digits)
    if len(levels) == 1:
        printed = full = table_of(
            settings.title(0), in_printed_order(levels[0]), share, digits
        )
    else:
        printed = full = side_by_side(f"estimate ({share} interval)", by_label, digits)
    if len(levels) > _MOST_LEVELS_IN_FULL:
        printed = _abridged(result, list(by_label.values()), share, digits)
    losses = ", ".join(number(loss, digits or 4) for loss in result.mean_losses)
    return Summary(
        heading(result),
        [
            result.description + f" Mean loss: {losses}." * (printed is full),
            *family_facts(result),
            *deviance_facts(result),
            *_method(result, options.per),
            *shares(result),
        ],
        [*common, printed, *extra],
        [note.text for note in summary_notes(reading)],
        records,
        [settings.index[0], "parameter"] if by_level else ["parameter"],
        unabridged=[*common, full, *extra],
        finding=_finding(reading),
    )


def _finding(reading: Reading) -> str:
    result = reading.result
    curves = [
        Curve(result.settings.title(k), reading, k) for k in range(result.n_levels)
    ]
    if len(curves) == 1:
        return finding_of(curves[0])
    plural = "percentiles" if result.settings.percentiles else "expectiles"
    if result.settings.shared or not result.layout.free_thresholds:
        return shared_finding(curves, plural)
    return findings_of(curves, plural)


def shared_rows(
    models: dict[str, list[Row]],
    are_shared: bool,
    plural: str,
    share: str,
    digits: int | None,
) -> tuple[list[Table], dict[str, list[Row]]]:
    """Return a table of any thresholds that models share, and their other rows."""
    thresholds = [row for row in next(iter(models.values())) if row.kind == "threshold"]
    if not (are_shared and thresholds and len(models) > 1):
        return [], models
    lines = [[row.label, *row.texts(digits), row.note] for row in thresholds]
    table = Table(f"shared by all {plural}", _header(share)[:-1], lines)
    others = {
        k: [x for x in rows if x.kind != "threshold"] for k, rows in models.items()
    }
    return [table], others


def _abridged(
    result: Result, levels: list[list[Row]], share: str, digits: int | None
) -> Table:
    """Return many levels' main estimates, with only the widest margin of each row."""
    kinds = ["threshold", "value", "jump", "slope", "effect"]
    if not result.layout.n_thresholds:
        kinds.append("intercept")
    lines = []
    printed = [
        [x for x in in_printed_order(rows) if x.kind in kinds] for rows in levels
    ]
    for label in labels_of(printed):
        rows = [row for of_level in printed for row in of_level if row.label == label]
        margins = np.array([abs(row.numbers[2:] - row.numbers[0]) for row in rows])
        widest = rounded(margins.max(), margins.max(), digits and 2)
        if any(any(row.is_undetermined) for row in rows):
            widest = UNDETERMINED
        if len(rows) == len(levels):
            lines.append([label, *(row.texts(digits)[0] for row in rows), widest, ""])
    name, values = result.settings.index
    header = [*(f"{each:g}" for each in values), f"widest {share} margin"]
    return Table(name, header, lines, len(levels) > _MOST_LEVELS_ACROSS)


def heading(result: Result) -> str:
    features = result.features
    return (
        f"Bent-line {result.settings.kind} regression of {features.y_name} on "
        f"{features.x_name}"
    )


def proof(result: Result) -> str:
    """Say what the search has proven of the loss."""
    excess = result.solution.excess_bounds.max()
    if not excess < 1:
        return "the best fit found, not proven"
    if result.settings.falls_short(excess):
        return f"the loss is within {excess:.2g} of the least"
    return _PROVEN


def table_of(
    title: str,
    rows: list[Row],
    share: str,
    digits: int | None,
    untested: str = UNTESTED,
) -> Table:
    """Return one model's table. ``untested`` marks the first untested change."""
    remarks = [row.note for row in rows]
    changes = [
        k for k, x in enumerate(rows) if x.kind in ("change", "jump") and not x.note
    ]
    for k in [k for k in changes if np.isnan(rows[k].pvalue)][:1]:
        remarks[k] = untested
    lines = [
        [row.label, *row.texts(digits), pvalue(row.pvalue), remark]
        for row, remark in zip(rows, remarks, strict=True)
    ]
    return Table(title, _header(share), lines)


def _header(share: str) -> list[str]:
    return ["estimate", "std. error", f"lower {share}", f"upper {share}", "p-value"]


def _bic_table(criteria: Array, chosen: int) -> Table:
    remark = "chosen"
    if 0 < chosen == criteria.size - 1:
        remark += ", and the most that max_thresholds allows"
    lines = [
        [str(count), f"{value + 0.0:.1f}", remark if count == chosen else ""]
        for count, value in enumerate(criteria)
        if not np.isnan(value)
    ]
    return Table("thresholds", ["scaled BIC"], lines)


def kind_of_errors(*results: Result) -> str:
    """Name the standard errors of one fit or of several, with their dof."""
    return errors_in_words(results[0], [sandwich(x).dof for x in results])


def errors_in_words(result: Result, dof: list[float]) -> str:
    cov_type = result.settings.cov_type
    names = {
        "auto": "moderated sandwich",
        "classical": "classical",
        "clustered": "hc3 sandwich",
    }
    kind = names.get(cov_type, f"{cov_type} sandwich")
    if result.settings.kind == "quantile" and cov_type == "auto":
        kind = "sandwich with a fitted density"
    if error_model(result) and cov_type != "classical":
        kind = "sandwich with modelled errors"
    if min(dof) == np.inf:
        return f"{kind}, with normal quantiles"
    ends = [max(round(x, 1 if x < 10 else 0), 0) for x in (min(dof), max(dof))]
    shown = " to ".join(f"{x:,.15g}" for x in dict.fromkeys(ends))
    return f"{kind}, on {shown} {'degree' if shown == '1' else 'degrees'} of freedom"


def _method(result: Result, per: Per) -> Iterator[str]:
    region = result.search_range
    axis = result.features.axis
    intervals = "Wald."
    if result.layout.free_thresholds:
        ends = region.ends(result.layout.n_thresholds)
        ends = (
            ends[:1] if region.ranges is None else ends[result.layout.free_thresholds]
        )
        span = " and ".join(stretch(axis, low, high) for low, high in ends)
        if region.candidates is not None:
            yield f"Search: {region.candidates.size} grid points {span}."
        elif proof(result) == _PROVEN:
            yield f"Search: every threshold {span}; {_PROVEN}."
        else:
            yield f"Search: {span}; {proof(result)}."
        if result.sample is None:
            intervals = "Wald, which is too short for thresholds (keep_data=False)."
            if result.layout.shape.jumps:
                intervals = (
                    "Wald, as if the jumps' positions were known (keep_data=False)."
                )
        else:
            intervals = "profile."
    yield f"Standard errors: {kind_of_errors(result)}. Intervals: {intervals}"
    yield from describe(
        result.layout.shape, result.features, result.layout.n_thresholds
    )
    yield from context(result)
    yield from units(per)
    if axis.dates and result.layout.n_steps and result.n_levels == 1:
        yield "A threshold's standard error is in days."


def shares(result: Result) -> Iterator[str]:
    """Yield how many rows lie below each curve, where a reader would want to know.

    That is in an expectile's tail, which is easily taken for a percentile, and for a
    quantile that ties keep from its share. Percentiles have a table of their own.
    """
    settings, below = result.settings, shares_below(result)
    is_wanted = settings.kind == "expectile" and settings.taus != (0.5,)
    is_wanted |= any(note.code in ("ties", "straight") for note in result.remarks)
    if (
        result.sample is not None
        and np.isin(result.sample.y, settings.loss.support).all()
    ):
        is_wanted = False
    if is_wanted and not np.isnan(below).any():
        curves = "the curve" if below.size == 1 else "each curve"
        listing = ", ".join(map(as_percent, below))
        yield f"Rows below {curves}: {listing}{rows_on_curve(result)}."
    if result.settings.percentiles:
        levels = ", ".join(map(_level, result.settings.taus))
        yield f"Expectile levels found: {levels}."


def _level(tau: float) -> str:
    """Format a level, with three digits of its distance from 0 or 1."""
    return f"{tau:.{2 - int(np.floor(np.log10(min(tau, 1 - tau))))}f}"


def context(result: Result, features: Features | None = None) -> Iterator[str]:
    """Yield what the numbers are relative to: the error model and the baselines."""
    features = features or result.features
    yield from error_model(result)
    if absorbs_clusters(result):
        yield (
            "The clusters' own heights are absorbed: their effects and the intercepts "
            "have no standard errors, and are only in to_frame(). Bands are for the "
            "curve's shape."
        )
    levels = [
        f"{features.names[j]} = {category.labels[0]}"
        for j, category in features.categories.items()
    ]
    if levels:
        yield f"Baseline: {', '.join(levels)}."


def units(per: Per) -> Iterator[str]:
    if per.words:
        yield f"Slopes are per {per.words}."
