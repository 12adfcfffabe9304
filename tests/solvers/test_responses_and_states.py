"""Every solver takes any response with any precisions, and a prepared state serves further penalties."""

from dataclasses import replace

import numpy as np
import pytest
from engine import set_up
from oracles import BACKENDS, close, wavy

from akrr._core.design import Penalty
from akrr._fitting.choice import resolve_solver
from akrr._fitting.fitter import Workspace
from akrr._losses.squared_error import SquaredError
from akrr._solvers.direct import BasisDirect
from akrr._solvers.dual import ExactDirect
from akrr._solvers.dual_iterative import ExactIterative
from akrr._solvers.iterative import BasisIterative
from akrr._solvers.solver import Job, Settings
from akrr.backends import Nystrom

X, y = wavy(500)
w = np.random.default_rng(1).uniform(0.2, 3, 500)


@pytest.mark.parametrize("backend", ["exact", Nystrom(X[:40]), "fourier"], ids=["exact", "nystrom", "fourier"])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_precisions_are_weights_that_leave_the_penalties_as_they_are(backend, solver):
    targets, precisions = np.cos(X[:, :1]) + X[:, 1:2], np.exp(2 * X[:, 2])
    problem, fitter = set_up(X, y, w, backend=backend, solver=solver)
    response = replace(problem.response, of_rows=lambda block: (targets[block.index], precisions[block.index]))
    state = fitter.solver(problem).prepare(problem.design, response, [1e-3])
    [(_, solution)] = state.solve([Penalty(1e-3, np.array([0, 0.1, 0.1]))], Settings())

    share = w.sum() / (w @ precisions)
    problem, fitter = set_up(X, targets, w * precisions, backend=backend)
    expected = fitter.fit(problem, SquaredError(), Penalty(1e-3 * share, share * np.array([0, 0.1, 0.1])))
    close(solution.model.predict(X), expected.model.predict(X), 2e-3 if solver == "iterative" else 1e-8)
    close(solution.objective * share, expected.objective, 1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_workspace_prepares_once_for_penalties_that_come_later(backend, solver, monkeypatch):
    problem, fitter = set_up(X, y, w, backend=backend, solver=solver)
    penalties = [Penalty(lam, np.zeros(3)) for lam in (1e-3, 1e-2)]
    alone = fitter.fit(problem, SquaredError(), penalties[1]).model
    workspace = Workspace(fitter, problem, SquaredError())
    assert len(list(workspace.solve(penalties[:1], Settings()))) == 1
    monkeypatch.setattr(type(fitter.solver(problem)), "prepare", lambda *_: pytest.fail("It prepared again."))
    [(_, later)] = workspace.solve(penalties[1:], Settings())
    close(later.model.predict(X), alone.predict(X), 1e-4)


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        (Job(2000, 1, 1, 36), "direct"),
        (Job(20_000, 1, 1, 36), "iterative"),
        (Job(20_000, 1, 1, 400), "direct"),
        (Job(20_000, 200, 1, 36), "direct"),
        (Job(2000, 1, 4, 80, is_rough=True), "direct"),
        (Job(5000, 1, 4, 450, is_rough=True), "iterative"),
        (Job(10_000, 1, 1, 36, 50, 50), "direct"),
        (Job(10**6, 1, 1, 36, 50, 50), "iterative"),
        (Job(10**6, 1, 1, 36, 2000, 2000), "iterative"),
        (Job(10**6, 100, 1, 36, 2000, 2000), "direct"),
    ],
)
def test_auto_follows_the_solvers_own_costs_and_a_name_overrules_them(job, expected):
    solvers = (BasisDirect, BasisIterative) if job.size else (ExactDirect, ExactIterative)
    assert resolve_solver("auto", *solvers, job) == expected
    assert [resolve_solver(name, *solvers, job) for name in ("direct", "iterative")] == ["direct", "iterative"]
