"""The contents of a fitted regression's summary."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ctexpectile._inference.covariance.absorbed import (
    absorbed_indices,
    absorbs_clusters,
)
from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.intervals.second_minimum import second_minimum
from ctexpectile._inference.intervals.uncertainty import threshold_uncertainty
from ctexpectile._inference.intervals.wald import standard_errors
from ctexpectile._inference.sets.confidence_sets import confidence_set
from ctexpectile._inference.shares import shares_below
from ctexpectile._inference.working import infinite_indices
from ctexpectile._input.features import Features
from ctexpectile._report import cautions
from ctexpectile._report.document import UNTESTED, Summary, Table, side_by_side
from ctexpectile._report.estimates import (
    Row,
    column_of,
    in_printed_order,
    records_of,
    rows_by_level,
)
from ctexpectile._report.families import deviance_facts, family_facts
from ctexpectile._report.percentiles import about_moves, as_percent, band_table
from ctexpectile._report.quantiles import rows_on_curve
from ctexpectile._report.ratios import ratio_table, with_ratios
from ctexpectile._report.rounding import number, percent, position, pvalue, stretch
from ctexpectile._report.segments import about_short_segments
from ctexpectile._report.series import error_model
from ctexpectile._report.shapes import describe
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._typing import Array

_PROVEN = "proven best"
ALIASED = (
    "An aliased covariate is a linear combination of x, a constant and the covariates "
    "before it. Its coefficient is set to 0."
)


def summarise(
    result: Result,
    confidence: float,
    digits: int | None,
    *,
    by_level: bool,
    exponentiate: bool,
) -> Summary:
    """Return the table, with what a reader must know about it."""
    settings = result.settings
    levels = rows_by_level(result, confidence, digits)
    share = percent(confidence)
    if len(levels) == 1:
        tables = [
            table_of(settings.title(0), in_printed_order(levels[0]), share, digits)
        ]
    else:
        columns = {
            settings.title(level): column_of(rows, digits)
            for level, rows in enumerate(levels)
        }
        tables = [side_by_side(f"estimate ({share} interval)", columns)]
    records = records_of(result, levels, by_level)
    if exponentiate:
        labelled = {settings.title(k): rows for k, rows in enumerate(levels)}
        tables += ratio_table(result, labelled, share, digits)
        records = with_ratios(records, levels)
    if settings.percentiles:
        tables.append(band_table(result))
    if result.bic is not None:
        tables.append(_bic_table(result.bic, result.layout.n_thresholds))
    losses = ", ".join(number(loss, digits or 4) for loss in result.mean_losses)
    return Summary(
        heading(result),
        [
            f"{result.description} Mean loss: {losses}.",
            *family_facts(result),
            *deviance_facts(result),
            *_method(result),
            *shares(result),
        ],
        tables,
        [
            *notes(result, confidence),
            *about_short_segments(
                result, levels, confidence, threshold_uncertainty(result)
            ),
        ],
        records,
        [settings.index[0], "parameter"] if by_level else ["parameter"],
    )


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
    """Return one model's table. ``untested`` marks a change that has no p-value."""
    header = ["estimate", "std. error", f"lower {share}", f"upper {share}", "p-value"]
    marks = dict.fromkeys(("change", "jump"), untested)
    lines = [
        [
            row.label,
            *row.texts(digits),
            pvalue(row.pvalue),
            row.note or (marks.get(row.kind, "") if np.isnan(row.pvalue) else ""),
        ]
        for row in rows
    ]
    return Table(title, header, lines)


def _bic_table(criteria: Array, chosen: int) -> Table:
    lines = [
        [str(count), f"{value + 0.0:.1f}", "chosen" if count == chosen else ""]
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


def _method(result: Result) -> Iterator[str]:
    region = result.search_range
    settings = result.settings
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
                    "Wald, as if the jumps' places were known (keep_data=False)."
                )
        else:
            intervals = "profile."
    yield f"Standard errors: {kind_of_errors(result)}. Intervals: {intervals}"
    yield from describe(
        result.layout.shape, result.features, result.layout.n_thresholds
    )
    yield from context(result)
    yield from units(result)
    if axis.dates and result.layout.n_steps and result.n_levels == 1:
        yield "A threshold's standard error is in days."
    if settings.shared and result.n_levels > 1:
        yield "All levels share their thresholds."


def shares(result: Result) -> Iterator[str]:
    found = shares_below(result)
    if not np.isnan(found).any():
        curves = "the curve" if found.size == 1 else "each curve"
        below = ", ".join(map(as_percent, found))
        yield f"Rows below {curves}: {below}{rows_on_curve(result)}."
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
            "The clusters' own levels are absorbed: their effects and the intercepts "
            "have no standard errors, and are only in to_frame(). Bands are for the "
            "curve's shape."
        )
    levels = [
        f"{features.names[j]} = {category.labels[0]}"
        for j, category in features.categories.items()
    ]
    if levels:
        yield f"Baseline: {', '.join(levels)}."


def units(result: Result) -> Iterator[str]:
    if result.features.axis.dates:
        yield "Slopes are per day, and the intercept is at the start of 1970."


def notes(result: Result, confidence: float) -> Iterator[str]:
    index, values = result.settings.index
    aliased = result.layout.aliased
    yield from result.remarks
    yield from about_moves(result)
    yield from cautions.about_inference(result)
    if result.sample is not None:
        yield from cautions.about_imputed_scores(result)
        yield from _notes_on_sets(result, confidence)
        yield from cautions.about_uneven_noise(result)
    if result.bic is not None and np.isnan(result.bic[-1]) and not result.region.fixed:
        yield (
            "BIC tried no more thresholds than are shown: there is no room for more, "
            "or the last fit leaves nothing beyond the rounding of y."
        )
    if aliased:
        yield ALIASED
    explained = [*aliased, *absorbed_indices(result), *infinite_indices(result)]
    explained += [
        result.layout.indices.thresholds[k] for k in result.layout.estimated_jumps
    ]
    if np.isnan(np.delete(standard_errors(result), explained, axis=1)).any():
        yield (
            "A standard error is NaN where the data cannot estimate it: the value is "
            "not identified, or a single row or cluster decides it."
        )
    binding = np.flatnonzero(result.solution.binding)
    if binding.size:
        pairs = ", ".join(f"{values[k]:g} and {values[k + 1]:g}" for k in binding)
        yield (
            f"The non-crossing constraint binds between {index} = {pairs}. Standard "
            "errors and intervals at those levels ignore it: they describe how the "
            "level's own fit varies, and are only a guide to the constrained one."
        )


def _notes_on_sets(result: Result, confidence: float) -> Iterator[str]:
    axis = result.features.axis
    for levels, *_ in shared_threshold_fits(result):
        for index in result.layout.free_thresholds:
            name = f"threshold {index + 1}"
            if len(levels) < result.n_levels:
                name += f" at {result.settings.label(levels[0])}"
            found = confidence_set(result, levels[0], index, confidence)
            show = partial(position, axis, unit=np.ptp(found.hull) / 8)
            yield from cautions.about_set(result, found, name, show)
            if len(found.pieces) > 1 or found.open_ends.all() or found.law:
                continue
            if (
                rival := second_minimum(result, levels[0], index, confidence)
            ) is not None:
                picture = "" if result.is_term else "ProfileDisplay shows both, and "
                yield (
                    f"The loss has a rival minimum for {name}, near {show(rival)}, "
                    "which fits nearly as well. A few rows may decide between the two. "
                    f"{picture}threshold_range can pick one."
                )
