"""Many groups in words: gathered warnings, one summary, and a table of differences."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ctexpectile._inference.groups.common_noise import common_correlation
from ctexpectile._inference.groups.comparisons import differences
from ctexpectile._inference.groups.sharing import SharedAnalysis
from ctexpectile._input.categories import listed
from ctexpectile._progress import each_of
from ctexpectile._report import checks, summary
from ctexpectile._report.curve import Curve
from ctexpectile._report.document import Summary, Table, side_by_side
from ctexpectile._report.estimates import ErrorSource, records_of, rows_by_level
from ctexpectile._report.families import family_facts
from ctexpectile._report.finding import finding_of, findings_of, shared_finding
from ctexpectile._report.ratios import ratio_table, with_ratios
from ctexpectile._report.rounding import percent, rounded, uncertainty
from ctexpectile._report.rows import Reading, SummaryOptions
from ctexpectile._report.shapes import describe
from ctexpectile._result import Grouping, Result
from ctexpectile._warn import Note

# Groups in a printed summary. More make it longer to read; `to_frame()` has them all.
_MOST_PRINTED = 12
# By simulation, a weak bend's profile statistic has a mean of up to this, not 1.
# From so many groups on, that raises a test's size clearly.
_MOST_EXCESS = 1.2
_MANY_GROUPS = 8


def group_name(label: Any) -> str:
    if label is None:
        return "all"
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def about_short_groups(results: dict[Any, Result]) -> Iterator[Note]:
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
        yield Note(
            "short-groups",
            f"The x of {listed(short)} stops short of where the other groups bend. A "
            "common threshold is sought only where every group has data, so this "
            "result is misleading. Leave those groups out.",
        )


def about_many_groups(statistic: float, df: float, n_groups: int) -> Iterator[Note]:
    """Yield a message if equal thresholds are rejected only by a bias that adds up."""
    pvalue, cautious = chdtrc(df, [statistic, statistic / _MOST_EXCESS])
    if n_groups >= _MANY_GROUPS and pvalue < 0.05 <= cautious:
        yield Note(
            "many-groups",
            f"With {n_groups:,} groups this test rejects too readily. Where a group's "
            "bend is weak, its part of the statistic is about a fifth too large, and "
            f"those parts add up. Allowing for that gives p = {cautious:.2f}, so do "
            "not conclude that the thresholds differ.",
        )


def about_common_noise(results: list[Result]) -> Iterator[Note]:
    """Yield a message if groups that share their thresholds also share their noise."""
    correlation = common_correlation(results)
    if correlation is None:
        return
    x_name = results[0].features.x_name
    when = x_name if results[0].rows().time is None else "time"
    yield Note(
        "common-noise",
        f"The groups' residuals move together at each {when} (correlation "
        f"{correlation:.2f}). Shared thresholds take the groups as independent, so "
        "their intervals are too short. For a valid interval, fit one regressor to the "
        f"groups' mean of y at each {when}, with time= if that is a series. A shape "
        "that misfits every group looks the same.",
    )


def about_sharing(analysis: SharedAnalysis, confidence: float) -> Iterator[Note]:
    for index, hull in enumerate(analysis.hulls(confidence)):
        estimated = index in analysis.results[0].layout.estimated_bends
        if estimated and (hull == analysis.feasible_range(index)).any():
            yield Note(
                "open-set",
                f"The interval for shared threshold {index + 1} reaches an end of the "
                "range that all groups have in common, so the threshold may lie beyond "
                "it, or there may be no bend.",
                f"shared threshold {index + 1}",
            )


def summarise_groups(
    grouping: Grouping,
    results: dict[Any, Result],
    analysis: SharedAnalysis | None,
    options: SummaryOptions,
    *,
    by_level: bool,
) -> Summary:
    """Return the groups side by side, with what a reader must know about them."""
    labels = list(results)
    first = next(iter(results.values()))
    printed = labels[:_MOST_PRINTED]
    index, values = first.settings.index
    confidence, digits, exponentiate, per = options
    share = percent(confidence)

    def read(group: int) -> tuple[Reading, list[Note]]:
        if analysis is None:
            result = results[labels[group]]
            reading = Reading(
                result, confidence, rows_by_level(result, options), per=per
            )
            return reading, checks.summary_notes(reading)
        result, shared = analysis.results[group], analysis.of_group(group)
        variances = partial(analysis.variances, group)
        source = ErrorSource(analysis.standard_errors(group), variances, shared)
        reading = Reading(
            result,
            confidence,
            rows_by_level(result, options, source),
            shared,
            per,
        )
        unbent = checks.notes_of(result, "same-bound")
        return reading, checks.summary_notes(reading, *unbent)

    parts = each_of(read, range(len(labels)), "groups")
    readings = {
        label: reading for label, (reading, _) in zip(labels, parts, strict=True)
    }
    notes = {
        label: of_group for label, (_, of_group) in zip(labels, parts, strict=True)
    }
    records = [
        {"group": label} | record
        for label, reading in readings.items()
        for record in records_of(first, reading.rows, by_level)
    ]

    def tables_of(shown: list[Any]) -> list[Table]:
        tables = []
        for level in range(len(values)):
            models = {group_name(x): readings[x].rows[level] for x in shown}
            common, models = summary.shared_rows(
                models, analysis is not None, "groups", share, digits
            )
            tables += [
                *common,
                side_by_side(first.settings.title(level), models, digits),
            ]
        if not exponentiate:
            return tables
        labelled = {
            group_name(label) + f", {first.settings.title(k)}" * by_level: rows
            for label in shown
            for k, rows in enumerate(readings[label].rows)
        }
        return tables + ratio_table(first, labelled, options)

    if exponentiate:
        records = with_ratios(
            records, [x for each in readings.values() for x in each.rows]
        )
    remarks = [*grouping.remarks, *checks.gathered(notes, "group", len(results))]
    if analysis is not None:
        remarks += checks.arranged(about_sharing(analysis, confidence))
    texts = [note.text for note in checks.in_order(remarks)]
    if len(printed) < len(results):
        texts.append(
            f"These are the first {len(printed)} groups. to_frame() and to_latex() "
            "have all."
        )
    return Summary(
        f"{summary.heading(first)}, by {grouping.by}",
        list(_facts(grouping, results, analysis, options)),
        tables_of(printed),
        texts,
        records,
        ["group", index, "parameter"] if by_level else ["group", "parameter"],
        tables_of(labels) if len(printed) < len(labels) else None,
        finding=_finding(readings, grouping),
    )


def _finding(readings: dict[Any, Reading], grouping: Grouping) -> str:
    """Say where the groups bend. With many levels, that is at the central one."""
    first = next(iter(readings.values())).result
    level = first.central_level
    where = f"At {first.settings.title(level)}: " * (first.n_levels > 1)
    curves = [
        Curve(f"{grouping.by} = {group_name(k)}", x, level) for k, x in readings.items()
    ]
    if len(curves) == 1:
        return where + finding_of(curves[0])
    is_fixed = first.layout.n_thresholds and first.region.fixed
    if grouping.weights is not None or (is_fixed and first.bic is None):
        return where + shared_finding(curves, "groups")
    return where + findings_of(curves, "groups")


def _facts(
    grouping: Grouping,
    results: dict[Any, Result],
    analysis: SharedAnalysis | None,
    options: SummaryOptions,
) -> Iterator[str]:
    printed = list(results)[:_MOST_PRINTED]
    first = results[printed[0]]
    noun = "group" if len(results) == 1 else "groups"
    kind = "Wald" if first.sample is None else "profile"
    share = percent(options.confidence)
    yield f"{len(results):,} {noun}, with {share} {kind} intervals."
    yield from family_facts(first)
    analysed = results.values() if analysis is None else analysis.results
    yield f"Standard errors: {summary.kind_of_errors(*analysed)}."
    if grouping.weights is not None:
        yield f"Search for the shared thresholds: {summary.proof(first)}."
    yield from describe(first.layout.shape, first.features, first.layout.n_thresholds)
    yield from summary.units(options.per)
    for label in printed:
        result = results[label]
        facts = [
            result.description.removeprefix("Data: "),
            *summary.context(result),
            *summary.shares(result),
        ]
        yield f"{grouping.by} = {group_name(label)}: {' '.join(facts)}"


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
        label: checks.summary_notes(
            Reading(
                result, confidence, rows_by_level(result, SummaryOptions(confidence))
            )
        )
        for label, result in zip(labels, (first, second), strict=True)
    }
    return Summary(
        f"Group {group_name(labels[1])} less group {group_name(labels[0])}",
        facts,
        [Table(first.settings.title(0), header, rows)],
        [note.text for note in checks.gathered(notes, "group", 2)],
        [dict(zip(columns, (name, *values), strict=True)) for name, values in found],
        ["parameter"],
    )
