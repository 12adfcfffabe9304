"""What is saved of an estimator, and how it is put together again."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from akrr._base import Array, is_integer
from akrr._estimators.classifiers import AdaptiveKernelClassifier, AdaptiveKernelClassifierCV
from akrr._estimators.cv import AdaptiveKernelRidgeCV
from akrr._estimators.fitted import ErrorBars, Fit, SearchResult
from akrr._estimators.inputs import NotSaved
from akrr._estimators.joint import JointRegressor
from akrr._estimators.kernel_ridge import KernelRidge
from akrr._estimators.ridge import AdaptiveKernelRidge, TwoStepKernelRidge
from akrr._estimators.searching import SearchMixin
from akrr._saving.unused import blanked, used_features
from akrr._saving.values import Decoder, Encoder, is_known, savable_cv
from akrr._tables.classes import Classes
from akrr.backends import Nystrom

_REGRESSORS = AdaptiveKernelRidge, AdaptiveKernelRidgeCV, KernelRidge, TwoStepKernelRidge
_ESTIMATORS = {kind.__name__: kind for kind in (*_REGRESSORS, AdaptiveKernelClassifier, AdaptiveKernelClassifierCV)}

# The fields of each record that a file holds under their own names. They are written out, as the file format.
_FIELDS = {
    Fit: (
        "model",
        "encoder",
        "extent",
        "profile",
        "target_labels",
        "penalty",
        "kernel",
        "backend",
        "n_components",
        "solver",
        "n_iter",
        "loss",
        "transform",
        "mean_raw",
        "classes",
        "background",
    ),
    ErrorBars: ("posterior", "unit", "noise_std", "coef_std"),
    SearchResult: (
        "linear_penalty",
        "l1_penalty",
        "best_score",
        "target_losses",
        "baseline_losses",
        "is_free",
        "copies",
        "lineage",
        "shortened_from",
        "calibration",
        "band",
        "allowances",
    ),
}


def _require_a_known_class(estimator: Any) -> None:
    if type(estimator) not in _ESTIMATORS.values():
        raise ValueError(
            f"akrr.save takes one of {', '.join(_ESTIMATORS)}, or a PartiallyLinear with one of those as its "
            f"estimator; got {type(estimator).__name__}. For a Pipeline, a subclass or another estimator, use "
            "pickle or joblib."
        )


def describe_arguments(estimator: Any, encode: Encoder, is_used: Array | None = None) -> dict[str, Any]:
    """Return the JSON for an estimator's class and constructor arguments.

    An argument that only ``fit`` needs, and that is code or grows with the rows, is marked as not saved. ``is_used``
    marks the features whose levels and values may be kept in an ``encoder`` argument.
    """
    _require_a_known_class(estimator)
    parameters = estimator.get_params(deep=False)
    if not is_integer(parameters["random_state"]):
        parameters["random_state"] = None
    if "cv" in parameters:
        parameters["cv"] = savable_cv(parameters["cv"])
    if "encoder" in parameters and is_used is not None:
        parameters["encoder"] = blanked(parameters["encoder"], is_used)
    if "kernel_params" in parameters:  # they are for a callable, which is refused below
        parameters["kernel_params"] = None
    if not isinstance(parameters["backend"], str) and not is_known(parameters["backend"]):
        parameters["backend"] = NotSaved(type(parameters["backend"]).__name__)
    if isinstance(parameters["backend"], Nystrom) and hasattr(estimator, "encoder_") and estimator.encoder_.coded:
        parameters["backend"] = parameters["backend"]._resolved(estimator.encoder_)  # saves landmarks as features
    return {"estimator": type(estimator).__name__, "parameters": {name: encode(v) for name, v in parameters.items()}}


def rebuild_unfitted(document: dict[str, Any], decode: Decoder) -> Any:
    """Build an unfitted estimator from the JSON that `describe_arguments` returned."""
    return _ESTIMATORS[document["estimator"]](**{name: decode(v) for name, v in document["parameters"].items()})


def describe(model: Any, encode: Encoder) -> dict[str, Any]:
    """Return the JSON for a fitted estimator: its arguments, its fit and the results of any search."""
    _require_a_known_class(model)
    is_used = used_features(model._fitted())
    document = describe_arguments(model, encode, is_used)
    fit = blanked(model._fitted(), is_used)
    fields = {"flat": fit.is_flat, "n_features": fit.encoder.n_columns, "feature_names": fit.encoder.names}
    if isinstance(model, JointRegressor):
        fields["posterior"] = None
    for record in filter(None, (fit, fit.error_bars, fit.search)):
        fields |= {name: getattr(record, name) for name in _FIELDS[type(record)]}
    if not is_known(fit.backend):
        fields["backend"] = None
    document["fitted"] = {name: encode(value) for name, value in fields.items()}
    if fit.search is not None:
        columns = fit.search.cv_results.items()
        document["cv_results"] = {name: _describe_column(column, encode) for name, column in columns}
    return document


def _describe_column(column: Any, encode: Encoder) -> Any:
    """Return the JSON for one column of ``cv_results_``.

    A column of objects is stored as its few distinct values, and an index into them.
    """
    if column.dtype != object:
        return encode(column)
    values = {id(value): value for value in column}
    place = {key: k for k, key in enumerate(values)}
    return {"values": encode(list(values.values())), "index": encode(np.array([place[id(value)] for value in column]))}


def rebuild(document: dict[str, Any], decode: Decoder) -> Any:
    """Build a fitted estimator from the JSON that `describe` returned, and check that its parts agree."""
    model = rebuild_unfitted(document, decode)
    fitted = document["fitted"]

    def record(kind: type, **others: Any) -> Any:
        return kind(**{name: decode(fitted[name]) for name in _FIELDS[kind]}, **others)

    is_joint = isinstance(model, JointRegressor)
    search = None
    if isinstance(model, SearchMixin):
        columns = document["cv_results"].items()
        search = record(SearchResult, cv_results={name: _rebuild_column(column, decode) for name, column in columns})
    fit = record(
        Fit,
        is_flat=decode(fitted["flat"]),
        error_bars=record(ErrorBars) if is_joint and fitted["posterior"] is not None else None,
        search=search,
    )
    fit.check()
    if is_classifier(model) != isinstance(fit.classes, Classes):
        raise ValueError("its classes do not go with its kind of estimator")
    if type(fitted["n_features"]) is not int or fitted["n_features"] != fit.encoder.n_columns:
        raise ValueError(f"its encoder does not have the shape of {fitted['n_features']} columns")
    if list(decode(fitted["feature_names"]) or []) != list(fit.encoder.names or []):
        raise ValueError("its feature names do not match its columns")
    model._adopt(fit)
    return model


def _rebuild_column(column: dict[str, Any], decode: Decoder) -> Any:
    if "index" not in column:
        return decode(column)
    values = decode(column["values"])
    return np.fromiter(values, dtype=object, count=len(values))[decode(column["index"])]
