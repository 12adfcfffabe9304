"""One column of a table, whatever held it, as numbers, times or levels."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Iterable
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from akrr._base import EPSILON, Array, quoted
from akrr._tables import text, times


class Content(Enum):
    """What the cells of a column hold. A mixture counts as text."""

    NOTHING = "nothing"
    NUMBERS = "numbers"
    DATES = "dates"
    DURATIONS = "durations"
    TEXT = "text"


class UnreadableColumn(ValueError, TypeError):
    """The error for a column whose cells are of a type that akrr cannot read.

    It is both a ValueError and a TypeError, since scikit-learn expects one or the other, depending on the case.
    """


_BY_KIND = dict.fromkeys("biuf", Content.NUMBERS) | {"M": Content.DATES, "m": Content.DURATIONS}
_BOOLEANS = {"False": 0.0, "True": 1.0}  # as Dask spells booleans when it turns a column with gaps into text


def spacing(dtype: np.dtype[Any]) -> float:
    """Return the relative rounding error of numbers of this type, once they are converted to float64.

    Differences of a few such roundings are taken for noise. float16 is used to store numbers and not to compute with,
    so they are rounded only once, and it gets a quarter of its epsilon.
    """
    if dtype.kind != "f":
        return EPSILON
    return max(float(np.finfo(dtype).eps) / (4 if dtype.itemsize == 2 else 1), EPSILON)


def is_missing(value: Any) -> bool:
    """Whether a value is None, or not plainly equal to itself, as NaN, NaT and pandas' NA are not."""
    same = value == value
    return value is None or not (isinstance(same, bool | np.bool_) and same)


class Column:
    """One column of a table, which can be read as numbers, times or levels.

    ``values`` are its cells, and ``title`` names it in messages, as in "Column 'price' of X". If the mask
    ``is_present`` is given, ``values`` has only the rows that it marks, and the other rows are missing.

    ``zone`` is the time zone of dates, which are then given in UTC. ``is_categorical`` says that the column's own type
    is categorical. ``categories`` are the levels that the type lists, and ``is_ordered`` says that their order has a
    meaning.
    """

    def __init__(
        self,
        values: Array,
        title: str,
        zone: object = None,
        is_categorical: bool = False,
        is_present: Array | None = None,
        categories: Iterable[Any] = (),
        is_ordered: bool = False,
    ) -> None:
        if values.dtype.kind == "c":
            remedy = "Complex data not supported: split it into its real and imaginary parts."
            raise UnreadableColumn(f"{title} holds complex numbers. {remedy}")
        if values.ndim != 1 or values.dtype.kind == "V":
            raise UnreadableColumn(f"{title} holds nested values. Give each number a column of its own, or drop it.")
        self.values = values
        self.title = title
        self.is_categorical = is_categorical
        self.is_ordered = is_ordered
        self._zone = zone
        self._is_present = is_present
        self._categories = categories

    def __len__(self) -> int:
        return len(self.values if self._is_present is None else self._is_present)

    def _in_every_row(self, entries: Array, missing: float) -> Array:
        """Spread ``entries``, one for each of the values, over all the rows, with ``missing`` in the absent rows."""
        if self._is_present is None:
            return entries
        by_row = np.full(len(self), missing, entries.dtype)
        by_row[self._is_present] = entries
        return by_row

    @cached_property
    def _distinct(self) -> tuple[list[Any], Array]:
        """The distinct cells, with None for the missing and the blank, and the position of each row's among them."""
        if self.values.dtype.kind in _BY_KIND:
            distinct, index = np.unique(self.values, return_inverse=True)
            cells = list(distinct)
        else:
            places: dict[Any, int] = {}
            try:
                index = np.array([places.setdefault(cell, len(places)) for cell in self.values.tolist()], np.intp)
            except TypeError:
                raise self._unreadable(next(cell for cell in self.values if cell.__hash__ is None)) from None
            cells = list(places)
        plain = [self._plain(cell) for cell in cells]
        return plain if self._is_present is None else [*plain, None], self._in_every_row(index, len(plain))

    def _plain(self, cell: Any) -> Any:
        """Convert a cell to None, clean text, a number, or one of Python's own date and time types."""
        if isinstance(cell, Enum):
            cell = cell.name
        if isinstance(cell, str | bytes):
            return text.cleaned(cell if isinstance(cell, str) else cell.decode(errors="backslashreplace"))
        if is_missing(cell):
            return None
        if isinstance(cell, np.datetime64 | np.timedelta64):
            return cell.astype(f"{cell.dtype.kind}8[us]").item()
        return cell.to_timestamp() if hasattr(cell, "to_timestamp") else cell  # a pandas period

    def _unreadable(self, cell: Any) -> UnreadableColumn:
        return UnreadableColumn(
            f"{self.title} holds {quoted(cell)}, of type {type(cell).__name__}. Each cell of the argument must be a "
            "string, a date or a number: give each part a column of its own, convert it, or drop the column."
        )

    def _content_of(self, cell: Any) -> Content:
        if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
            return Content.NUMBERS
        if isinstance(cell, datetime.date):
            return Content.DATES
        if isinstance(cell, datetime.timedelta | datetime.time):
            return Content.DURATIONS
        if isinstance(cell, str) or self.is_categorical or type(cell).__name__ in ("UUID", "Interval"):
            return Content.TEXT
        raise self._unreadable(cell)

    @cached_property
    def holds_plain_numbers(self) -> bool:
        """Whether NumPy can convert the cells as they are, which saves finding the distinct ones."""
        kind = self.values.dtype.kind
        return kind in "biuf" or (kind == "O" and set(map(type, self.values)) <= {int, float, bool})

    @cached_property
    def content(self) -> Content:
        if self.holds_plain_numbers:
            return Content.NUMBERS if (self.values == self.values).any() else Content.NOTHING
        if self.values.dtype.kind in _BY_KIND:
            return Content.NOTHING if np.isnat(self.values).all() else _BY_KIND[self.values.dtype.kind]
        found = {self._content_of(cell) for cell in self._distinct[0] if cell is not None}
        return Content.TEXT if len(found) > 1 else found.pop() if found else Content.NOTHING

    @property
    def holds_numbers(self) -> bool:
        """Whether `numbers` can read the column."""
        if self.content == Content.TEXT:
            return all(cell is None or cell in _BOOLEANS for cell in self._distinct[0])
        return self.content in (Content.NUMBERS, Content.NOTHING)

    def example(self) -> str:
        """Return one cell, quoted for a message. Text that is not a plain number is preferred."""
        cells = [cell for cell in self._distinct[0] if cell is not None]
        cell = min(cells, key=lambda cell: not isinstance(cell, str) or text.is_plain_number(cell), default=None)
        if isinstance(cell, np.generic):
            cell = cell.item()
        return quoted(str(cell) if isinstance(cell, datetime.date) else cell)

    def numbers(self) -> Array:
        """Return the cells in float64, with NaN for a gap. Each must be a number or missing."""
        try:
            if self.holds_plain_numbers:
                return self._in_every_row(self.values.astype(np.float64, copy=False), np.nan)
            cells, index = self._distinct
            return np.array([np.nan if cell is None else float(_BOOLEANS.get(cell, cell)) for cell in cells])[index]
        except OverflowError:
            raise ValueError(
                f"{self.title} holds a number above 1e308, the largest float. Drop those rows, or replace the values."
            ) from None

    def microseconds(self) -> tuple[Array, str | None]:
        """Return durations, or dates since 1970, in microseconds, and the name of the dates' time zone.

        Dates that have a zone are counted in UTC. Text must be in a form that `text.as_date` reads, such as ISO 8601.
        """
        if self.values.dtype.kind in "Mm":
            counts = self._in_every_row(times.in_microseconds(self.values), np.nan)
            return counts, None if self._zone is None else times.zone_name(self._zone)
        cells, index = self._distinct
        moments = [self._parsed(cell) if isinstance(cell, str | numbers.Real) else cell for cell in cells]
        given = (getattr(moment, "tzinfo", None) for moment in moments if moment is not None)
        zones = {id(zone): zone for zone in given}  # not every library's zones can be hashed
        if id(None) in zones and len(zones) > 1:
            zoned = next(moment for moment in moments if getattr(moment, "tzinfo", None) is not None)
            raise ValueError(
                f"{self.title} has some dates with a time zone, such as {str(zoned)!r}, and some without. Give all "
                "a zone, or none."
            )
        names = {None if zone is None else times.zone_name(zone) for zone in zones.values()}
        counts = np.array([np.nan if moment is None else times.object_in_microseconds(moment) for moment in moments])
        return counts[index], times.common_zone(names)

    def _parsed(self, cell: Any) -> datetime.datetime:
        if (moment := text.as_date(str(cell))) is None:
            raise not_a_date(self.title, cell)
        return moment

    def levels(self) -> tuple[list[str | None], Array]:
        """Return the names of the levels, and the position of each row's level among them.

        None is the level of the missing cells. A name may occur twice.
        """
        cells, index = self._distinct
        return [self._level(cell) for cell in cells], index

    @property
    def declared_levels(self) -> list[str | None]:
        """The names of the levels that the column's type lists, in their order."""
        return [self._level(self._plain(cell)) for cell in self._categories]

    def _level(self, cell: Any) -> str | None:
        if cell is None or isinstance(cell, str):
            return cell
        if isinstance(cell, datetime.datetime) and cell.time() == datetime.time() and cell.tzinfo is None:
            return str(cell.date())
        if isinstance(cell, bool | np.bool_) or self._content_of(cell) != Content.NUMBERS:
            return str(cell)
        if cell in (np.inf, -np.inf):
            raise ValueError(f"{self.title} contains infinity (inf). Drop those rows, or replace the values.")
        return str(int(cell) if cell == int(cell) else cell)  # so 1.0 is 1, and a float32 0.1 is 0.1


def not_a_date(title: str, cell: Any) -> ValueError:
    return ValueError(
        f"{title} holds dates, but {quoted(cell)} is not one in the form 2021-03-04 (ISO 8601), and other forms can "
        "be read in several ways. Convert the column to dates, for instance with pandas.to_datetime and a format, and "
        "make any placeholder a missing value. If the cells are labels, list the column in categorical_columns."
    )
