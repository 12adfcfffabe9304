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
"""The zone of local times whose clocks are not known, such as text with offsets. They are read on those of UTC."""

_SECONDS = 86_400
_EPOCH = datetime.datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=datetime.UTC)
_QUARTERS = 96  # in a day. Clocks change on a quarter of an hour, so a zone's offset is looked up once for each
_OFFSET = re.compile(r"(?:UTC)?([-+])(\d\d):?(\d\d)?")
_CALENDAR = (datetime.datetime.min - _EPOCH).days + 2, (datetime.datetime.max - _EPOCH).days - 2  # Python's, in days


def in_microseconds(values: Array) -> Array:
    """NumPy dates since 1970, or durations, of any unit, as floats. NaT becomes NaN."""
    counts = values.astype(f"{values.dtype.kind}8[us]").view(np.int64).astype(np.float64)
    counts[np.isnat(values)] = np.nan
    return counts


def object_in_microseconds(value: datetime.date | datetime.time | datetime.timedelta) -> float:
    """Likewise for a Python object. A moment with a time zone counts from 1970 in UTC, and a time from midnight."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_EPOCH, value, tzinfo=None)
    if isinstance(value, datetime.date):
        moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
        value = moment - (_EPOCH if moment.tzinfo is None else _UTC_EPOCH)
    return float((value.days * _SECONDS + value.seconds) * 10**6 + value.microseconds)


def in_days(microseconds: Array) -> Array:
    return microseconds / (_SECONDS * 10**6)


def zone_name(zone: object) -> str:
    """A name that `on_the_clock` knows, from any library's time zone or its name; or else `UNNAMED`."""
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
    """The zone in which to read a column whose parts have these, None being no zone."""
    return UNNAMED if len(names) > 1 else next(iter(names), None)


def _fixed_offset(spelt: re.Match[str]) -> datetime.timedelta:
    sign, hours, minutes = spelt.groups("0")
    return datetime.timedelta(hours=int(sign + hours), minutes=int(sign + minutes))


def _offset_name(offset: datetime.timedelta) -> str:
    name = str(datetime.timezone(offset)).removeprefix("UTC") or "UTC"
    return name if name == "UTC" or _OFFSET.fullmatch(name) else UNNAMED  # an old local time may be off by seconds


def on_the_clock(microseconds: Array, zone: str) -> Array:
    """Moments in UTC, as the clocks of ``zone`` show them."""
    if zone in ("UTC", UNNAMED):
        return microseconds
    if offset := _OFFSET.fullmatch(zone):
        return microseconds + _fixed_offset(offset).total_seconds() * 10**6
    try:
        clock = zoneinfo.ZoneInfo(zone)
    except zoneinfo.ZoneInfoNotFoundError:
        raise ValueError(f"The fit's time zone, {zone}, is not known on this machine. Install tzdata.") from None
    days = np.nan_to_num(in_days(microseconds)).clip(*_CALENDAR)
    quarters, index = np.unique(np.floor(days * _QUARTERS), return_inverse=True)
    step = datetime.timedelta(days=1) / _QUARTERS
    offsets = [(_UTC_EPOCH + int(quarter) * step).astimezone(clock).utcoffset() for quarter in quarters]
    return microseconds + np.array(offsets, "m8[us]").astype(np.float64)[index]


def starts_and_periods(days: Array, cycle: str) -> tuple[Array | float, Array | float]:
    """For each date, a day on which a turn of the cycle starts, and the length of its own turn."""
    if cycle != "month":
        return 0.0, CYCLES[cycle]
    months = np.floor(days.clip(*_CALENDAR)).astype(np.int64).astype("M8[D]").astype("M8[M]")
    starts, ends = (own.astype("M8[D]").astype(np.float64) for own in (months, months + np.timedelta64(1, "M")))
    return starts, ends - starts


def on_a_circle(days: Array, cycle: str) -> Array:
    """The sine and the cosine of each date's place in a cycle."""
    starts, periods = starts_and_periods(days, cycle)
    angles = 2 * np.pi * ((days - starts) / periods % 1)
    return np.column_stack([np.sin(angles), np.cos(angles)])
