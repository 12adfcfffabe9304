"""Whether the rows of a Dask collection have a definite order, judged from the steps in its graph.

An array made from a frame keeps nothing of the frame but its tasks, so the steps are known by Dask's names for them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

# These deliver rows as they happen to arrive, so each computation has its own order.
_RACING_SHUFFLES = frozenset({"diskshuffle", "p2pshuffle", "hashjoinp2p"})
# These repeat their order, but the optimiser plans them anew for each selection of columns.
_PLANNED_SHUFFLES = frozenset({"taskshuffle", "simpleshuffle"})
# These need no shuffle, but the order that they give depends on where the partitions end.
_MERGES = frozenset({"blockwisemerge", "broadcastjoin"})
# Which rows these pick depends on where the partitions end, and on the order within them. "split" is random_split.
_SAMPLES = frozenset({"sample", "split"})
# The optimiser moves the ends of this reader's partitions: the fewer the columns, the more files it puts in each.
_REGROUPED_READER = "read_parquet"


class Reordering(NamedTuple):
    """The names of the steps that leave the order of a collection's rows open."""

    shuffles: frozenset[str]
    merges: frozenset[str]
    samples: frozenset[str]
    repeats: bool
    """Whether computing this very graph again gives the same order."""


def _computed_names(graph: Mapping[Any, Any]) -> Iterator[str]:
    """The name of each task, those fused into another too. Persisted data keeps a task's name, and is left out."""
    for key, task in graph.items():
        function = task[0] if type(task) is tuple and task else getattr(task, "func", None)
        if callable(function):
            yield str(key[0] if isinstance(key, tuple) else key)
            for argument in getattr(task, "args", ())[:1]:
                if isinstance(argument, dict):
                    yield from _computed_names(argument)


def reordering(collection: Any) -> Reordering:
    """What may reorder the rows of an array, or of the frame that a delayed partition comes from."""
    names = set(_computed_names(collection.__dask_graph__()))

    def steps(kinds: frozenset[str]) -> frozenset[str]:
        return frozenset(name for name in names if name.rpartition("-")[0] in kinds)  # a name is kind-token

    racing = steps(_RACING_SHUFFLES)
    shuffles = racing | steps(_PLANNED_SHUFFLES)
    partitions_vary = bool(shuffles) or any(name.startswith(_REGROUPED_READER) for name in names)
    return Reordering(
        shuffles=shuffles,
        merges=steps(_MERGES) if partitions_vary else frozenset(),
        samples=steps(_SAMPLES) if partitions_vary else frozenset(),
        repeats=not racing,
    )
