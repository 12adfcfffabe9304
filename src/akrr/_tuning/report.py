"""What a user is told of a search: the table of its candidates, and warnings."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, warn
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._statistics import distinct, robust_spread
from akrr._tuning.search import Outcome
from akrr.kernels import Kernel

_HANDFUL = 0.02  # of the held-out rows
_DOMINANT_SHARE = 2 / 3  # of the validation error. Under normal noise a handful makes up a seventh


def results(
    outcome: Outcome, chosen: Kernel, given_mus: list[Any] | None, given_nus: list[Any] | None
) -> dict[str, Any]:
    """Build ``cv_results_``, which lists the winner's kernel as the object ``chosen``.

    ``given_mus`` and ``given_nus`` are the candidates as the user wrote them, if they did.

    A lambda that is too small to solve is listed, with a score of NaN, only if the user gave it. The chosen candidate
    has rank 1, even if a less simple one scored a little better.
    """
    rows = []
    described = {outcome.fitter.kernel: chosen}
    for trial in outcome.trials:
        bound = trial.contender.kernel
        if bound not in described:
            described[bound] = bound.describe()
        for candidate, losses in sorted(trial.target_losses.items()):
            if np.isfinite(losses).all() or trial.grid.lambdas is not None:
                lam, mu, nu = trial.penalty(candidate).scaled(outcome.validation.weight_share)
                mu = given_mus[candidate.linear or 0] if given_mus else mu
                nu = given_nus[candidate.lasso] if given_nus else nu
                rows.append((described[bound], lam, mu, nu, -losses.mean(), trial.loss_of(candidate)))
    kernels, lambdas, mus, nus, scores, judged = zip(*rows, strict=True)
    return {
        "param_kernel": _objects(kernels),
        "param_penalty": np.array(lambdas),
        "param_linear_penalty": _numbers_or_arrays(mus),
        **({"param_l1_penalty": _numbers_or_arrays(nus)} if outcome.winner.grid.has_lasso else {}),
        "mean_test_score": np.array(scores),
        "rank_test_score": rankdata(np.where(np.equal(judged, outcome.winner.loss), -1, judged), "min").astype(
            np.int32
        ),
    }


def _objects(items: tuple[Any, ...]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items))


def _numbers_or_arrays(items: tuple[Any, ...]) -> Array:
    return _objects(items) if any(map(np.ndim, items)) else np.array(items)


def warn_of_doubts(
    outcome: Outcome, problem: Problem, given_mus: list[Any] | None, given_nus: list[Any] | None
) -> None:
    """Warn if the best candidate may lie beyond those given, or was chosen for a few rows alone."""
    winner = outcome.winner
    given_lambdas = winner.grid.lambdas and [lam * outcome.validation.weight_share for lam in winner.grid.lambdas]
    _warn_at_edge("penalties", given_lambdas, outcome.penalty.kernel)
    if given_mus and problem.linear.rank > problem.intercept:
        _warn_at_edge("linear_penalties", given_mus, given_mus[winner.best.linear or 0])
    if given_nus and outcome.penalty.l1 is not None and problem.linear.rank > problem.intercept:
        _warn_at_edge("l1_penalties", given_nus, given_nus[winner.best.lasso])
    if outcome.loss.is_quadratic and winner.loss > 0:
        _warn_of_dominant_rows(outcome)
    if outcome.loss.is_quadratic:
        _warn_if_weights_may_be_counts_of_means(outcome.validation.sample)


def _warn_at_edge(name: str, given: list[Any] | None, chosen: Any) -> None:
    if given is None or any(map(np.ndim, given)) or len(set(given)) < 3 or chosen in (0, np.inf):
        return
    if chosen in (min(given), max(given)):
        end, further = ("smallest", "smaller") if chosen == min(given) else ("largest", "larger")
        warn(
            f'The best of {name}, {chosen:g}, is the {end} given. Add {further} values, or use "auto".',
            ConvergenceWarning,
        )


def _warn_if_weights_may_be_counts_of_means(sample: Observations) -> None:
    """Warn of a small table that is fitted exactly only because its whole weights are read as repeats of one y."""
    X, _, w, _ = sample.given
    if len(sample.counts) == len(w) and sample.counts.sum() > len(w) and len(distinct(X)) == len(w):
        warn(
            f"These {len(w)} rows have whole weights and few distinct values. They are read as a table in which each y "
            "recurs exactly, so the fit passes through them and its intervals have almost no width. If each y is "
            "instead a mean of noisy values, pass sample_weight / sample_weight.sum(), or the rows behind the means."
        )


def _warn_of_dominant_rows(outcome: Outcome) -> None:
    """Warn if a handful of held-out rows make up most of the validation error.

    They must also be off by more than the ordinary values of y differ. Otherwise they are only hard to predict.
    """
    _, y, w, _ = outcome.validation.sample.rows
    transform = outcome.winner.grid.transform
    y = y if transform is None else transform.unsteadied(y)
    weights = outcome.held_out.weights
    squares = outcome.winner.row_losses
    if len(weights) * _HANDFUL < 1:
        return
    shares = weights / weights.sum()
    order = np.argsort(-squares)
    worst = order[np.cumsum(shares[order]) <= _HANDFUL * (1 + 1e-9)]
    error = shares[worst] @ squares[worst]
    weight = shares[worst].sum()
    ordinary = robust_spread(y, w) ** 2 @ outcome.winner.grid.target_weights
    if error > _DOMINANT_SHARE * (shares @ squares) and error > weight * ordinary:
        if y.min() == 0 and np.mean(y == 0) > _HANDFUL:  # like claims, which a robust fit would take for outliers
            advice = 'For a y that is often 0 and sometimes large, use loss="tweedie", which keeps the total right.'
        else:
            advice = (
                "If their targets are real, keep squared error, which gets their total right. If they are mistakes, "
                'correct them, or use loss="huber".'
            )
        warn(
            f"The worst {_HANDFUL:.0%} of the held-out rows make up {error / (shares @ squares):.0%} of the validation "
            f"error, so they decide the fit. {advice}"
        )
