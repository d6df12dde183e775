"""Many groups in words: gathered warnings, one summary, and a table of differences."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ctexpectile._inference.groups.common_noise import common_correlation
from ctexpectile._inference.groups.comparisons import differences
from ctexpectile._inference.groups.sharing import SharedAnalysis
from ctexpectile._inference.intervals.uncertainty import threshold_uncertainty
from ctexpectile._input.categories import listed
from ctexpectile._progress import each_of
from ctexpectile._report import cautions, summary
from ctexpectile._report.document import Summary, Table, side_by_side
from ctexpectile._report.estimates import (
    ErrorSource,
    Row,
    column_of,
    records_of,
    rows_by_level,
)
from ctexpectile._report.families import family_facts
from ctexpectile._report.ratios import ratio_table, with_ratios
from ctexpectile._report.rounding import percent, rounded, uncertainty
from ctexpectile._report.segments import about_short_segments
from ctexpectile._report.shapes import (
    about_missing_bend,
    describe,
    thresholds_without_bend,
)
from ctexpectile._result import Grouping, Result

# Groups in a printed summary. More make it longer to read; `to_frame()` has them all.
_MOST_PRINTED = 12
# By simulation, a weak bend's profile statistic has a mean of up to this, not 1.
# From so many groups on, that raises a test's size clearly.
_MOST_EXCESS = 1.2
_MANY_GROUPS = 8
_FIGURES = re.compile(r"[-+]?\d[\d,.:e+-]*")


def gathered(messages: Mapping[Any, Iterable[str]], n_groups: int) -> Iterator[str]:
    """Yield one message for all that differ only in their figures, with its groups."""
    kinds: dict[str, dict[Any, str]] = {}
    for label, of_group in messages.items():
        for message in of_group:
            kinds.setdefault(_FIGURES.sub("", message), {}).setdefault(label, message)
    for by_label in kinds.values():
        first, message = next(iter(by_label.items()))
        labels = list(by_label)
        if labels == [None]:
            yield message
        elif len(labels) == 1:
            yield f"In group {first!r}: {message}"
        else:
            which = f"In {len(labels):,} of {n_groups:,} groups ({listed(labels)})"
            example = "" if len(set(by_label.values())) == 1 else f", as in {first!r}"
            yield f"{which}{example}: {message}"


def group_name(label: Any) -> str:
    if label is None:
        return "all"
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def about_short_groups(results: dict[Any, Result]) -> Iterator[str]:
    """Yield a message if some groups' x stops short of where the others bend."""
    everywhere = np.array([x.solution.thresholds[0] for x in results.values()])
    thresholds = np.median(everywhere, axis=0)
    short = []
    for place, (label, result) in enumerate(results.items()):
        if 1 < len(results) <= _MOST_PRINTED:
            thresholds = np.median(np.delete(everywhere, place, axis=0), axis=0)
        if not result.region.widest().spans(thresholds):
            short.append(label)
    if short:
        yield (
            f"The x of {listed(short)} stops short of where the other groups bend. A "
            "common threshold is sought only where every group has data, so this "
            "result is misleading. Leave those groups out."
        )


def about_many_groups(statistic: float, df: float, n_groups: int) -> Iterator[str]:
    """Yield a message if equal thresholds are rejected only by a bias that adds up."""
    pvalue, cautious = chdtrc(df, [statistic, statistic / _MOST_EXCESS])
    if n_groups >= _MANY_GROUPS and pvalue < 0.05 <= cautious:
        yield (
            f"With {n_groups:,} groups this test rejects too readily. Where a group's "
            "bend is weak, its part of the statistic is about a fifth too large, and "
            f"those parts add up. Allowing for that gives p = {cautious:.2f}, so do "
            "not conclude that the thresholds differ."
        )


def about_common_noise(results: list[Result]) -> Iterator[str]:
    """Yield a message if groups that share their thresholds also share their noise."""
    correlation = common_correlation(results)
    if correlation is None:
        return
    x_name = results[0].features.x_name
    when = x_name if results[0].rows().time is None else "time"
    yield (
        f"The groups' residuals move together at each {when} (correlation "
        f"{correlation:.2f}). Shared thresholds take the groups as independent, so "
        "their intervals are too short. For a valid interval, fit one regressor to the "
        f"groups' mean of y at each {when}, with time= if that is a series. A shape "
        "that misfits every group looks the same."
    )


def about_sharing(analysis: SharedAnalysis, confidence: float) -> Iterator[str]:
    for index, hull in enumerate(analysis.hulls(confidence)):
        estimated = index in analysis.results[0].layout.estimated_bends
        if estimated and (hull == analysis.feasible_range(index)).any():
            yield (
                f"The interval for shared threshold {index + 1} reaches an end of the "
                "range that all groups have in common, so the threshold may lie beyond "
                "it, or there may be no bend."
            )


def summarise_groups(
    grouping: Grouping,
    results: dict[Any, Result],
    analysis: SharedAnalysis | None,
    confidence: float,
    digits: int | None,
    *,
    by_level: bool,
    exponentiate: bool,
) -> Summary:
    """Return the groups side by side, with what a reader must know about them."""
    labels = list(results)
    first = next(iter(results.values()))
    printed = labels[:_MOST_PRINTED]
    index, values = first.settings.index

    def analysed(group: int) -> tuple[list[list[Row]], list[str]]:
        if analysis is None:
            result = results[labels[group]]
            levels = rows_by_level(result, confidence, digits)
            own = threshold_uncertainty(result)
            short = about_short_segments(result, levels, confidence, own)
            return levels, [*summary.notes(result, confidence), *short]
        result = analysis.results[group]
        variances = partial(analysis.variances, group)
        source = ErrorSource(
            analysis.standard_errors(group), variances, analysis.of_group(group)
        )
        unbent = [
            about_missing_bend(result, 0, k, "The")
            for k in thresholds_without_bend(result, 0)
        ]
        levels = rows_by_level(result, confidence, digits, source)
        short = about_short_segments(result, levels, confidence, source.uncertainty)
        return levels, [*cautions.about_inference(result), *unbent, *short]

    parts = dict(
        zip(labels, each_of(analysed, range(len(labels)), "groups"), strict=True)
    )
    notes = {label: own for label, (_, own) in parts.items()}
    records = [
        {"group": label} | record
        for label, (levels, _) in parts.items()
        for record in records_of(first, levels, by_level)
    ]

    def tables_of(shown: list[Any]) -> list[Table]:
        tables = [
            side_by_side(
                first.settings.title(level),
                {group_name(x): column_of(parts[x][0][level], digits) for x in shown},
            )
            for level in range(len(values))
        ]
        if not exponentiate:
            return tables
        labelled = {
            group_name(label) + f", {first.settings.title(k)}" * by_level: rows
            for label in shown
            for k, rows in enumerate(parts[label][0])
        }
        return tables + ratio_table(first, labelled, percent(confidence), digits)

    if exponentiate:
        records = with_ratios(records, [x for own, _ in parts.values() for x in own])
    remarks = [*grouping.remarks, *gathered(notes, len(results))]
    if analysis is not None:
        remarks += about_sharing(analysis, confidence)
    if len(printed) < len(results):
        remarks.append(
            f"These are the first {len(printed)} groups. to_frame() and to_latex() "
            "have all."
        )
    return Summary(
        f"{summary.heading(first)}, by {grouping.by}",
        list(_facts(grouping, results, analysis, confidence)),
        tables_of(printed),
        remarks,
        records,
        ["group", index, "parameter"] if by_level else ["group", "parameter"],
        tables_of(labels) if len(printed) < len(labels) else None,
    )


def _facts(
    grouping: Grouping,
    results: dict[Any, Result],
    analysis: SharedAnalysis | None,
    confidence: float,
) -> Iterator[str]:
    printed = list(results)[:_MOST_PRINTED]
    first = results[printed[0]]
    noun = "group" if len(results) == 1 else "groups"
    kind = "Wald" if first.sample is None else "profile"
    yield f"{len(results):,} {noun}, with {percent(confidence)} {kind} intervals."
    yield from family_facts(first)
    analysed = results.values() if analysis is None else analysis.results
    yield f"Standard errors: {summary.kind_of_errors(*analysed)}."
    if grouping.weights is not None:
        yield f"All groups share their thresholds; {summary.proof(first)}."
    yield from describe(first.layout.shape, first.features, first.layout.n_thresholds)
    yield from summary.units(first)
    for label in printed:
        result = results[label]
        facts = [
            result.description.removeprefix("Data: "),
            *summary.context(result),
            *summary.shares(result),
        ]
        yield f"{group_name(label)}: {' '.join(facts)}"


def summarise_differences(
    labels: tuple[Any, Any], first: Result, second: Result, confidence: float
) -> Summary:
    """Return a table of the second group's thresholds and slopes less the first's."""
    places = first.layout.indices
    share = percent(confidence)
    names = [first.names[place] for place in (*places.thresholds, *places.slopes)]
    found = list(zip(names, differences(first, second, confidence), strict=True))
    columns = ("parameter", "estimate", "lower", "upper")
    header = ["difference", f"lower {share}", f"upper {share}"]
    rows = [
        [
            name,
            *(rounded(x, uncertainty(d, np.nan, low, high)) for x in (d, low, high)),
            "",
        ]
        for name, (d, low, high) in found
    ]
    facts = ["Each group has its own thresholds. Intervals: profile."]
    if first.features.axis.dates:
        facts.append("Thresholds differ by days, and slopes are per day.")
    notes = {
        label: summary.notes(result, confidence)
        for label, result in zip(labels, (first, second), strict=True)
    }
    return Summary(
        f"Group {group_name(labels[1])} less group {group_name(labels[0])}",
        facts,
        [Table(first.settings.title(0), header, rows)],
        list(gathered(notes, 2)),
        [dict(zip(columns, (name, *values), strict=True)) for name, values in found],
        ["parameter"],
    )
