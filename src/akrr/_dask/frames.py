"""Reading the expressions behind Dask frames, to tell which frames have the same rows.

Dask's optimiser rewrites each frame for the columns that it needs. Two selections of one table may so come from
different reads and shuffles, with their rows in different orders. No public function of Dask tells whether they do,
so its expression classes are used here, and nowhere else. This module needs pandas, and is imported only for frames.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import dask.dataframe as dd
import numpy as np
from dask.dataframe.dask_expr import new_collection
from dask.dataframe.dask_expr._expr import Blockwise, DropnaFrame, Elemwise, Filter, Sample, Split, UFuncElemwise
from dask.dataframe.dask_expr._expr import optimize_blockwise_fusion as fuse_steps
from dask.dataframe.dask_expr._repartition import Repartition
from dask.dataframe.dask_expr._shuffle import SetIndex, SortValues

_STEPS_THAT_KEEP_ORDER = (Elemwise, UFuncElemwise, Filter, DropnaFrame, Repartition)


@functools.cache
def row_by_row_operations() -> list[Any]:
    """Return the functions of the steps that Dask itself classes as working on each row alone."""
    kinds = []
    pending = [Elemwise]
    while pending:
        kinds.append(pending.pop())
        pending += kinds[-1].__subclasses__()
    return [kind.operation for kind in kinds if kind is not Split and callable(kind.operation)]


def _is_statistic(operand: Any, step: Any) -> bool:
    """Whether every partition of ``step`` gets the whole operand, as with the means in ``t - t.mean()``."""
    return operand.ndim == 0 or (operand.ndim < step.ndim and operand.npartitions == 1 < step.npartitions)


def _sources(expression: Any) -> frozenset[str]:
    """Return the names of the nearest steps behind an expression that read rows or move them between partitions."""
    found = set()
    seen = set()
    pending = [expression]
    while pending:
        step = pending.pop()
        if step._name in seen:
            continue
        seen.add(step._name)
        operands = step.dependencies() if isinstance(step, Blockwise) else []
        if operands := [operand for operand in operands if not _is_statistic(operand, step)]:
            pending += operands
        else:
            found.add(step._name)
    return frozenset(found)


def _have_same_partitions(expressions: Sequence[Any]) -> bool:
    return len({(_sources(expression), expression.npartitions) for expression in expressions}) == 1


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def zipped(frames: Sequence[Any]) -> list[Any] | None:
    """Return a lazy tuple of the frames' partitions for each partition of the table that they all come from.

    The result is None if they do not come from one table, partition by partition. The frames are optimised as one, so
    that only the columns in use are read. If the optimiser gives them different sources even so, they are computed as
    they were written.
    """
    if not _have_same_partitions([frame.expr for frame in frames]):
        return None
    together = dd.map_partitions(_as_tuple, *frames, meta=(None, object), enforce_metadata=False).expr
    for plan in (lambda: together.optimize(fuse=False)), together.lower_completely:
        if _have_same_partitions((planned := plan()).dependencies()):
            return new_collection(fuse_steps(planned)).to_delayed(optimize_graph=False)
    return None


def are_related(first: Any, second: Any) -> bool:
    """Whether two frames have any step in common."""
    return not {step._name for step in first.expr.walk()}.isdisjoint(step._name for step in second.expr.walk())


def _has_ties(partition: Any, columns: list[Any] | None) -> bool:
    return bool((partition.index if columns is None else partition[columns]).duplicated().any())


def is_sorted_without_ties(frame: Any) -> bool:
    """Whether ``set_index`` or ``sort_values`` leaves just one order for the rows. It may read the keys to tell."""
    step = frame.expr
    while isinstance(step, _STEPS_THAT_KEEP_ORDER):
        step = max(step.dependencies(), key=lambda operand: operand.npartitions)  # the table, and not a statistic
    if any(isinstance(earlier, Sample | Split) for earlier in step.walk()):  # the rows themselves may differ
        return False
    if isinstance(step, SortValues):
        columns = list(step.by)
        keys = new_collection(step)[columns]
    elif isinstance(step, SetIndex):
        columns = None
        keys = new_collection(step)
    else:
        return False
    # A sort puts equal keys in one partition.
    return not np.any(keys.map_partitions(_has_ties, columns, meta=(None, bool), enforce_metadata=False).compute())
