"""The one function that resolves ``solver="auto"``."""

from __future__ import annotations

from akrr._solvers.solver import Job, Solver

_CLEARLY_CHEAPER = 1.5  # a smaller factor is within the error of the estimates
_NOTICEABLE = 2e10  # operations: about a quarter of a second


def resolve_solver(option: str, direct: type[Solver], iterative: type[Solver], job: Job) -> str:
    """The name of the solver for a job. "auto" is the direct one, the more precise, unless it clearly costs more."""
    if option != "auto":
        return option
    return iterative.name if direct.cost(job) > _CLEARLY_CHEAPER * iterative.cost(job) + _NOTICEABLE else direct.name
