"""The README's headline figures, from the stored results. It measures nothing."""

from harness.results import Result
from harness.views import fill_block, markdown_table
from scipy.stats import gmean


def render(root):
    def frame(name):
        return Result.read(root, name).frame

    def beside(name, peer):
        """Put akrr's speed and memory in words, beside a peer's. akrr has the first row."""
        fits = frame(name).set_index("entrant")
        ours, theirs = fits.iloc[0], fits.loc[peer]
        return f"{theirs.relative:.1f} times as fast", f"{ours.megabytes / theirs.megabytes:.0%} of the memory"

    def beside_catboost(name):
        tables = frame(name)
        gain = f"{1 - gmean(tables.ratio):.0%} less error than CatBoost"
        wins = f"ahead on {sum(tables.ratio < 1)} of {len(tables)}"
        return f"{gain} ({wins}), in {gmean(tables.seconds / tables.catboost_seconds):.1f} times its time"

    def on_tabarena(name):
        ours, tuned = gmean(frame(name)[["akrr", "CatBoost, tuned and ensembled"]])
        return f"{ours:.2f} of the error of TabArena's default CatBoost. Its tuned CatBoost has {tuned:.2f}"

    speed, memory = beside("peers.large", "Nystroem + Ridge")
    in_float32, _ = beside("peers.large", "Nystroem + Ridge, float32")
    of_waves, _ = beside("peers.large", "RBFSampler + Ridge, float32")
    rows = {
        "regression with no arguments, on 11 of TabArena's tables†": on_tabarena("accuracy.arena"),
        "classification, on 12 of TabArena's tables†": on_tabarena("classes.arena"),
        "regression on 30 tables with categories and missing values†": beside_catboost("accuracy.development"),
        "regression on 10 further tables": beside_catboost("accuracy.unseen"),
        "classification on 10 further tables": beside_catboost("classes.unseen"),
        "a Nyström fit of 400,000 rows": f"{speed} as `Nystroem` + `Ridge` at the same error, in {memory}. "
        f"{in_float32} if they use float32, and {of_waves} as `RBFSampler` in float32",
        "an exact fit of 8,000 rows": "{} as scikit-learn's `KernelRidge`, in {}".format(
            *beside("peers.exact", "KernelRidge")
        ),
        "choosing the penalty": f"{beside('peers.search', 'GridSearchCV(KernelRidge)')[0]} as `GridSearchCV`",
    }
    fill_block(root / "README.md", "headlines", markdown_table(["task", "akrr"], rows.items()))
