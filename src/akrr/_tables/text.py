"""Text as people type it: when two spellings are one level, and when text is really a number or a date."""

from __future__ import annotations

import datetime
import re
import unicodedata

import numpy as np
from dateutil.parser import isoparser, parse

from akrr._tables import times

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))  # byte order marks, and zero-width spaces and marks
_WHOLE_WITH_A_POINT = re.compile(r"(-?\d+)\.0+")

_MONEY = r"(?:[A-Z]{0,2}[$¢£¥€₹₩₽₺₪₫฿]|[A-Z]{3} |kr\.? ?|Rs\.? ?)"
_DIGITS = r"(?:\d[\d.,:'\u2019_ ]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_UNIT = r"(?:[%‰$¢£¥€₹₩₽₺₪₫฿]|°[CF]?|[kKM]|[kmc]?[gml]|bn|lbs?|ms|s|h|min|(?<= )[^\W\d][\w/².]{0,5})"
_SIGN = r"[-+\u2212\u2013]?"
_NUMBER = re.compile(rf"['<>≤≥~(]? ?{_SIGN} ?{_MONEY}? ?{_SIGN}(?:\d+ days?,? )?{_DIGITS}{_UNIT}?[-)*]?")

_INTERVAL = re.compile(r"([(\[])(\S+), (\S+)([)\]])")

_PLACEHOLDER = re.compile(r"\W*(?:n\W?[ad]|nan|null|none|missing|unknown)?\W*", re.IGNORECASE)

_ISO_8601 = isoparser("T")
_MONTH_AND_YEAR = re.compile(r"[A-Za-z]{3,9}[- ][12]\d{3}")
_DAY = r"(?:0?[1-9]|[12]\d|3[01])(?:st|nd|rd|th)?"
_YEAR = r"(?:[12]\d{3}|'?\d\d)"
_MONTH_NAME = (  # how the months' names begin in English, French, German, Spanish, Italian and Dutch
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
# Without a day, "Market 12" must not pass for a date, so a month's name is whole or has its usual abbreviation.
_WHOLE_MONTH_NAME = (
    r"(?:jan(?:uary?|uari|vier|v)?|ene(?:ro)?|gennaio|feb(?:ruary?|ruari|rero|braio)?|févr(?:ier)?"
    r"|m[aä]r(?:ch|zo?|s)?|m(?:aa)?rt|apr(?:ile?)?|avr(?:il)?|abr(?:il)?|ma(?:yo?|i|ggio)|mei"
    r"|jun(?:e|io?)?|juin|giu(?:gno)?|jul(?:y|io?)?|juil(?:let)?|lug(?:lio)?|aug(?:ust(?:us)?)?|ago(?:sto)?|août"
    r"|sept?|se[pt]ti?emb(?:er|re)|o[ck]t(?:ober|[ou]bre)?|ott(?:obre)?|nov(?:i?emb(?:er|re))?|d[eéi][cz](?:i?emb(?:er|re))?"
    r")\.?"
)
_PART_OF_A_YEAR = (
    r"(?:(?:[QT]|Qtr ?|Quarter )[1-4]|[1-4]Q|[HS][12]|[12]H|M(?:0?[1-9]|1[0-2])|(?:[CK]?W|Week ?)[0-5]?\d)"
)
_FULL_YEAR = r"(?:1[89]|20)\d\d"
_MONTH = r"(?:0?[1-9]|1[0-2])"
_ANY_PERIOD = re.compile(
    rf"{_WHOLE_MONTH_NAME}{_GAP}?{_YEAR}|{_YEAR}{_GAP}?{_WHOLE_MONTH_NAME}"
    rf"|(?:FY ?)?{_FULL_YEAR}[-/:. ]?{_PART_OF_A_YEAR}|{_PART_OF_A_YEAR}[-/ ]?(?:FY ?)?{_FULL_YEAR}"
    rf"|Q[1-4][-/ ]?(?:FY|')?\d\d|[1-4]Q\d\d|{_MONTH}[-/]{_FULL_YEAR}|{_FULL_YEAR}[-/年년] ?{_MONTH}[月월]?"
    r"|\d{8}[T ]\d\d[.:h]\d.*",  # a date without separators, then a time with them
    re.IGNORECASE,
)


def cleaned(text: str) -> str | None:
    """Return the level that a cell of text stands for, or None if the cell is blank.

    Spacing and the encoding of accents are normalised, and a whole number such as "3.0" becomes "3".
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = " ".join(text.split())
    whole = text.endswith("0") and _WHOLE_WITH_A_POINT.fullmatch(text)
    return whole[1] if whole else text or None


def loosely(level: str) -> str:
    """Return a key that is the same for different spellings of one level.

    The spellings may differ in case or in leading zeros, as True does from 1, as the ends of an interval do between
    integers and floats, or as one moment does between time zones.
    """
    if (moment := as_date(level)) is not None:
        return f"{times.object_in_microseconds(moment)} microseconds"
    if (interval := _INTERVAL.fullmatch(level)) is not None:
        opening, low, high, closing = interval.groups()
        return f"{opening}{low.removesuffix('.0')}, {high.removesuffix('.0')}{closing}"
    if level.isdigit():
        return level.lstrip("0") or "0"
    return {"true": "1", "false": "0"}.get(level.casefold(), level.casefold())


def as_fraction(level: str) -> float | None:
    """Return the number that a level with a decimal point spells, or None for any other level.

    The result is the same for 1.50 and 1.5, and for a number in float32 and in float64.
    """
    if "." not in level or not is_plain_number(level):
        return None
    number = float(level)
    is_float32 = abs(number) < 2**24 and float(np.float32(number)) == number
    return float(str(np.float32(number))) if is_float32 else number


def looks_like_a_number(text: str) -> bool:
    """Whether the text is a number in any country's notation, with or without a currency or a unit."""
    return _NUMBER.fullmatch(text) is not None


def is_placeholder(text: str) -> bool:
    """Whether the text is what people type for a missing value, such as "?" or "n/a"."""
    return _PLACEHOLDER.fullmatch(text) is not None


def looks_like_a_date(text: str) -> bool:
    """Whether the text has a year with a day, a week, a month or a quarter, in any order."""
    return bool(_ANY_DATE.fullmatch(text) or _ANY_PERIOD.fullmatch(text))


def as_date(text: str) -> datetime.datetime | None:
    """Parse text as a date and time if it can be read in only one way, or else return None.

    The accepted forms are ISO 8601, such as 2021-03-04, 2021-03, 2021-W09-4 or 20210304T1030Z, and a month's English
    name with its year, such as Mar-2021. Bare digits are a number. A space may come before the time and before the
    zone, as databases write them.
    """
    try:
        if _MONTH_AND_YEAR.fullmatch(text) and _ANY_PERIOD.fullmatch(text):
            return parse(f"1 {text}")
        if not text[:4].isdigit() or text.isdigit():
            return None
        return _ISO_8601.isoparse(text.replace(" UTC", "Z").replace(" +", "+").replace(" -", "-").replace(" ", "T"))
    except (ValueError, OverflowError):
        return None


def is_plain_number(text: str) -> bool:
    """Whether the text is a number with no grouping, currency or unit, so that any reader would convert it."""
    return re.fullmatch(r"-?(?:\d+|\d*\.\d+)(?:[eE][-+]?\d+)?", text) is not None
