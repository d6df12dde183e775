"""A column of labels becomes codes, or an error that names it."""

import re
from dataclasses import replace
from datetime import date, datetime, timedelta
from itertools import compress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ctexpectile._input.columns import (
    Column,
    about_nesting,
    is_missing,
    missing_among,
    refuse_missing,
    refuse_nesting,
)
from ctexpectile._input.containers import unwrap
from ctexpectile._input.dates import Axis
from ctexpectile._input.text import MOST_CLASSES, about_text, is_season, prevail
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn

# Text in these forms is refused. Other numbers and dates are only warned of, because
# released programs fit them as categories.
_NUMBER = re.compile(
    r"\s*[$€£]?\s*[+-]?(\d+([., ]\d{3})*([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?\s*%?\s*"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\s*(\d{4}[-/](0?[1-9]|1[0-2])([-/]\d{1,2}([ T].*)?)?"
    r"|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}( .*)?"
    rf"|(\d{{1,2}}[- ])?{_MONTH}[- ](\d{{1,2}},? )?\d{{4}})\s*",
    re.IGNORECASE,
)
# Text with a greater share of distinct values is refused as the rows' names. A higher
# limit accepts more rare categories, and more identifiers by mistake.
_MOST_DISTINCT_SHARE = 0.8
_FILL = "Drop those rows, or give them a label of their own, such as 'unknown'."
_MARK = "If these are categories, name the column in categorical_features."


def plain(label: Any) -> Any:
    """Return a label as a built-in value, which any container would give alike."""
    if isinstance(label, np.datetime64):
        label = label.astype("M8[us]")
    if isinstance(label, np.generic):
        label = label.item()
    if hasattr(label, "to_pydatetime"):
        label = label.to_pydatetime(warn=False)
    if hasattr(label, "to_pytimedelta"):
        label = label.to_pytimedelta()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    builtin = type(label) in (str, int, float, bool, date, datetime, timedelta)
    return label if builtin else str(label)


def label_key(label: Any) -> tuple[str, Any]:
    """Return what sorts labels of any types, with numbers first."""
    return "" if isinstance(label, int | float) else type(label).__name__, label


def holds_labels(series: nw.Series[Any]) -> bool:
    """Say whether a column's type is categorical, enum or text."""
    if series.dtype in (nw.Categorical, nw.Enum, nw.String):
        return True
    return series.dtype == nw.Object and any(
        isinstance(each, str) for each in series.to_list()
    )


def read_labels(values: nw.Series[Any] | Array, label: str) -> Column:
    """Return each row's index among the categories, as declared or sorted."""
    declared = None
    if isinstance(values, nw.Series):
        refuse_nesting(values, label)
        refuse_missing(label, missing_among(values), _FILL)
        declared = _declared_categories(values)
        if values.dtype.is_numeric():
            values = unwrap(values)[0]
        else:
            values = np.fromiter(values.to_list(), dtype=object, count=len(values))
    if values.dtype.kind == "O":
        seen: dict[Any, int] = {}
        try:
            codes = np.array([seen.setdefault(each, len(seen)) for each in values])
        except TypeError as error:
            raise ValueError(about_nesting(label)) from error
        present = list(seen)
    else:
        refuse_missing(label, missing_among(values), _FILL)
        distinct, codes = np.unique(values, return_inverse=True)
        present = list(distinct)
    blank = [is_missing(x) or (isinstance(x, str) and not x.strip()) for x in present]
    refuse_missing(label, np.array(blank)[codes], _FILL)
    present = [plain(each) for each in present]
    categories = dict.fromkeys(
        map(plain, declared) if declared else sorted(present, key=label_key)
    )
    ranks = {category: rank for rank, category in enumerate(categories)}
    indices = np.array([ranks[each] for each in present])
    column = Column(label, indices[codes], Axis(), False, categories=tuple(categories))
    return replace(column, is_declared=bool(declared))


def _declared_categories(series: nw.Series[Any]) -> list[Any] | None:
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    # polars declares categories only in an Enum. A Categorical's are in order of
    # arrival.
    if series.dtype == nw.Categorical and not series.implementation.is_polars():
        native = series.to_native()
        if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
            series = nw.from_native(native.array.__arrow_array__(), series_only=True)
        return series.cat.get_categories().to_list()
    return None


def check_labels(column: Column) -> None:
    """Refuse, or warn of, text that is really numbers, dates or the rows' names."""
    labels, codes = column.categories, column.values
    assert labels is not None
    diagnosis = about_text(column.label, labels, codes)
    is_names = len(labels) > max(_MOST_DISTINCT_SHARE * codes.size, 2)
    is_dates = _are_plain_dates(labels, codes)
    if diagnosis is not None and (
        is_names or is_dates or _are_plain_numbers(labels, codes)
    ):
        raise ValueError(f"{diagnosis.message} {_MARK}")
    if is_dates:
        example = next(x for x in labels if _DATE.fullmatch(str(x)))
        raise ValueError(
            f"{column.label} holds dates as text, such as {example!r:.60}. Convert it, "
            f"for instance with pandas.to_datetime. {_MARK}"
        )
    if is_names:
        raise ValueError(
            f"{column.label} holds text with {len(labels):,} distinct values in "
            f"{codes.size:,} rows, such as {labels[0]!r:.60}, so it looks like a name "
            f"or a note. Drop it from X. {_MARK}"
        )
    if diagnosis is not None and not diagnosis.may_be_labels:
        warn(
            [
                Note(
                    "text-as-category",
                    f"{diagnosis.message} It is fitted as categories. {_MARK}",
                )
            ],
            UserWarning,
        )


def _are_plain_dates(labels: tuple[Any, ...], codes: Array) -> bool:
    is_date = np.array([_DATE.fullmatch(str(x)) is not None for x in labels])
    return prevail(is_date, codes) and not all(
        map(is_season, compress(labels, is_date))
    )


def _are_plain_numbers(labels: tuple[Any, ...], codes: Array) -> bool:
    is_number = np.array([_NUMBER.fullmatch(str(x)) is not None for x in labels])
    # Classes such as "3+" or "5-10" have digits, and a stray "n/a" has none.
    are_classes = len(labels) <= MOST_CLASSES and any(
        re.search(r"\d", str(x)) for x in compress(labels, ~is_number)
    )
    return prevail(is_number, codes) and not are_classes
