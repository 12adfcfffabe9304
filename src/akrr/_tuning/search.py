"""The search over kernels and the size of the basis. Validation has the last word on what was learned."""

from __future__ import annotations

import math
from functools import cached_property
from operator import attrgetter, itemgetter

import numpy as np

from akrr._base import warn
from akrr._core.draws import Draws
from akrr._fitting.plan import GROWN_COMPONENTS, SEARCHED_COMPONENTS, Plan
from akrr._machine import progress
from akrr._statistics import distinct
from akrr._tuning.learning import Proposal, propose
from akrr._tuning.penalties import WHOLE_LADDER, PenaltySearch, Trial
from akrr._tuning.scores import best_of
from akrr.kernels import Kernel
from akrr.kernels._definite import NotPositiveDefinite, require_definite

_FINALISTS = 3
_STRETCH, _MOST_STRETCHES = 1.7, 4
_CLEAR_GAIN, _CLOSE = 0.005, 1.2  # in mean squared error


class Search:
    """``own_splits`` says that the splits are the library's, which treat copies of a row as separate rows."""

    def __init__(self, penalties: PenaltySearch, draws: Draws, plan: Plan, own_splits: bool) -> None:
        self._penalties, self._problem, self._draws, self._plan = penalties, penalties.problem, draws, plan
        self._own_splits = own_splits

    def run(self, kernels: list[Kernel | None], default: Kernel, grow: bool) -> tuple[list[Trial], Trial]:
        """The trials at the final size, in the order of the kernels, and the best of them.

        None stands for a kernel that is learned whole. It sees the features as ``default`` does.
        """
        plan, free = self._plan, (np.array(self._penalties.mus) == 0).all(axis=0)
        plan.require_memory(self._problem)  # now, and not after the learning
        kernels = self._definite(kernels)
        grow = grow and plan.can_resize
        size = min(plan.components, SEARCHED_COMPONENTS) if grow else plan.components
        with progress.task("tuning", 2 * len(kernels) + grow) as advance:
            groups = []
            for kernel in kernels:
                proposals = propose(kernel, default, self._problem, self._draws, free, plan.backend._adds_warps)
                advance(1)
                groups.append(self._try_proposals(proposals, size))
                advance(1)
            if grow:
                groups = self._grow(groups)
        trials = [trial for group in groups for trial in group]
        return trials, self._best(trials)

    def _definite(self, kernels: list[Kernel | None]) -> list[Kernel | None]:
        """The kernels that are positive definite. A warning names each of the others, unless none is left."""
        # Where only K + lambda I needs to be so, the user's own penalties may ensure it.
        slack = min(self._penalties.lambdas or [0.0]) if self._plan.traits.indefinite_kernels else 0.0
        kept, errors = [], []
        for kernel in kernels:
            try:
                if kernel is not None:
                    require_definite(kernel._resolved(self._draws.data()), self._draws.sample().X, slack)
                kept.append(kernel)
            except NotPositiveDefinite as error:
                errors.append(error)
        if not kept:
            raise errors[0]
        for skipped in errors:
            warn(f"{skipped} The search skips it.")
        return kept

    def _best(self, trials: list[Trial]) -> Trial:
        return trials[
            best_of([trial.loss for trial in trials], [self._penalties.penalty(trial.best) for trial in trials])
        ]

    @cached_property
    def _copies(self) -> float:
        """How many times the average row occurs, if rows that agree in X mostly agree in y too; else 1."""
        sample = self._draws.sample()
        rows, inputs = len(distinct(np.hstack([sample.X, sample.y]))), len(distinct(sample.X))
        return (
            len(sample.w) / rows
            if self._own_splits and 1 < rows < 1.05 * inputs and rows < 0.9 * len(sample.w)
            else 1.0
        )

    def _trial(self, kernel: Kernel, size: int, guess: float | None, brief: bool = True) -> Trial:
        least = 0.0
        if self._copies > 1:
            # A held-out row with a copy in training rewards fitting the noise, so the distinct rows set a floor.
            pilot, rows = self._penalties.pilot(kernel, self._draws.sample())
            least = pilot.best[0] * rows * self._copies / self._problem.count / 1.01
        return self._penalties.run(self._plan.fitter(kernel, size), guess, least, brief=brief)

    def _try_proposals(self, proposals: list[Proposal], size: int) -> list[Trial]:
        # The learning saw the data at its own density, which is what an exact fit sees. A basis may be coarser.
        proposals = proposals[: 1 if self._plan.traits.full_resolution else _FINALISTS]
        trials = [self._trial(proposal.kernel, size, proposal.penalty, brief=False) for proposal in proposals]
        best = min(trials, key=attrgetter("loss"))
        stretched = proposals[trials.index(best)].stretched
        if stretched is None or self._copies > 1 or (not self._plan.traits.cheap_lambdas and size > WHOLE_LADDER):
            return trials
        for step in (_STRETCH, 1 / _STRETCH):
            first = best
            for power in range(1, _MOST_STRETCHES + 1):
                trials.append(self._trial(stretched(step**power), size, _guess(best, step**-2)))
                if trials[-1].loss >= best.loss * (1 - _CLEAR_GAIN):
                    break
                best = trials[-1]
            if best is not first:
                break
        return trials

    def _grow(self, groups: list[list[Trial]]) -> list[list[Trial]]:
        """Double the basis while that clearly helps, then score each group's best kernel at the size that won."""
        first = best = self._best([trial for group in groups for trial in group])
        own = next(group for group in groups if first in group)
        # A small basis favours smooth kernels, so two more of the learning's finalists run in the first doubling.
        rivals = (trial for trial in own[:_FINALISTS] if trial is not first and trial.loss < _CLOSE * first.loss)
        runners = [first, *sorted(rivals, key=attrgetter("loss"))[:2]]
        largest = self._plan.backend._components(GROWN_COMPONENTS, self._problem.count)
        while (size := runners[0].components) < largest and best.best[0] < math.inf:
            size = 2 * size if 3 * size < largest else largest
            pairs = [(small, self._trial(small.kernel, size, _guess(small))) for small in runners]
            larger = min((large for _, large in pairs), key=attrgetter("loss"))
            if larger.loss < best.loss * (1 - _CLEAR_GAIN):
                best = larger
            outlook, leader = min(((_outlook(*pair), pair[1]) for pair in pairs), key=itemgetter(0))
            if outlook >= best.loss * (1 - _CLEAR_GAIN):
                break
            runners = [leader]
        if best is first:
            return groups
        others = (None if group is own else self._best(group) for group in groups)
        return [[best if t is None else self._trial(t.kernel, best.components, _guess(t))] for t in others]


def _outlook(small: Trial, large: Trial) -> float:
    """The loss to expect of one more doubling, which gains about half as much as the last."""
    return large.loss * math.sqrt(large.loss / small.loss) if small.loss else large.loss


def _guess(trial: Trial, factor: float = 1.0) -> float | None:
    return None if trial.kernel_best is None else trial.kernel_best[0] * factor
