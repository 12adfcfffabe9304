"""What is saved of a `PartiallyLinear`: its effects, and each fold's learners as documents of their own."""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import is_integer
from akrr._effects.final import Effects
from akrr._estimators.partially_linear import PartiallyLinear
from akrr._saving import estimators, learners
from akrr._saving.values import Decoder, Encoder, savable_cv
from akrr._tables.layout import positions


def describe(model: PartiallyLinear, encode: Encoder) -> dict[str, Any]:
    effects = model._fitted()
    return {
        "estimator": "PartiallyLinear",
        "parameters": {
            "treatments": encode(model.treatments),
            "estimator": None if model.estimator is None else estimators.describe_arguments(model.estimator, encode),
            "cv": encode(savable_cv(model.cv)),
            "random_state": encode(model.random_state if is_integer(model.random_state) else None),
        },
        "fitted": {
            "effects": encode(effects),
            "treatments": encode(model._treatments),
            "treatment_levels": encode(model._treatment_levels),
            "level_constants": encode(model._level_constants),
            "column_labels": encode(model._column_labels),
            "n_features": encode(model.n_features_in_),
            "feature_names": encode(getattr(model, "feature_names_in_", None)),
        },
        "learners": [[learners.describe(learner, encode) for learner in fold] for fold in model._learners],
    }


def rebuild(document: dict[str, Any], decode: Decoder) -> PartiallyLinear:
    parameters = dict(document["parameters"])
    estimator = parameters.pop("estimator")
    model = PartiallyLinear(
        estimator=estimator and estimators.rebuild_unfitted(estimator, decode),
        **{name: decode(value) for name, value in parameters.items()},
    )
    fitted = {name: decode(value) for name, value in document["fitted"].items()}
    model.n_features_in_ = fitted["n_features"]
    model._treatments = positions("treatments", fitted["treatments"], model.n_features_in_, None)
    model._treatment_levels = fitted["treatment_levels"]
    model._column_labels = fitted["column_labels"]
    model._level_constants = fitted["level_constants"]
    if any(factor.constants.shape != (len(factor.levels),) for factor in model._level_constants):
        raise ValueError("it does not hold a constant for each level")
    model._learners = [[learners.rebuild(learner, decode) for learner in fold] for fold in document["learners"]]
    if fitted["feature_names"] is not None:
        model.feature_names_in_ = np.array(fitted["feature_names"], dtype=object)
    effects = fitted["effects"]
    count = len(model._treatments)
    if not isinstance(effects, Effects) or not effects.has_shapes_for(count) or len(model._treatment_levels) != count:
        raise ValueError(f"it does not hold the effects of {count} treatments")
    if {len(fold) for fold in model._learners} != {1 + count}:
        raise ValueError("it does not hold a learner for y and for each treatment in every fold")
    model._adopt(effects)
    return model
