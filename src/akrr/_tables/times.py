"""Dates and durations as numbers of days, and the calendar's cycles."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from contextlib import suppress

import numpy as np

from akrr._base import Array

CYCLES = {"day": 1.0, "week": 7.0, "year": 365.2425}
"""Each cycle's period, in days."""

_SECONDS = 86_400
_EPOCH = datetime.datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=datetime.UTC)
_QUARTERS = 96  # in a day. Clocks change on a quarter of an hour, so a zone's offset is looked up once for each
_OFFSET = re.compile(r"(?:UTC)?([-+])(\d\d):(\d\d)")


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
    """A name that `on_the_clock` knows, from any library's time zone or its name. An unknown zone is UTC."""
    name = str(zone)
    if offset := _OFFSET.fullmatch(name):
        return "UTC" if offset[2] + offset[3] == "0000" else "{}{}:{}".format(*offset.groups())
    name = name.rpartition("zoneinfo/")[2].removesuffix("')")  # dateutil names a zone by its file
    with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name).key.replace("Etc/UTC", "UTC")
    return "UTC"


def on_the_clock(microseconds: Array, zone: str) -> Array:
    """Moments in UTC, as the clocks of ``zone`` show them."""
    if zone == "UTC":
        return microseconds
    if offset := _OFFSET.fullmatch(zone):
        return microseconds + int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3])) * 60e6
    quarters, index = np.unique(np.floor(np.nan_to_num(in_days(microseconds)) * _QUARTERS), return_inverse=True)
    clock, step = zoneinfo.ZoneInfo(zone), datetime.timedelta(days=1) / _QUARTERS
    offsets = [(_UTC_EPOCH + int(quarter) * step).astimezone(clock).utcoffset() for quarter in quarters]
    return microseconds + np.array(offsets, "m8[us]").astype(np.float64)[index]


def on_a_circle(days: Array, cycle: str) -> Array:
    """The sine and the cosine of each date's place in a cycle."""
    angles = 2 * np.pi * (days / CYCLES[cycle] % 1)
    return np.column_stack([np.sin(angles), np.cos(angles)])
