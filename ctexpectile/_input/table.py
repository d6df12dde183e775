"""The columns of X, y and weights, taken out of any container."""

from collections.abc import Container
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ctexpectile._input.columns import (
    Column,
    read_array,
    read_series,
)
from ctexpectile._input.containers import (
    as_frame,
    as_series,
    check_table,
    refuse_lazy,
)
from ctexpectile._input.labels import read_labels
from ctexpectile._input.parameters import is_integer
from ctexpectile._typing import Array


def _as_array(values: Any) -> Any:
    """Keep what NumPy's own conversion loses: masks, and numbers beside text."""
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, list | tuple) and np.asarray(values).dtype.kind in "US":
        return np.array(values, dtype=object)
    return values


def as_matrix(X: Any) -> Array:
    """Return a two-dimensional array of any type, or raise scikit-learn's error."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size:
        return X
    return check_array(
        _as_array(X), dtype=None, ensure_all_finite=False, input_name="X"
    )


class RawColumn(NamedTuple):
    """A column of X that has not been read yet."""

    label: str  # how an error refers to it
    values: nw.Series[Any] | Array

    def numbers(self) -> Column:
        """Read it as numbers or dates."""
        if isinstance(self.values, np.ndarray):
            return read_array(self.values, self.label)
        return read_series(self.values, self.label)

    def labels(self) -> Column:
        return read_labels(self.values, self.label)


def raw_columns(X: Any) -> list[RawColumn]:
    check_table(X)
    frame = as_frame(X)
    if frame is None or 0 in frame.shape:
        matrix = as_matrix(X if frame is None else np.empty(frame.shape))
        return [RawColumn(f"Column {j} of X", each) for j, each in enumerate(matrix.T)]
    return [RawColumn(f"Column {c!r}", frame.get_column(c)) for c in frame.columns]


def new_columns(estimator: Any, X: Any) -> list[RawColumn]:
    """Return the columns of new data, whose names and number are those in fit."""
    if as_frame(X) is not None:  # Wrong names explain more than a wrong shape does.
        validate_data(estimator, X, reset=False, skip_check_array=True)
        return raw_columns(X)
    raw = raw_columns(X)
    validate_data(estimator, X, reset=False, skip_check_array=True)
    return raw


def read_columns(raw: list[RawColumn], labelled: Container[int]) -> list[Column]:
    """Read these columns, of which those at some indices hold labels."""
    return [x.labels() if j in labelled else x.numbers() for j, x in enumerate(raw)]


def as_column(values: Any, name: str) -> nw.Series[Any] | Array:
    """Return one column as a series or a one-dimensional array."""
    if isinstance(values, nw.Series):
        return values
    if not isinstance(values, np.ndarray):
        refuse_lazy(values, name)
        series = as_series(values)
        if series is not None:
            return series
        frame = as_frame(values)
        if frame is not None and frame.shape[1] == 1:
            return frame.get_column(frame.columns[0])
    array = np.asarray(_as_array(values))
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} should be a 1d array with one value for each row, got shape "
            f"{array.shape}. Pass a single column."
        )
    return array.reshape(-1)


def check_length(name: str, length: int, n_rows: int | None) -> None:
    if n_rows is not None and length != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: {name} has {length} rows, but "
            f"{n_rows} are expected. Pass one value for each row."
        )


def read_column(values: Any, name: str, n_rows: int | None = None) -> Column:
    """Read one column of numbers, dates or periods, in any container."""
    series = as_column(values, name)
    check_length(name, len(series), n_rows)
    return RawColumn(name, series).numbers()


def read_numbers(values: Any, name: str, n_rows: int | None = None) -> Column:
    """Read one column that may not hold dates."""
    column = read_column(values, name, n_rows)
    if column.axis.dates:
        raise ValueError(f"{name} holds dates. Convert it to numbers.")
    return column


def read_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Return non-negative weights that are not all zero."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = read_numbers(sample_weight, "sample_weight", n_rows).values
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight must not be negative, got {weights.min():g} at position "
            f"{weights.argmin()}. Use 0 to leave a row out."
        )
    if not weights.any():
        raise ValueError(
            "Every sample weight is zero. Give some rows a positive weight."
        )
    return weights


def filled(values: Any, weights: Array | None) -> Any:
    """Return a column whose rows without weight repeat one that has some.

    Those rows will be dropped, so what they hold must not be refused.
    """
    if weights is None or weights.all() or len(values) != weights.size:
        return values
    rows = np.where(weights > 0, np.arange(weights.size), weights.argmax())
    return (
        [values[k] for k in rows] if isinstance(values, list | tuple) else values[rows]
    )


def find_column(
    feature: Any, names: list[str] | None, n_columns: int, role: str
) -> int:
    """Return the index of a column that is given by index or by name."""
    if is_integer(feature):
        if -n_columns <= int(feature) < n_columns:
            return int(feature) % n_columns
    elif isinstance(feature, str) and names is not None and feature in names:
        return names.index(feature)
    remedy = f"Use a position from 0 to {n_columns - 1}"
    if names is not None:
        remedy += f", or one of {names[:20]}{' and so on' if n_columns > 20 else ''}"
    elif isinstance(feature, str):
        remedy += (
            ", or pass a data frame, since X has no column names. In a pipeline, "
            "set_output(transform='pandas') keeps them"
        )
    raise ValueError(f"{role} is {feature!r}, which is not a column of X. {remedy}.")
