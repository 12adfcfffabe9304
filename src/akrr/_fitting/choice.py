"""The one function that resolves ``solver="auto"``."""

from __future__ import annotations

from akrr._solvers.solver import Job, Solver

_NOTICEABLE = 5e8  # operations: about a hundredth of a second


def resolve_solver(option: str, direct: type[Solver], iterative: type[Solver], job: Job) -> str:
    """Return the name of the solver for a job.

    "auto" picks the direct one, which is more precise, unless it costs noticeably more.
    """
    if option != "auto":
        return option
    return iterative.name if direct.cost(job) > iterative.cost(job) + _NOTICEABLE else direct.name
