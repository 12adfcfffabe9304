"""A benchmark's results as a JSON file: its rows of figures, with the commit and the processor that gave them."""

import json
import platform
import re
import subprocess
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from llvmlite.binding import get_host_cpu_name

from harness.measuring import THREADS

ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = "numpy", "scipy", "numba", "scikit-learn", "catboost", "himalaya", "mapie", "xGPR"


class Result(NamedTuple):
    commit: str
    processor: str | None
    """None if it was not recorded."""
    threads: int
    versions: dict[str, str]
    rows: list[dict]

    @classmethod
    def of(cls, rows):
        """Stamp rows that have just been measured."""
        return cls(_commit(), _processor(), THREADS, {name: version(name) for name in _PACKAGES}, rows)

    @classmethod
    def read(cls, root, name):
        return cls(**json.loads(_path(root, name).read_text("utf-8")))

    def write(self, root, name):
        """Write one line for each row, so that a new run makes a short diff."""
        head = [f"  {json.dumps(key)}: {json.dumps(value)}," for key, value in self._asdict().items() if key != "rows"]
        rows = ",\n".join(f"    {json.dumps(_plain(row), ensure_ascii=False, allow_nan=False)}" for row in self.rows)
        _path(root, name).write_text("\n".join(["{", *head, '  "rows": [', rows, "  ]", "}\n"]), "utf-8")

    @property
    def frame(self):
        return pd.DataFrame(self.rows)


def _path(root, name):
    return root / "benchmarks" / "results" / f"{name}.json"


def _plain(row):
    """Turn NumPy's numbers into Python's, with five significant digits, and leave out those that are missing."""
    values = {key: np.asarray(value).item() for key, value in row.items() if not pd.isna(value)}
    return {key: float(f"{value:.5g}") if isinstance(value, float) else value for key, value in values.items()}


def _commit():
    """Name the commit, and say if the library's source differs from it."""

    def git(*arguments):
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout.strip()

    return (git("rev-parse", "--short", "HEAD") or "unknown") + "+changes" * bool(git("status", "--porcelain", "src"))


def _processor():
    name = platform.processor()
    with suppress(OSError, TypeError):
        name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return f"{name} ({get_host_cpu_name()})"
