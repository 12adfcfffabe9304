"""The interface of the least-squares solvers: estimate a cost, prepare a state, and solve from that state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from akrr._core.design import Design, Penalty, Response, Solution
from akrr._core.model import Model

Solutions = Iterator[tuple[int, Solution]]
"""Each solution with the position of its penalty. One that is beyond floating point is left out."""


class Job(NamedTuple):
    """The sizes on which a solver's cost depends."""

    rows: int
    targets: int
    penalties: int
    kernel_cost: float
    """The operations in one value of a raw function."""
    functions: int = 0
    """In a basis: how many raw functions it evaluates."""
    size: int = 0
    """In a basis: how many unknowns those make."""
    is_rough: bool = False
    """Whether the solutions are only to be scored."""


class Purpose(Enum):
    """What a solution is for, which decides how many digits it needs."""

    FIT = auto()  # a user gets it
    SCORE = auto()  # a user gets its score
    RANK = auto()  # it only has to tell a better candidate from a worse one


class Settings(NamedTuple):
    """What is asked of one solve, beside its penalties. A solver is free to ignore all but the purpose."""

    purpose: Purpose = Purpose.FIT
    start: Solution | None = None
    """A solution for the same kernel, on some of the same rows."""
    error_bars: bool = False
    """Whether to give the posterior too, where the solver's own factors hold it."""
    most_passes: int | None = None
    """If another solver can take over, the passes after which that is cheaper."""
    guess: Model | None = None
    """A rough fit, with any kernel. Under a loss whose curvature varies, the first precisions are taken there."""


FROM_SCRATCH = Settings()


class Solver(ABC):
    """One way of solving, for one kernel or basis. It holds nothing of any rows: that is in its states."""

    name: ClassVar[str]
    """"direct" or "iterative", as a user asks for it."""

    @staticmethod
    @abstractmethod
    def cost(job: Job) -> float:
        """Its time for the job, in operations at the speed of a matrix product."""

    @abstractmethod
    def prepare(self, design: Design, response: Response, lambdas: Sequence[float]) -> State:
        """Do the work that all penalties share, precisely enough for these ``lambdas``."""


class State(ABC):
    """What a solver has prepared for one design and one response. Its keeper can come back with more penalties."""

    def __init__(self, solver: Solver, design: Design, response: Response) -> None:
        self.solver = solver
        self.design = design
        self.response = response

    def serves(self, lambdas: Sequence[float]) -> bool:
        """Whether it is precise enough for these too."""
        return True

    @abstractmethod
    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        """The solutions for many penalties, which share what work they can."""


def by_lambda(penalties: Sequence[Penalty]) -> dict[float, list[int]]:
    """The positions of the penalties that share each lambda."""
    groups: dict[float, list[int]] = {}
    for position, penalty in enumerate(penalties):
        groups.setdefault(penalty.kernel, []).append(position)
    return groups
