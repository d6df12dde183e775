"""Checks of a bent cable's transition."""

from collections.abc import Iterator

from ctexpectile._inference.cable import freed_cable
from ctexpectile._inference.intervals.cable import cable_layout
from ctexpectile._inference.testing.shape_check import SIGNIFICANCE
from ctexpectile._report.rows import Reading
from ctexpectile._report.words import About
from ctexpectile._result import Result
from ctexpectile._solver.sample import distinct

_SIDES = ("left", "right")
ENDS = ("start", "end")
_SUBJECTS = ("the transition's start", "the transition's end")


def few_values(result: Result) -> Iterator[str]:
    """Yield a message if the rows, or their distinct x, are too few for the curve."""
    layout, n_values = result.layout, distinct(result.rows().x).size
    needed = 1 + len(layout.segments.free) + layout.n_steps
    n_rows = result.rows().n_observations
    if n_values < needed:
        fault = (
            f"{result.features.x_name} has only {n_values} distinct values, and this "
            f"curve has {needed} parameters. Many transitions fit equally well, so the "
            "one reported is arbitrary."
        )
    elif n_rows <= layout.n_coordinates:
        fault = (
            f"There are only {n_rows:g} rows for {layout.n_coordinates} parameters. "
            "Nothing is left to measure the noise, so no transition is ruled out."
        )
    else:
        return
    yield (
        f"{fault} Measure at more values, state a shape with flat and quadratic, or "
        "fit a sharp bend with BentLineExpectileRegressor."
    )


def at_edge(result: Result) -> Iterator[About]:
    """Yield each side on which the data leave no line beside the transition."""
    shape, values = cable_layout(result).shape, distinct(result.rows().x)
    start, end = result.solution.thresholds[0]
    x_name = result.features.x_name
    for k in shape.free_ends:
        side, other = _SIDES[k], _SIDES[1 - k]
        # Whether the transition starts at that end of x, or is over by the next value.
        reaches, is_cramped = start <= values[0], end <= values[1]
        if k == 1:
            reaches, is_cramped = end >= values[-1], start >= values[-2]
        if reaches:
            remedy = f"If the parabola runs on, use quadratic={side!r}."
            if shape.flat == side:
                remedy = "The data may stop before the curve has levelled off."
            elif shape.quadratic == other:
                remedy = "The fit is then one parabola over all of the data."
            yield About(
                f"The transition reaches the {side} end of {x_name}, so the line on "
                f"that side is not identified, and the transition's {ENDS[k]} may lie "
                f"further out. {remedy}",
                _SUBJECTS[k],
            )
        elif is_cramped:
            yield About(
                f"The whole bend lies between the two {side}most values of {x_name}, "
                "so it rests on the outer one alone. Check that value for an outlier, "
                "and ask ThresholdTest whether there is a bend.",
                _SUBJECTS[k],
            )


def open_ends(reading: Reading) -> Iterator[About]:
    """Yield each end of the transition whose interval runs to an end of the data."""
    result = reading.result
    x = result.rows().x
    for k in result.layout.free_thresholds:
        limits = reading.uncertainty().hull(0, k, reading.confidence)
        if limits[k] == x[-k]:
            yield About(
                f"The interval for the transition's {ENDS[k]} reaches the {_SIDES[k]} "
                f"end of {result.features.x_name}. The {ENDS[k]} may lie beyond the "
                "data, which do not show that the curve is straight on that side.",
                _SUBJECTS[k],
            )


def contradicted(reading: Reading) -> Iterator[str]:
    """Yield a message if a cable without ``flat`` and ``quadratic`` fits far better."""
    result = reading.result
    shape = cable_layout(result).shape
    options = {"flat": shape.flat, "quadratic": shape.quadratic}
    stated = " and ".join(f"{k}={side!r}" for k, side in options.items() if side)
    if not stated or result.is_perfect:
        return
    free, pvalue = freed_cable(result)
    if pvalue < SIGNIFICANCE:
        first, second = free.layout.split(free.coef[0]).slopes * reading.per.length
        yield (
            f"The data contradict {stated}: a cable with no stated shape fits clearly "
            f"better, with slopes of {first:.3g} and {second:.3g}. The estimates and "
            "intervals presume the shape, so look at the picture before reporting them."
        )
