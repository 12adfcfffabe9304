"""The random draws of one fit."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from akrr._base import is_integer
from akrr._core.problem import Problem
from akrr._core.rows import Block, Rows
from akrr._machine import memory
from akrr.kernels._sample import TrainingSample

# For the rules of thumb and the landmarks: five rows to each function of the largest automatic basis.
SAMPLE_ROWS = 20_000
_LEAST_SAMPLE_ROWS = 2000  # however wide they are: the median distance is taken among so many
_SAMPLE_BYTES = 2**28  # wide rows are sampled more thinly, to stay within this
_SAMPLE_COPIES = 6  # the sample, and the centred, scaled and packed forms that a fit makes of it


def seed_from(random_state: Any) -> int:
    """Return the one seed from which every draw derives. NumPy's global state is never touched."""
    if random_state is None:
        return int(np.random.SeedSequence().entropy)  # type: ignore[arg-type]
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    if is_integer(random_state) and random_state >= 0:
        return int(random_state)
    raise ValueError(f"random_state must be None, a non-negative integer or a NumPy generator; got {random_state!r}.")


def _sample_size(rows: Rows, at_least: int) -> int:
    affordable = _SAMPLE_BYTES // (8 * (rows.n_columns + rows.n_targets))
    return min(rows.count, max(at_least, _LEAST_SAMPLE_ROWS, min(SAMPLE_ROWS, affordable)))


def require_sample_memory(rows: Rows, at_least: int = 0) -> None:
    """Refuse rows so wide that a fit cannot hold a sample of them. It reads no rows, so it can be called first."""
    size = _sample_size(rows, at_least)
    width = rows.n_columns + rows.n_targets
    remedy = "Use fewer columns, for instance through TruncatedSVD, or fit fewer targets at a time."
    memory.require(_SAMPLE_COPIES * 8 * size * width, f"Working on {size:,} dense rows of {width:,} values", remedy)


def sample_of(rows: Rows, rng: np.random.Generator, at_least: int = 0) -> Block:
    """Draw a sample of the rows that is bounded in size, or take them all if they are few."""
    require_sample_memory(rows, at_least)
    return rows.sample(_sample_size(rows, at_least), rng)


class RandomDraws:
    """A fit's random streams. Each purpose has its own, so a fit and a search with one seed draw the same landmarks."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem = problem
        self._seed = seed
        self._samples = dict[int, Block]()
        self.columns = problem.rows.n_columns

    def for_problem(self, problem: Problem) -> RandomDraws:
        """Return the same streams for a problem that has the same rows and other targets."""
        return RandomDraws(problem, self._seed)

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(purpose.encode()), self._seed])

    def integer(self, purpose: str) -> int:
        return int(self.rng(purpose).integers(2**63))

    def sample(self, at_least: int = 0) -> Block:
        """Return a sample of the rows, which `sample_of` draws once for each size."""
        rows = self._problem.rows
        size = _sample_size(rows, at_least)
        if size not in self._samples:
            self._samples[size] = sample_of(rows, self.rng("sample"), at_least)
        return self._samples[size]

    def data(self) -> TrainingSample:
        """Return the training sample from which a kernel replaces each "auto" by a number."""
        sample = self.sample()
        problem = self._problem
        return TrainingSample(
            sample.X, sample.w, problem.columns.spread, problem.rows.names, self._seed, problem.rows.is_code
        )
