"""Rerun the experiments of Bing and Wang's paper: ``python examples/paper``. Needs ``akrr[examples]``.

Each finished repetition is appended to a file, so an interrupted run resumes where it stopped.
"""

import argparse
import json
from contextlib import suppress
from pathlib import Path

import pandas as pd
from experiments import EXPERIMENTS, run
from figures import draw
from joblib import Parallel, delayed
from tables import tabulate
from tqdm import tqdm


def finished(log: Path) -> dict[str, list[dict]]:
    records = {}
    for line in log.read_text().splitlines() if log.exists() else []:
        with suppress(ValueError):  # a line that an interruption cut short
            records.update(json.loads(line))
    return records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    counts = ", ".join(f"{name} {experiment.repetitions}" for name, experiment in EXPERIMENTS.items())
    parser.add_argument("--repetitions", type=int, help=f"of every experiment; the paper has 100 (default: {counts})")
    parser.add_argument("--quick", action="store_true", help="2 repetitions, a quarter of the rows, coarse grids")
    parser.add_argument("--output", type=Path, help="a folder (default: output/paper, or output/paper-quick)")
    options = parser.parse_args()
    if options.repetitions is not None and options.repetitions < 1:
        parser.error("--repetitions must be at least 1")
    folder = options.output or Path("output/paper-quick" if options.quick else "output/paper")
    folder.mkdir(parents=True, exist_ok=True)

    jobs = [
        (name, setting, repetition, options.quick)
        for name, experiment in EXPERIMENTS.items()
        for repetition in range(options.repetitions or (2 if options.quick else experiment.repetitions))
        for setting in experiment.settings
    ]
    jobs.sort(key=lambda job: job[2] / EXPERIMENTS[job[0]].repetitions)  # mixed, so that the time left is right
    log = folder / "results.jsonl"
    done = finished(log)
    left = [job for job in jobs if json.dumps(job) not in done]
    results = Parallel(n_jobs=-1, return_as="generator")(delayed(run)(*job) for job in left)
    bar = tqdm(zip(left, results, strict=True), total=len(jobs), initial=len(jobs) - len(left), smoothing=0)
    for job, records in bar:
        done[json.dumps(job)] = records
        with log.open("a") as file:
            file.write("\n" + json.dumps({json.dumps(job): records}))

    frames = {
        name: pd.DataFrame([record for job in jobs if job[0] == name for record in done[json.dumps(job)]])
        for name in EXPERIMENTS
    }
    text = tabulate(frames)
    (folder / "tables.md").write_text(text, "utf-8")
    draw(frames, folder)
    print(f"{text}\nThe figures are in {folder}.")


if __name__ == "__main__":
    main()
