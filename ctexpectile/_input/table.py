"""X, y, weights and cluster labels, checked one by one and against each other."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import check_array

from ctexpectile._input.alignment import warn_if_reordered
from ctexpectile._input.columns import (
    Column,
    is_missing,
    missing_among,
    read_array,
    read_series,
    refuse_missing,
)
from ctexpectile._input.containers import (
    as_frame,
    as_series,
    check_table,
    refuse_lazy,
    unwrap,
)
from ctexpectile._input.dates import Axis
from ctexpectile._typing import Array
from ctexpectile._warn import warn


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


def read_columns(X: Any) -> list[Column]:
    """Return the columns of X."""
    check_table(X)
    frame = as_frame(X)
    if frame is None or 0 in frame.shape:
        matrix = as_matrix(X if frame is None else np.empty(frame.shape))
        return [read_array(each, f"Column {j} of X") for j, each in enumerate(matrix.T)]
    return [read_series(frame.get_column(c), f"Column {c!r}") for c in frame.columns]


def _as_series(values: Any, name: str) -> nw.Series[Any] | Array:
    """Return one column as a series or a one-dimensional array."""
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


def _check_length(name: str, length: int, n_rows: int | None) -> None:
    if n_rows is not None and length != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: {name} has {length} rows, but "
            f"{n_rows} are expected. Pass one value for each row."
        )


def read_column(values: Any, name: str, n_rows: int | None = None) -> Column:
    """Read one column of numbers, dates or periods, in any container."""
    series = _as_series(values, name)
    _check_length(name, len(series), n_rows)
    if isinstance(series, np.ndarray):
        return read_array(series, name)
    return read_series(series, name)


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


def read_outcomes(
    X: Any, y: Any, sample_weight: Any, n_rows: int
) -> tuple[Array, Array | None]:
    """Return the y and the weights that predictions for X are compared with."""
    response = read_numbers(y, "y", n_rows).values
    weights = read_weights(sample_weight, n_rows)
    warn_if_reordered(X=X, y=y, sample_weight=sample_weight)
    return response, weights


def _cluster_codes(clusters: Any, n_rows: int) -> Array:
    """Return an integer for each label. Labels are compared, never converted."""
    labels = clusters
    if not isinstance(clusters, list | tuple):
        labels = _as_series(clusters, "clusters")
    _check_length("clusters", len(labels), n_rows)
    if isinstance(labels, nw.Series):
        refuse_missing("clusters", np.asarray(labels.is_null().to_numpy(), dtype=bool))
        labels = unwrap(labels)[0]
    if isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind != "O":
        refuse_missing("clusters", labels != labels)
        return np.unique(labels, return_inverse=True)[1]
    refuse_missing("clusters", np.array([is_missing(label) for label in labels]))
    codes: dict[Any, int] = {}
    try:
        return np.array([codes.setdefault(label, len(codes)) for label in labels])
    except TypeError as error:
        raise ValueError(
            f"clusters must hold one hashable label for each row ({error}). Use a "
            "tuple for a label with several parts."
        ) from error


def find_column(
    feature: Any, names: list[str] | None, n_columns: int, role: str
) -> int:
    """Return the position of a column that is given by position or by name."""
    if isinstance(feature, Integral) and not isinstance(feature, bool):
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


def _read_time(metadata: "Metadata", frequency: bool, n_rows: int) -> Column:
    if metadata.clusters is not None:
        raise ValueError(
            "time and clusters cannot be combined. For one series, pass only time. For "
            "many series, pass only clusters, which allows any correlation within each."
        )
    if frequency and metadata.sample_weight is not None:
        raise ValueError(
            "time cannot be combined with frequency weights, since repeated rows would "
            "share a time. If each y is a mean of that many values, use "
            "weight_type='sampling'."
        )
    if isinstance(metadata.time, str | bool):
        raise ValueError(
            f"time must hold each row's time, got {metadata.time!r}. Pass the column "
            "itself, or time=range(len(y)) if the rows are evenly spaced and in order."
        )
    series = _as_series(metadata.time, "time")
    _check_length("time", len(series), n_rows)
    values = series if isinstance(series, np.ndarray) else unwrap(series)[0]
    remedy = "Drop those rows: a series may have holes."
    refuse_missing("time", missing_among(values), remedy)
    if values.dtype.kind == "m":
        days = values / np.timedelta64(1, "D")
        return Column("time", days, Axis(), False)
    if values.dtype.kind in "USO" and any(isinstance(each, str) for each in values):
        raise ValueError(
            "time holds text. Convert it to numbers or dates, for instance with "
            "pandas.to_datetime."
        )
    return read_column(metadata.time, "time", n_rows)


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


class Metadata(NamedTuple):
    """What ``fit`` takes for each row beside X and y, as the user gave it."""

    sample_weight: Any = None
    clusters: Any = None
    time: Any = None


@dataclass(frozen=True)
class Rows:
    """The training rows that have positive weight."""

    columns: list[Array]
    y: Array
    weights: Array | None
    clusters: Array | None
    time: Column | None


def read_rows(
    columns: list[Column], y: Any, metadata: Metadata, frequency: bool
) -> Rows:
    """Check the rest of the training data, and drop the rows without weight."""
    n_rows = columns[0].values.size
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    response = read_numbers(y, "y", n_rows)
    if len(y.shape if hasattr(y, "shape") else np.asarray(y).shape) == 2:
        message = (
            "A column-vector y was passed when a 1d array was expected. It is used as "
            "y.ravel()."
        )
        warn([message], DataConversionWarning)
    sample_weight, clusters, time = metadata
    weights = read_weights(sample_weight, n_rows)
    times = [] if time is None else [_read_time(metadata, frequency, n_rows)]
    codes = None if clusters is None else _cluster_codes(clusters, n_rows)
    everything = [*times, *columns, response]
    if weights is not None:
        kept = weights.nonzero()[0] if not weights.all() else slice(None)
        everything = [replace(c, values=c.values[kept]) for c in everything]
        weights, codes = weights[kept], None if codes is None else codes[kept]
        if not frequency:
            weights = weights / weights.max()
            weights /= weights.mean()
        Column("sample_weight", weights, response.axis, False).check_scale()
        if (weights == 1).all():
            weights = None
    if everything[-1].values.size == 1:
        raise ValueError(
            "Found 1 sample with positive weight. A bend needs at least 3."
        )
    if codes is not None and codes.min() == codes.max():
        raise ValueError(
            "clusters has a single label, so nothing shows how clusters vary. Pass at "
            "least two clusters, or none."
        )
    for column in everything:
        column.check_scale()
    *values, target = (column.values for column in everything)
    if time is None:
        return Rows(values, target, weights, codes, None)
    _check_distinct(everything[0])
    return Rows(values[1:], target, weights, codes, everything[0])
