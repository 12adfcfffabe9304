"""What a user is told of a search: the table of its candidates, and warnings."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, warn
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._statistics import robust_spread
from akrr._tuning.search import Outcome
from akrr.kernels import Kernel

_DOMINANT_SHARE = 0.9  # of the validation error, in one target
_HANDFUL, _FEWEST_JUDGED = 0.02, 50  # a share of the held-out rows, and the rows of which that is one
_MOST = 2 / 3  # of the validation error. Under normal noise a handful makes up a seventh
_SAME_ERRORS = 0.99  # a target whose errors have this correlation with the largest one's wants the same choice
_DOMINANT_VARIANCE = 25  # times that of another target: its values are five times as large


def results(
    outcome: Outcome, chosen: Kernel, given_mus: list[Any] | None, given_nus: list[Any] | None
) -> dict[str, Any]:
    """``cv_results_``, which lists the winner's kernel as the object ``chosen``.

    ``given_mus`` and ``given_nus`` are the candidates as the user wrote them, if they did.

    A lambda that is too small to solve is listed, with a score of NaN, only if the user gave it. The chosen candidate
    has rank 1, even if a less simple one scored a little better.
    """
    rows, described = [], {outcome.fitter.kernel: chosen}
    for trial in outcome.trials:
        bound = trial.contender.kernel
        if bound not in described:
            described[bound] = bound.describe()
        for candidate, loss in sorted(trial.losses.items()):
            if np.isfinite(loss) or trial.grid.lambdas is not None:
                mu = given_mus[candidate.linear or 0] if given_mus else trial.penalty(candidate).linear
                nu = (given_nus or trial.grid.nus)[candidate.lasso]
                rows.append((described[bound], candidate.penalty, mu, nu, -loss))
    kernels, lambdas, mus, nus, scores = zip(*rows, strict=True)
    losses = np.nan_to_num(np.negative(scores), nan=np.inf)
    return {
        "param_kernel": _objects(kernels),
        "param_penalty": np.array(lambdas),
        "param_linear_penalty": _numbers_or_arrays(mus),
        **({"param_l1_penalty": _numbers_or_arrays(nus)} if outcome.winner.grid.has_lasso else {}),
        "mean_test_score": np.array(scores),
        "rank_test_score": rankdata(np.where(losses == outcome.winner.loss, -1, losses), "min").astype(np.int32),
    }


def _objects(items: tuple[Any, ...]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items))


def _numbers_or_arrays(items: tuple[Any, ...]) -> Array:
    return _objects(items) if any(map(np.ndim, items)) else np.array(items)


def warn_of_doubts(
    outcome: Outcome, problem: Problem, given_mus: list[Any] | None, given_nus: list[Any] | None
) -> None:
    """Warn if the best candidate may lie beyond those given, or was chosen for one target or a few rows alone."""
    winner = outcome.winner
    _warn_at_edge("penalties", winner.grid.lambdas, outcome.penalty.kernel)
    if given_mus and problem.linear.rank > problem.intercept:
        _warn_at_edge("linear_penalties", given_mus, given_mus[winner.best.linear or 0])
    if given_nus and outcome.penalty.l1 is not None and problem.linear.rank > problem.intercept:
        _warn_at_edge("l1_penalties", given_nus, given_nus[winner.best.lasso])
    residuals, weights = outcome.residuals, outcome.held_out.weights
    if outcome.loss.is_quadratic and winner.loss > 0:
        _warn_of_dominant_rows(residuals, weights, outcome.validation.sample.rows)
    if winner.grid.lambdas is None and winner.loss > 0:
        _warn_of_a_dominant_target(residuals, weights, problem)


def _warn_at_edge(name: str, given: list[Any] | None, chosen: Any) -> None:
    if given is None or any(map(np.ndim, given)) or len(set(given)) < 3 or chosen in (0, np.inf):
        return
    if chosen in (min(given), max(given)):
        end, further = ("smallest", "smaller") if chosen == min(given) else ("largest", "larger")
        warn(
            f'The best of {name}, {chosen:g}, is the {end} given. Add {further} values, or use "auto".',
            ConvergenceWarning,
        )


def _warn_of_a_dominant_target(residuals: Array, weights: Array, problem: Problem) -> None:
    errors = weights @ residuals**2
    largest, variances = int(errors.argmax()), problem.targets.deviation**2
    is_dwarfed = (variances > 0) & (_DOMINANT_VARIANCE * variances < variances[largest])
    shared = (weights * residuals[:, largest]) @ residuals
    is_dwarfed &= abs(shared) < _SAME_ERRORS * np.sqrt(errors) * np.sqrt(errors[largest])
    if is_dwarfed.any() and errors[is_dwarfed].mean() < (1 - _DOMINANT_SHARE) * errors[largest]:
        warn(
            f"Target {largest} is far larger than target {is_dwarfed.argmax()}, so it dominates the score by which "
            "the penalties are chosen for all. Standardise the targets, for instance with "
            "TransformedTargetRegressor(transformer=StandardScaler()), or fit each by itself."
        )


def _warn_of_dominant_rows(residuals: Array, weights: Array, sample: Block) -> None:
    """If they are also off by more than the ordinary values of y differ. Otherwise they are only hard to predict."""
    if len(weights) < _FEWEST_JUDGED:
        return
    shares, squares = weights / weights.sum(), np.mean(residuals**2, axis=1)
    order = np.argsort(-squares)
    worst = order[np.cumsum(shares[order]) <= _HANDFUL * (1 + 1e-9)]
    error, weight = shares[worst] @ squares[worst], shares[worst].sum()
    if error > _MOST * (shares @ squares) and error > weight * np.mean(robust_spread(sample.y, sample.w) ** 2):
        warn(
            f"The worst {_HANDFUL:.0%} of the held-out rows make up {error / (shares @ squares):.0%} of the validation "
            'error, so they decide the fit. If their targets are mistakes or outliers, use loss="huber". If y has a '
            "long tail, consider fitting its logarithm."
        )
