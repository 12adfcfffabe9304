"""What is saved of a `KernelRidge`: its arguments, its coefficients, and the rows or waves that they multiply."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from akrr._core.basis import Waves
from akrr._estimators.kernel_ridge import KernelRidge
from akrr._saving import estimators
from akrr._saving.values import Decoder, Encoder


def describe(model: KernelRidge, encode: Encoder) -> dict[str, Any]:
    check_is_fitted(model)
    rows = model.X_fit_
    if sparse.issparse(rows):
        rows = rows.tocsr()
        rows = (rows.data, rows.indices, rows.indptr)
    fitted = {
        "n_features": model.n_features_in_,
        "feature_names": getattr(model, "feature_names_in_", None),
        "column_labels": model._column_labels,
        "target_labels": model._target_labels,
        "dual_coef": model.dual_coef_,
        "rows": rows,
        "waves": model._waves,
    }
    return estimators.describe_arguments(model, encode) | {"fitted": {name: encode(v) for name, v in fitted.items()}}


def rebuild(document: dict[str, Any], decode: Decoder) -> KernelRidge:
    model = estimators.rebuild_unfitted(document, decode)
    fitted = {name: decode(value) for name, value in document["fitted"].items()}
    n_columns = fitted["n_features"]
    coefficients = fitted["dual_coef"]
    rows = fitted["rows"]
    waves = fitted["waves"]
    if isinstance(rows, tuple):
        rows = sparse.csr_array(rows, shape=(len(coefficients), n_columns))
        rows.check_format(full_check=True)  # SciPy's loops trust the indices
    if isinstance(waves, Waves):
        waves._check_columns(n_columns)
    shape = (waves._size, n_columns) if isinstance(waves, Waves) else rows.shape
    if (
        coefficients.ndim not in (1, 2)
        or shape != (len(coefficients), n_columns)
        or not np.isfinite(coefficients).all()
    ):
        raise ValueError("its coefficients do not match its rows")
    model._column_labels = fitted["column_labels"]
    model._target_labels = fitted["target_labels"]
    model._pairwise().own(n_columns)
    model.n_features_in_ = n_columns
    model.dual_coef_ = coefficients
    model.X_fit_ = rows
    model._waves = waves
    if fitted["feature_names"] is not None:
        model.feature_names_in_ = np.array(fitted["feature_names"], dtype=object)
    return model
