"""The rows that a summary has for one fitted model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._inference.covariance.absorbed import absorbs_clusters
from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.goodness import goodness_numbers
from ctexpectile._inference.intervals.derived import (
    Variances,
    average_slope,
    lines_and_bends,
)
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
from ctexpectile._model.layout import name_of
from ctexpectile._model.shape import FLAT
from ctexpectile._report.error_model import error_model
from ctexpectile._report.jumps import between_values
from ctexpectile._report.outer_rows import (
    with_fitted_segments,
    with_undetermined,
    without_short_ends,
)
from ctexpectile._report.rows import NO_INTERVAL, Row, SummaryOptions, recorded
from ctexpectile._report.shapes import slope_remark
from ctexpectile._result import Result
from ctexpectile._typing import Array

_JUST_BEFORE = "just before the jump"
# An intercept is printed if x = 0 lies within this share of x's range from the data.
# Further out it is an extrapolation that no one reports.
_NEAR_ZERO = 0.5


class ErrorSource(NamedTuple):
    """Where the rows' errors and intervals come from."""

    errors: Array  # of `Result.reported`
    variances: Variances
    uncertainty: ThresholdUncertainty


def records_of(
    result: Result, levels: Sequence[list[Row]], by_level: bool
) -> list[dict[str, Any]]:
    """Return the unrounded rows, which name their level if ``by_level``."""
    index, values = result.settings.index
    return [
        ({index: value} if by_level else {}) | row.record()
        for value, rows in zip(values, levels, strict=True)
        for row in recorded(rows)
    ]


def rows_by_level(
    result: Result,
    options: SummaryOptions,
    source: ErrorSource | None = None,
    *,
    is_in_full: bool = False,
) -> tuple[list[Row], ...]:
    """Return each level's parameters, and then what follows from them.

    ``is_in_full`` says that their standard errors and p-values will be printed too.
    """
    confidence, digits = options.confidence, options.digits
    source = source or ErrorSource(
        standard_errors(result),
        sandwich(result).variances,
        threshold_uncertainty(result),
    )
    levels = _estimates(result, confidence, digits, source)
    if narrower := without_short_ends(result, confidence, source.uncertainty):
        usual = _estimates(
            result,
            confidence,
            digits,
            source._replace(uncertainty=narrower),
            has_pvalues=False,
        )
        levels = list(map(with_undetermined, levels, usual))
    levels = [[hidden_if_absorbed(result, row) for row in rows] for rows in levels]
    if is_far_from_zero(result):
        levels = [[hidden_if_intercept(row) for row in rows] for rows in levels]
    for level, rows in enumerate(levels):
        rows[:] = with_fitted_segments(
            result, level, rows, confidence, source.uncertainty, is_in_full
        )
        if options.exponentiate and result.layout.n_thresholds:
            rows.append(average_row(result, level, confidence, source.uncertainty))
    return tuple([row.per(options.per) for row in rows] for rows in levels)


def _extent(result: Result) -> tuple[float, float]:
    """Return the least and the greatest x, as far as the result still knows them."""
    if result.sample is not None:
        return result.sample.x[0], result.sample.x[-1]
    return result.region.extent or (result.region.low, result.region.high)


def average_row(
    result: Result, level: int, confidence: float, uncertainty: ThresholdUncertainty
) -> Row:
    """Return the row for the curve's rise over all of x, divided by x's range."""
    start, stop = _extent(result)
    estimate, low, high, pvalue = average_slope(
        result, level, start, stop, confidence, uncertainty
    )
    name = f"{result.features.x_name}: average over the range"
    numbers = np.array([estimate, np.nan, low, high])
    return Row("average", name, numbers, pvalue, is_printed=False)


def _estimates(
    result: Result,
    confidence: float,
    digits: int | None,
    source: ErrorSource,
    has_pvalues: bool = True,
) -> list[list[Row]]:
    if result.sample is None:
        ends = wald_intervals(result, confidence)
    else:
        ends = profile_intervals(result, confidence, source.uncertainty)
    levels = []
    for level, numbers in enumerate(
        np.dstack([result.reported(), source.errors, ends])
    ):
        pvalues = np.full(len(numbers), np.nan)
        if has_pvalues:
            pvalues = tested_pvalues(result, level, source.uncertainty)
        rows = _parameters(result, level, numbers, pvalues, digits)
        levels.append(
            told_apart(rows + _derived(result, level, numbers, confidence, source))
        )
    return levels


def is_far_from_zero(result: Result) -> bool:
    """Say whether the intercepts are extrapolations. A staircase's are its heights."""
    if set(result.layout.segments.bounds) == {FLAT}:
        return False
    low, high = _extent(result)
    return bool(max(low, -high) > _NEAR_ZERO * (high - low) > 0)


def hidden_if_intercept(row: Row) -> Row:
    return row._replace(is_printed=False) if row.kind == "intercept" else row


def hidden_if_absorbed(result: Result, row: Row) -> Row:
    """Hide a height or an effect that the clusters' own dummies absorb."""
    is_level = row.kind in ("intercept", "value", "effect")
    is_level &= row.note in ("", _JUST_BEFORE)
    if is_level and np.isnan(row.numbers[1]) and absorbs_clusters(result):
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


def tested_pvalues(
    result: Result, level: int, uncertainty: ThresholdUncertainty
) -> Array:
    """Return the reported quantities' p-values against 0, NaN where there is no test.

    Without a bend an estimated threshold is not identified, which invalidates the usual
    test of its slope change or jump; at a fixed threshold that test is valid. Nor is
    anything tested that the shape decides, or that has ended on a bound.
    """
    layout, indices = result.layout, result.layout.indices
    pvalues = np.full(indices.size, np.nan)
    if result.perfect_levels[level]:  # Rounding errors would be tested.
        return pvalues
    estimates = result.reported()[level]
    low, high = layout.clip(np.tile([-np.inf, np.inf], (indices.size, 1))).T
    is_open = (low < estimates) & (estimates < high) & (low <= 0) & (high >= 0)
    sizes = [*enumerate(indices.changes), *enumerate(indices.jumps)]
    fixed = [
        x for k, x in sizes if k not in layout.free_thresholds and layout.shape.is_sharp
    ]
    effects = [x for x in indices.effects if x not in layout.aliased]
    tested = [x for x in (*indices.slopes, *fixed, *effects) if is_open[x]]
    pvalues[tested] = parameter_pvalues(result, level, tested, uncertainty)
    return pvalues


def _parameters(
    result: Result, level: int, values: Array, pvalues: Array, digits: int | None
) -> list[Row]:
    layout = result.layout
    names = result.names
    axis = result.features.axis
    indices = layout.indices
    infinite = infinite_indices(result)

    def row(kind: str, index: int, note: str = "") -> Row:
        if index in infinite:
            numbers = np.append(as_infinite(values[index, 0]), values[index, 1:])
            return Row(kind, names[index], numbers, note=f"{NO_INTERVAL}: not finite")
        return Row(kind, names[index], values[index], pvalues[index], note)

    remarks = dict.fromkeys(layout.estimated_bends, "")
    remarks |= {k: between_values(result, k) for k in layout.estimated_jumps}
    rows = [
        row("threshold", index, remarks.get(k, "fixed"))._replace(
            axis=axis, may_lack_error=k in layout.estimated_jumps
        )
        for k, index in enumerate(indices.thresholds)
    ]
    thresholds = [each.texts(digits)[0] for each in rows]
    # What follows from the one slope between jumps, or from a staircase, is not
    # printed.
    varies = layout.shape.can_bend or not indices.jumps
    for segment, index in enumerate(indices.slopes):
        stretch = _stretch(thresholds, segment, bool(indices.jumps)) if varies else ""
        parts = [stretch, slope_remark(result, level, segment)]
        rows.append(row("slope", index, ", ".join(filter(None, parts))))
        if not varies and (segment or layout.segments.bounds[0] == FLAT):
            rows[-1] = rows[-1]._replace(is_printed=False)
    rows += [row("change", x)._replace(is_printed=varies) for x in indices.changes]
    rows += [row("jump", index) for index in indices.jumps]
    first = name_of(result.features.x_name, "intercept", 0)
    rows.append(row("intercept", indices.intercept)._replace(printed_name=first))
    notes = dict.fromkeys(layout.aliased, "aliased")
    rows += [row("effect", index, notes.get(index, "")) for index in indices.effects]
    return [each._replace(is_parameter=True) for each in rows]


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
    values = lines_and_bends(
        result, level, confidence, source.uncertainty, source.variances
    )
    has_jumps = bool(result.layout.shape.jumps)
    # On a flat segment, the value at a bend is that segment's intercept.
    intercepts = [parameters[result.layout.indices.intercept], *values[:count]]
    for segment, bounds in enumerate(result.layout.segments.bounds):
        if bounds == FLAT:
            first = segment if has_jumps else max(segment - 1, 0)
            values[count:][first : segment + 1] = intercepts[segment]
    loss = result.settings.loss
    y_name = loss.on_link_scale(features.y_name)
    side = _JUST_BEFORE if has_jumps else ""
    rows = [
        Row("intercept", name_of(features.x_name, "intercept", k + 1), values[k])
        for k in range(count)
    ]
    for k in range(count):
        name = f"{y_name} at threshold {k + 1}"
        printed = name_of(
            features.x_name, f"{loss.on_link_scale('value')} at threshold", k
        )
        rows.append(
            Row("value", name, values[count + k], note=side, printed_name=printed)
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
    return rows + goodness_rows(result, level, confidence)


def goodness_rows(result: Result, level: int, confidence: float) -> list[Row]:
    """Return the rows for the share of the loss explained, and the residual SD."""
    loss, rows = result.settings.loss, []
    letter = "R" if loss.is_squared and result.settings.taus == (0.5,) else "D"
    names = [f"{letter}\N{SUPERSCRIPT TWO}", *["residual SD"] * loss.is_squared]
    fit = zip(names, goodness_numbers(result, level, confidence), strict=False)
    why = "for a series" if error_model(result) else "from so little data"
    for name, each in fit:
        if not np.isnan(each[0]):
            note = f"{NO_INTERVAL} {why}" if np.isnan(each[2]) else ""
            rows.append(Row("fit", name, each, note=note))
    return rows
