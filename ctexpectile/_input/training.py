"""All that ``fit`` is given, read once and checked against each other."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import validate_data

from ctexpectile._input.alignment import warn_if_misaligned
from ctexpectile._input.categories import warn_of_lookalikes
from ctexpectile._input.columns import Column, is_missing, missing_among, refuse_missing
from ctexpectile._input.containers import name_of, unwrap
from ctexpectile._input.dates import Axis
from ctexpectile._input.labels import check_labels, holds_labels
from ctexpectile._input.response import read_response
from ctexpectile._input.table import (
    RawColumn,
    as_column,
    check_length,
    filled,
    find_column,
    raw_columns,
    read_column,
    read_weights,
)
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn


class Metadata(NamedTuple):
    """What ``fit`` takes for each row beside X and y, as the user gave it."""

    sample_weight: Any = None
    clusters: Any = None
    time: Any = None


@dataclass(frozen=True)
class Table:
    """The training rows, in the order in which they were given."""

    names: list[str] | None  # of X's columns, if it has any
    columns: list[Column]
    y: Column
    weights: Array | None
    clusters: Array | None
    time: Column | None
    y_name: str

    def take(self, rows: Array) -> "Table":
        return Table(
            self.names,
            [column.take(rows) for column in self.columns],
            self.y.take(rows),
            None if self.weights is None else self.weights[rows],
            None if self.clusters is None else self.clusters[rows],
            None if self.time is None else self.time.take(rows),
            self.y_name,
        )

    def ready(self, frequency: bool) -> "Table":
        """Return the rows that have weight, or say why they cannot be fitted."""
        table = self if self.weights is None else self._weighted(frequency)
        if table.y.values.size == 1:
            raise ValueError(
                "Found 1 sample with positive weight. A bend needs at least 3."
            )
        if table.clusters is not None and np.ptp(table.clusters) == 0:
            raise ValueError(
                "clusters has a single label, so nothing shows how clusters vary. Pass "
                "at least two clusters, or none."
            )
        for column in (*table.columns, table.y):
            column.check_scale()
        if table.time is not None:
            table.time.check_scale()
            _check_distinct(table.time)
        return table

    def _weighted(self, frequency: bool) -> "Table":
        if frequency and self.time is not None:
            raise ValueError(
                "time cannot be combined with frequency weights, since repeated rows "
                "would share a time. If each y is a mean of that many values, use "
                "weight_type='sampling'."
            )
        weights = read_weights(self.weights, self.y.values.size)
        assert weights is not None
        table = self if weights.all() else self.take(weights.nonzero()[0])
        weights = weights[weights > 0]
        if not frequency:
            weights = weights / weights.max()
            weights /= weights.mean()
        Column("sample_weight", weights, Axis(), False).check_scale()
        return replace(table, weights=None if (weights == 1).all() else weights)


def column_names(X: Any) -> list[str] | None:
    """Return the names that scikit-learn would record for X."""
    if type(X) is np.ndarray:  # Looking for names is a cost that small fits feel.
        return None
    record = BaseEstimator()
    validate_data(record, X, skip_check_array=True)
    names = getattr(record, "feature_names_in_", None)
    return None if names is None else [str(name) for name in names]


def read_table(X: Any, y: Any, metadata: Metadata, categorical_features: Any) -> Table:
    raw = raw_columns(X)
    table = table_of(raw, column_names(X), y, metadata, categorical_features)
    warn_if_misaligned(X=X, y=y, **metadata._asdict())
    return table


def table_of(
    raw: list[RawColumn],
    names: list[str] | None,
    y: Any,
    metadata: Metadata,
    categorical_features: Any,
) -> Table:
    """Read and check some of X's columns, with y and the metadata, as a ``Table``.

    ``read_table`` does so for the whole of X.
    """
    n_rows = len(raw[0].values)
    weights = read_weights(metadata.sample_weight, n_rows)
    raw = [each._replace(values=filled(each.values, weights)) for each in raw]
    columns = _read_features(raw, names, categorical_features)
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    response = read_response(y, n_rows, weights)
    if len(y.shape if hasattr(y, "shape") else np.asarray(y).shape) == 2:
        message = (
            "A column-vector y was passed when a 1d array was expected. It is used as "
            "y.ravel()."
        )
        warn([Note("column-y", message)], DataConversionWarning)
    time = None if metadata.time is None else _read_time(metadata, n_rows, weights)
    clusters = metadata.clusters
    codes = None if clusters is None else cluster_codes(clusters, n_rows, weights)
    return Table(names, columns, response, weights, codes, time, name_of(y) or "y")


def _read_features(
    raw: list[RawColumn], names: list[str] | None, categorical_features: Any
) -> list[Column]:
    marked = _marked(categorical_features, names, len(raw))
    columns = []
    for j, each in enumerate(raw):
        series = each.values if isinstance(each.values, nw.Series) else None
        if j in marked:
            columns.append(each.labels())
        elif series is None or categorical_features is None or not holds_labels(series):
            columns.append(each.numbers())
        else:
            columns.append(each.labels())
            if series.dtype not in (nw.Categorical, nw.Enum):
                check_labels(columns[-1])
    return columns


def _marked(given: Any, names: list[str] | None, n_columns: int) -> set[int]:
    """Return the indices of the columns that ``categorical_features`` lists."""
    if given is None or (isinstance(given, str) and given == "from_dtype"):
        return set()
    if isinstance(given, str) or not isinstance(given, Collection):
        raise ValueError(
            "categorical_features must be 'from_dtype', None, or a list of names or "
            f"positions, got {given!r}. For one column, use [{given!r}]."
        )
    role = "an entry of categorical_features"
    return {find_column(each, names, n_columns, role) for each in given}


def cluster_codes(clusters: Any, n_rows: int, weights: Array | None = None) -> Array:
    """Return an integer for each label. Labels are compared, never converted."""
    labels = clusters
    if not isinstance(clusters, list | tuple):
        labels = as_column(clusters, "clusters")
    check_length("clusters", len(labels), n_rows)
    labels = filled(labels, weights)
    if isinstance(labels, nw.Series):
        refuse_missing("clusters", missing_among(labels))
        labels = unwrap(labels)[0]
    if isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind != "O":
        refuse_missing("clusters", missing_among(labels))
        distinct, codes = np.unique(labels, return_inverse=True)
        if labels.dtype.kind == "U":
            _check_spelling(distinct.tolist(), codes)
        return codes
    refuse_missing("clusters", np.array([is_missing(label) for label in labels]))
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels])
    except TypeError as error:
        raise ValueError(
            f"clusters must hold one hashable label for each row ({error}). Use a "
            "tuple for a label with several parts."
        ) from error
    _check_spelling(list(seen), codes)
    return codes


def _check_spelling(labels: list[Any], codes: Array) -> None:
    """Warn of clusters' labels that are blank, or that are one label spelt two ways."""
    warn_of_lookalikes("clusters", tuple(labels))
    is_blank = np.array([isinstance(x, str) and not x.strip() for x in labels])[codes]
    if is_blank.any():
        message = (
            f"clusters has blank labels in {is_blank.sum()} of {codes.size} rows, "
            f"first at position {is_blank.argmax()}. They are taken as a cluster of "
            "their own. Fill in each row's cluster, or drop those rows."
        )
        warn([Note("blank-clusters", message)], UserWarning)


def _read_time(metadata: Metadata, n_rows: int, weights: Array | None) -> Column:
    if metadata.clusters is not None:
        raise ValueError(
            "time and clusters cannot be combined. For one series, pass only time. For "
            "many series, pass only clusters, which allows any correlation within each."
        )
    if isinstance(metadata.time, str | bool):
        raise ValueError(
            f"time must hold each row's time, got {metadata.time!r}. Pass the column "
            "itself, or time=range(len(y)) if the rows are evenly spaced and in order."
        )
    series = filled(as_column(metadata.time, "time"), weights)
    check_length("time", len(series), n_rows)
    values = series if isinstance(series, np.ndarray) else unwrap(series)[0]
    remedy = "Drop those rows: a series may have holes."
    refuse_missing("time", missing_among(values), remedy)
    if values.dtype.kind == "m":
        days = values / np.timedelta64(1, "D")
        return Column("time", days, Axis(), False)
    return read_column(series, "time", n_rows)


def _check_distinct(time: Column) -> None:
    ascending = np.sort(time.values)
    repeated = ascending[1:][ascending[1:] == ascending[:-1]]
    if repeated.size:
        raise ValueError(
            f"time repeats {repeated.size:,} of its values, such as "
            f"{time.axis.show(repeated[0])}, but a series has one row for each time. "
            "Average the rows that share a time. If they belong to different series, "
            "pass each row's series as clusters instead."
        )
