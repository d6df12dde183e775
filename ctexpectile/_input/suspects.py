"""Warnings of a column that can be fitted as x, but is seldom meant as it is."""

import re
from datetime import datetime

import numpy as np

from ctexpectile._input.columns import Column
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn

# The names under which pandas, polars, pyarrow and R write or read a table's row
# numbers.
_ROW_NUMBERS = re.compile(r"Unnamed: \d+|index|level_0|__index_level_0__|rownames|")
# A date that is written as one integer, by its number of digits.
_DATE_FORMS = {
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_YEARS = range(1800, 2101)
# So many distinct values must all read as dates. Fewer could do so by chance.
_FEWEST_DATES = 4
# At most so many rows are read. Other integers would fail within a few.
_MOST_READ = 200


def warn_of_suspect_x(column: Column, name: str, parameter: str | None) -> None:
    """Warn if x looks like row numbers, or like dates that are written as integers.

    ``parameter`` is the one that chooses x. It is ``None`` if the user has named the
    column there, or if X has no other column.
    """
    notes = []
    if parameter and _ROW_NUMBERS.fullmatch(name):
        text = (
            f"The column {name!r} bends, but its name suggests row numbers, as in a "
            "table that was written with its index. Name the column that should bend "
            f"in {parameter}, and drop this one from X."
        )
        notes.append(Note("row-numbers", text))
    if not column.axis.dates and (form := _date_form(column.values)):
        text = (
            f"The column {name!r} holds integers such as {column.values[0]:.0f}, which "
            "look like dates. As numbers they leap at each new month or year, so the "
            "thresholds and slopes mean nothing. Convert it with `pandas.to_datetime("
            f"column.astype('int64').astype(str), format={form!r})`."
        )
        notes.append(Note("integer-dates", text))
    warn(notes, UserWarning)


def _date_form(x: Array) -> str | None:
    """Return the format in which all of these values are dates, if there is one."""
    form = _DATE_FORMS.get(len(f"{x[0]:.0f}"))
    if form is None:
        return None
    values = np.unique(x[:: x.size // _MOST_READ + 1])
    if values.size < _FEWEST_DATES or (values % 1).any():
        return None
    return form if all(_is_date(f"{each:.0f}", form) for each in values) else None


def _is_date(text: str, form: str) -> bool:
    try:
        date = datetime.strptime(text, form)
    except ValueError:
        return False
    return date.year in _YEARS and date.strftime(form) == text
