"""Whether the rows of a Dask collection have a definite order, judged from the tasks in its graph.

Where the partitions are as the user wrote them, any step but a shuffle gives one order. But the optimiser moves the
ends of some readers' partitions: the fewer the columns, the more files it puts in each. Rows from such a reader have a
definite order only if every step that they go through is known to keep it, however they are cut up.

An array made from a frame keeps nothing of the frame but its tasks, so steps are known by their names and functions.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dask.core import toposort
from dask.utils import funcname

from akrr._dask.steps import Step, name_of, steps_of

# These shuffles deliver rows as they happen to arrive, so each computation has its own order.
_RACING_SHUFFLES = frozenset({"diskshuffle", "p2pshuffle", "hashjoinp2p"})
# These shuffles repeat their order, but the optimiser plans them anew for each selection of columns.
_PLANNED_SHUFFLES = frozenset({"taskshuffle", "simpleshuffle"})
# The optimiser may move the ends of these readers' partitions.
_MOVED_READERS = ("read_parquet", "readparquet")
# Besides Dask's steps that work row by row, these keep the order of their first operand.
# apply_and_enforce is the step that runs a user's own function.
_KEEP_ORDER = frozenset(
    {"apply_and_enforce", "_categorize_block", "dropna", "query", "explode", "loc", "try_loc"}
    | {"boundary_slice", "split_evenly", "safe_head", "tail", "cumsum", "cumprod", "cummin", "cummax"}
    | {"cumulative_wrapper", "fillna_check", "drop_duplicates", "_partition_from_array"}
    | {"head", "check_meta", "_to_string_dtype", "GetDummies.operation"}
)
# These keep the order of all their operands. Dask finishes drop_duplicates in a tree, on its partitions end to end.
_JOINS = frozenset(
    {"concat", "_concat", "_combined_parts", "dropduplicates-tree"}
    | {"ConcatIndexed.operation", "ConcatUnindexed.operation"}
)


class Reordering(NamedTuple):
    """The names of the steps that leave the order of a collection's rows open."""

    shuffles: frozenset[str]
    others: frozenset[str]
    """The steps that are not known to keep the order, and work on rows whose partitions may have been moved."""
    repeats: bool
    """Whether computing this very graph again gives the same order."""


def reordering(parts: Sequence[Any]) -> Reordering:
    """Find the steps that may reorder the rows of a collection with these delayed partitions."""
    graph = parts[0].__dask_graph__()
    steps = steps_of(graph)
    computed = [step for step in steps.values() if step.function is not None]  # persisted data keeps a task's name
    racing = frozenset(step.name for step in computed if step.kind in _RACING_SHUFFLES)
    planned = frozenset(step.name for step in computed if step.kind in _PLANNED_SHUFFLES)
    others = frozenset[str]()
    if any(map(_is_moved_reader, computed)):
        unknown = _unknown_steps(steps)
        others = others.union(*(unknown.get(key, ()) for key in _frame_partitions(parts, graph)))
    return Reordering(racing | planned, others, repeats=not racing)


def _is_moved_reader(step: Step) -> bool:
    return step.function is not None and step.name.startswith(_MOVED_READERS)


def _frame_partitions(parts: Sequence[Any], graph: Any) -> list[Any]:
    """Return the keys of these parts, or of the partitions of the frames from which their array was made.

    An array's own steps always give a definite order, so they need no checking.
    """
    layers = getattr(graph, "layers", {})
    sources = [name for name in layers if not graph.dependencies[name]]
    if len(sources) == len(layers):
        return [part.key for part in parts]
    return [key for name in sources for key in layers[name] if name_of(key) == name]


def _unknown_steps(steps: Mapping[Any, Step]) -> dict[Any, frozenset[str]]:
    """Map each task that has rows from a moved reader to the last steps on their way that may have reordered them."""
    unknown: dict[Any, frozenset[str]] = {}
    for key in toposort(steps, {key: steps.keys() & step.operands for key, step in steps.items()}):
        step = steps[key]
        moved = [unknown[operand] for operand in step.operands if operand in unknown]
        if not moved:
            if _is_moved_reader(step):
                unknown[key] = frozenset()
        elif step.kind in _JOINS or _function_name(step.function) in _JOINS:
            unknown[key] = frozenset().union(*moved)
        elif _is_arithmetic(step.function):  # the rows may be on either side, and a statistic of them on the other
            unknown[key] = min(moved, key=len)
        elif _keeps_order(step):
            if step.operands[0] in unknown:
                unknown[key] = unknown[step.operands[0]]
        else:
            sorts_groups = step.kind.endswith("-tree") and step.options.get("sort") is True
            unknown[key] = frozenset() if sorts_groups else frozenset([step.name])
    return unknown


def _function_name(function: Any) -> str:
    return getattr(function, "__qualname__", None) or funcname(function)  # Dask wraps a pandas method in an object


def _is_arithmetic(function: Any) -> bool:
    return getattr(function, "__module__", None) in ("_operator", "numpy") and funcname(function) != "getitem"


def _keeps_order(step: Step) -> bool:
    """Whether a step keeps the rows in the order of its first operand.

    A function that is not Dask's is the user's, and is trusted to do so.
    """
    from akrr._dask.frames import row_by_row_operations

    function = step.function
    if not str(getattr(function, "__module__", "")).startswith(("dask.", "distributed.")):
        return True
    is_lookup = step.kind == "blockwisemerge" and step.options.get("how") == "left"
    return is_lookup or _function_name(function) in _KEEP_ORDER or function in row_by_row_operations()
