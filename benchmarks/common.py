"""What the benchmark scripts share: real data, a process for each measurement, and writing into the docs."""

import argparse
import multiprocessing
import platform
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from suite.work import warm_up
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "docs" / "figures"
THREADS = 2


def arguments(description: str, parts: dict | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder of NAME.npz files, each with the arrays X and y")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="the parts to run")
    return parser


def data_sets(folder: Path | None, names: list[str] | None = None) -> dict[str, tuple[np.ndarray, ...]]:
    """Each data set, smallest first, as X and y for training (80%) and then for testing."""
    found = {}
    for path in sorted(folder.glob("*.npz")) if folder else []:
        if not names or path.stem in names:
            with np.load(path) as file:
                X, y = file["X"], file["y"]
            train, test = np.split(np.random.default_rng(0).permutation(len(y)), [int(0.8 * len(y))])
            found[path.stem] = X[train], y[train], X[test], y[test]
    if not found:
        raise SystemExit(f"Give --data a folder of .npz files with the arrays X and y; wanted: {names or 'any'}.")
    return dict(sorted(found.items(), key=lambda item: len(item[1][1])))


def timed(function, *arguments):
    """The function's result and its wall time."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def measured(function, *arguments):
    """The result, the wall time, and the process's peak memory beyond what it held before. For use in `apart`."""
    before = psutil.Process().memory_info().rss
    result, seconds = timed(function, *arguments)
    with suppress(OSError):  # on Linux, getrusage remembers the parent's peak too
        return (
            result,
            seconds,
            1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) - before,
        )
    return result, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before


def _prepared(function, *arguments):
    with threadpool_limits(THREADS):
        warm_up()
        return function(*arguments)


def apart(function, *arguments):
    """Call the function in a new process, with two threads and akrr's loops loaded."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_prepared, function, *arguments).result()


def machine() -> str:
    from numba.core.codegen import ll

    from akrr._machine.simd import REGISTER_BYTES

    name = platform.processor()
    with suppress(OSError, TypeError):
        name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return f"{THREADS} threads of an {name} ({ll.get_host_cpu_name()}, {8 * REGISTER_BYTES}-bit vectors)"


def digits(value: float, count: int = 3) -> str:
    """So many significant digits, with no exponent."""
    return f"{value:,.{max(0, count - 1 - int(np.floor(np.log10(abs(value) or 1))))}f}"


def table(header: list[str], rows: list[list]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def _around(page: str, block: str) -> tuple[str, str, str]:
    """A page's text before, between and after the marks ``<!-- block -->`` and ``<!-- /block -->``."""
    found = re.fullmatch(f"(.*<!-- {block} -->)(.*)(<!-- /{block} -->.*)", (ROOT / page).read_text("utf-8"), re.S)
    return found.groups() if found else sys.exit(f"{page} has no block marked <!-- {block} -->.")


def published(page: str, block: str) -> str:
    """What `publish` last wrote there."""
    return _around(page, block)[1]


def publish(page: str, block: str, text: str) -> None:
    """Print ``text``, and put it in a marked block of a page, whose path is from the root of the project."""
    print(text, end="\n\n", flush=True)
    before, _, after = _around(page, block)
    (ROOT / page).write_text(f"{before}\n\n{text}\n\n{after}", "utf-8")
