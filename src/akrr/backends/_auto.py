"""The one place that resolves "auto" for the backend, its size and the solver.

Each choice depends on the data and the arguments alone, never on free memory or the number of threads.
"""

from __future__ import annotations

import math
from typing import Any

from akrr._base import check_word, is_integer, is_word
from akrr._core.draws import SAMPLE_ROWS
from akrr._core.frame import Frame
from akrr._core.problem import Problem
from akrr._core.rows import Rows
from akrr._solvers.iterative import expected_passes, sharing
from akrr._solvers.sketch import bucket_count
from akrr.backends._base import Backend, Exact
from akrr.backends._fourier import Fourier
from akrr.backends._nystrom import Nystrom
from akrr.backends._sketch import Sketch

EXACT_ROWS = 10_000
FEWEST_COMPONENTS, MOST_COMPONENTS = 1000, 4000
SEARCHED_COMPONENTS, GROWN_COMPONENTS = 1500, 6000  # a search starts from at most the first, and may reach the second

_BACKENDS = {"exact": Exact, "nystrom": Nystrom, "sketch": Sketch, "fourier": Fourier}


def resolve_backend(backend: Any, solver: Any, rows: Rows) -> Backend:
    check_word("solver", solver, ["auto", "direct", "iterative"])
    if not isinstance(backend, Backend):
        word = check_word("backend", backend, ["auto", *_BACKENDS], "a Backend such as Nystrom()")
        if is_word(word):
            word = "exact" if rows.count <= EXACT_ROWS and solver != "iterative" else "nystrom"
        backend = _BACKENDS[word]()
    if isinstance(backend, Exact) and solver == "iterative":
        raise ValueError('The exact backend has no iterative solver. Use solver="direct", or backend="nystrom".')
    if isinstance(backend, Exact) and not rows.is_local and rows.count > SAMPLE_ROWS:
        raise ValueError(
            f"The exact backend needs all {rows.count:,} rows in one place, and takes at most {SAMPLE_ROWS:,} from "
            'a Dask cluster. Use backend="nystrom", or call compute() on the data first.'
        )
    return backend._resolved(rows)


def resolve_components(n_components: Any, backend: Backend, rows: int) -> int:
    if not is_word(n_components) and not (is_integer(n_components) and n_components >= 1):
        raise ValueError(f'n_components must be a positive integer or "auto"; got {n_components!r}.')
    if (fixed := backend._fixed_components) is not None:
        if n_components not in ("auto", fixed):
            raise ValueError(f'n_components={n_components}, but {fixed} landmarks are given. Leave it at "auto".')
        return fixed
    if is_word(n_components):
        n_components = min(max(100 * round(math.sqrt(rows) / 10), FEWEST_COMPONENTS), MOST_COMPONENTS)
    return backend._components(int(n_components), rows)


def resolve_solver(solver: str, problem: Problem, frame: Frame, candidates: int = 1) -> str:
    """The direct solver, which is the more precise, unless passes are clearly cheaper. Costs are in flops."""
    if solver != "auto":
        return solver
    n, m, tiles = problem.count, frame.size, frame.source._tiles
    targets = problem.rows.n_targets
    one_pass = n * tiles.size * 1.5 * tiles.cost
    direct = one_pass + n * m * (1.3 * m + 2 * targets)
    rounds = math.ceil(min(candidates, 7) / sharing(m))
    passes = expected_passes(n, m) * (rounds * one_pass + (5 * n * tiles.size + 30 * m * m) * targets * candidates)
    iterative = bucket_count(m, n) * 1.3 * m * m + 0.7 * passes
    return "iterative" if direct > 1.5 * iterative + 2e10 else "direct"
