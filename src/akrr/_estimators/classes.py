"""From a classifier's y and ``class_weight`` to the targets and the loss that the engine fits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from akrr._base import Array, check_numbers, is_option, listed, quoted
from akrr._core.problem import Problem, summarise
from akrr._estimators import data
from akrr._estimators.data import TrainingData
from akrr._losses.logistic import LogLoss
from akrr._tables.classes import Classes, labels_of
from akrr._tables.labels import row_index


def training_data(estimator: Any, X: Any, y: Any, weights: Any, groups: Any) -> TrainingData:
    """Check and read the arguments of a classifier's ``fit``.

    The rows get a target of 0 or 1 for each class. With two classes they get only one, for the second.
    """
    data.require_y(estimator, y)
    if sparse.issparse(y):
        raise ValueError("y is sparse, but must have one label for each row. Pass a flat array.")
    if data.is_lazy(y) and data.is_lazy(X):
        from akrr._dask.join import each_partition

        classes = Classes.among(each_partition(lambda part: Classes.among([labels_of(part)]).labels, y))
        training = data.training_data(estimator, X, y, weights, groups, classes.read)
    else:
        y = data.in_memory(y, "y")
        labels = labels_of(y)
        classes = Classes.among([labels])
        training = data.training_data(estimator, X, numbered(labels, classes, like=y), weights, groups)

    count = len(classes.labels)
    sums = training.rows.sum(lambda block: (np.bincount(block.y[:, 0].astype(np.intp), block.w, count),))
    if sums is None:
        summarise(training.rows)  # raises, since every weight is zero
    present = np.flatnonzero(sums[0])
    classes = Classes(classes.labels[present])
    classes.require_enough(training.rows.count)
    rows = training.rows.with_targets(lambda y: 1.0 * (y == present[-classes.n_targets :]), classes.n_targets)
    return training._replace(rows=rows, classes=classes, target_labels=None)


def numbered(labels: Array, classes: Classes, like: Any) -> Any:
    """Return the class number of each label.

    If ``like``, the user's y, has a pandas index, the result keeps it, so that the order of its rows can still be
    checked.
    """
    numbers = classes.numbers(labels)
    if (index := row_index(like)) is None:
        return numbers
    from pandas import Series  # whoever made the index has loaded pandas

    return Series(numbers, index)


def loss_from(class_weight: Any, classes: Classes, problem: Problem) -> tuple[LogLoss, float]:
    """Return the log loss for this ``class_weight``, and the mean of the class weights over the rows.

    The loss holds the weights divided by that mean.
    """
    shares = LogLoss.of(np.ones(len(classes.labels))).shares(problem.targets.mean[None])[0]
    if class_weight is None:
        weights = np.ones(len(shares))
    elif is_option(class_weight, "balanced"):
        weights = 1 / (len(shares) * shares)
    else:
        weights = _given_weights(class_weight, classes)
    mean = float(shares @ weights) if np.ptp(weights) else float(weights[0])
    return LogLoss.of(weights / mean), mean


def _given_weights(class_weight: Any, classes: Classes) -> Array:
    """Check a dict of class weights, and return the weight of each class, which is 1 unless it is listed.

    As in scikit-learn, a label that is not in y is allowed if every class has a weight, since a fold may lack that
    class.
    """
    if not isinstance(class_weight, Mapping):
        expected = 'None, "balanced", or a dict from labels to weights'
        raise ValueError(f"class_weight must be {expected}; got {quoted(class_weight)}.")
    labels = list(classes.labels)
    spare = [label for label in class_weight if label not in labels]
    if spare and len(class_weight) - len(spare) < len(labels):
        raise ValueError(
            f"class_weight has the labels {listed(spare)}, which are not in y. Its classes are "
            f"{listed(classes.labels.tolist())}."
        )
    expected = "a finite number above 0 for each class. To leave a class out, drop its rows"
    weights = [class_weight.get(label, 1.0) for label in labels]
    return check_numbers("class_weight", weights, expected, dimensions=(1,), above=0)
