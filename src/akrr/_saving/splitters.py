"""Saving scikit-learn's own cross-validation splitters, by their names and arguments."""

from __future__ import annotations

from typing import Any

from sklearn import model_selection

from akrr._base import is_integer

_SHUFFLED_FOLDS = "n_splits shuffle random_state"
_DRAWS = "n_splits test_size train_size random_state"
ARGUMENTS = {
    **dict.fromkeys(["KFold", "GroupKFold", "StratifiedKFold", "StratifiedGroupKFold"], _SHUFFLED_FOLDS),
    **dict.fromkeys(["ShuffleSplit", "GroupShuffleSplit", "StratifiedShuffleSplit"], _DRAWS),
    **dict.fromkeys(["RepeatedKFold", "RepeatedStratifiedKFold"], "n_splits n_repeats random_state"),
    "TimeSeriesSplit": "n_splits max_train_size test_size gap",
    "LeaveOneOut": "",
    "LeavePOut": "p",
    "LeaveOneGroupOut": "",
    "LeavePGroupsOut": "n_groups",
    "PredefinedSplit": "test_fold",
}


def is_splitter(value: Any) -> bool:
    """Whether ``value`` is one of the scikit-learn splitters that can be saved.

    An instance of a subclass is not, since it may split in any way.
    """
    name = type(value).__name__
    return name in ARGUMENTS and type(value) is getattr(model_selection, name)


def arguments_of(splitter: Any) -> dict[str, Any]:
    attributes = vars(splitter) | getattr(splitter, "cvargs", {})  # where a repeated splitter keeps its n_splits
    arguments = {name: attributes[name] for name in ARGUMENTS[type(splitter).__name__].split()}
    if "random_state" in arguments and not is_integer(arguments["random_state"]):
        arguments["random_state"] = None
    return arguments


def rebuild(name: str, arguments: dict[str, Any]) -> Any:
    return getattr(model_selection, name)(**{argument: arguments[argument] for argument in ARGUMENTS[name].split()})
