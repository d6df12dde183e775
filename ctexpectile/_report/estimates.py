"""The rows of a summary: each estimate with its uncertainty, as values and as text."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from ctexpectile._inference.derived import Variances, lines_and_bends
from ctexpectile._inference.goodness import goodness_numbers
from ctexpectile._inference.profile.envelope import (
    ThresholdUncertainty,
    threshold_uncertainty,
)
from ctexpectile._inference.profile.intervals import profile_intervals
from ctexpectile._inference.sandwich import sandwich, score_variances
from ctexpectile._inference.wald import standard_errors, wald_intervals
from ctexpectile._input.dates import Axis
from ctexpectile._report import rounding
from ctexpectile._report.shapes import slope_remark
from ctexpectile._result import Result
from ctexpectile._shape import FLAT
from ctexpectile._typing import Array

_COLUMNS = ("estimate", "std_error", "lower", "upper")
# A p-value is below 1 less this exactly if the interval at this confidence excludes 0.
_TESTED_AT = 0.95
_PRINTED_ORDER = ("threshold", "value", "slope", "change", "intercept", "effect", "fit")


class Row(NamedTuple):
    kind: str
    name: str
    numbers: Array  # as `_COLUMNS`
    pvalue: float = np.nan
    note: str = ""
    axis: Axis | None = None  # if it is a place on x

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
        if self.axis is not None:
            for k in (0, 2, 3):
                texts[k] = rounding.position(
                    self.axis, self.numbers[k], self.unit, digits
                )
        return texts

    def cell(self, digits: int | None) -> str:
        """Return the estimate with its interval, for a table with many models."""
        estimate, _, low, high = self.texts(digits)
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
    return sorted(rows, key=lambda row: _PRINTED_ORDER.index(row.kind))


def column_of(rows: list[Row], digits: int | None) -> dict[str, str]:
    """Return one model's cells in a table of many, by the names of its rows."""
    return {row.name: row.cell(digits) for row in in_printed_order(rows)}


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

    def intervals(confidence: float) -> Array:
        if result.sample is None:
            return wald_intervals(result, confidence)
        return profile_intervals(result, confidence, source.uncertainty)

    ends = intervals(confidence)
    found = np.dstack([result.reported(), source.errors, ends])
    pvalues = _pvalues(result, ends, confidence)
    if confidence != _TESTED_AT:
        usual = _pvalues(result, intervals(_TESTED_AT), _TESTED_AT)
        agree = (usual < 1 - confidence) == (pvalues < 1 - confidence)
        pvalues = np.where(agree, usual, pvalues)
    return [
        _told_apart(
            _parameters(result, level, found[level], pvalues[level], digits)
            + _derived(result, level, found[level], confidence, source)
        )
        for level in range(result.n_levels)
    ]


def _told_apart(rows: list[Row]) -> list[Row]:
    """Mark a covariate whose name is that of another row, such as "intercept"."""
    taken = {row.name for row in rows if row.kind != "effect"}
    for k, row in enumerate(rows):
        if row.kind == "effect":
            while rows[k].name in taken:
                rows[k] = row._replace(name=f"{rows[k].name} (covariate)")
            taken.add(rows[k].name)
    return rows


def _pvalues(result: Result, intervals: Array, confidence: float) -> Array:
    """Return two-sided p-values against 0, from each interval's margin toward 0.

    That margin over its quantile serves as the standard error. So the p-values allow
    for the thresholds as the intervals do, and agree with them.
    """
    layout = result.layout
    estimates = result.reported()
    estimate = sandwich(result)
    dof = np.full(estimates.shape, estimate.dof)
    dof[:, layout.places.effects] = estimate.slow_dof
    if result.sample is not None and layout.n_steps:
        for level, score_variance in enumerate(score_variances(result)):
            rows = layout.coefficient_rows(result.solution.thresholds[level])
            dof[level] = np.minimum(score_variance.dof(rows), estimate.dof)
    near = np.where(estimates > 0, intervals[..., 0], intervals[..., 1])
    with np.errstate(all="ignore"):
        ratios = abs(estimates / (estimates - near)) * estimate.quantile(
            confidence, dof
        )
        pvalues = 2 * stdtr(np.minimum(dof, 1e9), -ratios)
    limits = layout.clip(np.tile([-np.inf, np.inf], (layout.places.size, 1)))
    for place in (*layout.places.slopes, *layout.places.changes):
        # An interval that a bound has cut short says nothing of what lies beyond it.
        pvalues[np.isin(near[:, place], limits[place]), place] = np.nan
    if (sample := result.sample) is not None:
        exact = [
            sample.is_rounding(sample.total_weight * x) for x in result.mean_losses
        ]
        pvalues[exact] = np.nan  # Rounding errors would be tested against each other.
    return np.asarray(pvalues)


def _parameters(
    result: Result, level: int, found: Array, pvalues: Array, digits: int | None
) -> list[Row]:
    layout = result.layout
    names = result.names
    axis = result.features.axis
    places = layout.places

    # Without a bend an estimated threshold is not identified, which invalidates the
    # usual test of its slope change. At a fixed threshold that test is valid.
    untested = {places.intercept, *places.thresholds}
    untested |= {places.changes[k] for k in layout.estimated}

    def row(kind: str, place: int, note: str = "") -> Row:
        tested = place not in untested
        return Row(
            kind, names[place], found[place], pvalues[place] if tested else np.nan, note
        )

    rows = [
        row("threshold", place, "" if k in layout.estimated else "fixed")._replace(
            axis=axis
        )
        for k, place in enumerate(places.thresholds)
    ]
    thresholds = [each.texts(digits)[0] for each in rows]
    for segment, place in enumerate(places.slopes):
        parts = [_stretch(thresholds, segment), slope_remark(result, level, segment)]
        rows.append(row("slope", place, ", ".join(filter(None, parts))))
    rows += [row("change", place) for place in places.changes]
    rows.append(row("intercept", places.intercept))
    notes = dict.fromkeys(layout.aliased, "aliased")
    return rows + [
        row("effect", place, notes.get(place, "")) for place in places.effects
    ]


def _stretch(thresholds: list[str], segment: int) -> str:
    if not thresholds:
        return ""
    if segment == 0:
        return f"up to {thresholds[0]}"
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
    # On a flat segment, the value at a bend is that segment's intercept.
    intercepts = [parameters[result.layout.places.intercept], *found[:count]]
    for segment, bounds in enumerate(result.layout.segments.bounds):
        if bounds == FLAT:
            found[count:][max(segment - 1, 0) : segment + 1] = intercepts[segment]
    rows = [
        Row("intercept", f"{features.x_name}: intercept {k + 2}", found[k])
        for k in range(count)
    ]
    rows += [
        Row("value", f"{features.y_name} at threshold {k + 1}", found[count + k])
        for k in range(count)
    ]
    if result.settings.percentiles:
        return rows
    names = (
        "R\N{SUPERSCRIPT TWO}"
        if result.settings.taus == (0.5,)
        else "D\N{SUPERSCRIPT TWO}",
        "residual SD",
    )
    fit = zip(names, goodness_numbers(result, level, confidence), strict=True)
    return rows + [
        Row("fit", name, each) for name, each in fit if not np.isnan(each[0])
    ]
