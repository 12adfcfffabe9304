"""The one function that resolves ``solver="auto"``."""

from __future__ import annotations

from akrr._solvers.solver import Job, Solver

_NOTICEABLE = 5e8  # operations: about a hundredth of a second


def resolve_solver(option: str, direct: type[Solver], iterative: type[Solver], job: Job) -> str:
    """The name of the solver for a job. "auto" is the direct one, the more precise, unless it costs more."""
    if option != "auto":
        return option
    return iterative.name if direct.cost(job) > iterative.cost(job) + _NOTICEABLE else direct.name
