"""Text as people type it: when two spellings are one level, and when text is really a number or a date."""

from __future__ import annotations

import datetime
import re
import unicodedata

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))  # byte order marks, and zero-width spaces and marks
_WHOLE_WITH_A_POINT = re.compile(r"(-?\d+)\.0+")

_MONEY = r"(?:[A-Z]{0,2}[$¢£¥€₹₩₽₺₪₫฿]|[A-Z]{3} |kr\.? ?|Rs\.? ?)"
_DIGITS = r"(?:\d[\d.,:'\u2019_ ]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_UNIT = r"(?:[%‰$¢£¥€₹₩₽₺₪₫฿]|°[CF]?|[kKM]|[kmc]?[gml]|bn|lbs?|ms|s|h|min|(?<= )[^\W\d][\w/².]{0,5})"
_SIGN = r"[-+\u2212\u2013]?"
_NUMBER = re.compile(rf"['<>≤≥~(]? ?{_SIGN} ?{_MONEY}? ?{_SIGN}(?:\d+ days?,? )?{_DIGITS}{_UNIT}?[-)*]?")

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d.*)?")
_ISO_MONTH = re.compile(r"\d{4}-(?:0[1-9]|1[0-2])")
_DAY, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])(?:st|nd|rd|th)?", r"(?:[12]\d{3}|'?\d\d)"
_MONTH_NAME = (  # their beginnings in English, and where they differ in French, German, Spanish, Italian and Dutch
    r"(?:jan|ene|gen|f[eé][bv]|m[aä]r|mrt|a[pbv]r|ma[yig]|mei|ju[nli]|giu|lug|aug|ago|aoû|se[pt]|o[ckt]t|nov|d[eéi][cz])"
    r"[^\W\d]*\.?"
)
_GAP = r"(?: de |[-/., ] ?)"
_ANY_DATE = re.compile(
    r"(?:[^\W\d]{2,10}\.?,? )?(?:"  # a weekday may come first
    rf"{_DAY}[-/]{_DAY}[-/]{_YEAR}|{_DAY}[. ] ?{_DAY}[. ] ?[12]\d{{3}}|[0-3]\d\.[0-3]\d\.\d\d"
    r"|[12]\d{3}[-/.年년] ?\d\d?[-/.月월] ?\d\d?[日일]?"
    rf"|{_DAY}{_GAP}?{_MONTH_NAME}{_GAP}?{_YEAR}|{_MONTH_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}"
    rf"|{_MONTH_NAME} {_DAY} [\d:]+ (?:\w+ )?[12]\d{{3}}|[12]\d{{3}}{_GAP}{_MONTH_NAME}{_GAP}{_DAY}"
    r")(?:[ T,:].*|\.)?",
    re.IGNORECASE,
)


def cleaned(text: str) -> str | None:
    """The level that a cell stands for, whatever its spacing and the encoding of its accents. None if it is blank."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = " ".join(text.split())
    whole = text.endswith("0") and _WHOLE_WITH_A_POINT.fullmatch(text)
    return whole[1] if whole else text or None


def loosely(level: str) -> str:
    """What two levels share if they differ only in case or in leading zeros, or as True does from 1."""
    level = {"true": "1", "false": "0"}.get(level.casefold(), level.casefold())
    return level.lstrip("0") if level.isdigit() else level


def looks_like_a_number(text: str) -> bool:
    """In any country's notation, with or without a currency or a unit."""
    return _NUMBER.fullmatch(text) is not None


def looks_like_a_date(text: str) -> bool:
    """Whether it has a day, a month and a year, in any order."""
    return _ANY_DATE.fullmatch(text) is not None


def iso_date(text: str) -> datetime.datetime | None:
    """The moment that ISO 8601 text such as 2021-03-04, 2021-03-04T10:30Z or 2021-03 stands for, if it is such text."""
    if _ISO_MONTH.fullmatch(text):
        text += "-01"
    if not _ISO_DATE.fullmatch(text):
        return None
    try:
        return datetime.datetime.fromisoformat(text.replace(" UTC", "Z").replace(" +", "+").replace(" -", "-"))
    except ValueError:
        return None


def is_plain_number(text: str) -> bool:
    """Whether it has no grouping, currency or unit, so that any reader would convert it."""
    return re.fullmatch(r"-?\d*\.?\d+(?:[eE][-+]?\d+)?", text) is not None
