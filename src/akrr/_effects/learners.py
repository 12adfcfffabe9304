"""Fitting a copy of the user's learner, so that the weights and the groups reach whichever of its parts take them."""

from __future__ import annotations

from typing import Any

import sklearn
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from akrr._base import Array, warn
from akrr._effects.folds import splits_by_groups


def fitted_copy(learner: Any, X: Any, y: Array, w: Array | None, groups: Array | None, are_groups_new: bool) -> Any:
    """Fit a clone of the learner, passing the weights and the groups to whichever of its parts take them.

    ``are_groups_new`` says whether the rows that it will predict belong to other groups. If they do not, only a
    splitter that needs the groups gets them.
    """
    learner = clone(learner)
    given = {"sample_weight": w, "groups": groups}
    given = {name: values for name, values in given.items() if values is not None}
    splitting = [part for part in _nested(learner) if splits_by_groups(getattr(part, "cv", None))]
    if splitting and groups is not None:
        # Few estimators pass groups on to their splitter, so split here. Only the outermost one sees these same rows.
        splitting[0].set_params(cv=list(splitting[0].cv.split(X, y, groups)))
    is_routed = sklearn.get_config()["enable_metadata_routing"]
    if is_routed and isinstance(router := get_routing_for_object(learner), MetadataRouter):
        keywords = {name: name if _has_a_route(router, name) else None for name in given}
    else:
        keywords = {name: _keyword(learner, name) for name in given}
        if not are_groups_new:
            keywords["groups"] = None
    if w is not None and keywords["sample_weight"] is None:
        last = _nested(learner)[-1]
        warn(f"{type(last).__name__} takes no sample_weight, so the weights apply to the final regression alone.")
    learner.fit(X, y, **{keyword: given[name] for name, keyword in keywords.items() if keyword is not None})
    return learner


def _has_a_route(router: MetadataRouter, name: str) -> bool:
    """Whether metadata routing could bring the argument ``name`` of ``fit`` to some part of the learner.

    If that part has not said whether it wants the argument, scikit-learn will ask.
    """
    try:
        router.validate_metadata(method="fit", params={name: True})
    except TypeError:
        return False
    return True


def _inner(learner: Any) -> tuple[str, Any]:
    """Return the prefix that further arguments of ``fit`` need, and the inner estimator that gets them, or None."""
    if isinstance(learner, Pipeline):
        return f"{learner.steps[-1][0]}__", learner.steps[-1][1]
    if isinstance(learner, TransformedTargetRegressor):
        return "", learner.regressor
    is_search = hasattr(learner, "cv") and hasattr(learner, "estimator")
    return "", learner.estimator if is_search else None


def _nested(learner: Any) -> list[Any]:
    """The learner, the estimator that it wraps, and so on."""
    inner = _inner(learner)[1]
    return [learner] if inner is None else [learner, *_nested(inner)]


def _keyword(learner: Any, name: str) -> str | None:
    """Return the keyword by which ``learner.fit`` takes the weights or the groups without metadata routing, or None."""
    if isinstance(learner, StackingRegressor | VotingRegressor):
        parts = [part for _, part in learner.estimators if part != "drop"] + [getattr(learner, "final_estimator", None)]
        return name if name == "sample_weight" and all(_keyword(part, name) == name for part in parts) else None
    if learner is None:  # a wrapper's default, which is a linear model
        return name if name == "sample_weight" else None
    if has_fit_parameter(learner, name):
        return name
    prefix, inner = _inner(learner)
    if inner is None and not isinstance(learner, TransformedTargetRegressor):
        return None
    keyword = _keyword(inner, name)
    is_kept_by_a_search = keyword == "groups" and hasattr(learner, "cv")  # for its own splitter
    return None if keyword is None or is_kept_by_a_search else prefix + keyword
