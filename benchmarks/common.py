"""What the benchmark scripts share: the data sets, their split, and writing results into the docs."""

import re
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent


def data_sets(folder: Path, names: list[str] | None = None) -> dict[str, tuple[np.ndarray, ...]]:
    """Each NAME.npz that holds X and y, smallest first, as X and y for training (80%) and then for testing."""
    found = {}
    for path in sorted(folder.glob("*.npz")):
        if not names or path.stem in names:
            with np.load(path) as file:
                X, y = file["X"], file["y"]
            train, test = np.split(np.random.default_rng(0).permutation(len(y)), [int(0.8 * len(y))])
            found[path.stem] = X[train], y[train], X[test], y[test]
    if not found:
        raise SystemExit(f"No data sets in {folder}: expected .npz files with the arrays X and y.")
    return dict(sorted(found.items(), key=lambda item: len(item[1][1])))


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def timed(function, *arguments):
    """The function's result and its wall time."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def table(header: list[str], rows: list[list]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def publish(page: str, block: str, text: str) -> None:
    """Print ``text``, and put it between the marks ``<!-- block -->`` and ``<!-- /block -->`` of a docs page."""
    print(text)
    path, start, end = ROOT / "docs" / page, f"<!-- {block} -->", f"<!-- /{block} -->"
    new, found = re.subn(
        f"{start}.*{end}", lambda _: f"{start}\n\n{text}\n\n{end}", path.read_text("utf-8"), flags=re.S
    )
    if not found:
        raise SystemExit(f"{path} has no block marked {start}.")
    path.write_text(new, "utf-8")
