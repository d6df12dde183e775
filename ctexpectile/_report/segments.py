"""Checks of why an estimate with a small standard error can have a wide interval."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.intervals.followed import followed
from ctexpectile._report.rounding import percent, pvalue, stated
from ctexpectile._report.rows import Reading, Row
from ctexpectile._report.words import About, level_subject


def short_segments(reading: Reading) -> Iterator[About]:
    """Yield each slope beside which the table gives that of its fitted segment."""
    result = reading.result
    for level, rows in enumerate(reading.rows):
        slopes = [k for k, row in enumerate(rows) if row.kind == "slope"]
        where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
        for number, k in enumerate(slopes, 1):
            if rows[k + 1].kind != "segment":
                continue
            why = (
                "has a larger p-value than its standard error suggests. The p-value "
                "allows for other positions of the bend, at which that segment is very "
                "short or lies elsewhere"
            )
            if any(rows[k].is_undetermined):
                why = (
                    "has a limit that is not determined. The bend could lie so near an "
                    "end of x that the segment would hold only a few rows, which could "
                    "have nearly any slope. to_frame() has the limit's value"
                )
            segment = rows[k + 1]
            average = segment.in_sentence(percent(reading.confidence))
            if not any(rows[k].is_undetermined):
                average += f", with {stated(pvalue(segment.pvalue, in_sentence=True))}"
            yield About(
                f"Slope {number}{where} {why}. Over the fitted segment, the average "
                f"slope is {average}.",
                f"slope {number}{where}",
            )


def certain_changes(reading: Reading, level: int) -> dict[int, tuple[Row, Row]]:
    """Return the clear bends or jumps whose own rows hide that they are clear.

    Thresholds are numbered from the left. If a weak one could lie on either side of a
    clear one, the rows of both mix the two. This gives the clear one's position and
    size whatever its number, by its index in the fit.
    """
    result, rows = reading.result, reading.rows[level]
    intervals = reading.uncertainty().intervals(level)
    if len(result.layout.free_thresholds) < 2 or intervals is None:
        return {}
    kind = "jump" if result.layout.estimated_jumps else "change"
    thresholds, sizes = ([x for x in rows if x.kind == k] for k in ("threshold", kind))
    certain: dict[int, tuple[Row, Row]] = {}
    if all(row.excludes_zero for row in sizes):
        return certain
    for k in result.layout.free_thresholds:
        position, size = followed(intervals, k, reading.confidence)
        size = size * (reading.per.length if kind == "change" else 1.0)
        own = sizes[k].numbers[2:]
        if size.prod() > 0 and (own.prod() <= 0 or np.ptp(own) > 2 * np.ptp(size)):
            certain[k] = thresholds[k].with_limits(position), sizes[k].with_limits(size)
    return certain


def order_in_doubt(reading: Reading) -> Iterator[About]:
    """Yield what is certain, where a weak threshold could lie on either side of it."""
    result, share = reading.result, percent(reading.confidence)
    noun = result.layout.shape.noun
    size = "jump" if result.layout.estimated_jumps else "slope change"
    for level in range(len(reading.rows)):
        where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
        for position, change in list(certain_changes(reading, level).values())[:1]:
            yield About(
                f"The order of the {noun}s{where} is in doubt. A weak {noun} could lie "
                "on either side of a clear one, so the table's intervals mix the two. "
                f"What is certain is a {size} of {change.in_sentence(share)} at "
                f"{result.features.x_name} = {position.in_sentence()}. For that one "
                "alone, fit fewer thresholds.",
                level_subject(result, level),
            )
