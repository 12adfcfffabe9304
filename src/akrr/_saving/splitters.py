"""scikit-learn's own splitters, which are saved by their names and arguments."""

from __future__ import annotations

from typing import Any

from sklearn import model_selection

from akrr._base import is_integer

_SHUFFLED_FOLDS, _DRAWS = "n_splits shuffle random_state", "n_splits test_size train_size random_state"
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
    """A subclass is not, since it may split in any way."""
    name = type(value).__name__
    return name in ARGUMENTS and type(value) is getattr(model_selection, name)


def arguments_of(splitter: Any) -> dict[str, Any]:
    held = vars(splitter) | getattr(splitter, "cvargs", {})  # where a repeated splitter keeps its n_splits
    arguments = {name: held[name] for name in ARGUMENTS[type(splitter).__name__].split()}
    if "random_state" in arguments and not is_integer(arguments["random_state"]):
        arguments["random_state"] = None
    return arguments


def rebuild(name: str, arguments: dict[str, Any]) -> Any:
    return getattr(model_selection, name)(**{argument: arguments[argument] for argument in ARGUMENTS[name].split()})
