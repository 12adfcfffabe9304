"""The random draws of one fit."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from akrr._base import is_integer
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._machine import memory
from akrr.kernels._base import Data

SAMPLE_ROWS = 20_000
_SAMPLE_BYTES = 2**28


def seed_from(random_state: Any) -> int:
    """One number from which every draw derives. NumPy's global state is never touched."""
    if random_state is None:
        return int(np.random.SeedSequence().entropy)  # type: ignore[arg-type]
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    if is_integer(random_state) and random_state >= 0:
        return int(random_state)
    raise ValueError(f"random_state must be None, a non-negative integer or a NumPy generator; got {random_state!r}.")


class Draws:
    """Each purpose has its own stream, so a plain fit draws the same landmarks as a search with the same seed."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed, self._samples = problem, seed, dict[int, Block]()

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(purpose.encode()), self._seed])

    def integer(self, purpose: str) -> int:
        return int(self.rng(purpose).integers(2**63))

    def sample(self, at_least: int = 0) -> Block:
        """A bounded sample of the rows, or all while they are few."""
        rows = self._problem.rows
        row_bytes = 8 * (rows.n_columns + rows.n_targets)
        size = min(rows.count, max(at_least, 2000, min(SAMPLE_ROWS, _SAMPLE_BYTES // row_bytes)))
        if size not in self._samples:
            remedy = "Use fewer columns, for instance through TruncatedSVD."
            memory.require(3 * size * row_bytes, f"A dense copy of {size:,} rows", remedy)
            self._samples[size] = rows.take() if size == rows.count else rows.sample(size, self.rng("sample"))
        return self._samples[size]

    def data(self) -> Data:
        """What a kernel needs to resolve its words."""
        sample, problem = self.sample(), self._problem
        return Data(sample.X, sample.w, problem.columns.spread, problem.rows.names, self._seed)
