"""What the displays share: the model that they read, the names of its outputs, and Matplotlib."""

from __future__ import annotations

from typing import Any, NamedTuple

from akrr._base import is_integer, listed, quoted
from akrr._estimators.base import Estimator
from akrr._estimators.fitted import Fit
from akrr._reading.report import distinct_lines


def pyplot() -> Any:
    """Import and return ``matplotlib.pyplot``, or raise an error that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('The displays need Matplotlib. Install it, or akrr with its extra "plot".') from error
    return plt


def fit_of(model: Any) -> Fit:
    if not isinstance(model, Estimator):
        raise ValueError(
            f"model must be one of akrr's estimators with a linear part and a kernel part; got {type(model).__name__}. "
            "For a Pipeline, pass its last step and the transformed X."
        )
    return model._fitted()


class Outputs(NamedTuple):
    """The words with which a plot labels a model's outputs: its targets, or the scores of its classes."""

    quantity: str
    """The kind of number that every output is, such as "prediction" or "score"."""
    names: list[str]

    @classmethod
    def of(cls, fit: Fit) -> Outputs:
        if fit.classes is None:
            names = fit.target_labels or [f"target {k}" for k in range(len(fit.model.offset))]
            return cls("prediction", distinct_lines(names, 20))
        names = distinct_lines(fit.classes.names, 20)
        return (
            cls(f"log odds of {names[1]}", names[1:])
            if fit.is_flat
            else cls("score", [f"class {name}" for name in names])
        )

    def in_words(self, position: int) -> str:
        return self.quantity if len(self.names) == 1 else f"{self.quantity} for {self.names[position]}"


def position_of(output: Any, fit: Fit) -> int:
    """Return the position among the model's outputs of the one that ``output`` names.

    For a classifier ``output`` is a label, and otherwise it is a target's name or position.
    """
    count = len(fit.model.offset)
    options = list(fit.target_labels or []) if fit.classes is None else fit.classes.labels.tolist()[-count:]
    if output in options:
        return options.index(output)
    if fit.classes is None and is_integer(output) and 0 <= output < count:
        return int(output)
    raise ValueError(f"output must be one of {listed(options or range(count))}; got {quoted(output)}.")
