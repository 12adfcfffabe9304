"""The Huber loss with the exact iterative solver, which can afford only a few solves.

The offsets are found on the preconditioner's approximation of the problem, where a step costs no pass. Then a few
passes correct that approximation at those offsets, and so on in turn. It is an inexact Newton method.
"""

from __future__ import annotations

import numpy as np

from akrr._base import TINY, Array
from akrr._core.huber import Huber
from akrr._core.problem import Solution
from akrr._machine import progress
from akrr._solvers.cg import dots
from akrr._solvers.dual_run import Run, TimeLeft
from akrr._solvers.dual_system import DualSystem
from akrr._solvers.huber.descent import Found, minimise
from akrr._solvers.huber.offsets import offset_steps
from akrr._solvers.huber.threshold import for_error_bars

_FIRST_DISTANCE = 0.3  # of the out-of-sample error, to which the first solve goes
_FORCING = 0.3  # of the last change in the offsets, to which a later one goes
_MOST_ROUNDS, _MOST_ROUGH_ROUNDS = 50, 2  # each round is a solve. A rough fit only has to rank candidates
_OFFSETS_SLACK = 3  # times the goal. Only part of a change in the offsets reaches the predictions
_SINGLE_GOAL = 1e-3  # a tighter goal is pursued in float64
_WILD = 100  # times the spread of the ordinary targets. Beyond it float32 would lose those beside the outliers
_LEAST_DAMPING = 0.1  # of a step. One that overshoots is halved, but a smaller share would stall


def _best_offsets(
    system: DualSystem, x: Array, gap: Array, offsets: Array, huber: Huber, goal: float, is_near: bool
) -> Found:
    """If the preconditioner were exact for the ``gap`` that x leaves of the targets themselves."""
    n, every = system.count, np.ones(len(system.lambdas), bool)
    least, low, high, most = np.quantile((gap - offsets) / system.rows.root, [0, 0.1, 0.9, 1], axis=0)
    precisely = goal < _SINGLE_GOAL or (not is_near and bool((most - least > _WILD * (high - low)).any()))

    def least_squares(offsets: Array) -> tuple[Array, Array]:
        left = gap - offsets
        change = system.precondition(left, every, precisely=precisely)[:n]
        return system.lambdas * dots(left, 2 * x[:n] + change), system.lambdas * (x[:n] + change)

    evaluate = offset_steps(least_squares, system.lambdas * system.diagonal, system.rows.root)
    return minimise(evaluate, offsets, system.rows.problem, huber, goal, is_near=is_near)


def solve(run: Run, huber: Huber, start: Solution | None) -> list[Solution]:
    system, n = run.system, run.system.count
    x, residual = run.starting_point(start)
    residual, offsets = residual.copy(), np.zeros((n, len(system.lambdas)))

    found = _best_offsets(system, x, residual[:n], offsets, huber, _FIRST_DISTANCE / 10, is_near=False)
    offsets, huber = found.x, huber._replace(threshold=found.threshold, is_automatic=False)
    residual[:n] -= system.lower_targets(offsets)
    run.measure_targets()
    last = _FIRST_DISTANCE / _FORCING * run.error
    damping, change = np.ones(len(system.lambdas)), np.zeros(offsets.shape)
    with progress.task("solving", 1) as advance:
        estimate = TimeLeft(advance)
        for _ in range(_MOST_ROUGH_ROUNDS if huber.is_rough else _MOST_ROUNDS):
            x, residual, distance = run.refine(x, residual, estimate, enough=_FORCING * last)
            goal = float(np.min(np.maximum(distance, run.goal) / np.maximum(run.error, run.goal + TINY))) / 4
            wanted = _best_offsets(system, x, residual[:n] + offsets, offsets, huber, goal, is_near=True).x - offsets
            last, overshot = np.linalg.norm(wanted, axis=0), -dots(wanted, change) > dots(change, change) / 2
            damping = np.where(overshot, np.maximum(damping / 2, _LEAST_DAMPING), damping)
            change = damping * wanted
            offsets = offsets + change
            residual[:n] -= system.lower_targets(change)
            if (last <= _OFFSETS_SLACK * run.goal).all() or not run.has_passes_left:
                break
        x, residual, distance = run.refine(x, residual, estimate)

    solutions = run.solutions(x, residual, distance if huber.is_rough else np.maximum(distance, last / _OFFSETS_SLACK))
    outlying = system.rows.root[:, 0] ** 2 @ (offsets - change + wanted != 0)
    diagonal = np.median(system.lambdas * system.diagonal, axis=0)
    return [
        fit._replace(
            objective=for_error_bars(fit.objective, outlying[own]),
            threshold=huber.threshold[own],
            residual_share=float(diagonal[own[0]]),
        )
        for fit, own in zip(solutions, np.split(np.arange(len(diagonal)), len(solutions)), strict=True)
    ]
