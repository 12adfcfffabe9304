"""Bringing the document of an older file up to the current format version."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._saving.values import Decoder

FORMAT_VERSION = 3

Read = Callable[[str], Array]
"""A function that returns the file's array with a given name."""


def _entries(value: Any) -> Iterator[dict[str, Any]]:
    """Yield every JSON object within a value, at any depth, including the value itself."""
    if isinstance(value, dict):
        yield value
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _entries(item)


def _from_version_1(document: dict[str, Any], read: Read) -> None:
    for entry in _entries(document):
        if entry.get("type") in ("Gaussian", "Matern"):
            entry["categorical"] = None
        elif entry.get("type") == "Model":
            entry["coefficients"] = entry.pop("weights")
        elif entry.get("type") == "Posterior":
            entry["unseen"] = None  # version 1 lists those directions among the slopes
    fitted = document["fitted"]
    fitted["profile"] = fitted["huber_threshold"] = None
    if "calibration" in fitted:  # a search in version 1 has only a band of constant width
        constant: dict[str, Any] = {"of_features": None, "landmarks": None, "of_predictions": [], "coefficients": []}
        fitted["band"] = {"type": "AdaptiveBand", **constant, "calibration": fitted["calibration"]}
    fitted["l1_penalty"] = 0.0
    if document["estimator"] == "AdaptiveKernelRidgeCV":
        document["parameters"]["extrapolation"] = "linear"
    fitted["encoder"] = {
        "type": "TableEncoder",
        "n_columns": fitted["n_features"],
        "names": fitted["feature_names"],
        "fill": fitted["model"]["centre"] if document["parameters"]["fit_intercept"] else None,  # the means, if any
        "coded": [],
        "flagged": [],
        "bounds": None,
    }


def _from_version_2(document: dict[str, Any], read: Read) -> None:
    for entry in list(_entries(document)):
        if "calibration" in entry:  # in version 2, each calibration residual was one observation
            sizes = read(entry["calibration"]["array"])
            entry["calibration"] = {"type": "Calibration", "sizes": sizes, "ranks": np.ones(sizes.shape).cumsum(axis=0)}
        if entry.get("type") == "TableEncoder":
            entry["labels"] = None
        elif entry.get("type") == "Ignored":
            entry["reason"] = entry["reason"].partition(", such as")[0]  # the rest quoted a cell
        elif entry.get("type") == "AdaptiveBand":
            entry["fifths"] = []
        elif entry.get("type") == "Category":
            entry["order"] = []
        elif entry.get("type") == "Model":
            entry["in_float32"] = False
        elif entry.get("type") == "Warped":
            entry["differences"] = None
        elif "parameters" in entry:
            _loss_from_version_2(entry, read)
            _estimator_from_version_2(entry["parameters"], entry.get("fitted", {}))
            _write_in_old_defaults(entry["parameters"], entry.get("fitted", {}))


def _loss_from_version_2(estimator: dict[str, Any], read: Read) -> None:
    """Add the fields for the loss to an estimator's entry from version 2.

    That version had only squared error and the Huber loss, and no transform of y.
    """
    if estimator["estimator"] == "AdaptiveKernelRidgeCV":
        estimator["parameters"]["target_transform"] = None
    if "model" not in (fitted := estimator.get("fitted", {})):
        return
    fitted |= {
        "loss": {"type": "SquaredError"},
        "transform": None,
        "mean_raw": None,
        "classes": None,
        "background": None,
    }
    if (threshold := fitted.pop("huber_threshold", None)) is not None:
        fitted["loss"] = {"type": "Huber", "threshold": np.atleast_1d(Decoder(read)(threshold))}
    if "best_score" in fitted:
        targets = len(read(fitted["model"]["offset"]["array"]))
        fitted |= {"baseline_losses": np.empty((0, targets)), "is_free": False}


def _estimator_from_version_2(parameters: dict[str, Any], fitted: dict[str, Any]) -> None:
    fitted |= {"column_labels": None, "target_labels": None, "extent": None}
    if "best_score" in fitted:
        fitted |= {"target_losses": None, "copies": 0, "allowances": [], "lineage": None, "shortened_from": None}
    if "treatments" in fitted:
        fitted["treatment_levels"] = [None] * len(fitted["treatments"])
        fitted["level_constants"] = []
        fitted["effects"]["further_variance"] = fitted["effects"].pop("between_folds")
    if fitted.get("backend", "known") is None:
        parameters["backend"] = {"type": "NotSaved", "kind": "your own"}
    if "kernel" in parameters:
        parameters["kernel"] = _with_its_period(parameters["kernel"])


def _write_in_old_defaults(parameters: dict[str, Any], fitted: dict[str, Any]) -> None:
    """Replace each "auto" whose meaning has changed by what it meant, so that a refit gives the same model."""
    if parameters.get("penalty") == "auto" and "penalty" in fitted:
        parameters["penalty"] = fitted["penalty"]
    if parameters.get("extrapolation") == "auto":
        is_all_learned = parameters["kernel"] == parameters.get("linear_penalties") == "auto"
        parameters["extrapolation"] = "auto" if is_all_learned else "linear"


def _with_its_period(kernel: Any) -> Any:
    """Replace the name "periodic_spline" in a ``kernel`` argument by the kernel that it meant in version 2.

    That spline had a period of 1, whatever the columns' range.
    """
    match kernel:
        case "periodic_spline":
            return {"type": "PeriodicSpline", "order": 1.0, "period": 1.0, "columns": None}
        case list():
            return [_with_its_period(each) for each in kernel]
        case {"tuple": items}:
            return {"tuple": _with_its_period(items)}
    return kernel


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2}


def migrated(document: dict[str, Any], read: Read) -> dict[str, Any]:
    """Rewrite ``document`` in place to the current format, one version at a time, and return it."""
    for version in range(document["version"], FORMAT_VERSION):
        _MIGRATIONS[version](document, read)
    return document
