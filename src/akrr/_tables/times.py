"""Dates and durations as numbers of days, and the calendar's cycles."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Set
from contextlib import suppress

import numpy as np

from akrr._base import Array

CYCLES = {"day": 1.0, "week": 7.0, "month": 365.2425 / 12, "year": 365.2425}
"""Each cycle's mean period, in days."""
UNNAMED = "unnamed"
"""The name given to a time zone whose rules are not known, as for text with offsets. Its dates are read in UTC."""

_SECONDS_PER_DAY = 86_400
_EPOCH = datetime.datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=datetime.UTC)
_QUARTER_HOURS_PER_DAY = 96  # clocks change only on a quarter hour, so an offset is looked up once for each
_OFFSET = re.compile(r"(?:UTC)?([-+])(\d\d):?(\d\d)?")
# The first and the last day since 1970 that Python's datetime can hold, with two days to spare for time zones.
_DAY_RANGE = (datetime.datetime.min - _EPOCH).days + 2, (datetime.datetime.max - _EPOCH).days - 2


def in_microseconds(values: Array) -> Array:
    """Convert NumPy dates or durations of any unit to microseconds, as floats.

    Dates count from 1970, and NaT becomes NaN.
    """
    counts = values.astype(f"{values.dtype.kind}8[us]").view(np.int64).astype(np.float64)
    counts[np.isnat(values)] = np.nan
    return counts


def object_in_microseconds(value: datetime.date | datetime.time | datetime.timedelta) -> float:
    """Convert a Python date, time or duration to microseconds.

    A date counts from 1970, in UTC if it has a time zone. A time of day counts from midnight.
    """
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_EPOCH, value, tzinfo=None)
    if isinstance(value, datetime.date):
        moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
        value = moment - (_EPOCH if moment.tzinfo is None else _UTC_EPOCH)
    return float((value.days * _SECONDS_PER_DAY + value.seconds) * 10**6 + value.microseconds)


def in_days(microseconds: Array) -> Array:
    return microseconds / (_SECONDS_PER_DAY * 10**6)


def zone_name(zone: object) -> str:
    """Return a name that `on_the_clock` knows for any library's time zone or zone name, or else `UNNAMED`."""
    name = str(zone)
    if (offset := _OFFSET.fullmatch(name)) is not None:
        return _offset_name(_fixed_offset(offset))
    name = name.rpartition("zoneinfo/")[2].removesuffix("')")  # dateutil names a zone by its file
    with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        zone = datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    fixed = zone.utcoffset(None) if isinstance(zone, datetime.tzinfo) else None
    if fixed is not None:
        return _offset_name(fixed)
    return name if isinstance(zone, zoneinfo.ZoneInfo) else UNNAMED


def common_zone(names: Set[str | None]) -> str | None:
    """Return the zone in which to read a column whose parts have the zones ``names``, where None is no zone."""
    return UNNAMED if len(names) > 1 else next(iter(names), None)


def _fixed_offset(spelt: re.Match[str]) -> datetime.timedelta:
    sign, hours, minutes = spelt.groups("0")
    return datetime.timedelta(hours=int(sign + hours), minutes=int(sign + minutes))


def _offset_name(offset: datetime.timedelta) -> str:
    name = str(datetime.timezone(offset)).removeprefix("UTC") or "UTC"
    return name if name == "UTC" or _OFFSET.fullmatch(name) else UNNAMED  # an old local time may be off by seconds


def on_the_clock(microseconds: Array, zone: str) -> Array:
    """Convert moments in UTC to the local times that the clocks of ``zone`` show, both in microseconds."""
    if zone in ("UTC", UNNAMED):
        return microseconds
    if offset := _OFFSET.fullmatch(zone):
        return microseconds + _fixed_offset(offset).total_seconds() * 10**6
    try:
        clock = zoneinfo.ZoneInfo(zone)
    except zoneinfo.ZoneInfoNotFoundError:
        raise ValueError(f"The fit's time zone, {zone}, is not known on this machine. Install tzdata.") from None
    days = np.nan_to_num(in_days(microseconds)).clip(*_DAY_RANGE)
    quarters, index = np.unique(np.floor(days * _QUARTER_HOURS_PER_DAY), return_inverse=True)
    step = datetime.timedelta(days=1) / _QUARTER_HOURS_PER_DAY
    offsets = [(_UTC_EPOCH + int(quarter) * step).astimezone(clock).utcoffset() for quarter in quarters]
    return microseconds + np.array(offsets, "m8[us]").astype(np.float64)[index]


def starts_and_periods(days: Array, cycle: str) -> tuple[Array | float, Array | float]:
    """Return, for each date, a day on which a turn of the cycle starts, and the length of the date's own turn."""
    if cycle != "month":
        return 0.0, CYCLES[cycle]
    months = np.floor(days.clip(*_DAY_RANGE)).astype(np.int64).astype("M8[D]").astype("M8[M]")
    starts, ends = (month.astype("M8[D]").astype(np.float64) for month in (months, months + np.timedelta64(1, "M")))
    return starts, ends - starts


def on_a_circle(days: Array, cycle: str) -> Array:
    """Return the sine and the cosine of each date's place in a cycle, as two columns."""
    starts, periods = starts_and_periods(days, cycle)
    angles = 2 * np.pi * ((days - starts) / periods % 1)
    return np.column_stack([np.sin(angles), np.cos(angles)])
