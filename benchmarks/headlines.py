"""The README's headline figures, from the tables that the other scripts wrote into the docs. It measures nothing."""

import re

from common import publish, published, table


def column(page, name, heading):
    """One column of a block's table, as numbers, by the first cell of each row."""
    header, _, *rows = (line[2:-2].split(" | ") for line in published(page, name).splitlines() if line.startswith("|"))
    position = header.index(heading)
    return {row[0]: float(row[position].replace(",", "")) for row in rows if row[position]}


def beside(name, peer):
    """akrr's speed and memory, relative to a peer's in one table of the performance page."""
    ratio, memory = (column("docs/performance.md", name, heading) for heading in ("times the first", "peak MB"))
    return f"{ratio[peer]:.1f} times as fast", f"{next(iter(memory.values())) / memory[peer]:.0%} of the memory"


def accuracy_on_tables(name):
    pattern = r"error is ([\d.]+) times CatBoost's and its time ([\d.]+) times. It is ahead on (\d+) of (\d+)"
    error, time, wins, count = re.search(pattern, published("docs/accuracy.md", name)).groups()
    gain = f"{1 - float(error):.0%} less error than CatBoost on average (ahead on {wins} of {count})"
    return f"{gain}, in {float(time):.1f} times its time"


def on_tabarena(page):
    ours, tuned = (column(page, "arena", name)["geometric mean"] for name in ("akrr", "CatBoost, tuned and ensembled"))
    return f"{ours:.2f} of the error of TabArena's default CatBoost, where its tuned one has {tuned:.2f}"


def headlines():
    double, memory = beside("large", "Nystroem + Ridge")
    single, waves = (beside("large", f"{peer} + Ridge, float32")[0] for peer in ("Nystroem", "RBFSampler"))
    errors = column("docs/accuracy.md", "errors", "akrr / CatBoost").values()
    time = re.search(r"ratios is (\d+\.\d)", published("docs/accuracy.md", "costs"))[1]
    return [
        [
            "Nyström fit of 400,000 rows",
            f"{double} as `Nystroem` + `Ridge` at the same error, in {memory}; {single} if they use float32, "
            f"and {waves} as `RBFSampler` in float32",
        ],
        [
            "exact fit of 8,000 rows",
            "{} as scikit-learn's `KernelRidge`, in {}".format(*beside("exact", "KernelRidge")),
        ],
        ["choosing the penalty", f"{beside('search', 'GridSearchCV(KernelRidge)')[0]} as `GridSearchCV`"],
        [
            f"[no arguments](docs/accuracy.md), on {len(errors)} numeric sets that shaped the defaults",
            f"{1 - max(errors):.0%} to {1 - min(errors):.0%} less error than CatBoost, in {time} times its time",
        ],
        ["on mixed tables that shaped them too", accuracy_on_tables("development tables")],
        ["on mixed tables that had no part in them", accuracy_on_tables("unseen tables")],
        ["on one split of eleven TabArena tables that shaped them", on_tabarena("docs/accuracy.md")],
        ["[classes](docs/classes.md), on twelve that did likewise", on_tabarena("docs/classes.md")],
    ]


if __name__ == "__main__":
    header = ["on two threads, [measured side by side](docs/performance.md)", "akrr"]
    publish("README.md", "headlines", table(header, headlines()))
