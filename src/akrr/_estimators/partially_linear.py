"""`PartiallyLinear`, which estimates the effects of some columns with valid confidence intervals."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import column_or_1d

from akrr._base import Array
from akrr._core.draws import seed_from
from akrr._effects.crossfit import predictions
from akrr._effects.estimation import Study, estimate
from akrr._effects.factors import LevelConstants
from akrr._effects.final import Effects
from akrr._effects.treatments import read_treatment, two_levels
from akrr._estimators import data, inputs
from akrr._estimators.base import all_or_nothing
from akrr._estimators.cv import AdaptiveKernelRidgeCV
from akrr._estimators.scoring import PairedScoreMixin
from akrr._reading.report import Report, number, one_line
from akrr._tables.containers import Table, as_table
from akrr._tables.labels import Labels, require_rows_in_one_order
from akrr._tables.layout import positions
from akrr._tables.named_rows import by_name
from akrr._tables.new_rows import without_warnings_of_rows
from akrr._tables.numeric import as_numbers, check_finite, dense


class PartiallyLinear(PairedScoreMixin, BaseEstimator):
    """An estimator of the effects of some columns on y, with all the others held fixed, and of confidence intervals.

    It fits y = D theta + f(other columns) + noise. D holds the *treatments*, the columns whose effects theta are
    wanted, and f is any function. The ``estimator`` predicts y and each treatment from the other columns, on folds that
    it has not seen. Then theta is the regression of the residuals of y on those of D (Robinson, 1988; Chernozhukov and
    others, 2018). An effect is causal only if the other columns hold every confounder, and nothing that the treatment
    itself changes.

    Each level of a category among the other columns also gets a constant of its own, as in the within (fixed-effects)
    estimator. So for panel data, give the column of units as text or a categorical type. Pass it as ``groups`` too if
    the errors of one unit's rows may be correlated.

    Parameters
    ----------
    treatments : list of str or int
        The names or positions of the columns whose effects are wanted. Each holds numbers, booleans or two levels, with
        no missing values. With two levels, the effect is that of the second against the first, in a categorical type's
        order or else alphabetically.
    estimator : regressor, optional
        The model that predicts y and the treatments from the other columns. By default it is `AdaptiveKernelRidgeCV`.
        It is given X without the treatments, and any weights and groups that it or its splitter takes. A clone is
        fitted in each fold, for y and for each treatment.
    cv : int, splitter or list of splits
        The folds. A number gives so many shuffled folds, which keep duplicate rows together. They keep each group
        together too, unless a categorical column identifies the groups. Your own splits must test every row once, and
        must not withhold from training every level of a category that they test.
    random_state : int, numpy.random.Generator or RandomState, optional
        The seed of the folds. It also seeds an ``estimator`` whose own ``random_state`` is None. Pass an int for
        repeatable results.

    Attributes
    ----------
    coef_, coef_std_ : ndarray of shape (n_treatments,)
        The effects, in y's units for one unit of each treatment, and their standard errors. The standard errors allow
        for unequal variance, and for any dependence within ``groups``. For confidence intervals, use `coef_interval`.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if they have any, as in scikit-learn.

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
    _treatment_levels: list[list[str] | None]  # each treatment's levels for 0 and 1, or None if it holds numbers
    _column_labels: Labels
    _level_constants: list[LevelConstants]
    _learners: list[list[Any]]  # for each fold, the fitted learner of y and then one for each treatment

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
            The outcome on which the treatments act.
        sample_weight : array of shape (n_samples,), optional
            The relative weight of each row. Their scale does not matter: to the standard errors, a row of large weight
            is still one observation.
        groups : array of shape (n_samples,), optional
            A label for each row. Rows with the same label may depend on each other, as those of one person or school
            do, and the standard errors allow for that. By default the rows are taken to be independent.
        """
        with all_or_nothing(self):
            inputs.require_nothing_lost(self)
            require_rows_in_one_order({"X": X, "y": y, "sample_weight": sample_weight, "groups": groups})
            table = _in_memory(X)
            data.record_columns(self, table)
            self._column_labels = None if table.names else table.labels
            y = _outcome(y, table.shape[0])
            w = data.weights_in_memory(sample_weight, table.shape[0])
            groups = inputs.groups_from(groups, len(y))
            self._treatments = positions("treatments", self.treatments, table.shape[1], table.names)
            if not 0 < len(self._treatments) < table.shape[1]:
                raise ValueError(
                    f"treatments must list at least one column, and leave at least one to hold fixed; it lists "
                    f"{len(self._treatments)} of n_features={table.shape[1]}."
                )
            present = np.arange(len(y)) if w is None else np.flatnonzero(w)
            if not len(present):
                raise ValueError("Every sample weight is zero, so there is nothing to fit. Give some a positive one.")
            self._treatment_levels = [two_levels(table.column(j), present) for j in self._treatments]
            targets = np.column_stack([y, self._read_treatments(table, present)])
            check_finite(y[present, None], "y")
            study = Study(table, self._other_columns(), targets, self._treatment_names(), w, groups)
            seed = seed_from(self.random_state)
            effects, self._learners, self._level_constants = estimate(
                study, self._learner(seed % 2**32), self.cv, seed % 2**32
            )
            self._adopt(effects)
        return self

    def _learner(self, seed: int) -> Any:
        """Return a clone of the regressor to use, with ``seed`` for each ``random_state`` that is None."""
        learner = AdaptiveKernelRidgeCV(target_transform=None) if self.estimator is None else self.estimator
        if not hasattr(type(learner), "predict") or is_classifier(learner):
            raise ValueError(f"estimator must be a regressor, such as RidgeCV(), or None; got {learner!r}.")
        unseeded = [
            name for name, value in learner.get_params().items() if name.endswith("random_state") and value is None
        ]
        return clone(learner).set_params(**dict.fromkeys(unseeded, seed))

    def _adopt(self, effects: Effects) -> None:
        self._effects = effects
        self.coef_ = effects.estimates
        self.coef_std_ = effects.standard_errors

    def _fitted(self) -> Effects:
        if not hasattr(self, "_effects"):
            raise NotFittedError("This PartiallyLinear is not fitted yet. Call fit first.")
        return self._effects

    def _other_columns(self) -> list[int]:
        return [j for j in range(self.n_features_in_) if j not in self._treatments]

    def _treatment_names(self) -> list[str]:
        names = getattr(self, "feature_names_in_", None)
        column_names = [f"x{j}" if names is None else str(names[j]) for j in self._treatments]
        pairs = zip(column_names, self._treatment_levels, strict=True)
        return [name if levels is None else f"{name} = {levels[1]}" for name, levels in pairs]

    def _read_treatments(self, table: Table, rows: Array | slice) -> Array:
        """Return the treatment columns as numbers. Their values must be finite in the given ``rows``."""
        pairs = zip(self._treatments, self._treatment_levels, strict=True)
        return np.column_stack([read_treatment(table.column(j), levels, rows) for j, levels in pairs])

    def coef_interval(self, coverage: float = 0.95) -> tuple[Array, Array]:
        """Return ``(lower, upper)``: a confidence interval for each effect, at the level ``coverage``.

        Report this, and not ``coef_ ± 1.96 coef_std_``, which is too narrow on a few hundred rows. The interval allows
        for the noise that the folds share, if there are three or more, and for the uncertainty of the standard error
        itself.
        """
        return self._fitted().interval(coverage)

    def predict(self, X: Any) -> Array:
        """Predict y for the rows of X, as the treatments times their effects plus f(other columns).

        The estimate of f is the mean of those from all the folds.
        """
        effects = self._fitted()
        names = list(getattr(self, "feature_names_in_", [])) or None
        table = _in_memory(by_name(X, names))
        data.check_columns(self, table, self.n_features_in_, names, self._column_labels)
        treatments = self._read_treatments(table, slice(None))
        others = table.part(slice(None), self._other_columns())
        first, *rest = (learner for learners in self._learners for learner in learners)
        by_first = predictions([first], others)
        with without_warnings_of_rows():
            by_learner = np.hstack([by_first, predictions(rest, others)])
        expected = by_learner.reshape(len(by_learner), len(self._learners), -1).mean(axis=1)
        levels = sum(constants(table) for constants in self._level_constants)
        return expected[:, 0] + (treatments - expected[:, 1:]) @ effects.estimates + levels

    def summary(self) -> Report:
        """Return a table of the effects with their 95% intervals. It prints as text, and as HTML in a notebook."""
        effects = self._fitted()
        figures = np.column_stack([effects.estimates, effects.standard_errors, *effects.interval(0.95)])
        errors = "robust to unequal variance"
        pairs = zip(self._treatment_names(), self._treatment_levels, strict=True)
        contrasts = [f"{name} against {levels[0]}" for name, levels in pairs if levels is not None]
        return Report(
            title=f"PartiallyLinear: {effects.rows:,} rows",
            header=["treatment", "effect", "std. error", "95% from", "to"],
            rows=[[name, *map(number, row)] for name, row in zip(self._treatment_names(), figures, strict=True)],
            notes={
                "held fixed": f"{len(self._other_columns())} other columns, "
                f"by {type(self._learners[0][0]).__name__} on {len(self._learners)} folds",
                "errors": errors if effects.groups is None else f"{errors}, and clustered in {effects.groups:,} groups",
                **({"levels": "; ".join(one_line(text, 100) for text in contrasts)} if contrasts else {}),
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
