"""Jumps, slopes and effects on a logarithmic scale, as ratios and percent changes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctexpectile._input.parameters import check_option
from ctexpectile._report.document import Table
from ctexpectile._report.rounding import percent, rounded, uncertainty
from ctexpectile._report.rows import Row, SummaryOptions, in_printed_order, recorded
from ctexpectile._result import Result
from ctexpectile._typing import Array

_KINDS = ("jump", "slope", "effect")
# In an interval wider than this factor, one unit of rounding would not suit both ends.
_WIDEST_FACTOR = 5
_COLUMNS = [
    f"{name}{end}"
    for name in ("ratio", "percent_change")
    for end in ("", "_lower", "_upper")
]


def is_wanted(exponentiate: Any, result: Result) -> bool:
    """Check ``exponentiate``, whose ``None`` is true under a link."""
    chosen = check_option(exponentiate, "exponentiate", None, False, True)
    return bool(result.settings.loss.link_name if chosen is None else chosen)


def _ratios(row: Row) -> Array:
    """Return exp(b) with its interval, and then 100 (exp(b) - 1) with its own."""
    with np.errstate(over="ignore"):
        logs = row.numbers[[0, 2, 3]]
        return np.array([np.exp(logs), 100 * np.expm1(logs)])


def with_ratios(
    records: list[dict[str, Any]], levels: Sequence[list[Row]]
) -> list[dict[str, Any]]:
    """Add the unrounded ratios to the records of these rows."""
    rows = [row for of_level in levels for row in recorded(of_level)]
    ratios = [_ratios(x).ravel() if x.kind in _KINDS else [np.nan] * 6 for x in rows]
    return [
        record | dict(zip(_COLUMNS, values, strict=True))
        for record, values in zip(records, ratios, strict=True)
    ]


def _cells(row: Row, digits: int | None) -> list[str]:
    """Return the ratio and the percent change, each with its interval."""
    if row.numbers[3] - row.numbers[2] > np.log(_WIDEST_FACTOR):
        digits = digits or 2
    cells, is_known = [], row.numbers[2] == row.numbers[3]
    for values in _ratios(row).tolist():
        if digits:  # Unlike a year, a large ratio has no claim to all its digits.
            values = [float(f"{each:.{digits}g}") for each in values]
        estimate, low, high = values
        unit = uncertainty(estimate, np.nan, low, high)
        texts = [rounded(each, unit, digits) for each in (estimate, low, high)]
        cells.append(
            texts[0] if is_known else f"{texts[0]} ({row.interval(*texts[1:])})"
        )
    return cells


def _with_ratio(rows: list[Row]) -> list[Row]:
    """Return the rows whose ratios are printed, with averages after the slopes."""
    printed = [row for row in in_printed_order(rows) if row.kind in _KINDS]
    kept = [
        *(row for row in printed if row.kind != "effect"),
        *(row for row in rows if row.kind == "average"),
        *(row for row in printed if row.kind == "effect" and row.note != "aliased"),
    ]
    return [row for row in kept if np.isfinite(row.numbers[0])]


def ratio_table(
    result: Result, labelled: dict[str, list[Row]], options: SummaryOptions
) -> list[Table]:
    """Return the ratios of one model, or of several under their labels, if any."""
    lines = [
        [
            row.label if len(labelled) == 1 else f"{label}, {row.label}",
            *_cells(row, options.digits),
            "",
        ]
        for label, rows in labelled.items()
        for row in _with_ratio(rows)
    ]
    name, share = result.settings.loss.ratio_name, percent(options.confidence)
    header = [f"{name} ({share} interval)", f"percent change ({share} interval)"]
    title = "for each unit"
    if options.per.words:
        title = f"per {options.per.words}"
        title += ", or unit of a covariate" * bool(result.layout.indices.effects)
    if result.layout.indices.jumps:
        title = f"at a jump, or {title}"
    return [Table(title, header, lines)] if lines else []
