"""Bringing the document of an older file up to the current format version."""

from __future__ import annotations

from typing import Any

FORMAT_VERSION = 2


def _from_version_1(document: dict[str, Any]) -> None:
    if (posterior := document["fitted"].get("posterior")) is not None:
        posterior["unseen"] = None  # version 1 lists those directions among the slopes


_STEPS = {1: _from_version_1}


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The same ``document``, rewritten in place one version at a time."""
    for version in range(document["version"], FORMAT_VERSION):
        _STEPS[version](document)
    return document
