"""Numbers as text, with no more digits than their uncertainty supports."""

from math import ceil, floor, isfinite, log10

import numpy as np

from ctexpectile._input.dates import Axis

# Significant digits of a value with no uncertainty to round to. More are harder to
# read.
_DIGITS_WITHOUT_ERROR = 4
_MINUTES_PER_DAY = 1440


def number(value: float, digits: int = 5) -> str:
    """Format a value to so many significant digits, and NaN as such."""
    return "NaN" if value != value else f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    """Format a confidence or a significance."""
    return f"{100 * share:g}%"


def uncertainty(estimate: float, error: float, low: float, high: float) -> float:
    """Return a standard error, or what an interval implies; 0 if there is neither."""
    if low == high:
        return 0.0
    known = [each for each in (error, (high - low) / 4) if isfinite(each) and each > 0]
    # One very distant limit must not round away the estimate and the other limit.
    size = max(abs(estimate), min(estimate - low, high - estimate))
    if known and size > 0 and not isfinite(error):
        known.append(size)
    return min(known) if known and min(known) > 1e-9 * abs(estimate) else 0.0


def rounded(value: float, unit: float, digits: int | None = None) -> str:
    """Format a value to the second digit of ``unit``, or else to so many digits."""
    if not isfinite(value) or not (value if digits else unit):
        return number(value, _DIGITS_WITHOUT_ERROR)
    size, kept = (abs(value), digits) if digits else (unit, 2)
    decimals = kept - 1 - floor(log10(float(f"{size:.{kept}g}")))
    if digits and 1e-4 <= size < 1e9:  # A year keeps all its digits.
        return f"{value:.{max(decimals, 0)}f}"
    value = round(value, decimals) + 0.0
    # An exponent shortens only a value with many zeros, and not 1.00000079.
    if -6 < decimals < 7 or 0.01 <= abs(value) < 1e6:
        return f"{value:.{max(decimals, 0)}f}"
    return (
        "0"
        if value == 0
        else f"{value:.{max(floor(log10(abs(value))) + decimals, 0)}e}"
    )


def position(axis: Axis, value: float, unit: float, digits: int | None = None) -> str:
    """Format a position on x as ``rounded`` would. A date may be cut to its month."""
    if not axis.dates or not abs(value) < 2e6:
        return (
            rounded(value, unit, digits)
            if unit or digits
            else axis.show(value).replace("nan", "NaN")
        )
    if unit >= 2:
        return axis.show(value)[: 10 if unit < 300 or digits else 7]
    if unit * _MINUTES_PER_DAY < 2:
        return axis.show(value)
    return f"{axis.show(np.rint(value * _MINUTES_PER_DAY) / _MINUTES_PER_DAY)} 00:00"[
        :16
    ]


def stretch(axis: Axis, low: float, high: float) -> str:
    """Format a range of x, to about a thousandth of its width."""
    first, last = (position(axis, end, (high - low) / 50) for end in (low, high))
    return f"from {first} to {last}"


def pvalue(value: float, *, in_sentence: bool = False) -> str:
    """Format a p-value that comes from a formula.

    A sentence gets two significant digits. A table gets two or three decimals, and an
    empty cell for NaN.
    """
    if value < 0.001:
        return "< 0.001"
    if in_sentence:
        return f"{value:.2g}"
    if value != value:
        return ""
    return f"{value:.{2 if value >= 0.1 else 3}f}"


def drawn_pvalue(value: float, n_draws: int) -> str:
    """Format a p-value from so many draws, as a bound if none was greater."""
    if value * (n_draws + 1) > 1.5:
        return f"{value:.2g}"
    scale = 10.0 ** floor(log10(value) - 1)
    return f"\N{LESS-THAN OR EQUAL TO} {ceil(value / scale - 1e-9) * scale:.2g}"


def stated(text: str) -> str:
    """Return a formatted p-value as a statement."""
    return f"p {text}" if " " in text else f"p = {text or 'NaN'}"
