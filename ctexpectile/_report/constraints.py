"""The warning that keeping the curves in order has moved an estimate by much.

Each reported quantity of each level has the shift

    |constrained estimate - unconstrained estimate| / standard error.

The standard error is the larger of the two fits', since either can be far too small
where few rows decide an estimate, as at extreme levels.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctexpectile._inference.intervals.wald import standard_errors
from ctexpectile._report.rows import Reading
from ctexpectile._result import Result
from ctexpectile._typing import Array

# Beyond this, each fit's estimate is outside the other's 95% Wald interval, roughly.
LARGE_SHIFT = 2.0


def large_shift(result: Result) -> Iterator[str]:
    """Yield one message, about the greatest shift, if that is large."""
    if result.solution.unconstrained is None:
        return
    free = replace(result, solution=result.solution.unconstrained)
    free = replace(free, solution=replace(free.solution, moves=result.solution.moves))
    before = free.reported()
    after = result.reported()
    errors = np.fmax(standard_errors(free), standard_errors(result))
    shifts = np.zeros_like(errors)
    # What is fixed, or has no standard error, has no shift.
    np.divide(abs(after - before), errors, out=shifts, where=errors > 0)
    if shifts.max() <= LARGE_SHIFT:
        return
    level, place = divmod(int(shifts.argmax()), shifts.shape[1])
    if place in result.layout.indices.thresholds:
        show = result.features.axis.show
    else:
        show = "{:.4g}".format
    yield (
        f"At {result.settings.label(level)}, keeping the curves in order moved "
        f"the estimate of {result.names[place]!r} from {show(before[level, place])} to "
        f"{show(after[level, place])}, which is {shifts[level, place]:.1f} standard "
        f"errors.{_other_levels(result, shifts, level)} The unconstrained curves cross "
        "where there are data, so the model may lack a term, or a threshold may have "
        "two places that fit about as well. Use non_crossing=False for the "
        "unconstrained estimates. If the spread of y changes in a way that the model "
        "cannot follow, transform y, add terms or fit groups apart. Standard errors "
        "and intervals ignore that the constraint binds."
    )


def binding(reading: Reading) -> Iterator[str]:
    """Yield between which levels the curves would otherwise cross."""
    index, values = reading.result.settings.index
    bound = np.flatnonzero(reading.result.solution.binding)
    if bound.size:
        pairs = ", ".join(f"{values[k]:g} and {values[k + 1]:g}" for k in bound)
        yield (
            f"The non-crossing constraint binds between {index} = {pairs}. Standard "
            "errors and intervals of those curves ignore it: they describe how each "
            "curve's own fit varies, and are only a guide to the constrained one."
        )


def _other_levels(result: Result, shifts: Array, named: int) -> str:
    """Return a sentence on the levels with a large shift, besides the one named."""
    others = [
        f"{value:g}"
        for level, value in enumerate(result.settings.index[1])
        if level != named and shifts[level].max() > LARGE_SHIFT
    ]
    if not others:
        return ""
    return (
        f" Estimates at {result.settings.prefix}{', '.join(others)} also moved by more "
        f"than {LARGE_SHIFT:g} standard errors."
    )
