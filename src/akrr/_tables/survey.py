"""Learning an encoder from the training rows, once they are read: the gaps, the common levels and the cycles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from akrr._base import Array, quoted, warn
from akrr._statistics import quantiles
from akrr._tables import times
from akrr._tables.codings import UNSEEN, Category, Coding, Codings, Date, Ignored
from akrr._tables.containers import Names, title
from akrr._tables.encoder import TableEncoder
from akrr._tables.inference import NEARLY_ALL
from akrr._tables.numeric import refuse_infinity
from akrr._tables.template import EncoderTemplate

_MOST_INDICATORS = 50  # for one category. Each takes a slope, and the kernel tells the rarer levels apart
_FEWEST_IDENTIFIERS = 10  # on fewer rows, a real category can easily have a level for each
_SPANNED_SHARE = 0.85  # the share of a cycle that the dates must cover: seven days in a row span 6/7 of a week


@dataclass(frozen=True)
class Survey:
    """The ranges, gaps and level counts that one pass finds in the columns, which may have missing values.

    The surveys of two blocks add up to the survey of their union.
    """

    low: Array
    high: Array
    sums: Array
    """Each column's totals, in three rows: the number of gaps, the weight of the other cells, their weighted sum."""
    levels: dict[int, Array]
    """Each category's totals by level, in two rows: the weight of the level's cells, and their number."""

    @classmethod
    def of(cls, values: Array, w: Array, codings: Codings, names: Names) -> Survey:
        missing = refuse_infinity(values, names)
        levels = {}
        for j, coding in codings.items():
            if isinstance(coding, Category):
                codes = values[:, j].astype(np.intp) - UNSEEN
                size = len(coding.levels) - UNSEEN
                levels[j] = np.array([np.bincount(codes, weights, size)[-UNSEEN:] for weights in (w, None)])
        sums = np.array([missing.sum(axis=0), w @ ~missing, w @ np.where(missing, 0, values)])
        return cls(np.fmin.reduce(values), np.fmax.reduce(values), sums, levels)

    def __add__(self, other: Survey) -> Survey:
        levels = {j: counts + other.levels[j] for j, counts in self.levels.items()}
        return Survey(np.fmin(self.low, other.low), np.fmax(self.high, other.high), self.sums + other.sums, levels)

    @property
    def gaps(self) -> list[int]:
        """The columns that have missing values."""
        return np.flatnonzero(self.sums[0]).tolist()


def encoder_from(
    survey: Survey, sample: Array, w: Array, codings: Codings, names: Names, template: EncoderTemplate | None = None
) -> TableEncoder:
    """Build the encoder for training rows that were read with these ``codings``, from their ``survey``.

    ``sample`` is some of those rows, with weights ``w``. The encoder has at least the features of the ``template``.
    """
    _, weights, sums = survey.sums
    final = dict(codings)
    for j, coding in codings.items():
        if isinstance(coding, Category):
            final[j] = _by_frequency(coding, survey.levels[j], title("X", names, j))
        elif isinstance(coding, Date):
            final[j] = replace(coding, cycles=_cycles(sample[:, j], survey.high[j] - survey.low[j]))
    final |= {int(j): Ignored("all its values are missing") for j in np.flatnonzero(weights == 0)}
    ignored = {j: coding for j, coding in final.items() if isinstance(coding, Ignored)}
    for j, coding in ignored.items():
        advice = ""
        if isinstance(original := codings.get(j), Category):
            advice = f", such as {quoted(original.levels[0])}. If those are categories, list it in categorical_columns"
        warn(f"{title('X', names, j)} is left out, since {coding.reason}{advice}. Drop it to silence this.")

    fill = np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0)
    flagged = [j for j in survey.gaps if j not in ignored]
    for j in flagged:
        if (present := ~np.isnan(sample[:, j])).any():
            fill[j] = quantiles(sample[present, j], w[present], [0.5])[0]
    encoder = TableEncoder(len(fill), names, fill, sorted(final.items()), flagged)
    if template is not None:
        encoder = template.extended(encoder)
    return replace(encoder, coded=[(j, _with_few_indicators(coding)) for j, coding in encoder.coded])


def _with_few_indicators(coding: Coding) -> Coding:
    return replace(coding, shares=coding.shares[:_MOST_INDICATORS].copy()) if isinstance(coding, Category) else coding


def _by_frequency(coding: Category, counts: Array, heading: str) -> Category | Ignored:
    """Return the category with only the levels that rows of positive weight have, commonest first.

    Text in which nearly every row has its own level is taken for identifiers, and becomes `Ignored`.
    """
    shares = counts[0] / counts[0].sum()
    cells = counts[1]
    # The shares are compared in float32, so that rounding errors in their sums do not break ties.
    order = np.argsort(-shares.astype(np.float32), kind="stable")[: np.count_nonzero(cells)]
    levels = [coding.levels[k] for k in order]
    named = {level: cells[k] for k, level in zip(order, levels, strict=True) if level is not None}
    if not coding.is_declared and len(named) >= max(NEARLY_ALL * sum(named.values()), _FEWEST_IDENTIFIERS):
        return Ignored("nearly every row has its own text")
    spellings: dict[str, str] = {}
    for level in named:
        if (other := spellings.setdefault(level.casefold(), level)) != level:
            warn(
                f"{heading} has levels that differ only in case, such as {quoted(other)} and {quoted(level)}. They "
                "are kept apart. If they mean the same, unify them, for instance with str.lower."
            )
            break
    return replace(coding, levels=levels, shares=shares[order])


def _cycles(days: Array, span: float) -> tuple[str, ...]:
    """Return the calendar cycles that the dates nearly cover, in steps shorter than the cycle.

    The steps matter because monthly readings, for instance, say nothing about the week.
    """
    days = days[~np.isnan(days)]
    step = np.diff(np.unique(days)).min(initial=np.inf)
    return tuple(cycle for cycle, period in times.CYCLES.items() if step <= _SPANNED_SHARE * period <= span)


@dataclass(frozen=True)
class Recoding:
    """A conversion from the codes that the training rows were read with to the codes of the final encoder."""

    tables: dict[int, Array]
    ignored: list[int]

    @classmethod
    def between(cls, codings: Codings, encoder: TableEncoder) -> Recoding:
        tables = {}
        for j, coding in encoder.coded:
            if isinstance(coding, Category) and isinstance(original := codings[j], Category) and original is not coding:
                codes = {level: code for code, level in enumerate(coding.levels)}
                tables[j] = np.array([*(codes.get(level, UNSEEN) for level in original.levels), UNSEEN])
        return cls(tables, [j for j, coding in encoder.coded if isinstance(coding, Ignored)])

    def __call__(self, values: Array) -> Array:
        if not self.tables and not self.ignored:
            return values
        values = values.copy()
        for j, table in self.tables.items():
            values[:, j] = table[values[:, j].astype(np.intp)]
        values[:, self.ignored] = 0.0
        return values
