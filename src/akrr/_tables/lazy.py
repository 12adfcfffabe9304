"""Collecting a lazy frame, if its rows are known to come in one order.

Arguments are paired by position, and so are predictions with their rows. A query that groups, joins or sorts may give
another order for each selection of its columns, and each time that it is run.
"""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw

_QUOTED = re.compile(r'"[^"]*"')  # names and text, which may hold anything
# The lines of a Polars plan that leave the rows in a known order: reading, choosing rows or columns, the steps that
# were asked to keep it, and the lines that only continue another.
_KEEPS_ORDER = re.compile(
    r"DF \[|\w+ SCAN \[|PROJECT |ESTIMATED ROWS|SELECTION:|ROW_INDEX:"
    r"|SELECT |WITH_COLUMNS:|simple π|RENAME|UNNEST|ROW[ _]INDEX|FILTER |SLICE|CACHE|hint\."
    r"|(END )?(UNION|HCONCAT)$|PLAN \d+:|(END )?[A-Z ]+\[([^\]]*, )?maintain_order: true"
    r"|FROM|\["
)


def collected(frame: nw.LazyFrame[Any], name: str) -> nw.DataFrame[Any]:
    """Collect a lazy Polars frame whose rows have a definite order, and refuse any other lazy frame.

    The plan must have only steps that keep the order, and two runs of it must give the same rows.
    """
    if frame.implementation.is_polars():
        from polars.testing import assert_frame_equal

        plan = _QUOTED.sub("", frame.to_native().explain(optimized=False))
        if all(_KEEPS_ORDER.match(line.strip()) for line in plan.splitlines() if line.strip()):
            rows = frame.collect()
            with suppress(AssertionError):  # an expression, too, may shuffle or sample. A sum may differ by rounding
                assert_frame_equal(rows.to_native(), frame.collect().to_native())
                return rows
    raise ValueError(
        f"{name} is a lazy frame whose rows have no definite order, as after group_by, unique, join or sort, so they "
        "cannot be paired with others by position. Collect the whole table first, with table = table.collect(), and "
        "take every argument from that."
    )
