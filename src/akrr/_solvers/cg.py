"""Preconditioned conjugate gradients for many independent systems at once, one in each column.

Passes run in float32 wherever the stopping rule allows. Their errors make the residual that the steps keep drift from
the true one, so that drift is measured before a result is accepted. If it is too large, or cannot be measured, the
steps start again from the true residual. So precision changes the time, and not the answer.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from akrr._base import Array
from akrr._core.rows import Advance
from akrr._solvers.budget import Budget

_PASSES_PER_CHECK = 10  # between checks of the drift, besides the last one, so that float32 cannot waste many passes
_REFINEMENT = 10**0.5  # the factor by which a round in float32 must shorten the distance, to be worth another


def dots(a: Array, b: Array) -> Array:
    """The inner product of each column of one matrix with the same column of another."""
    return np.einsum("ij,ij->j", a, b)


class Point(NamedTuple):
    """Values of the unknowns of A x = b, with the residual b - A x there."""

    x: Array
    residual: Array
    objective: Array | float = 0.0
    """The value of x'A x - 2 x'b, plus any constant that suits the stopping rule."""


class LinearSystem(Protocol):
    """A system A x = b, where A is positive definite. Each product takes a pass, in float32 if ``in_float32``."""

    def point_at(self, x: Array, in_float32: bool, advance: Advance) -> Point: ...

    def matvec(self, x: Array, active: Array, in_float32: bool, advance: Advance) -> Array:
        """Return A x. Only the ``active`` columns need to be right."""

    def precondition(self, residual: Array, active: Array) -> Array:
        """Return M^-1 times the residual, for some M close to A. Columns that are not ``active`` may be 0."""


class StoppingRule(Protocol):
    """The rule that says when each column is near enough to its solution.

    Distances, goals and drifts are all in one unit, of the rule's choosing.
    """

    refines_in_float32: bool
    """Whether steps in float32 are still of use once their first residual had to be replaced."""

    def distance(self, point: Point, preconditioned: Array) -> Array: ...

    def goal(self, point: Point) -> Array: ...

    def allows_float32(self, direction: Array, active: Array) -> bool:
        """Whether the next pass, with this direction, may be in float32."""

    def drift(self, point: Point, had_float32: bool) -> Array | None:
        """Return how far the point's residual is from the true one, or None if only a whole pass could tell."""


class Reached(NamedTuple):
    """The point at which conjugate gradients stopped, and how near it is to the solution."""

    point: Point
    distance: Array
    """The distance of each column from its solution, including any drift."""
    has_arrived: bool


class _Round(NamedTuple):
    """The outcome of the steps from one starting residual."""

    end: Reached
    first_distance: Array
    had_float32: bool


def conjugate_gradients(
    system: LinearSystem, rule: StoppingRule, budget: Budget, start: Point, is_start_in_float32: bool = False
) -> Reached:
    """Step from ``start`` until the ``rule`` is met or the ``budget`` is spent.

    ``is_start_in_float32`` says that its residual was computed in float32.
    """
    latest = _round(system, rule, budget, start, is_start_in_float32, float32_within=np.inf)
    while not latest.end.has_arrived and budget.has_passes_left:
        is_finite = np.isfinite(latest.end.point.x).all()  # or else float32 has overflowed
        start = system.point_at(latest.end.point.x if is_finite else start.x, False, budget.spend())
        may_refine = is_finite and rule.refines_in_float32
        latest = _round(system, rule, budget, start, False, latest.first_distance / _REFINEMENT if may_refine else 0.0)
        if not latest.had_float32:
            break
    return latest.end


def _round(
    system: LinearSystem,
    rule: StoppingRule,
    budget: Budget,
    point: Point,
    had_float32: bool,
    float32_within: Array | float,
) -> _Round:
    """Step from one point until the goal is met, the budget is spent, or the steps drift or stall.

    They may be in float32 only if the point's distance is within ``float32_within`` or the goal.
    """
    active = np.ones(point.x.shape[1], bool)
    direction = preconditioned = system.precondition(point.residual, active)
    gap = dots(point.residual, preconditioned)
    distance = first_distance = rule.distance(point, preconditioned)
    may_use_float32 = np.any(float32_within) and (distance <= np.maximum(float32_within, rule.goal(point))).all()
    margin: Array | float = 0.0  # the drift, once it has been measured
    checked_distance = np.full(len(active), np.inf)
    steps = 0
    in_float32 = False
    while True:
        goal = rule.goal(point)
        active = distance + margin > goal
        is_due = in_float32 and steps % _PASSES_PER_CHECK == 0
        if is_due or not active.any() or not budget.has_passes_left:
            drift = rule.drift(point, had_float32)
            margin = 0.0 if drift is None else drift
            is_misled = not np.all(margin <= goal / 2)
            has_stalled = is_due and bool((distance >= checked_distance)[active].any())
            checked_distance = distance
            active = distance + margin > goal
            if is_misled or has_stalled or not active.any() or not budget.has_passes_left:
                has_arrived = drift is not None and not is_misled and bool((distance + margin <= goal).all())
                return _Round(Reached(point, distance + margin, has_arrived), first_distance, had_float32)

        in_float32 = bool(may_use_float32) and rule.allows_float32(direction, active)
        had_float32 |= in_float32
        steps += 1
        product = system.matvec(direction, active, in_float32, budget.spend(_excess(distance, goal, active)))
        curvature = dots(direction, product)
        length = np.divide(gap, curvature, out=np.zeros_like(gap), where=active & (curvature > 0))
        point = Point(point.x + length * direction, point.residual - length * product, point.objective - length * gap)

        preconditioned = system.precondition(point.residual, active)
        last_gap = gap
        gap = dots(point.residual, preconditioned)
        memory = np.divide(gap, last_gap, out=np.zeros_like(gap), where=active & (last_gap > 0))
        direction = preconditioned + memory * direction  # a column that was at rest starts afresh
        distance = np.where(active, rule.distance(point, preconditioned), distance)


def _excess(distance: Array, goal: Array, active: Array) -> float:
    """Return the largest ratio of distance to goal among the ``active`` columns."""
    with np.errstate(divide="ignore"):
        return float(np.max(distance[active] / goal[active]))
