"""Bringing the document of an older file up to the current format version."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

FORMAT_VERSION = 2


def _entries(value: Any) -> Iterator[dict[str, Any]]:
    """Every JSON object within a value."""
    if isinstance(value, dict):
        yield value
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _entries(item)


def _from_version_1(document: dict[str, Any]) -> None:
    for entry in _entries(document):
        if entry.get("type") in ("Gaussian", "Matern"):
            entry["categorical"] = None
        elif entry.get("type") == "Model":
            entry["coefficients"] = entry.pop("weights")
        elif entry.get("type") == "Posterior":
            entry["unseen"] = None  # version 1 lists those directions among the slopes
    fitted = document["fitted"]
    fitted["band"] = fitted["profile"] = fitted["huber_threshold"] = None
    fitted["l1_penalty"] = 0.0
    fitted["encoder"] = {
        "type": "TableEncoder",
        "n_columns": fitted["n_features"],
        "names": fitted["feature_names"],
        "fill": fitted["model"]["centre"] if document["parameters"]["fit_intercept"] else None,  # the means, if any
        "coded": [],
        "flagged": [],
        "bounds": None,
    }


_STEPS = {1: _from_version_1}


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The same ``document``, rewritten in place one version at a time."""
    for version in range(document["version"], FORMAT_VERSION):
        _STEPS[version](document)
    return document
