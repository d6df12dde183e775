"""A column of labels becomes codes, or an error that names it."""

import re
from collections import Counter
from datetime import date, datetime, timedelta
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ctexpectile._input.columns import (
    Column,
    about_nesting,
    is_missing,
    missing_among,
    refuse_decimal_commas,
    refuse_missing,
    refuse_nesting,
)
from ctexpectile._input.containers import unwrap
from ctexpectile._input.dates import Axis
from ctexpectile._typing import Array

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
# Up to this many labels, numbers mixed with the likes of "3+" are categories. A higher
# limit accepts finer classes, and more numeric columns with a typing error.
_MOST_CLASSES = 20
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
    """Return each row's position among the category levels, as declared or sorted."""
    declared = None
    if isinstance(values, nw.Series):
        refuse_nesting(values, label)
        refuse_missing(label, missing_among(values), _FILL)
        declared = _declared_levels(values)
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
        found = list(seen)
    else:
        refuse_missing(label, missing_among(values), _FILL)
        distinct, codes = np.unique(values, return_inverse=True)
        found = list(distinct)
    blank = [is_missing(x) or (isinstance(x, str) and not x.strip()) for x in found]
    refuse_missing(label, np.array(blank)[codes], _FILL)
    found = [plain(each) for each in found]
    levels = dict.fromkeys(
        map(plain, declared) if declared else sorted(found, key=label_key)
    )
    ranks = {level: rank for rank, level in enumerate(levels)}
    positions = np.array([ranks[each] for each in found])
    return Column(label, positions[codes], Axis(), False, levels=tuple(levels))


def _declared_levels(series: nw.Series[Any]) -> list[Any] | None:
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    # polars declares categories only in an Enum. A Categorical's are in order of
    # arrival.
    if series.dtype == nw.Categorical and not series.implementation.is_polars():
        return series.cat.get_categories().to_list()
    return None


def refuse_false_labels(column: Column) -> None:
    """Raise for text that is really numbers, dates or the rows' names."""
    assert column.levels is not None
    counts = np.bincount(column.values, minlength=len(column.levels))
    # A sample of the labels tells as much, and a million of them would take long.
    step = max(len(column.levels) // 1000, 1)
    rows = Counter(dict(zip(column.levels[::step], counts[::step], strict=True)))
    dates = [each for each in rows if _DATE.fullmatch(str(each))]
    numbers = [each for each in rows if _NUMBER.fullmatch(str(each))]

    def prevail(labels: list[Any]) -> bool:
        by_rows = sum(rows[each] for each in labels) > rows.total() / 2
        return by_rows or len(labels) > max(len(rows) / 2, 4)

    # Classes such as "3+" or "5-10" have digits, and a stray "n/a" has none.
    strays = [each for each in rows if not _NUMBER.fullmatch(str(each))]
    classes = len(rows) <= _MOST_CLASSES and any(
        re.search(r"\d", str(x)) for x in strays
    )
    if prevail(dates) and not all(map(_is_season, dates)):
        raise ValueError(
            f"{column.label} holds dates as text, such as {dates[0]!r:.60}. Convert "
            f"it, for instance with pandas.to_datetime. {_MARK}"
        )
    if prevail(numbers) and not classes:
        refuse_decimal_commas(column.label, numbers)
        but = (
            f", but for {', '.join(f'{x!r:.30}' for x in strays[:3])}" if strays else ""
        )
        raise ValueError(
            f"{column.label} holds numbers as text, such as {numbers[0]!r:.60}{but}. "
            "Convert it to numbers, and drop or fill in the rows that have none. "
            f"{_MARK}"
        )
    if len(column.levels) > max(_MOST_DISTINCT_SHARE * column.values.size, 2):
        raise ValueError(
            f"{column.label} holds text with {len(column.levels):,} distinct values in "
            f"{column.values.size:,} rows, such as {column.levels[0]!r:.60}, so it "
            f"looks like a name or a note. Drop it from X. {_MARK}"
        )


def _is_season(label: Any) -> bool:
    """Recognise a pair of years, such as 2010-11."""
    found = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", str(label))
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])
