"""From the arguments about the loss and the transform of y to the objects that they stand for, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import check_numbers, check_option, is_option, quoted
from akrr._core.draws import RandomDraws
from akrr._core.problem import Problem
from akrr._fitting.fitter import require_served
from akrr._losses.base import Loss
from akrr._losses.huber import Huber, require_digits
from akrr._losses.quantile import Quantile
from akrr._losses.squared_error import SquaredError
from akrr._losses.transforms import TRANSFORMS, Transform
from akrr._losses.tweedie import Tweedie
from akrr._tables.labels import Labels, in_column_order

POWERS = {"poisson": 1.0, "gamma": 2.0}
"""The Tweedie losses that have a name of their own."""
OF_A_POSITIVE_MEAN = (*POWERS, "tweedie")
OF_MANY_TARGETS = "squared_error", "huber"
OF_ONE_TARGET = (*OF_A_POSITIVE_MEAN, "quantile")
"""These have no error bars either."""


def loss_from(estimator: Any, labels: Labels, problem: Problem, draws: RandomDraws) -> Loss:
    """Return the loss that the estimator's arguments ask for, or raise if it does not allow this y.

    ``labels`` are those of the targets.
    """
    option = check_option("loss", estimator.loss, [*OF_MANY_TARGETS, *OF_ONE_TARGET])
    threshold = _threshold_from(estimator.huber_threshold, labels, problem.rows.n_targets)
    power = _between("power", estimator.power, 1, 2, ' For 1 use loss="poisson", and for 2 "gamma".')
    quantile = _between("quantile", estimator.quantile, 0, 1)
    _, y, w, _ = draws.sample()
    loss: Loss
    if option == "squared_error":
        loss = SquaredError()
    elif option == "huber":
        loss = Huber.automatic(y, w) if threshold is None else Huber(threshold)
    elif option == "quantile":
        loss = Quantile(quantile)
    elif option in OF_A_POSITIVE_MEAN:
        loss = Tweedie.for_targets(POWERS.get(option, power), y, w)
    if estimator.error_bars and option not in OF_MANY_TARGETS:
        raise ValueError(
            f"The {loss.name} loss has no error bars. Set error_bars=False; for a band around each prediction, use "
            "the predict_interval of AdaptiveKernelRidgeCV."
        )
    require_served(loss, problem.targets)
    if loss.clips_residuals:
        require_digits(problem.targets, y, w)
    return loss


def _threshold_from(threshold: Any, labels: Labels, targets: int) -> Any:
    """Check ``huber_threshold``, and return one threshold for each target, or None for "auto"."""
    if is_option(threshold):
        return None
    expected = '"auto", a positive number, or one for each target'
    threshold = in_column_order("huber_threshold", threshold, labels)
    threshold = check_numbers("huber_threshold", threshold, expected, dimensions=(0, 1), above=0, infinite=True)
    if threshold.size not in (1, targets):
        raise ValueError(f"huber_threshold must be {expected}; got {threshold.size} for {targets} targets.")
    return np.resize(threshold, targets)


def _between(name: str, value: Any, low: float, high: float, advice: str = "") -> float:
    expected = f"a number above {low} and below {high}"
    if not low < (number := float(check_numbers(name, value, expected))) < high:
        raise ValueError(f"{name} must be {expected}; got {quoted(value)}.{advice}")
    return number


def transform_from(option: Any, loss: Loss, problem: Problem, draws: RandomDraws) -> Transform | None:
    """Return the transform that ``target_transform`` names, or raise if the loss or y does not allow it."""
    if option is None:
        return None
    name = check_option("target_transform", option, TRANSFORMS, 'None; or in a search, "auto"')
    if not loss.is_quadratic:
        raise ValueError(
            f'target_transform="{name}" serves squared error alone, and not the {loss.name} loss. Set it to None, or '
            'use loss="squared_error".'
        )
    return TRANSFORMS[name].for_targets(problem.targets, draws.sample().y, draws.sample().w)


def huber_threshold_of(loss: Loss) -> Any:
    """Return a Huber loss's threshold for each target, or None for any other loss."""
    return loss.threshold if isinstance(loss, Huber) else None


def arguments_for(loss: Loss, huber_threshold: Any) -> dict[str, Any]:
    """Return the arguments with which `AdaptiveKernelRidge` fits this loss."""
    match loss:
        case SquaredError():
            return {}
        case Huber():
            return {"loss": "huber", "huber_threshold": huber_threshold}
        case Quantile():
            return {"loss": "quantile", "quantile": loss.quantile}
        case Tweedie(power=power):
            named = [{"loss": name} for name, named_power in POWERS.items() if named_power == power]
            return named[0] if named else {"loss": "tweedie", "power": power}
    raise NotImplementedError(f"arguments_for has no case for the {loss.name} loss.")
