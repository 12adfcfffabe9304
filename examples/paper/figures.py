"""The figures. Bars are one standard error."""

from matplotlib.figure import Figure

COLOURS = {"OLS": "0.5", "KRR": "C1", "AKRR": "C0", "TKRR": "C2", "nystrom": "C3", "sketch": "C4", "fourier": "C5"}
X_LABELS = {"a": "strength a of the nonlinear part", "n": "rows n", "m": "components m"}


def _curves(axes, records, x, title):
    for method, colour in COLOURS.items():
        if len(own := records[records.method == method]):
            risk = own.groupby(x).risk
            axes.errorbar(risk.mean().index, risk.mean(), risk.sem(), color=colour, marker="o", ms=3, label=method)
    axes.set(title=title, xlabel=X_LABELS[x], yscale="log")
    if x != "a":
        ticks = sorted(set(records[x]))
        axes.set_xscale("log")
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3, which="both")


def _by_kernel(path, *rows):
    """A column for each kernel, and a row for each (records, x axis, note)."""
    kernels = [kernel for kernel in rows[0][0].kernel.unique() if kernel != "none"]
    figure = Figure(figsize=(1 + 2.8 * len(kernels), 3.2 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(kernels), sharey="row", squeeze=False)
    for line, (records, x, note) in zip(grid, rows, strict=True):
        for axes, kernel in zip(line, kernels, strict=True):
            _curves(axes, records[records.kernel.isin([kernel, "none"])], x, f"{kernel}; {note}")
        line[0].set_ylabel("risk")
    grid[0, 0].legend()
    figure.savefig(path, dpi=90)


def _backends(path, frame):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    titles = {"A": "spline, q = 1, a = 1", "B": "Gaussian, d = 3, a = 1.2", "D": "Gaussian, d = 50, a = 0"}
    for axes, (design, records) in zip(figure.subplots(1, 3), frame.groupby("design"), strict=True):
        _curves(axes, records[records.m > 0], "m", titles[design])
        for method, risk in records[records.m == 0].groupby("method").risk.mean().items():
            axes.axhline(risk, color=COLOURS[method], linestyle="--", label=f"exact {method}")
    figure.axes[0].set_ylabel("risk")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)


def draw(frames, folder):
    for name, position, a in ("spline", -2, 1), ("gaussian", -1, 1.2):
        frame = frames[name]
        n = sorted(set(frame.n))[position]
        _by_kernel(
            folder / f"paper-{name}.png", (frame[frame.n == n], "a", f"n = {n}"), (frame[frame.a == a], "n", f"a = {a}")
        )
    _by_kernel(folder / "paper-two-step.png", (frames["two-step"], "a", "d = 20"))
    _backends(folder / "paper-backends.png", frames["backends"])
