"""The search over both penalties, for one kernel and basis."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from akrr._base import EPSILON, Array
from akrr._core.draws import Draws
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import ArrayRows, Block
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import Plan
from akrr._statistics import distinct
from akrr._tuning.candidates import lambda_ladder
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.scores import Scorer, best_of, residual_rows
from akrr.backends import Exact
from akrr.kernels import Kernel

WHOLE_LADDER = 1500
"""Up to this many unknowns, every automatic lambda is scored."""
_PILOT_ROWS = 1000
_WORTH_A_STEP = 1e-3  # the relative gain at the edge of a window that justifies looking beyond it

Key = tuple[float, int]
"""A lambda, and the position of a mu among the candidates."""


@dataclass(eq=False)
class Trial:
    """The candidates that were scored for one kernel and size, and the best one's out-of-sample residuals."""

    kernel: Kernel
    components: int
    losses: dict[Key, float] = field(default_factory=dict)
    best: Key = (math.inf, 0)
    residuals: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))
    start: Solution | None = None
    """The best candidate's solution on a split, if another solve can start from it."""

    @property
    def loss(self) -> float:
        return self.losses[self.best]

    @property
    def kernel_best(self) -> Key | None:
        """The best candidate that has a kernel part."""
        finite = [key for key, loss in self.losses.items() if key[0] < math.inf and np.isfinite(loss)]
        return min(finite, key=self.losses.__getitem__, default=None)


class PenaltySearch:
    """Scores every candidate that the user gave, and narrows the automatic ones where each one costs much.

    ``lambdas`` is None when automatic. ``mus`` always lists the candidates, automatic or not.
    """

    def __init__(
        self,
        problem: Problem,
        draws: Draws,
        scorer: Scorer,
        lambdas: list[float] | None,
        mus: list[Array],
        automatic_mu: bool,
    ) -> None:
        self.problem, self.mus = problem, mus
        self._draws, self._scorer, self.lambdas, self._automatic_mu = draws, scorer, lambdas, automatic_mu
        targets = problem.targets
        self._rounding = float(np.mean(1e-24 * targets.variance + (100 * EPSILON * targets.magnitude) ** 2))

    def penalty(self, key: Key) -> Penalty:
        return Penalty(key[0], self.mus[key[1]])

    def run(self, fitter: Fitter, guess: float | None = None, least: float = 0.0, *, brief: bool = False) -> Trial:
        """Search around the ``guess`` for lambda, and never below ``least``.

        A ``brief`` search, for a variant of a kernel that was searched already, starts from three lambdas.
        """
        trial, every = Trial(fitter.kernel, fitter.components), range(len(self.mus))
        # On the iterative solver each mu is one more right-hand side. Elsewhere they come almost free.
        iterative = fitter.solver(self.problem, 6) == "iterative"
        narrow = self._automatic_mu and iterative
        whole = self.lambdas is not None or (fitter.components <= WHOLE_LADDER and not iterative and not brief)
        ladder, leading = self.lambdas or self._ladder(fitter.kernel, least), list(every)
        if narrow or (guess is None and not whole):
            pilot, rows = self.pilot(fitter.kernel, self._draws.sample())
            lam, mu = pilot.kernel_best or (ladder[-1], 0)
            guess, leading = guess or lam * rows / self.problem.count, [mu] if narrow else leading
        centre = int(np.argmin(abs(np.log(np.clip(ladder, 0, 1e300) / (guess or 1.0)))))
        if brief and not whole and fitter.traits.cheap_lambdas:
            ladder, centre = ladder[centre % 2 :: 2], centre // 2

        reach = len(ladder) if whole else 1 if brief or not fitter.traits.cheap_lambdas else 3
        keys = [(lam, j) for lam in ladder[max(centre - reach, 0) : centre + reach + 1] for j in leading]
        keys += [(ladder[centre], j) for j in (0, every[-1])]
        keys += [(math.inf, j) for j in every if self.lambdas is None or math.inf in self.lambdas]
        self._score(trial, fitter, keys)
        while not whole and (keys := self._beyond(trial, ladder, reach, narrow)):
            self._score(trial, fitter, keys)
        best = trial.kernel_best
        if narrow and not whole and best is not None and abs(ladder.index(best[0]) - centre) > 2 * reach:
            # Far from where it started, the limits of mu may rank differently.
            self._score(trial, fitter, [(best[0], j) for j in (0, every[-1])])
        return trial

    def _ladder(self, kernel: Kernel, least: float = 0.0) -> list[float]:
        sample = self._draws.sample()
        ladder = lambda_ladder(float(np.average(kernel._diagonal(sample.X), weights=sample.w)))
        return [lam for lam in ladder if lam >= least] or ladder[-1:]

    def _beyond(self, trial: Trial, ladder: list[float], count: int, narrow: bool) -> list[Key]:
        """The next candidates, if the best lies at an edge of those scored and the loss is still falling."""
        if (best := trial.kernel_best) is None:
            largest = max(lam for lam, _ in trial.losses if lam < math.inf)
            return [(lam, j) for lam in ladder if lam > largest for j in range(len(self.mus))][: count * len(self.mus)]
        rung, mus = ladder.index(best[0]), [best[1]] if narrow else range(len(self.mus))
        at_rung = {lam: np.inf for lam, _ in trial.losses}
        for (lam, _), loss in trial.losses.items():
            at_rung[lam] = np.fmin(at_rung[lam], loss)
        for step in (-1, 1):
            ahead, behind = ladder[rung::step][1 : count + 1], ladder[rung::-step][1:2]
            falling = behind and at_rung.get(behind[0], np.inf) > at_rung[best[0]] * (1 + _WORTH_A_STEP)
            if ahead and ahead[0] not in at_rung and falling:
                return [(lam, j) for lam in ahead for j in mus]
        return []

    def _score(self, trial: Trial, fitter: Fitter, keys: Iterable[Key], scorer: Scorer | None = None) -> None:
        if not (new := [key for key in dict.fromkeys(keys) if key not in trial.losses]):
            return
        scores = (scorer or self._scorer)(fitter, [self.penalty(key) for key in new], trial.start)
        # Errors that are only rounding tie at 0, so that an exactly linear target gets the linear model.
        trial.losses.update(
            zip(new, np.where(scores.losses < self._rounding, 0.0, scores.losses).tolist(), strict=True)
        )
        keys = list(trial.losses)
        trial.best = keys[best_of(list(trial.losses.values()), [self.penalty(key) for key in keys])]
        if trial.best in new:
            trial.start = scores.starts.get(new.index(trial.best))
            if not residual_rows(len(new), self.problem.rows.n_targets):
                new, scores = [trial.best], (scorer or self._scorer)(fitter, [self.penalty(trial.best)])
            trial.residuals, trial.weights = scores.residuals[new.index(trial.best)].copy(), scores.weights

    def pilot(self, kernel: Kernel, sample: Block) -> tuple[Trial, int]:
        """Leave-one-out over every automatic candidate, on a few distinct rows of ``sample``, and their count."""
        rows = np.sort(distinct(np.hstack([sample.X, sample.y])))
        few = sample.where(np.sort(self._draws.rng("pilot").permutation(rows)[:_PILOT_ROWS]))
        few_rows = ArrayRows(few.X, few.y, few.w)
        few_rows.rounding = self.problem.rows.rounding
        problem = Problem(few_rows, self.problem.used, self.problem.intercept)
        trial, fitter = Trial(kernel, problem.count), Plan(Exact(), problem.count, "direct", self._draws).fitter(kernel)
        keys = [(lam, j) for lam in self._ladder(kernel) for j in range(len(self.mus))]
        self._score(trial, fitter, keys, LeaveOneOut(problem, 0))
        return trial, problem.count
