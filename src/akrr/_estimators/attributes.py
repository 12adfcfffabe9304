"""The fitted attributes that users read, each taken from the one record of the fit."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from akrr._base import Array
from akrr._core.basis import Basis
from akrr._estimators.fitted import Fit
from akrr._tables.encoder import TableEncoder
from akrr.backends import Backend
from akrr.kernels import Kernel


class FittedAttributes:
    """A mixin that holds an estimator's `Fit`, and offers its parts as fitted attributes.

    The docstring of each public estimator describes those attributes.
    """

    fit_intercept: bool
    _fit: Fit

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def _fitted(self) -> Fit:
        if not hasattr(self, "_fit"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fit

    def _adopt(self, fit: Fit) -> None:
        """Store ``fit`` as the estimator's fitted state.

        The number and the names of the columns are set as plain attributes, since scikit-learn wants them on the object
        itself.
        """
        self._fit = fit
        self.n_features_in_ = fit.encoder.n_columns
        if fit.encoder.names:
            self.feature_names_in_ = np.array(fit.encoder.names, dtype=object)

    @property
    def encoder_(self) -> TableEncoder:
        return self._fitted().encoder

    def _with_readable(self, name: str) -> Fit:
        """Return the fit in order to read the attribute ``name``, or raise if the fit hides its slopes."""
        fit = self._fitted()
        if fit.hides_its_slopes:
            raise AttributeError(
                f"A search that is free to choose its kernel, its linear penalty and a transform of y has no {name}: "
                "its slopes say nothing of a column's effect. For slopes to read, set linear_penalties=0; for the "
                "effect of a treatment, use PartiallyLinear; to rank the columns, use feature_importances_. "
                f"best_estimator_ has {name}, on the scale of target_transform_."
            )
        return fit

    @property
    def feature_coef_(self) -> Array:
        fit = self._with_readable("feature_coef_")
        return fit.shaped(fit.model.slopes).T

    @property
    def coef_(self) -> Array:
        fit = self._with_readable("coef_")
        return self.feature_coef_[..., : fit.encoder.n_columns]

    @property
    def intercept_(self) -> Any:
        fit = self._with_readable("intercept_")
        intercept = fit.model.intercept
        is_number = fit.is_flat or not (self.fit_intercept or intercept.any())  # as in LinearRegression
        return float(intercept[0]) if is_number else intercept

    @property
    def dual_coef_(self) -> Array:
        fit = self._with_readable("dual_coef_")
        return fit.shaped(fit.model.coefficients)

    @cached_property
    def basis_(self) -> Basis:
        """The functions that make up the kernel part, as a copy, so that editing them changes no prediction."""
        return copy.deepcopy(self._fitted().model.basis)

    @property
    def penalty_(self) -> float:
        return self._fitted().penalty

    @property
    def kernel_(self) -> Kernel:
        return self._fitted().kernel

    @property
    def backend_(self) -> Backend | None:
        return self._fitted().backend

    @property
    def n_components_(self) -> int:
        return self._fitted().n_components

    @property
    def solver_(self) -> str:
        return self._fitted().solver

    @property
    def n_iter_(self) -> int:
        return self._fitted().n_iter
