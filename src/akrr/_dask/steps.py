"""The tasks of a Dask graph as plain records, with fused tasks taken apart again."""

from __future__ import annotations

import functools
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dask._task_spec import Alias, Dict, Task, TaskRef, convert_legacy_graph
from dask.utils import apply


class Step(NamedTuple):
    """One task of a Dask graph."""

    name: str
    """The name that one step's tasks share across all the partitions: its kind, a hyphen, and a token."""
    function: Any
    """The function that the task calls, or None if it only holds data or passes its operand on."""
    operands: list[Any]
    """The keys of the tasks whose results it takes, in the order of its arguments."""
    options: Mapping[str, Any]

    @property
    def kind(self) -> str:
        return self.name.rpartition("-")[0]


def name_of(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def steps_of(graph: Mapping[Any, Any]) -> dict[Any, Step]:
    """Return the `Step` of each task in a graph, by key.

    A task that was fused into another is keyed by a pair: the outer task's key and its own.
    """
    return dict(_steps(convert_legacy_graph(dict(graph)), ChainMap()))


def _steps(tasks: Mapping[Any, Any], keys: ChainMap[Any, Any]) -> Iterator[tuple[Any, Step]]:
    for local_key, task in tasks.items():
        key = keys.get(local_key, local_key)
        if isinstance(task, Task) and task.has_subgraph():
            inner, result = task.args[:2]
            inner_keys = keys.new_child({inner_key: (key, inner_key) for inner_key in inner})
            yield key, Step(name_of(local_key), None, [inner_keys[result]], {})
            yield from _steps(inner, inner_keys)
        else:
            function, options = _call(task)
            operands = [keys.get(operand, operand) for operand in _operands(task)]
            yield key, Step(name_of(local_key), function, operands, options)


def _operands(node: Any) -> Iterator[Any]:
    if isinstance(node, Alias):
        yield node.target
    elif isinstance(node, TaskRef):
        yield node.key
    elif isinstance(node, Task):
        for argument in (*node.args, *node.kwargs.values()):
            yield from _operands(argument)


def _call(task: Any) -> tuple[Any, Mapping[str, Any]]:
    """Return the function that a task calls, without ``apply`` or ``partial`` wrappers, and its keyword arguments."""
    if not isinstance(task, Task):
        return None, {}
    function, options = task.func, task.kwargs
    if function is apply:
        function, options = task.args[0], task.args[-1]
        options = dict(options.items()) if isinstance(options, dict | Dict) else {}
    while isinstance(function, functools.partial):
        function = function.func
    return function, options
