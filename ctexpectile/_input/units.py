"""The ``per`` of a summary: for how much of x it states each slope."""

from typing import Any, NamedTuple

import numpy as np

from ctexpectile._input.dates import Axis
from ctexpectile._input.parameters import is_real

# A year and a month have their mean lengths over four years.
_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


class Per(NamedTuple):
    """The stretch of x for which slopes are stated."""

    length: float = 1.0  # in x's own units, which are days if x holds dates
    words: str = ""  # such as "year" or "10 units", unless it is one unit of numbers


ONE_UNIT = Per()


def read_per(per: Any, axis: Axis, name: str = "per") -> Per:
    """Check ``per``, for a column that holds numbers or dates."""
    if per is None:
        return Per(1.0, "day") if axis.dates else ONE_UNIT
    if isinstance(per, str) and per in _DAYS:
        if not axis.dates:
            raise ValueError(
                f"{name}={per!r} needs an x that holds dates, but x holds numbers. "
                f"Give the number of x's units in a {per} instead."
            )
        return Per(_DAYS[per], per)
    if not (is_real(per) and 0 < per < np.inf):
        words = f", or one of {', '.join(map(repr, _DAYS))}" if axis.dates else ""
        raise ValueError(
            f"{name} must be a positive number of x's units{words}, got {per!r}."
        )
    if per == 1:
        return read_per(None, axis)
    length = float(per)
    number = f"{length:,.0f}" if length.is_integer() else f"{length:,.6g}"
    return Per(length, f"{number} {'days' if axis.dates else 'units'}")
