"""The series and frames of any library are recognised, and their values taken out."""

from datetime import tzinfo
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import (
    get_pyarrow,
    is_pandas_index,
    is_polars_lazyframe,
)

from ctexpectile._typing import Array


def as_frame(X: Any) -> nw.DataFrame[Any] | None:
    """Wrap a data frame of any library, or return ``None`` for anything else."""
    if isinstance(X, np.ndarray):
        return None
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def as_series(values: Any) -> nw.Series[Any] | None:
    """Wrap a series of any library, or return ``None`` for anything else."""
    if isinstance(values, np.ndarray):
        return None
    if _is_arrow(values) and not hasattr(values, "chunks"):
        values = get_pyarrow().chunked_array([values])
    series = nw.from_native(values, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def name_of(values: Any) -> str | None:
    """Return the name of a series or of a frame's one column, if it has one."""
    frame = as_frame(values)
    name = getattr(values, "name", None) if frame is None else frame.columns[0]
    return name if isinstance(name, str) and name else None


def as_collection(given: Any, name: str) -> Any:
    """Return a parameter as it is, unless Python would not see its values."""
    refuse_lazy(given, name)
    if not _is_arrow(given):
        return given
    return given.to_pandas() if _holds_arrow_periods(given) else given.to_pylist()


def unwrap(series: nw.Series[Any]) -> tuple[Array, tzinfo | None]:
    """Return a series' values, and any time zone. Dates that have one are in UTC.

    NumPy's own conversion would drop the zone, and fails on 128-bit integers.
    """
    dtype = series.dtype
    native = series.to_native()
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        known = series.drop_nulls().head(1).to_list()
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return instants.to_numpy(), known[0].tzinfo if known else None
    if dtype in (nw.Int128, nw.UInt128):
        if series.is_between(0 if dtype == nw.UInt128 else -(2**63), 2**63 - 1).all():
            return series.cast(nw.Int64).to_numpy(), None
        return np.array(series.to_list(), dtype=object), None
    if _holds_arrow_periods(native):
        native = native.to_pandas()
    if str(getattr(native, "dtype", "")).startswith("period["):
        return native.dt.start_time.to_numpy(), None
    return series.to_numpy(), None


def refuse_lazy(values: Any, name: str, remedy: str = "collect().to_series()") -> None:
    """Raise for a query that has not been run."""
    if is_polars_lazyframe(values):
        raise ValueError(
            f"{name} is a LazyFrame, which holds no rows until it is run. Pass "
            f"`{name}.{remedy}`."
        )


def check_table(X: Any) -> None:
    """Refuse what NumPy would take for a scalar or a vector, and say what it is."""
    if type(X) is dict or (isinstance(X, np.ndarray) and X.dtype.names):
        raise ValueError(
            f"X must be a 2D array or a data frame, got named fields in a "
            f"{type(X).__name__}. Pass `pandas.DataFrame(X)`."
        )
    if isinstance(X, np.ndarray):
        return
    refuse_lazy(X, "X", "collect()")
    if as_series(X) is None and not is_pandas_index(X):
        return
    table = "pyarrow.table({'x': X})" if _is_arrow(X) else "X.to_frame()"
    message = (
        f"X must be 2-dimensional, got a one-dimensional {type(X).__name__}. If it is "
        f"a single column, pass `{table}`."
    )
    if hasattr(X, "iloc"):  # Only pandas gives a row as a series.
        message += " If it is a single row, pass `X.to_frame().T`."
    raise ValueError(message)


def _is_arrow(values: Any) -> bool:
    arrow = get_pyarrow()
    return arrow is not None and isinstance(values, arrow.Array | arrow.ChunkedArray)


def _holds_arrow_periods(values: Any) -> bool:
    """Whether these are pandas' periods, of which Arrow shows only serial numbers."""
    if not _is_arrow(values):
        return False
    return getattr(values.type, "extension_name", None) == "pandas.period"
