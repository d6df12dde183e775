"""The summary of a bent cable."""

import numpy as np

from ctexpectile._inference.cable import sharpness
from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.intervals.cable import (
    cable_layout,
    cable_uncertainty,
    turning_point,
)
from ctexpectile._inference.intervals.parameters import profile_intervals
from ctexpectile._inference.intervals.quantities import derivatives, estimates_of
from ctexpectile._inference.intervals.reading import WaldIntervals
from ctexpectile._inference.intervals.wald import standard_errors
from ctexpectile._inference.straight_line import line_fits_as_well
from ctexpectile._report import checks, estimates, rounding, summary
from ctexpectile._report.curve import Curve, line_slope
from ctexpectile._report.document import Summary
from ctexpectile._report.finding import capital, line_verdict, slope_word, subject_of
from ctexpectile._report.ratios import ratio_table, with_ratios
from ctexpectile._report.rows import (
    Reading,
    Row,
    SummaryOptions,
    in_printed_order,
    recorded,
)
from ctexpectile._report.shapes import slope_remark
from ctexpectile._report.transition import ENDS
from ctexpectile._result import Result


def summarise_cable(result: Result, options: SummaryOptions) -> Summary:
    """Return the finding and the table, with what a reader must know about them."""
    confidence, digits, exponentiate, per = options
    rows = [row.per(per) for row in _rows(result, options)]
    reading = Reading(result, confidence, (rows,), cable_uncertainty(result), per)
    title, share = result.settings.title(0), rounding.percent(confidence)
    tables = [summary.table_of(title, in_printed_order(rows), share, digits)]
    records = [row.record() for row in recorded(rows)]
    if exponentiate:
        tables += ratio_table(result, {title: rows}, options)
        records = with_ratios(records, [rows])
    notes = checks.notes_of(reading, checks.CABLE_SUMMARY, "uneven-noise", "aliased")
    notes = checks.arranged([*result.remarks, *checks.inference_notes(result), *notes])
    loss = rounding.number(result.mean_losses[0], digits or 4)
    return Summary(
        summary.heading(result).replace("Bent-line", "Bent-cable", 1),
        [
            f"{result.description} Mean loss: {loss}.",
            "Search: a lattice of transitions over all of the data, with the best ones "
            f"refined; {summary.proof(result)}.",
            f"Standard errors: {summary.kind_of_errors(result)}. Intervals: profile.",
            *summary.context(result),
            *summary.units(per),
            *["A position's standard error is in days."] * result.features.axis.dates,
            *summary.shares(result),
        ],
        tables,
        [note.text for note in notes],
        records,
        ["parameter"],
        finding=_finding(reading),
    )


def _rows(result: Result, options: SummaryOptions) -> list[Row]:
    """Return the parameters, and then what follows from them."""
    layout, confidence = cable_layout(result), options.confidence
    indices, names, features = layout.indices, result.names, result.features
    uncertainty = cable_uncertainty(result)
    (limits,) = profile_intervals(result, confidence, uncertainty)
    numbers = np.column_stack(
        [result.reported()[0], standard_errors(result)[0], limits]
    )
    pvalues = estimates.tested_pvalues(result, 0, uncertainty)

    def row(kind: str, index: int, note: str = "") -> Row:
        return Row(kind, names[index], numbers[index], pvalues[index], note)

    rows = [
        row("threshold", index, "" if k in layout.free_thresholds else "fixed")
        for k, index in enumerate(indices.thresholds)
    ]
    if (turn := turning_point(result, confidence)) is not None:
        rows.append(Row("threshold", f"{features.x_name}: turning point", turn))
    rows = [each._replace(axis=features.axis) for each in rows]
    for k, index in enumerate(indices.slopes):
        remarks = [f"at the {ENDS[k]}", slope_remark(result, 0, k)]
        rows.append(row("slope", index, ", ".join(filter(None, remarks))))
    rows += [row("change", indices.changes[0]), row("intercept", indices.intercept)]
    if estimates.is_far_from_zero(result) or layout.shape.quadratic == "left":
        rows[-1] = estimates.hidden_if_intercept(rows[-1])
    rows += [
        row("effect", k, "aliased" * (k in layout.aliased)) for k in indices.effects
    ]
    rows += [
        *_heights(result, confidence),
        *estimates.goodness_rows(result, 0, confidence),
    ]
    if options.exponentiate:
        rows.append(estimates.average_row(result, 0, confidence, uncertainty))
    rows = [estimates.hidden_if_absorbed(result, each) for each in rows]
    return [x._replace(may_lack_error=True) for x in estimates.told_apart(rows)]


def _heights(result: Result, confidence: float) -> list[Row]:
    """Return the curve's height at each end of the transition, wherever that lies."""
    layout, features = result.layout, result.features
    heights = layout.values_at_thresholds
    intervals = cable_uncertainty(result).intervals(0) or WaldIntervals(result, 0)
    at_fixed_x = derivatives(heights, result, 0)
    # As an end moves, the height there follows the line on that side.
    slopes = result.reported()[0, layout.indices.slopes, None]
    moves = result.derivatives(0)[layout.indices.thresholds]
    gradients = at_fixed_x + np.where(slopes == 0, 0.0, slopes * moves)
    errors = np.sqrt(sandwich(result).variances(gradients, 0))
    margins = intervals.margins(heights, confidence)
    margins = sandwich(result).moved_outward(margins, at_fixed_x, 0)
    values = estimates_of(heights, result, 0)
    numbers = np.column_stack([values, errors, values[:, None] + margins])
    return [
        Row("value", f"{features.x_name}: value at transition {end}", each)
        for end, each in zip(ENDS, numbers, strict=True)
    ]


def _finding(reading: Reading) -> str:
    """Say where the curve bends and how gradually, or that the data do not tell."""
    result, curve = reading.result, Curve("", reading, 0)
    shape, x_name = cable_layout(result).shape, result.features.x_name
    subject, share = subject_of(result, 0), rounding.percent(reading.confidence)
    word = slope_word(curve)
    if line_fits_as_well(result)[0]:
        slope = line_slope(reading, 0)
        return (
            f"The data do not place a bend in {subject} against {x_name}, and "
            f"{line_verdict(result, 0)}."
        ) + (f" That line's {word} is {slope.in_sentence(share)}." if slope else "")
    (start, end, *turns), (first, second) = curve.rows("threshold"), curve.rows("slope")
    if not (first.excludes_zero and second.excludes_zero):  # It may not turn at all.
        turns = []
    subject = capital(subject)
    slopes = (
        f"The {word} goes from {first.in_sentence()} to {second.in_sentence()}"
        + "".join(f", and is 0 at {turn.in_sentence()}" for turn in turns)
    )
    if shape.quadratic is not None:
        free, extent = (end, "up to") if shape.quadratic == "left" else (start, "from")
        rest = "flat" if shape.flat else "straight"
        return (
            f"{subject} follows a parabola {extent} {x_name} = "
            f"{free.in_sentence(share)}, and is {rest} "
            f"{'after' if free is end else 'before'} that. {slopes}."
        )
    pvalue = sharpness(result)[1]
    stated = rounding.stated(rounding.pvalue(pvalue, in_sentence=True))
    where = f"from {x_name} = {start.in_sentence(share)} to {end.in_sentence()}"
    if start.numbers[0] == end.numbers[0]:
        return (
            f"{subject} is best fitted by a sharp bend at {x_name} = "
            f"{start.texts(None)[0]}. A gradual one could start as early as "
            f"{start.texts(None)[2]}, or end as late as {end.texts(None)[3]} ({share} "
            f"limits). {slopes}."
        )
    if np.isnan(pvalue):
        return f"{subject} is fitted with a transition {where}. {slopes}."
    if pvalue < 1 - reading.confidence:
        verdict = f"bends gradually, {where}. A sharp bend fits worse"
    else:
        verdict = f"bends {where}, but a sharp bend fits about as well"
    return f"{subject} {verdict} ({stated}). {slopes}."
