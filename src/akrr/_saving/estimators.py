"""What is saved of an estimator, and how it is put together again."""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import is_integer
from akrr._core.model import Model, Posterior
from akrr._estimators.base import JointRegressor
from akrr._estimators.cv import AdaptiveKernelRidgeCV
from akrr._estimators.inputs import NotSaved
from akrr._estimators.kernel_ridge import KernelRidge
from akrr._estimators.ridge import AdaptiveKernelRidge, TwoStepKernelRidge
from akrr._saving.unused import without_unused_columns
from akrr._saving.values import Decoder, Encoder, is_known, savable_cv
from akrr._tables.encoder import TableEncoder
from akrr.backends import Nystrom
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

_ESTIMATORS = {
    kind.__name__: kind for kind in (AdaptiveKernelRidge, AdaptiveKernelRidgeCV, KernelRidge, TwoStepKernelRidge)
}

# Each name in the file, with the attribute that it fills.
_ALWAYS = {
    "model": "_model",
    "encoder": "encoder_",
    "profile": "_profile",
    "flat": "_flat",
    "target_labels": "_target_labels",
    "n_features": "n_features_in_",
    "penalty": "penalty_",
    "kernel": "kernel_",
    "backend": "backend_",
    "n_components": "n_components_",
    "solver": "solver_",
    "n_iter": "n_iter_",
}
_JOINT = {"posterior": "_posterior", "huber_threshold": "huber_threshold_"}
_ERROR_BARS = {"unit": "_unit", "noise_std": "noise_std_", "coef_std": "coef_std_"}
_SEARCH = {
    "linear_penalty": "linear_penalty_",
    "l1_penalty": "l1_penalty_",
    "best_score": "best_score_",
    "calibration": "_calibration",
    "band": "_band",
}


def _fields(model: Any, has_posterior: bool) -> dict[str, str]:
    return (
        _ALWAYS
        | (_JOINT if isinstance(model, JointRegressor) else {})
        | (_ERROR_BARS if has_posterior else {})
        | (_SEARCH if isinstance(model, AdaptiveKernelRidgeCV) else {})
    )


def describe_arguments(estimator: Any, encode: Encoder) -> dict[str, Any]:
    """The class and its arguments. What only fit needs, and is code or grows with the rows, is marked as not saved."""
    if type(estimator) not in _ESTIMATORS.values():
        raise ValueError(
            f"akrr.save takes one of {', '.join(_ESTIMATORS)}, or a PartiallyLinear with one of those as its "
            f"estimator; got {type(estimator).__name__}. For a Pipeline, a subclass or another estimator, use "
            "pickle or joblib."
        )
    parameters = estimator.get_params(deep=False)
    if not is_integer(parameters["random_state"]):
        parameters["random_state"] = None
    if "cv" in parameters:
        parameters["cv"] = savable_cv(parameters["cv"])
    if "kernel_params" in parameters:  # they are for a callable, which is refused below
        parameters["kernel_params"] = None
    if not isinstance(parameters["backend"], str) and not is_known(parameters["backend"]):
        parameters["backend"] = NotSaved(type(parameters["backend"]).__name__)
    if isinstance(parameters["backend"], Nystrom) and hasattr(estimator, "encoder_") and estimator.encoder_.coded:
        parameters["backend"] = parameters["backend"]._resolved(estimator.encoder_)  # landmarks go as their features
    return {"estimator": type(estimator).__name__, "parameters": {name: encode(v) for name, v in parameters.items()}}


def rebuild_unfitted(document: dict[str, Any], decode: Decoder) -> Any:
    """The inverse of `describe_arguments`."""
    return _ESTIMATORS[document["estimator"]](**{name: decode(v) for name, v in document["parameters"].items()})


def describe(model: Any, encode: Encoder) -> dict[str, Any]:
    document = describe_arguments(model, encode)
    model._fitted()
    fitted = {name: getattr(model, field) for name, field in _fields(model, hasattr(model, "noise_std_")).items()}
    if not is_known(fitted["backend"]):
        fitted["backend"] = None
    fitted = without_unused_columns(fitted)
    fitted["feature_names"] = getattr(model, "feature_names_in_", None)
    document["fitted"] = {name: encode(value) for name, value in fitted.items()}
    if isinstance(model, AdaptiveKernelRidgeCV):
        document["cv_results"] = {name: _describe_column(column, encode) for name, column in model.cv_results_.items()}
    return document


def _describe_column(column: Any, encode: Encoder) -> Any:
    """A column of objects is stored as its few distinct values, and an index into them."""
    if column.dtype != object:
        return encode(column)
    values = {id(value): value for value in column}
    place = {key: k for k, key in enumerate(values)}
    return {"values": encode(list(values.values())), "index": encode(np.array([place[id(value)] for value in column]))}


def rebuild(document: dict[str, Any], decode: Decoder) -> Any:
    model, fitted = rebuild_unfitted(document, decode), document["fitted"]
    for name, field in _fields(model, fitted.get("posterior") is not None).items():
        setattr(model, field, decode(fitted[name]))
    if fitted["feature_names"] is not None:
        model.feature_names_in_ = np.array(decode(fitted["feature_names"]), dtype=object)
    if isinstance(model, AdaptiveKernelRidgeCV):
        model.cv_results_ = {name: _rebuild_column(column, decode) for name, column in document["cv_results"].items()}
    _check(model)
    model._adopt(model._model)
    return model


def _rebuild_column(column: dict[str, Any], decode: Decoder) -> Any:
    if "index" not in column:
        return decode(column)
    values = decode(column["values"])
    return np.fromiter(values, dtype=object, count=len(values))[decode(column["index"])]


def _check(estimator: Any) -> None:
    """The compiled loops and BLAS trust the shapes that they are given, so a file's are checked first."""
    model, encoder, columns = estimator._model, estimator.encoder_, estimator.n_features_in_
    if not isinstance(model, Model) or not isinstance(encoder, TableEncoder) or type(columns) is not int:
        raise ValueError("it holds no model")
    _check_encoder(encoder, columns)
    d = encoder._layout.size
    targets = 1 if estimator._flat else len(model.offset)
    shapes: list[Any] = [(model.centre, (d,)), (model.offset, (targets,)), (model.slopes, (d, targets))]
    shapes += [(model.coefficients, (model.basis._size, targets))]
    if (profile := estimator._profile) is not None:
        shapes += [(profile.missing, (columns,)), (profile.importances, (columns,))]
    bases, posterior = [model.basis], getattr(estimator, "_posterior", None)
    if posterior is not None:
        if not isinstance(posterior, Posterior) or not posterior.penalty > 0:
            raise ValueError("its error bars are not a posterior")
        p = len(posterior.offset)
        shapes += [(posterior.centre, (d,)), (posterior.offset, (p,)), (posterior.slopes, (d, p))]
        shapes += [(estimator._unit, (targets,))]
        if (unseen := posterior.unseen) is not None:
            seen, free = unseen.seen.shape[1], len(unseen.overlap)
            shapes += [(unseen.deviations, (d,)), (unseen.seen, (d, seen))]
            shapes += [(unseen.free, (d, free)), (unseen.overlap, (free, d))]
        if posterior.centres is not None:
            m = posterior.centres._size
            bases += [posterior.centres]
            shapes += [(posterior.factor, (m, m)), (posterior.trend, (m, p))]
            shapes += [] if posterior.inner is None else [(posterior.inner, (m, m))]
    if isinstance(estimator, AdaptiveKernelRidgeCV):
        for calibration in estimator._calibration, estimator._band.calibration:
            shapes += [(array, (len(calibration.sizes), targets)) for array in (calibration.sizes, calibration.ranks)]
        bases += [] if estimator._band.landmarks is None else [estimator._band.landmarks]
    for array, shape in shapes:
        if array.shape != shape or array.dtype != np.float64 or not np.isfinite(array).all():
            raise ValueError(f"an array of shape {array.shape} should be finite float64 of shape {shape}")
    for basis in bases:
        basis._check_columns(d)
    bind(estimator.kernel_, TrainingSample.blank(d))
    if (band := getattr(estimator, "_band", None)) is not None:
        reaches = band.reaches(model.centre[None], model.offset[None])
        if reaches.shape != (2, 1, targets) or not np.isfinite(reaches).all():
            raise ValueError("its adaptive band does not match its model")
    if list(getattr(estimator, "feature_names_in_", [])) != list(encoder.names or []):
        raise ValueError("its feature names do not match its columns")


def _check_encoder(encoder: TableEncoder, columns: int) -> None:
    shapes = [(encoder.fill, (columns,)), (encoder.bounds, (2, columns))]
    if encoder.n_columns != columns or any(array is not None and array.shape != shape for array, shape in shapes):
        raise ValueError(f"its encoder does not have the shape of {columns} columns")
    if len(encoder.names or range(columns)) != columns:
        raise ValueError("its feature names do not match its columns")
    if not np.isfinite(encoder._expand(np.full((1, columns), 0.0 if encoder.fill is None else np.nan))).all():
        raise ValueError("its encoder gives features that are not finite")
