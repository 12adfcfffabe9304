"""The estimator of effects, with intervals that allow for what the learner got wrong."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import column_or_1d

from akrr._base import Array
from akrr._core.draws import seed_from
from akrr._effects import crossfit, overlap
from akrr._effects.final import Effects
from akrr._estimators import data, inputs
from akrr._estimators.base import all_or_nothing
from akrr._estimators.cv import AdaptiveKernelRidgeCV
from akrr._reading.report import Report, number
from akrr._tables.column import Column, Content
from akrr._tables.containers import Table, as_table
from akrr._tables.layout import positions
from akrr._tables.numeric import as_numbers, check_finite, dense

_MOST_CHECKED_COLUMNS = 500  # for a linear function of them that equals a treatment. The time grows as their square


class PartiallyLinear(RegressorMixin, BaseEstimator):
    """The effects of some columns, with all the others held fixed, and confidence intervals for them.

    It fits y = D theta + f(other columns) + noise, where D holds the treatments and f is any function. The
    ``estimator`` predicts y and each treatment from the other columns, on folds that it has not seen, and theta is
    the regression of what is left of y on what is left of D (Robinson, 1988; Chernozhukov and others, 2018). An effect
    is causal only if the other columns hold every confounder, and nothing that the treatment itself changes.

    Parameters
    ----------
    treatments : list of str or int
        The names or positions of the columns in D. They must be numbers or booleans, with no missing values.
    estimator : regressor, optional
        By default `AdaptiveKernelRidgeCV`. It is given X without the treatments, and any weights and groups that its
        ``fit`` takes. It is fitted once for each fold, for y and for each treatment.
    cv : int, splitter or list of splits
        A number gives shuffled folds that keep groups whole. Your own splits must test every row once.
    random_state : int, numpy.random.Generator or RandomState, optional
        It also seeds an ``estimator`` whose own is None.

    Attributes
    ----------
    coef_, coef_std_ : ndarray of shape (n_treatments,)
        The effects, in y's units for one unit of each treatment, and their standard errors. Those allow for unequal
        variance, and for any dependence within ``groups``.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(0, 6, 200)
    >>> dose = np.sin(age) + rng.standard_normal(200)
    >>> y = 2 * dose + 3 * np.sin(age) + 0.1 * rng.standard_normal(200)
    >>> PartiallyLinear([0], cv=2, random_state=0).fit(np.column_stack([dose, age]), y).coef_.round(1)
    array([2.])
    """

    _effects: Effects
    _treatments: list[int]  # their positions
    _learners: list[list[Any]]  # for each fold, that of y and then that of each treatment

    def __init__(self, treatments: Any, *, estimator: Any = None, cv: Any = 5, random_state: Any = None) -> None:
        self.treatments = treatments
        self.estimator = estimator
        self.cv = cv
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.estimator is None or get_tags(self.estimator).input_tags.sparse
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_effects")

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Estimate the effects.

        Parameters
        ----------
        X : array or frame of shape (n_samples, n_features)
            The treatments, and the columns to hold fixed, which may be anything that ``estimator`` takes.
        y : array of shape (n_samples,)
        sample_weight : array of shape (n_samples,), optional
            Their scale is immaterial: a row of large weight is still one observation to the standard errors.
        groups : array of shape (n_samples,), optional
            Rows with the same label may depend on each other, as those of one person or school do.
        """
        with all_or_nothing(self):
            table = _in_memory(X)
            data.record_columns(self, table)
            y, w = _outcome(y, table.shape[0]), data.weights_in_memory(sample_weight, table.shape[0])
            if (labels := inputs.groups_from(groups, len(y))) is not None:
                labels = np.unique(labels, return_inverse=True)[1]
            self._treatments = positions("treatments", self.treatments, table.shape[1], table.names)
            if not 0 < len(self._treatments) < table.shape[1]:
                raise ValueError(
                    f"treatments must list at least one column, and leave at least one to hold fixed; it lists "
                    f"{len(self._treatments)} of n_features={table.shape[1]}."
                )
            self._adopt(self._cross_fit(table, y, w, labels))
        return self

    def _cross_fit(self, table: Table, y: Array, weights: Array | None, groups: Array | None) -> Effects:
        w, seed = np.ones(len(y)) if weights is None else weights, seed_from(self.random_state) % 2**32
        present, others, learner = np.flatnonzero(w), self._others(), self._learner(seed)
        if not len(present):
            raise ValueError("Every sample weight is zero, so there is nothing to fit. Give some a positive weight.")
        folds = crossfit.folds_for(self.cv, table.native, y, w, groups, seed)
        targets = np.column_stack([y, self._read_treatments(table, present)])
        check_finite(y[present, None], "y")
        overlap.require_no_linear_dependence(targets[present, 1:], _numbers(table, present, others), self._names())

        residuals, self._learners = np.zeros(targets.shape), []
        for train, test in folds:
            given = [None if values is None else values[train] for values in (weights, groups)]
            rows = table.part(train, others)
            self._learners.append([crossfit.fitted_copy(learner, rows, target[train], *given) for target in targets.T])
            residuals[test] = targets[test] - crossfit.predictions(self._learners[-1], table.part(test, others))
        targets, residuals, w = targets[present], residuals[present], w[present]
        overlap.require_variation_left(targets[:, 1:], residuals[:, 1:], w, self._names())
        rows = table.part(present, others)
        refits = (
            crossfit.Refit.of(targets - crossfit.predictions(learners, rows), residuals, np.isin(present, train), w)
            for learners, (train, _) in zip(self._learners, folds, strict=True)
        )
        return Effects.of(residuals, refits, w, None if groups is None else groups[present])

    def _learner(self, seed: int) -> Any:
        learner = AdaptiveKernelRidgeCV() if self.estimator is None else self.estimator
        if not hasattr(learner, "predict") or isinstance(learner, type) or is_classifier(learner):
            raise ValueError(f"estimator must be a regressor, such as RidgeCV(), or None; got {learner!r}.")
        unseeded = [
            name for name, value in learner.get_params().items() if name.endswith("random_state") and value is None
        ]
        return clone(learner).set_params(**dict.fromkeys(unseeded, seed))

    def _adopt(self, effects: Effects) -> None:
        self._effects, self.coef_, self.coef_std_ = effects, effects.estimates, effects.standard_errors

    def _fitted(self) -> Effects:
        if not hasattr(self, "_effects"):
            raise NotFittedError("This PartiallyLinear is not fitted yet. Call fit first.")
        return self._effects

    def _others(self) -> list[int]:
        return [j for j in range(self.n_features_in_) if j not in self._treatments]

    def _names(self) -> list[str]:
        names = getattr(self, "feature_names_in_", None)
        return [f"x{j}" if names is None else str(names[j]) for j in self._treatments]

    def _read_treatments(self, table: Table, rows: Array | slice) -> Array:
        """The treatments as numbers, of which those in these ``rows`` must be finite."""
        columns = [table.column(j) for j in self._treatments]
        for column in columns:
            if column.content not in (Content.NUMBERS, Content.NOTHING) or column.is_categorical:
                raise ValueError(
                    f"{column.title} is a treatment, so it must hold numbers or booleans; it holds labels such as "
                    f"{column.example()!r}. Give 0s and 1s for each level but one, as pandas.get_dummies does."
                )
            if not np.isfinite(column.numbers()[rows]).all():
                raise ValueError(
                    f"{column.title} is a treatment, and has missing values (NaN) or inf. Drop those rows."
                )
        return np.column_stack([column.numbers() for column in columns])

    def coef_interval(self, coverage: float = 0.95) -> tuple[Array, Array]:
        """The pair ``(lower, upper)``: a confidence interval for each effect.

        Report this, and not ``coef_ ± 1.96 coef_std_``, which is too narrow on a few hundred rows. It allows for the
        noise that the folds share, if there are three or more, and for the uncertainty of the standard error itself.
        """
        return self._fitted().interval(coverage)

    def predict(self, X: Any) -> Array:
        """D theta + f(other columns), with the mean of the folds' estimates of f."""
        effects, table = self._fitted(), _in_memory(X)
        data.check_columns(self, table, self.n_features_in_, list(getattr(self, "feature_names_in_", [])) or None)
        treatments, others = self._read_treatments(table, slice(None)), table.part(slice(None), self._others())
        expected = np.mean([crossfit.predictions(learners, others) for learners in self._learners], axis=0)
        return expected[:, 0] + (treatments - expected[:, 1:]) @ effects.estimates

    def summary(self) -> Report:
        """A table of the effects with their 95% intervals. It prints as text, and shows as HTML in a notebook."""
        effects = self._fitted()
        figures = np.column_stack([effects.estimates, effects.standard_errors, *effects.interval(0.95)])
        errors = "robust to unequal variance"
        return Report(
            title=f"PartiallyLinear: {effects.rows:,} rows",
            header=["treatment", "effect", "std. error", "95% from", "to"],
            rows=[[name, *map(number, row)] for name, row in zip(self._names(), figures, strict=True)],
            notes={
                "held fixed": f"{len(self._others())} other columns, by {type(self._learners[0][0]).__name__} on "
                f"{len(self._learners)} folds",
                "errors": errors if effects.groups is None else f"{errors}, and clustered in {effects.groups:,} groups",
            },
        )


def _in_memory(X: Any) -> Table:
    if data.is_lazy(X):
        raise ValueError("PartiallyLinear needs all the rows in one place, and these are in Dask. Call X.compute().")
    return as_table(X)


def _outcome(y: Any, rows: int) -> Array:
    if y is None:
        raise ValueError("PartiallyLinear requires y to be passed, but the target y is None.")
    values = dense(column_or_1d(as_numbers(data.in_memory(y, "y"), "y"), warn=True))
    if len(values) != rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {rows} and {len(values)}.")
    return values


def _numbers(table: Table, rows: Array, columns: list[int]) -> Array:
    """Those of the columns that hold a finite number in each of the rows; or none, if they are too many to check."""
    read: list[Column] = [table.column(j) for j in columns] if len(columns) <= _MOST_CHECKED_COLUMNS else []
    numeric = [column.numbers()[rows] for column in read if column.holds_plain_numbers]
    return np.column_stack([np.empty((len(rows), 0)), *(values for values in numeric if np.isfinite(values).all())])
