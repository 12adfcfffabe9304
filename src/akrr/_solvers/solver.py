"""The interface of the least-squares solvers: estimate a cost, prepare a state, and solve from that state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from akrr._core.design import Design, Penalty, Response, Solution
from akrr._core.model import Model

Solutions = Iterator[tuple[int, Solution]]
"""An iterator of (position of a penalty, its solution). A penalty that is beyond floating point is left out."""


class Job(NamedTuple):
    """The sizes on which a solver's cost depends."""

    rows: int
    targets: int
    penalties: int
    kernel_cost: float
    """The operations in one value of a raw function."""
    functions: int = 0
    """The number of raw functions that the basis evaluates, if there is a basis."""
    size: int = 0
    """The number of unknowns that those functions make."""
    is_rough: bool = False
    """Whether the solutions are only to be scored."""


class Purpose(Enum):
    """The use to which a solution is put, which decides how many digits it needs."""

    FIT = auto()  # a user gets it
    SCORE = auto()  # a user gets its score
    RANK = auto()  # it only has to tell a better candidate from a worse one


class Settings(NamedTuple):
    """The requests of one solve, beside its penalties. A solver is free to ignore all but the purpose."""

    purpose: Purpose = Purpose.FIT
    start: Solution | None = None
    """A solution to start from, for the same kernel and on some of the same rows."""
    error_bars: bool = False
    """Whether to give the posterior too, where the solver's own factors hold it."""
    most_passes: int | None = None
    """The number of passes after which it is cheaper to let another solver take over, if one can."""
    guess: Model | None = None
    """A rough fit, with any kernel. Under a loss whose curvature varies, the first precisions are taken there."""


FROM_SCRATCH = Settings()


class Solver(ABC):
    """A method of solving least squares for one kernel or basis.

    It holds nothing that depends on the rows: that is in the states that it prepares.
    """

    name: ClassVar[str]
    """The name by which a user asks for the solver: "direct" or "iterative"."""

    @staticmethod
    @abstractmethod
    def cost(job: Job) -> float:
        """Estimate the solver's time for the job, in operations at the speed of a matrix product."""

    @abstractmethod
    def prepare(self, design: Design, response: Response, lambdas: Sequence[float]) -> State:
        """Do the work that all penalties share, precisely enough for these ``lambdas``."""


class State(ABC):
    """The work that a solver has prepared for one design and one response, which more penalties can reuse."""

    def __init__(self, solver: Solver, design: Design, response: Response) -> None:
        self.solver = solver
        self.design = design
        self.response = response

    def serves(self, lambdas: Sequence[float]) -> bool:
        """Return whether the prepared work is precise enough for these ``lambdas`` too."""
        return True

    @abstractmethod
    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        """Yield the solution for each penalty, with its position. The penalties share what work they can."""


def by_lambda(penalties: Sequence[Penalty]) -> dict[float, list[int]]:
    """Map each lambda to the positions of the penalties that have it."""
    groups: dict[float, list[int]] = {}
    for position, penalty in enumerate(penalties):
        groups.setdefault(penalty.kernel, []).append(position)
    return groups
