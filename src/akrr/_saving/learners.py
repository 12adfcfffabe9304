"""Describing and rebuilding any estimator that can also be the learner of a `PartiallyLinear`."""

from __future__ import annotations

from typing import Any

from akrr._estimators.kernel_ridge import KernelRidge
from akrr._saving import estimators, kernel_ridge
from akrr._saving.values import Decoder, Encoder


def describe(model: Any, encode: Encoder) -> dict[str, Any]:
    return (kernel_ridge if type(model) is KernelRidge else estimators).describe(model, encode)


def rebuild(document: dict[str, Any], decode: Decoder) -> Any:
    return (kernel_ridge if document["estimator"] == "KernelRidge" else estimators).rebuild(document, decode)
