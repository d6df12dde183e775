"""Dates are fitted as days since 1970, so that slopes are per day."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ctexpectile._typing import Array

_MICROSECONDS_PER_DAY = 86_400_000_000


@dataclass(frozen=True)
class Axis:
    """Whether a column holds numbers or dates, and in which time zone."""

    dates: bool = False
    zone: str | float | None = None  # a name, or seconds ahead of UTC

    @property
    def kind(self) -> str:
        if not self.dates:
            return "numbers"
        return f"dates {'without' if self.zone is None else 'with'} a time zone"

    @property
    def tzinfo(self) -> tzinfo | None:
        if self.zone is None:
            return None
        if isinstance(self.zone, str):
            return ZoneInfo(self.zone)
        return timezone(timedelta(seconds=self.zone))

    def restore(self, values: Array) -> Array:
        """Return a copy of fitted positions as numbers or dates, like the column."""
        if not self.dates:
            return np.array(values, dtype=float)
        instants = to_instants(values)
        if self.zone is None:
            return instants
        aware = [
            each and each.replace(tzinfo=UTC).astimezone(self.tzinfo)
            for each in instants.ravel().tolist()
        ]
        return np.array(aware, dtype=object).reshape(instants.shape)

    def show(self, value: float) -> str:
        """Format one position for a message or a table."""
        if not self.dates or not abs(value) < 2e6:
            return f"{value:.6g}" if abs(value) < 1e5 else f"{value:.12g}"
        moment = to_instants(np.array(value + 0.5 / 86_400)).astype("M8[s]").item()
        if not isinstance(moment, datetime):  # Python has no year before 1.
            return f"{value:.6g}"
        if self.zone is not None:
            moment = moment.replace(tzinfo=UTC).astimezone(self.tzinfo)
        return moment.isoformat(" ").removesuffix(" 00:00:00")

    def positions(self, given: Any, name: str) -> Array:
        """Return a parameter's finite values, which may be dates if x is."""
        try:
            values = np.asarray(given)
            if values.dtype.kind not in "fiu":
                # Through objects, nanoseconds would turn into plain integers.
                items = (
                    values.flat if values.dtype.kind == "M" else values.ravel().tolist()
                )
                values = np.reshape(
                    [self._position(each) for each in items], values.shape
                )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold {self.kind}, as x does, got {given!r}."
            ) from error
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must not hold NaN or infinity, got {given!r}.")
        return values.astype(float)

    def _position(self, value: Any) -> float:
        if not self.dates or not isinstance(value, str | date | np.datetime64):
            if isinstance(value, str | np.datetime64 | np.timedelta64):
                raise TypeError
            return float(value)
        if isinstance(value, np.datetime64):
            value = value.astype("M8[us]").item()
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
        if not isinstance(moment, datetime):
            moment = datetime.combine(moment, datetime.min.time())
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self.tzinfo)
        elif self.zone is None:
            raise TypeError
        return float(to_days(np.array(to_instant(moment))))


def axis_of(moment: Any) -> Axis:
    """Return the axis of a column that holds this date."""
    zone = getattr(moment, "tzinfo", None)
    if zone is None:
        return Axis(dates=True)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return Axis(True, name or moment.utcoffset().total_seconds())


def to_instant(moment: Any) -> np.datetime64:
    """Return a date as NumPy's type, in UTC if it has a time zone."""
    if getattr(moment, "tzinfo", None) is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")


def to_days(instants: Array) -> Array:
    """Return days since 1970, the same to the last bit from any unit."""
    whole = instants.astype("M8[D]")
    return whole.astype(np.int64) + (instants - whole) / np.timedelta64(1, "D")


def to_instants(days: Array) -> Array:
    """Undo ``to_days``, to the microsecond. NaN becomes NaT."""
    known = abs(days) < 1e8
    days = np.where(known, days, 0.0)
    whole = np.floor(days)
    ticks = np.rint((days - whole) * _MICROSECONDS_PER_DAY).astype(np.int64)
    instants = np.asarray(whole.astype(np.int64) * _MICROSECONDS_PER_DAY + ticks)
    return np.where(known, instants.astype("M8[us]"), np.datetime64("NaT", "us"))
