"""Dates are fitted as days since 1970, so that slopes are per day.

Data and parameters take one route: ``unwrap`` empties a series, ``as_moment`` reads a
single value, and ``to_days`` counts the days. A period stands for its first instant.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from typing import Any

import numpy as np

from ctexpectile._input.containers import as_frame, as_series, refuse_lazy, unwrap
from ctexpectile._input.zones import Zone, in_zone, tzinfo_of, zone_of
from ctexpectile._typing import Array

_MICROSECONDS_PER_DAY = 86_400_000_000


@dataclass(frozen=True)
class Axis:
    """Whether a column holds numbers or dates, and in which time zone."""

    dates: bool = False
    zone: Zone | None = None

    @property
    def kind(self) -> str:
        if not self.dates:
            return "numbers"
        return f"dates {'without' if self.zone is None else 'with'} a time zone"

    @property
    def tzinfo(self) -> tzinfo | None:
        return None if self.zone is None else tzinfo_of(self.zone)

    def restore(self, values: Array) -> Array:
        """Return a copy of fitted positions as numbers or dates, like the column."""
        if not self.dates:
            return np.array(values, dtype=float)
        instants = to_instants(values)
        if self.zone is None:
            return instants
        aware = [
            each and in_zone(each, self.zone) for each in instants.ravel().tolist()
        ]
        return np.array(aware, dtype=object).reshape(instants.shape)

    def show(self, value: float, digits: int = 6) -> str:
        """Format one position for a message or a table."""
        if not self.dates or not abs(value) < 2e6:
            return f"{value:.{digits}g}" if abs(value) < 1e5 else f"{value:.12g}"
        moment = to_instants(np.array(value + 0.5 / 86_400)).astype("M8[s]").item()
        if not isinstance(moment, datetime):  # Python has no year before 1.
            return f"{value:.6g}"
        if self.zone is not None:
            moment = in_zone(moment, self.zone)
        return moment.isoformat(" ").removesuffix(" 00:00:00")

    def positions(self, given: Any, name: str) -> Array:
        """Return a parameter's finite values, which may be dates if x is."""
        refuse_lazy(given, name)
        try:
            values = self._positions(given)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold {self.kind}, as x does, got {given!r}."
            ) from error
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must not hold NaN or infinity, got {given!r}.")
        return values.astype(float)

    def _positions(self, given: Any) -> Array:
        frame = as_frame(given)
        if frame is not None:
            return np.column_stack([self._positions(c) for c in frame.iter_columns()])
        if (
            isinstance(given, list | tuple)
            and given
            and as_series(given[0]) is not None
        ):
            return np.array([self._positions(each) for each in given])
        series = as_series(given)
        values, clock = (np.asarray(given), None) if series is None else unwrap(series)
        kind = values.dtype.kind
        if kind in "fiu":
            return values
        if kind == "m" or (kind == "M" and not self.dates):
            raise TypeError
        if clock is not None and self.zone is None:
            raise TypeError
        if kind == "M" and (clock is not None or self.zone is None):
            return to_days(values)
        # Through objects, nanoseconds would turn into plain integers.
        items = values.flat if kind == "M" else values.ravel().tolist()
        return np.reshape([self._position(each) for each in items], values.shape)

    def _position(self, value: Any) -> float:
        if hasattr(value, "as_py"):  # It is a pyarrow scalar.
            value = value.as_py()
        if isinstance(value, str) and self.dates:
            value = datetime.fromisoformat(value)
        if not is_date(value):
            if isinstance(value, str | np.timedelta64):
                raise TypeError
            return float(value)
        moment = as_moment(value)
        if not self.dates or (moment.tzinfo is not None and self.zone is None):
            raise TypeError
        if moment.tzinfo is None:  # It is a reading of the column's own clock.
            moment = moment.replace(tzinfo=self.tzinfo)
        return float(to_days(np.array(to_instant(moment))))


def axis_of(clock: tzinfo | None, days: Array) -> Axis:
    """Return the axis of a column of dates in this time zone."""
    return Axis(True, None if clock is None else zone_of(clock, days))


def is_date(value: Any) -> bool:
    """Recognise the dates of Python, NumPy and pandas, and pandas' periods."""
    return isinstance(value, date | np.datetime64) or _is_period(value)


def _is_period(value: Any) -> bool:
    return hasattr(value, "ordinal") and hasattr(value, "start_time")


def as_moment(value: Any) -> datetime:
    """Return the first instant of any date or period as a ``datetime``."""
    if _is_period(value):
        value = value.start_time
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]").item()
    if hasattr(value, "to_pydatetime"):  # pandas cannot use every kind of time zone.
        value = value.to_pydatetime(warn=False)
    if isinstance(value, datetime):
        return value
    return datetime.combine(value, datetime.min.time())


def to_instant(value: Any) -> np.datetime64:
    """Return any date or period as NumPy's type, in UTC if it has a time zone."""
    if isinstance(value, np.datetime64):
        return value.astype("M8[us]")
    moment = as_moment(value)
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")


def to_days(instants: Array) -> Array:
    """Return days since 1970, the same to the last bit from any unit."""
    whole = instants.astype("M8[D]")
    return whole.astype(np.int64) + (instants - whole) / np.timedelta64(1, "D")


def to_instants(days: Array) -> Array:
    """Turn days since 1970 into dates, to the microsecond. NaN becomes NaT.

    This is the inverse of ``to_days``.
    """
    known = abs(days) < 1e8
    days = np.where(known, days, 0.0)
    whole = np.floor(days)
    ticks = np.rint((days - whole) * _MICROSECONDS_PER_DAY).astype(np.int64)
    instants = np.asarray(whole.astype(np.int64) * _MICROSECONDS_PER_DAY + ticks)
    return np.where(known, instants.astype("M8[us]"), np.datetime64("NaT", "us"))
