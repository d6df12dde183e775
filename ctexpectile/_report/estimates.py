"""The rows of a summary: each estimate with its uncertainty, as values and as text."""

from typing import Any, NamedTuple

import numpy as np

from ctexpectile._inference.covariance.absorbed import absorbs_clusters
from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.goodness import goodness_numbers
from ctexpectile._inference.intervals.derived import Variances, lines_and_bends
from ctexpectile._inference.intervals.parameters import (
    parameter_pvalues,
    profile_intervals,
)
from ctexpectile._inference.intervals.uncertainty import (
    ThresholdUncertainty,
    threshold_uncertainty,
)
from ctexpectile._inference.intervals.wald import standard_errors, wald_intervals
from ctexpectile._inference.working import as_infinite, infinite_indices
from ctexpectile._input.dates import Axis
from ctexpectile._model.layout import name_of
from ctexpectile._model.shape import FLAT
from ctexpectile._report import rounding
from ctexpectile._report.jumps import between_values
from ctexpectile._report.series import error_model
from ctexpectile._report.shapes import slope_remark
from ctexpectile._result import Result
from ctexpectile._typing import Array

_COLUMNS = ("estimate", "std_error", "lower", "upper")
_NO_INTERVAL = "no interval"
_JUST_BEFORE = "just before the jump"
_PRINTED_ORDER = (
    "threshold",
    "value",
    "jump",
    "slope",
    "change",
    "intercept",
    "effect",
    "fit",
)


class Row(NamedTuple):
    kind: str
    name: str
    numbers: Array  # as `_COLUMNS`
    pvalue: float = np.nan
    note: str = ""
    axis: Axis | None = None  # if it is a place on x
    is_printed: bool = True
    printed_name: str = ""  # if that is not `name`, which `to_frame()` keeps
    is_estimated_jump: bool = False  # if it is the place of one

    @property
    def label(self) -> str:
        return self.printed_name or self.name

    @property
    def unit(self) -> float:
        return rounding.uncertainty(*self.numbers.tolist())

    def record(self) -> dict[str, Any]:
        values = dict(zip(_COLUMNS, self.numbers, strict=True))
        if self.axis is not None:
            for column in ("estimate", "lower", "upper"):
                values[column] = self.axis.restore(np.array(values[column]))[()]
        return {
            "parameter": self.name,
            **values,
            "note": self.note,
            "p_value": self.pvalue,
        }

    def texts(self, digits: int | None) -> list[str]:
        texts = [rounding.rounded(each, self.unit, digits) for each in self.numbers]
        if self.note.startswith(_NO_INTERVAL):
            return [texts[0], "", "", ""]
        if self.axis is not None:
            if self.is_estimated_jump and np.isnan(self.numbers[1]):
                # It has no standard error, nor an interval without the rows.
                texts = [text.replace("NaN", "") for text in texts]
            for k in filter(texts.__getitem__, (0, 2, 3)):
                texts[k] = rounding.position(
                    self.axis, self.numbers[k], self.unit, digits
                )
        return texts

    def cell(self, digits: int | None) -> str:
        """Return the estimate with its interval, for a table with many models."""
        estimate, _, low, high = self.texts(digits)
        if self.note.startswith(_NO_INTERVAL):
            return f"{estimate} ({_NO_INTERVAL})"
        if self.note.endswith(("fixed", "flat", "aliased")):
            return f"{estimate} ({'aliased' if self.note == 'aliased' else 'fixed'})"
        mark = ", on its bound" if self.note.endswith("bound") else ""
        return f"{estimate} ({low} to {high}){mark}"


class ErrorSource(NamedTuple):
    """Where the rows' errors and intervals come from."""

    errors: Array  # of `Result.reported`
    variances: Variances
    uncertainty: ThresholdUncertainty


def in_printed_order(rows: list[Row]) -> list[Row]:
    rows = [row for row in rows if row.is_printed]
    return sorted(rows, key=lambda row: _PRINTED_ORDER.index(row.kind))


def column_of(rows: list[Row], digits: int | None) -> dict[str, str]:
    """Return one model's cells in a table of many, by the names of its rows."""
    return {row.label: row.cell(digits) for row in in_printed_order(rows)}


def records_of(
    result: Result, levels: list[list[Row]], by_level: bool
) -> list[dict[str, Any]]:
    """Return the unrounded rows, which name their level if ``by_level``."""
    index, values = result.settings.index
    return [
        ({index: value} if by_level else {}) | row.record()
        for value, rows in zip(values, levels, strict=True)
        for row in rows
    ]


def rows_by_level(
    result: Result,
    confidence: float,
    digits: int | None,
    source: ErrorSource | None = None,
) -> list[list[Row]]:
    """Return each level's parameters, and then what follows from them."""
    source = source or ErrorSource(
        standard_errors(result),
        sandwich(result).variances,
        threshold_uncertainty(result),
    )
    if result.sample is None:
        ends = wald_intervals(result, confidence)
    else:
        ends = profile_intervals(result, confidence, source.uncertainty)
    found = np.dstack([result.reported(), source.errors, ends])
    levels = [
        told_apart(
            _parameters(result, level, found[level], source, digits)
            + _derived(result, level, found[level], confidence, source)
        )
        for level in range(result.n_levels)
    ]
    if absorbs_clusters(result):
        return [list(map(_hidden_if_absorbed, rows)) for rows in levels]
    return levels


def _hidden_if_absorbed(row: Row) -> Row:
    is_level = row.kind in ("intercept", "value", "effect")
    is_level &= row.note in ("", _JUST_BEFORE)
    if is_level and np.isnan(row.numbers[1]):
        return row._replace(note="absorbed", is_printed=False)
    return row


def told_apart(rows: list[Row]) -> list[Row]:
    """Mark a covariate whose name is that of another row, such as "intercept"."""
    taken = {x for row in rows if row.kind != "effect" for x in (row.name, row.label)}
    for k, row in enumerate(rows):
        if row.kind == "effect":
            while rows[k].name in taken:
                rows[k] = row._replace(name=f"{rows[k].name} (covariate)")
            taken.add(rows[k].name)
    return rows


def _pvalues(result: Result, level: int, uncertainty: ThresholdUncertainty) -> Array:
    """Return the reported quantities' p-values against 0, NaN where there is no test.

    Without a bend an estimated threshold is not identified, which invalidates the usual
    test of its slope change or jump; at a fixed threshold that test is valid. Nor is
    anything tested that the shape decides, or that has ended on a bound.
    """
    layout, places = result.layout, result.layout.indices
    pvalues = np.full(places.size, np.nan)
    if result.perfect_levels[level]:  # Rounding errors would be tested.
        return pvalues
    estimates = result.reported()[level]
    low, high = layout.clip(np.tile([-np.inf, np.inf], (places.size, 1))).T
    is_open = (low < estimates) & (estimates < high) & (low <= 0) & (high >= 0)
    fixed = [x for k, x in enumerate(places.changes) if k not in layout.free_thresholds]
    fixed += [x for k, x in enumerate(places.jumps) if k not in layout.free_thresholds]
    effects = [x for x in places.effects if x not in layout.aliased]
    tested = [x for x in (*places.slopes, *fixed, *effects) if is_open[x]]
    pvalues[tested] = parameter_pvalues(result, level, tested, uncertainty)
    return pvalues


def _parameters(
    result: Result, level: int, found: Array, source: ErrorSource, digits: int | None
) -> list[Row]:
    layout = result.layout
    names = result.names
    axis = result.features.axis
    places = layout.indices
    pvalues = _pvalues(result, level, source.uncertainty)
    infinite = infinite_indices(result)

    def row(kind: str, place: int, note: str = "") -> Row:
        if place in infinite:
            numbers = np.append(as_infinite(found[place, 0]), found[place, 1:])
            return Row(kind, names[place], numbers, note=f"{_NO_INTERVAL}: not finite")
        return Row(kind, names[place], found[place], pvalues[place], note)

    remarks = dict.fromkeys(layout.estimated_bends, "")
    remarks |= {k: between_values(result, k) for k in layout.estimated_jumps}
    rows = [
        row("threshold", place, remarks.get(k, "fixed"))._replace(
            axis=axis, is_estimated_jump=k in layout.estimated_jumps
        )
        for k, place in enumerate(places.thresholds)
    ]
    thresholds = [each.texts(digits)[0] for each in rows]
    # What follows from the one slope between jumps, or from a staircase, is not
    # printed.
    varies = layout.shape.can_bend or not places.jumps
    for segment, place in enumerate(places.slopes):
        stretch = _stretch(thresholds, segment, bool(places.jumps)) if varies else ""
        parts = [stretch, slope_remark(result, level, segment)]
        rows.append(row("slope", place, ", ".join(filter(None, parts))))
        if not varies and (segment or layout.segments.bounds[0] == FLAT):
            rows[-1] = rows[-1]._replace(is_printed=False)
    rows += [row("change", x)._replace(is_printed=varies) for x in places.changes]
    rows += [row("jump", place) for place in places.jumps]
    first = name_of(result.features.x_name, "intercept", 0)
    rows.append(row("intercept", places.intercept)._replace(printed_name=first))
    notes = dict.fromkeys(layout.aliased, "aliased")
    return rows + [
        row("effect", place, notes.get(place, "")) for place in places.effects
    ]


def _stretch(thresholds: list[str], segment: int, has_jumps: bool) -> str:
    if not thresholds:
        return ""
    if segment == 0:
        return f"{'before' if has_jumps else 'up to'} {thresholds[0]}"
    end = f" to {thresholds[segment]}" if segment < len(thresholds) else ""
    return f"from {thresholds[segment - 1]}{end}"


def _derived(
    result: Result,
    level: int,
    parameters: Array,
    confidence: float,
    source: ErrorSource,
) -> list[Row]:
    features, count = result.features, result.layout.n_thresholds
    found = lines_and_bends(
        result, level, confidence, source.uncertainty, source.variances
    )
    has_jumps = bool(result.layout.shape.jumps)
    # On a flat segment, the value at a bend is that segment's intercept.
    intercepts = [parameters[result.layout.indices.intercept], *found[:count]]
    for segment, bounds in enumerate(result.layout.segments.bounds):
        if bounds == FLAT:
            first = segment if has_jumps else max(segment - 1, 0)
            found[count:][first : segment + 1] = intercepts[segment]
    loss = result.settings.loss
    y_name = loss.on_link_scale(features.y_name)
    side = _JUST_BEFORE if has_jumps else ""
    rows = [
        Row("intercept", name_of(features.x_name, "intercept", k + 1), found[k])
        for k in range(count)
    ]
    for k in range(count):
        name = f"{y_name} at threshold {k + 1}"
        printed = name_of(
            features.x_name, f"{loss.on_link_scale('value')} at threshold", k
        )
        rows.append(
            Row("value", name, found[count + k], note=side, printed_name=printed)
        )
    if has_jumps and set(result.layout.segments.bounds) == {FLAT}:
        # A staircase's values are its intercepts.
        rows = [x._replace(is_printed=x.kind != "value") for x in rows]
    if infinite_indices(result):  # What follows from those is not finite either.
        rows = [
            x._replace(is_printed=False) if np.isnan(x.numbers[1]) else x for x in rows
        ]
    if result.settings.percentiles:
        return rows
    letter = "R" if loss.is_squared and result.settings.taus == (0.5,) else "D"
    names = [f"{letter}\N{SUPERSCRIPT TWO}", *["residual SD"] * loss.is_squared]
    fit = zip(names, goodness_numbers(result, level, confidence), strict=False)
    why = "for a series" if error_model(result) else "from so little data"
    for name, each in fit:
        if not np.isnan(each[0]):
            note = f"{_NO_INTERVAL} {why}" if np.isnan(each[2]) else ""
            rows.append(Row("fit", name, each, note=note))
    return rows
