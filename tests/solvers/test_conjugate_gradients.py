"""The one driver of conjugate gradients, on a dense system whose passes in "float32" have a chosen error."""

import numpy as np
import pytest
from oracles import close

from akrr._solvers.budget import Budget
from akrr._solvers.cg import Point, conjugate_gradients

rng = np.random.default_rng(0)
A = np.cov(rng.standard_normal((30, 90)))
b = np.c_[rng.random(30), 1e-3 * rng.random(30), np.zeros(30)]


class Dense:
    """A x = b, and the rule that each residual be below 1e-9."""

    def __init__(self, error=0.0, measures_drift=True, refines_in_float32=False):
        self.rough, self.measures_drift, self.refines_in_float32 = A * (1 + error), measures_drift, refines_in_float32
        self.passes = []

    def matvec(self, x, active, in_float32, advance):
        self.passes.append(in_float32)
        advance(1)
        return (self.rough if in_float32 else A) @ x

    def point_at(self, x, in_float32, advance):
        return Point(x, b - self.matvec(x, None, in_float32, advance), np.sum(x * (A @ x - 2 * b), axis=0))

    def precondition(self, residual, active):
        return residual / A.diagonal()[:, None]

    def distance(self, point, preconditioned):
        return np.linalg.norm(point.residual, axis=0)

    def goal(self, point):
        return np.full(3, 1e-9)

    def allows_float32(self, direction, active):
        return True

    def drift(self, point, had_float32):
        if had_float32 and not self.measures_drift:
            return None
        return np.linalg.norm(b - A @ point.x - point.residual, axis=0)


def run(system, most_passes=500):
    bar = []
    budget = Budget(most_passes, 20, bar.append)
    end = conjugate_gradients(system, system, budget, Point(np.zeros(b.shape), b))
    assert budget.passes == len(system.passes) <= most_passes
    assert 0 < sum(bar) <= 1
    return end


def test_it_solves_each_column_and_keeps_track_of_the_objective():
    point, distance, has_arrived = run(system := Dense())
    assert has_arrived and distance.max() <= 1e-9 and all(system.passes)
    close(point.x, np.linalg.solve(A, b))
    close(point.objective, -np.sum(point.x * b, axis=0))


@pytest.mark.parametrize("error", [1e-4, np.nan])
@pytest.mark.parametrize("measures_drift", [True, False])
def test_an_error_of_float32_changes_the_time_and_not_the_answer(error, measures_drift):
    end = run(system := Dense(error, measures_drift))
    assert end.has_arrived and system.passes[0] and not system.passes[-1]
    close(end.point.x, np.linalg.solve(A, b))


def test_where_float32_refines_only_the_residuals_are_in_float64():
    end = run(system := Dense(1e-4, measures_drift=False, refines_in_float32=True))
    close(end.point.x, np.linalg.solve(A, b))
    assert system.passes.count(False) <= 3


def test_it_stops_at_its_budget_and_says_how_far_off_it_is():
    point, distance, has_arrived = run(Dense(), most_passes=3)
    assert not has_arrived
    close(distance, np.linalg.norm(b - A @ point.x, axis=0))
