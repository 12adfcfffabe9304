"""Run benchmarks, store their results in benchmarks/results, and render the docs' tables and plots from those."""

import argparse
import filecmp
import importlib
import os
import shutil
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path

SCRIPTS = ["accuracy", "backends", "classes", "costs", "effects", "exact", "intervals", "large_data", "losses", "peers"]
SCRIPTS += ["serving", "speed"]


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="benchmarks such as peers.large, scripts such as peers, or all")
    parser.add_argument("--data", type=Path, help="the folder of data sets that docs/benchmarks.md describes")
    parser.add_argument("--tiny", action="store_true", help="only check that they run, and change no file")
    parser.add_argument("--render", action="store_true", help="measure nothing, and render the stored results")
    parser.add_argument("--check", action="store_true", help="fail unless the docs' tables match the stored results")
    return parser.parse_args()


def chosen(benchmarks, names):
    """Return the benchmarks that the names stand for."""
    found = {}
    for name in names:
        matches = {each.name: each for each in benchmarks if name in ("all", each.name, each.measure.__module__)}
        if not matches:
            raise SystemExit(f"There is no benchmark {name}. Give no name to list them.")
        found |= matches
    return list(found.values())


def measure(benchmark, root, folder):
    from harness.results import Result

    print(f"== {benchmark.name}", flush=True)
    rows = []
    for row in benchmark.measure(folder):
        print(*(f"{value:.4g}" if isinstance(value, float) else value for value in row.values()), flush=True)
        rows.append(row)
    Result.of(rows).write(root, benchmark.name)


@contextmanager
def copy_of_the_docs(root):
    """Yield the root of a temporary copy of the docs and the results."""
    with tempfile.TemporaryDirectory() as scratch:
        for folder in "docs", "benchmarks/results":
            shutil.copytree(root / folder, Path(scratch, folder))
        shutil.copy(root / "README.md", scratch)
        yield Path(scratch)


def main():
    options = parse_arguments()
    if options.tiny:
        os.environ["AKRR_BENCH"] = "smallest"  # the modules read it as they are imported
    for script in SCRIPTS:
        importlib.import_module(script)
    import headlines
    from harness.results import ROOT
    from harness.views import BENCHMARKS

    only_renders = options.render or options.check
    benchmarks = chosen(BENCHMARKS, options.names or ["all"] * only_renders)
    if not benchmarks:
        for each in BENCHMARKS:
            print(f"{each.name:26} {each.minutes:3.0f} min{'  needs --data' * each.needs_data}")
        return
    needy = [each.name for each in benchmarks if each.needs_data]
    if needy and not (options.tiny or only_renders or (options.data and options.data.is_dir())):
        raise SystemExit(f"Give --data the folder of data sets, which these need: {', '.join(needy)}.")

    with copy_of_the_docs(ROOT) if options.tiny or options.check else nullcontext(ROOT) as root:
        for benchmark in benchmarks:
            if not only_renders:
                measure(benchmark, root, options.data)
            benchmark.render(root)
        headlines.render(root)
        if options.check:
            pages = [page.relative_to(root) for page in root.rglob("*.md")]
            if stale := [str(page) for page in pages if not filecmp.cmp(root / page, ROOT / page, shallow=False)]:
                raise SystemExit(f"These pages differ from the stored results: {', '.join(stale)}. Use --render.")


if __name__ == "__main__":
    main()
