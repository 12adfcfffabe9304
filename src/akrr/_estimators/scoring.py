"""The estimators' ``score`` method, for rows in memory or in Dask."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import accuracy_score

from akrr._base import Array, listed, warn
from akrr._core.rows import ArrayRows, Block, add, merged
from akrr._estimators import data
from akrr._estimators.classes import numbered
from akrr._estimators.fitted import Fit
from akrr._statistics import Summary
from akrr._tables.classes import ReadY, labels_of
from akrr._tables.containers import column_labels
from akrr._tables.labels import require_column_order, require_rows_in_one_order
from akrr._tables.new_rows import Doubt, OfRows
from akrr._tables.numeric import as_numbers, check_finite


class PairedScoreMixin(RegressorMixin):
    """scikit-learn's `RegressorMixin`, with a ``score`` that reads and pairs its arguments as ``fit`` does."""

    _target_labels: Any = None
    """The `Labels` that the columns of y had in the fit."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², the coefficient of determination, averaged over the targets as by scikit-learn's ``r2_score``."""
        self._require_paired(X, y, sample_weight)
        y = as_numbers(data.in_memory(y, "y"), "y")
        return super().score(X, y, data.weights_in_memory(sample_weight, np.shape(y)[0] if y.ndim else 0))

    def _require_paired(self, X: Any, y: Any, sample_weight: Any) -> None:
        if y is None:
            raise ValueError("score requires y to be passed, but the target y is None.")
        require_rows_in_one_order({"X": X, "y": y, "sample_weight": sample_weight})
        require_column_order(column_labels(y), self._target_labels, "y")


class ScoreMixin(PairedScoreMixin):
    """A `PairedScoreMixin` whose ``score`` also takes Dask collections."""

    _fitted: Callable[[], Fit]

    @property
    def _target_labels(self) -> Any:
        return self._fitted().target_labels

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², the coefficient of determination, averaged over the targets as by scikit-learn's ``r2_score``.

        The rows of Dask collections are paired as in ``fit``, and scored a partition at a time without being collected.
        """
        fit = self._fitted()
        if not data.is_lazy(X):
            return super().score(X, y, sample_weight)
        data.checked_header(self, X)
        self._require_paired(X, y, sample_weight)
        return _lazy_r2(fit, *data.lazy_arguments(X, y, sample_weight))


class _Sums(NamedTuple):
    """The sums over some rows from which R^2 is computed, and any doubts about their values. Two of these add up."""

    targets: Summary
    squared_errors: Array
    doubts: list[Doubt]


def _lazy_sums(
    block_sums: Callable[[Block], Any], fit: Fit, X: Any, y: Any, weights: Any, read_y: ReadY | None = None
) -> tuple[int, Any]:
    """Return the number of rows in Dask collections, and the total of ``block_sums`` over all their blocks.

    Each partition is summed on the worker that holds it.
    """
    from akrr._dask import join as dask_join
    from akrr._dask import tasks as dask_tasks

    block_rows = fit.model.block_rows

    def part_sums(part: dask_join.Part) -> tuple[int, Any]:
        return len(part.X), ArrayRows(*part).sum(block_sums, block_rows)

    def merge(total: Any, part: Any) -> Any:
        return total[0] + part[0], merged(add, total[1], part[1])

    joined = dask_join.join(X, y, weights, fit.encoder._codings, read_y)
    length, sums = dask_tasks.map_and_merge(part_sums, zip(joined.parts), merge)
    if sums is None:
        raise ValueError("There is nothing to score: X has no rows, or every sample weight is zero.")
    return length, sums


def accuracy(estimator: Any, choose: OfRows, X: Any, y: Any, weights: Any) -> float:
    """Return a classifier's accuracy on X and y.

    ``choose`` gives the number of each row's predicted class, from its values as they were read.
    """
    fit = estimator._fitted()
    classes = fit.classes
    new_rows = fit.new_rows
    data.require_y(estimator, y)
    require_rows_in_one_order({"X": X, "y": y, "sample_weight": weights})
    if not (data.is_lazy(X) and data.is_lazy(y)):
        y = data.in_memory(y, "y")
        y = numbered(labels_of(y), classes, like=y)
        if (np.asarray(y) < 0).all():
            raise ValueError(f"y has none of the classes of the fit, which are {listed(classes.labels.tolist())}.")
    if not data.is_lazy(X):
        chosen = data.apply_to_values(estimator, X, choose, 1, fit.model.block_rows)[:, 0]
        return float(accuracy_score(np.asarray(y), chosen, sample_weight=data.weights_in_memory(weights, len(y))))

    def block_sums(block: Block) -> tuple[Any, ...]:
        return block.w @ (choose(block.X) == block.y)[:, 0], block.w.sum(), new_rows.doubts(block.X)

    data.checked_header(estimator, X)
    read_y = classes.read if data.is_lazy(y) else None
    _, (right, total, doubts) = _lazy_sums(block_sums, fit, *data.lazy_arguments(X, y, weights, read_y), read_y)
    new_rows.warn_of(doubts)
    return float(right / total)


def _lazy_r2(fit: Fit, X: Any, y: Any, weights: Any) -> float:
    from akrr._dask.join import outline

    predictor = fit.predictor
    new_rows = fit.new_rows
    given = int(np.prod(outline(y).shape[1:]))
    fitted = predictor.n_targets
    if given != fitted:
        raise ValueError(f"y must have as many targets as in the fit, which had {fitted}; got {given}.")

    def block_sums(block: Block) -> _Sums:
        errors = check_finite(block.y, "y") - new_rows.averaged(predictor.predict)(block.X)
        return _Sums(Summary.of(block.y, block.w), block.w @ errors**2, new_rows.doubts(block.X))

    length, sums = _lazy_sums(block_sums, fit, X, y, weights)
    if length < 2:
        warn("R^2 score is not well-defined with less than two samples.", UndefinedMetricWarning)
        return float("nan")
    targets, squared_errors, doubts = sums
    new_rows.warn_of(doubts)
    varies = targets.variance > 0
    unexplained = squared_errors / (targets.weight * np.where(varies, targets.variance, 1))
    # As in r2_score, a constant target scores 1 if it is predicted exactly, and otherwise 0.
    return float(np.mean(np.where(varies, 1 - unexplained, squared_errors == 0)))
