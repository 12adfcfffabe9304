"""Joining X, y and the weights into lazy parts, in which each row lies beside its own target and weight."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from akrr._base import Array
from akrr._core.rows import check_weights
from akrr._dask.order import reordering
from akrr._dask.tasks import Job, as_job, compute_each, map_and_merge
from akrr._tables.classes import ReadY
from akrr._tables.codings import Codings
from akrr._tables.containers import as_table
from akrr._tables.encoder import read
from akrr._tables.inference import Tallies, added, tally
from akrr._tables.labels import RowLabels, row_index
from akrr._tables.numeric import as_numbers, dense

_ARGUMENTS = ("X", "y", "sample_weight")
_UNPAIRED = (
    "so they cannot be paired with those of the other arguments by position. Select X, y and any weights from one Dask "
    'frame, as in (table[columns], table["y"]), without .values, to_dask_array() or compute(). Or fix the order with '
    "table = table.persist() or table.compute(), and take every argument from that."
)
_REORDERED = (
    "To pair them by label, select them from one frame. To pair them by position, pass y and any weights as arrays. "
    "Mind that from_pandas sorts a frame by its index, unless it is given sort=False."
)


class Part(NamedTuple):
    """Some rows as numbers, with a column of y for each target."""

    X: Array
    y: Array
    w: Array | None

    def where(self, chosen: Array | slice) -> Part:
        return Part(self.X[chosen], self.y[chosen], None if self.w is None else self.w[chosen])


class Joined(NamedTuple):
    """All the rows of X, y and the weights, joined into parts but not yet computed."""

    parts: list[Any]
    """A delayed `Part` for each partition of X."""
    length: int | None
    """The number of rows, if it is known."""
    repeats: bool
    """Whether a part that is computed again has its rows in the same order, as far as the graph shows."""


def is_frame(table: Any) -> bool:
    """Whether ``table`` is a Dask frame, series or index."""
    return not isinstance(table, da.Array) and hasattr(type(table), "map_partitions")


def _is_array_or_frame(table: Any, name: str) -> bool:
    """Whether ``table`` is a Dask array or frame.

    Any other Dask collection is refused, unless it is not X and NumPy can compute it, as with xarray.
    """
    if isinstance(table, da.Array) or (is_frame(table) and hasattr(table, "_meta")):
        return True
    if dask.is_dask_collection(table) and (name == "X" or not hasattr(type(table), "__array__")):
        raise ValueError(
            f"{name} is a lazy {type(table).__name__}, and of Dask's collections only arrays and frames can be read. "
            f"Pass one of those, such as {name}.data for a DataArray or what from_delayed gives; or {name}.compute()."
        )
    return False


def template(X: Any) -> Any:
    """Return an empty table with the columns of the Dask collection X."""
    if _is_array_or_frame(X, "X") and is_frame(X):
        if X.ndim != 2:
            raise ValueError("X is a Dask series, but must have two dimensions. Use X.to_frame().")
        return X._meta
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, not {X.ndim}. For a single column use X.reshape(-1, 1).")
    if math.isnan(X.shape[1]):
        raise ValueError("The number of columns of X is unknown. Call X.compute_chunk_sizes() first.")
    return np.empty((0, X.shape[1]))


def to_numbers(partition: Any, name: str, codings: Codings | None = None) -> Array:
    """Convert a partition of the argument ``name`` to a dense numeric array. For X, pass its columns' ``codings``."""
    numbers = as_numbers(partition, name) if codings is None else read(as_table(partition, may_be_empty=True), codings)
    return numbers if isinstance(numbers, np.ndarray) else dense(numbers[:])


def checked(table: Any, name: str) -> Any:
    """Return the targets or weights as they are if Dask or pandas holds them, and otherwise as numbers.

    A Dask collection whose type is not numeric, such as text, is refused before anything is computed.
    """
    if _is_array_or_frame(table, name):
        to_numbers(table._meta, name)
        return table
    return to_numbers(table, name) if row_index(table) is None else table


def _as_collection(table: Any, name: str) -> Any:
    return table if _is_array_or_frame(table, name) else da.from_array(to_numbers(table, name), name=False)


def tallies_of(X: Any, declared: Collection[int]) -> Tallies:
    """Tally what the columns of X hold.

    That takes a pass over the rows, unless every column has a numeric type and none is ``declared`` categorical.
    """
    kinds = {dtype.kind for dtype in X.dtypes} if is_frame(X) else {X.dtype.kind}
    if not declared and kinds <= set("biuf"):
        return {}
    return map_and_merge(lambda part: tally(as_table(part, may_be_empty=True), declared), zip(partitions(X)), added)


def each_partition(function: Callable[[Any], Any], y: Any) -> Sequence[Any]:
    """Compute ``function`` of each partition of y. A y that is not a Dask array or frame is one partition."""
    return compute_each(function, partitions(y) if _is_array_or_frame(y, "y") else [y])


def outline(table: Any) -> Any:
    """Return an object with the shape of ``table`` in all but the number of rows, without computing anything."""
    return table._meta if is_frame(table) else table


def partitions(table: Any, optimise: bool = True) -> list[Any]:
    """Return the rows of a Dask array or frame as delayed partitions, each with all the columns."""
    if is_frame(table):
        return table.to_delayed(optimize_graph=optimise)
    whole_rows = table.rechunk({1: -1}, method="tasks") if table.ndim == 2 else table
    # Optimising would fuse the steps that X and y share into each of them, and so run those steps twice.
    return list(whole_rows.to_delayed(optimize_graph=False).ravel())


def overlaps(lengths: Sequence[int], new_lengths: Sequence[int]) -> Iterator[list[tuple[int, slice]]]:
    """Yield the pieces that make up each new part, when parts with ``lengths`` rows are recut to ``new_lengths``.

    A piece is the position of an old part, and a slice of its rows.
    """
    old = 0
    start = 0
    for needed in new_lengths:
        pieces = []
        while True:
            taken = min(needed, lengths[old] - start)
            needed -= taken
            if taken or not needed:
                pieces.append((old, slice(start, start + taken)))
            start += taken
            if not needed:
                break
            old = old + 1
            start = 0
        yield pieces


def _unequal_rows(lengths: Sequence[int], where: str = "") -> ValueError:
    return ValueError(f"X, y and any weights must have equally many rows, not {list(lengths)}{where}.")


def _as_part(job: Job, pieces: Sequence[Sequence[Any]]) -> Part:
    """Turn joined rows into numbers, with the ``job`` that reads a partition of each argument.

    X, y and any weights each come as a list of consecutive partitions.
    """
    arrays = []
    for name, argument in zip(_ARGUMENTS, pieces, strict=False):
        numbers = [job.function(piece, name) for piece in argument]
        arrays.append(numbers[0] if len(numbers) == 1 else np.concatenate(numbers))
    if len(set(map(len, arrays))) > 1:
        raise _unequal_rows(list(map(len, arrays)), " in one partition. Filter the table first, then select from it")
    X, y, *w = arrays
    return Part(X, y if y.ndim == 2 else y[:, None], check_weights(w[0]) if w else None)


def _zipped_part(job: Job, partitions: tuple[Any, ...]) -> Part:
    return _as_part(job, [[partition] for partition in partitions])


def _length(partition: Any) -> int:
    return partition.shape[0]


def _piece(partition: Any, length: int, rows: slice) -> Any:
    if _length(partition) != length:
        raise ValueError(
            f"A Dask partition should have {length} rows, but has {_length(partition)}, so X, y and any weights "
            "cannot be paired by position. Call persist() on data that changes each time it is computed."
        )
    return partition if rows == slice(0, length) else getattr(partition, "iloc", partition)[rows]


def require_definite_order(table: Any, parts: Sequence[Any], name: str, consequence: str = _UNPAIRED) -> None:
    """Refuse a collection, with these delayed ``parts``, unless its rows are known to come in one order."""
    steps = reordering(parts)
    if not (steps.shuffles or steps.others):
        return
    if is_frame(table):
        from akrr._dask import frames as dask_frames

        if dask_frames.is_sorted_without_ties(table):
            return
    raise ValueError(
        f"The rows of {name} have no definite order, as after a merge, a groupby, a shuffle or a sample, {consequence}"
    )


def in_memory(table: Any, name: str) -> Any:
    """Compute a collection that is to be paired by position with rows in memory."""
    if not _is_array_or_frame(table, name):
        return table
    require_definite_order(table, partitions(table), name)
    return table.compute()


def _related_frames(tables: Sequence[Any]) -> set[int]:
    """Return the positions of the frames that have a step in common with another."""
    frames = [k for k, table in enumerate(tables) if is_frame(table)]
    if len(frames) < 2:
        return set()
    from akrr._dask import frames as dask_frames

    return {j for j, k in itertools.permutations(frames, 2) if dask_frames.are_related(tables[j], tables[k])}


def _row_labels(partition: Any) -> RowLabels:
    """Return the fingerprint of a partition's index. For an array, which has none, it holds only the length."""
    index = row_index(partition)
    return RowLabels(_length(partition), 0, 0) if index is None else RowLabels.of(index)


def _labels_by_partition(tables: Sequence[Any], parts: Sequence[list[Any]]) -> list[list[RowLabels]]:
    """Return the `RowLabels` of each partition of each table.

    Any that do not follow from the known chunk sizes of an array are found together, in one computation.
    """
    known = [isinstance(table, da.Array) and not math.isnan(table.shape[0]) for table in tables]
    unknown = [part for table_parts, is_known in zip(parts, known, strict=True) if not is_known for part in table_parts]
    found = iter(compute_each(_row_labels, unknown) if unknown else [])
    return [
        [RowLabels(size, 0, 0) for size in table.chunks[0]]
        if is_known
        else list(itertools.islice(found, len(table_parts)))
        for table, table_parts, is_known in zip(tables, parts, known, strict=True)
    ]


def _require_labels_in_one_order(given: Sequence[Any], labels: Sequence[list[RowLabels]]) -> None:
    """Raise if two of X, y and the weights have the same index labels in different orders.

    Indexes of different names are not compared, since ``set_index`` is the usual way to sort a Dask frame.
    """
    indexed = []
    for name, table, by_partition in zip(_ARGUMENTS, given, labels, strict=False):
        if (index := row_index(table)) is not None:
            indexed.append((name, index.names, RowLabels.of(index)))
        elif is_frame(table) and (index := row_index(table._meta)) is not None:
            indexed.append((name, index.names, functools.reduce(RowLabels.followed_by, by_partition)))
    for (first, first_names, one), (second, second_names, other) in itertools.combinations(indexed, 2):
        if first_names == second_names:
            other.require_order_of(one, second, first, _REORDERED)


def _joined_by_position(tables: Sequence[Any], given: Sequence[Any], job: Any) -> Joined:
    """Join the Dask ``tables`` row by row, cutting y and the weights to match the partitions of X.

    ``given`` are the same arguments as the user passed them, whose index labels must not contradict that pairing.
    """
    related = _related_frames(tables)  # as written, they share their steps; optimised apart, they might not
    parts = [partitions(table, optimise=k not in related) for k, table in enumerate(tables)]
    steps = [reordering(delayed) for delayed in parts]
    if len(related) == len(tables):  # no partition's end has been moved
        steps = [table_steps._replace(others=frozenset()) for table_steps in steps]
    in_one_order = len(set(steps)) == 1  # whatever reorders one of them reorders all, in the same tasks
    if not in_one_order:
        for name, table, delayed in zip(_ARGUMENTS, tables, parts, strict=False):
            require_definite_order(table, delayed, name)

    labels = _labels_by_partition(tables, parts)
    _require_labels_in_one_order(given, labels)
    lengths = [[partition.length for partition in table_labels] for table_labels in labels]
    totals = list(map(sum, lengths))
    if len(set(totals)) > 1:
        raise _unequal_rows(totals)
    pieces = [
        [[dask.delayed(_piece)(delayed[k], sizes[k], rows) for k, rows in cut] for cut in overlaps(sizes, lengths[0])]
        for delayed, sizes in zip(parts[1:], lengths[1:], strict=True)
    ]
    joined = [dask.delayed(_as_part)(job, [[X], *others]) for X, *others in zip(parts[0], *pieces, strict=True)]
    return Joined(joined, totals[0], repeats=steps[0].repeats or not in_one_order)


def join(X: Any, y: Any, w: Any, codings: Codings, read_y: ReadY | None = None) -> Joined:
    """Join a Dask X with any y and weights: by partition if they are selections of one frame, or else by position."""
    given = [X, y] if w is None else [X, y, w]
    tables = [X, *(_as_collection(table, name) for table, name in zip(given[1:], _ARGUMENTS[1:], strict=False))]

    def read_partition(partition: Any, name: str) -> Array:
        if name == "y" and read_y is not None:
            return read_y(partition)
        return to_numbers(partition, name, codings if name == "X" else None)

    job = as_job(read_partition)
    if all(map(is_frame, tables)):
        from akrr._dask import frames as dask_frames

        if zipped := dask_frames.zipped(tables):
            return Joined([dask.delayed(_zipped_part)(job, part) for part in zipped], None, reordering(zipped).repeats)
    return _joined_by_position(tables, given, job)
