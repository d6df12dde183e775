"""One column of the user's data becomes finite floats, or an error that names it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np

from ctexpectile._input.containers import unwrap
from ctexpectile._input.dates import Axis, axis_of, is_date, to_days, to_instant
from ctexpectile._input.text import about_text
from ctexpectile._typing import Array

# Within these bounds, no product of squares overflows or vanishes.
LARGEST = 1e60
_SMALLEST = 1e-60  # for the range of a column that varies
# Converting to floats may round a column by this share of its range. A larger share
# accepts more data, and gives estimates with fewer correct digits.
_BLUR = 3e-6
_AS_CATEGORY = (
    "If it is a covariate's categories, name it in categorical_features, or encode it "
    "with sklearn.preprocessing.OneHotEncoder."
)
_IMPUTE = (
    "Drop those rows, or fill them in, for instance with sklearn.impute.SimpleImputer."
)


@dataclass(frozen=True)
class Column:
    """Finite floats, which may share memory with the user's data."""

    label: str  # how an error refers to it
    values: Array
    axis: Axis
    rounded: bool  # whether becoming floats may have changed the values
    flattened: bool = False  # whether it made one value of several
    categories: tuple[Any, ...] | None = None  # if the values are indices into these
    is_declared: bool = False  # whether its dtype lists those

    def take(self, rows: Array) -> "Column":
        return replace(self, values=self.values[rows])

    def check_scale(self) -> None:
        """Refuse training values that floating point cannot do justice to."""
        low, high = float(self.values.min()), float(self.values.max())
        size = max(-low, high)
        width = high - low
        if size > LARGEST or 0 < width < _SMALLEST:
            raise ValueError(
                f"{self.label} runs from {low:g} to {high:g}. Values must stay below "
                f"{LARGEST:g} and spread over more than {_SMALLEST:g}. Rescale it."
            )
        if self.flattened or (self.rounded and 0 < width * _BLUR < np.spacing(size)):
            raise ValueError(
                f"{self.label} varies too little for its size to be held in floating "
                "point. Subtract its first value, and pass the differences as numbers."
            )


def is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT and pandas' NA, none of which equals itself."""
    try:
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:  # pandas' NA has no truth value.
        return True
    except ValueError:  # An array is not one missing value.
        return False


def missing_among(values: nw.Series[Any] | Array) -> Array:
    """Say which values of a series, or of a column of any type, are missing."""
    if isinstance(values, nw.Series):
        return np.asarray(values.is_null().to_numpy(), dtype=bool)
    if values.dtype.kind == "O":
        return np.array([is_missing(each) for each in values], dtype=bool)
    return np.asarray(values != values)


def refuse_missing(label: str, missing: Array, remedy: str = _IMPUTE) -> None:
    """Raise if any entry of the mask is set."""
    if missing.any():
        raise ValueError(
            f"{label} has missing values (NaN or null) in {missing.sum()} of "
            f"{missing.size} rows, first at position {missing.argmax()}. {remedy}"
        )


def read_series(series: nw.Series[Any], label: str) -> Column:
    """Read a column of any data frame library."""
    if series.dtype in (nw.Categorical, nw.Enum):
        raise ValueError(
            f"{label} is categorical, where numbers are expected. {_AS_CATEGORY}"
        )
    refuse_nesting(series, label)
    if series.null_count():
        refuse_missing(label, missing_among(series))
    values, clock = unwrap(series)
    column = read_array(values, label)
    if clock is None:
        return column
    return Column(label, column.values, axis_of(clock, column.values), True)


def read_array(values: Array, label: str) -> Column:
    """Read a one-dimensional array of any type."""
    kind = values.dtype.kind
    if kind == "M":
        refuse_missing(label, np.isnat(values))
        return Column(label, to_days(values), Axis(dates=True), True)
    if kind == "c":
        raise ValueError(f"Complex data not supported: {label} must hold real numbers.")
    if kind == "m":
        _refuse_durations(label)
    integers = kind in "iu"
    items = []
    if kind not in "fiub":
        items = values.tolist()
        refuse_missing(label, missing_among(values))
        if any(isinstance(item, str | bytes) for item in items):
            _refuse_text(label, items)
        if any(isinstance(item, timedelta | np.timedelta64) for item in items):
            _refuse_durations(label)
        if any(is_date(item) for item in items):
            return _read_dates(items, label)
        integers = all(isinstance(item, int) for item in items)
    try:
        floats = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        message = f"{label} must hold numbers or dates"
        if any(isinstance(item, list | tuple | dict | np.ndarray) for item in items):
            message = f"{about_nesting(label)} NumPy says"
        raise type(error)(f"{message}: {error}") from error
    finite = np.isfinite(floats)
    if not finite.all():
        refuse_missing(label, np.isnan(floats))
        raise ValueError(
            f"{label} has infinity at position {finite.argmin()}. Drop such rows, or "
            "look for a logarithm of zero or a division by zero."
        )
    rounded = integers and bool((abs(floats) > 2**53).any())
    flattened = rounded and floats.min() == floats.max() and values.min() < values.max()
    return Column(label, floats, Axis(), rounded, bool(flattened))


def _read_dates(items: list[Any], label: str) -> Column:
    naive = {getattr(item, "tzinfo", None) is None for item in items}
    if len(naive) > 1 or not all(is_date(item) for item in items):
        raise ValueError(
            f"{label} mixes dates with other values, or dates that have a time zone "
            "with dates that have none. Convert them all to one type."
        )
    days = to_days(np.array([to_instant(item) for item in items]))
    return Column(label, days, axis_of(getattr(items[0], "tzinfo", None), days), True)


def refuse_nesting(series: nw.Series[Any], label: str) -> None:
    if series.dtype in (nw.List, nw.Array, nw.Struct):
        raise ValueError(about_nesting(label))


def about_nesting(label: str) -> str:
    return (
        f"{label} is nested: each row holds a list or a record, not one value. Give "
        "each part a column of its own, or keep only one part."
    )


def _refuse_durations(label: str) -> NoReturn:
    raise ValueError(
        f"{label} holds durations. Convert them to numbers in the unit that you want "
        "slopes in, for instance by dividing by numpy.timedelta64(1, 'D')."
    )


def _refuse_text(label: str, items: list[Any]) -> NoReturn:
    seen: dict[Any, int] = {}
    keys = (x if isinstance(x, Hashable) else str(x) for x in items)
    codes = np.array([seen.setdefault(key, len(seen)) for key in keys])
    diagnosis = about_text(label, list(seen), codes)
    if diagnosis is None:
        row = next(k for k, x in enumerate(items) if isinstance(x, str | bytes))
        message = (
            f"{label} holds text, such as {items[row]!r:.60} at position {row}. "
            "Convert it to numbers or dates."
        )
    else:
        message = diagnosis.message
    is_of_x = label.startswith("Column ")
    raise ValueError(f"{message} {_AS_CATEGORY}" if is_of_x else message)
