"""Any time zone becomes built-in values, which can be saved, and back again."""

from bisect import bisect_right
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import TypeAlias
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ctexpectile._typing import Array

# Pairs of an instant, in seconds since 1970, and the seconds ahead of UTC from then on.
Changes: TypeAlias = tuple[tuple[int, float], ...]
# A name in the IANA database, constant seconds ahead of UTC, or the clock's changes.
Zone: TypeAlias = str | float | Changes

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86_400  # seconds
# Clocks change less often than this, so no pair of changes is stepped over.
_STEP = 6 * _DAY
# A nameless zone is followed this far beyond the data: a year, with some to spare. A
# wider margin converts more distant dates rightly, and takes longer to scan.
_MARGIN_DAYS = 400
# Python's dates run from the year 1 to 9999.
_FIRST_DAY = -719_000
_LAST_DAY = 2_932_000  # both in days since 1970


def zone_of(clock: tzinfo, days: Array) -> Zone:
    """Describe the time zone of these dates.

    One that has no name, such as ``dateutil.tz.tzlocal()``, is described by its
    changes, from over a year before the dates until over a year after.
    """
    if isinstance(clock, timezone):
        return clock.utcoffset(None).total_seconds()
    name = _name_of(clock)
    if name is not None:
        return name
    first = max(int(days.min()) - _MARGIN_DAYS, _FIRST_DAY)
    last = min(int(days.max()) + _MARGIN_DAYS, _LAST_DAY)
    changes = _changes_of(clock, first * _DAY, last * _DAY)
    return changes if len(changes) > 1 else changes[0][1]


def tzinfo_of(zone: Zone) -> tzinfo:
    """Return the ``tzinfo`` that a ``Zone`` describes: the inverse of ``zone_of``."""
    if isinstance(zone, str):
        return ZoneInfo(zone)
    if isinstance(zone, tuple):
        return _ChangingClock(zone)
    return timezone(timedelta(seconds=zone))


def in_zone(utc: datetime, zone: Zone) -> datetime:
    """Return a time in UTC as the zone's clock shows it, in standard types only."""
    moment = utc.replace(tzinfo=UTC)
    if isinstance(zone, tuple):
        zone = _offset_at(zone, moment.timestamp())
    return moment.astimezone(tzinfo_of(zone))


def _name_of(clock: tzinfo) -> str | None:
    # zoneinfo has a key and pytz a zone. Older dateutil knows only the file it read.
    for attribute in ("key", "zone", "_filename"):
        given = getattr(clock, attribute, None)
        if isinstance(given, str):
            try:
                return ZoneInfo(given.rpartition("zoneinfo/")[2]).key
            except (ZoneInfoNotFoundError, ValueError, OSError):
                continue
    return None


def _changes_of(clock: tzinfo, start: int, stop: int) -> Changes:
    """Find each change to the second, by stepping and then bisecting."""

    def offset(seconds: int) -> float:
        moment = (_EPOCH + timedelta(seconds=seconds)).astimezone(clock)
        return (moment.utcoffset() or timedelta()).total_seconds()

    changes = [(start, offset(start))]
    for before, after in pairwise(range(start, stop, _STEP)):
        current = changes[-1][1]
        if offset(after) != current:
            seconds = range(before, after + 1)
            index = bisect_right(seconds, False, key=lambda s: offset(s) != current)
            changes.append((seconds[index], offset(seconds[index])))
    return tuple(changes)


def _offset_at(changes: Changes, seconds: float) -> float:
    passed = bisect_right(changes, seconds, key=lambda change: change[0])
    return changes[max(passed - 1, 0)][1]


class _ChangingClock(tzinfo):
    """A time zone that is known only by its changes. It follows PEP 495."""

    def __init__(self, changes: Changes = ()) -> None:
        self._changes = changes

    def utcoffset(self, moment: datetime | None) -> timedelta | None:
        if moment is None:
            return None
        shown = moment.replace(tzinfo=UTC).timestamp()
        earlier = _offset_at(self._changes, shown - _DAY)
        later = _offset_at(self._changes, shown + _DAY)
        # A change skips or repeats the times between these two readings of the clock.
        shift = min(earlier, later) if moment.fold else max(earlier, later)
        return timedelta(seconds=_offset_at(self._changes, shown - shift))

    def fromutc(self, moment: datetime) -> datetime:
        seconds = _offset_at(self._changes, moment.replace(tzinfo=UTC).timestamp())
        offset = timedelta(seconds=seconds)
        shown = moment + offset
        return shown.replace(fold=int(self.utcoffset(shown) != offset))

    def dst(self, moment: datetime | None) -> None:
        return None

    def tzname(self, moment: datetime | None) -> None:
        return None
