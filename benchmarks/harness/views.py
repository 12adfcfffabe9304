"""The tables and plots that the docs show of a benchmark's stored results."""

import math
import re
import string
from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from scipy.stats import gmean

from harness.results import Result

SIZE = "{rows:,} x {columns}"
"""The template of a cell with the size of a table."""


class _CellFormatter(string.Formatter):
    """Python's formats, and "{x:digits3}" for three significant digits with no exponent."""

    def format_field(self, value, format_spec):
        if format_spec.startswith("digits"):
            decimals = int(format_spec.removeprefix("digits")) - 1 - math.floor(math.log10(abs(value) or 1))
            format_spec = f",.{max(decimals, 0)}f"
        return super().format_field(value, format_spec)


def cell(template, row):
    """Fill in a template from a row. It stays empty if the row lacks one of its fields."""
    try:
        return _CellFormatter().vformat(template, (), row)
    except KeyError:
        return ""


def markdown_table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def fill_block(page, block, text):
    """Put the text between the marks ``<!-- block -->`` and ``<!-- /block -->`` of a page."""
    found = re.fullmatch(f"(.*<!-- {block} -->).*(<!-- /{block} -->.*)", page.read_text("utf-8"), re.S)
    if found is None:
        raise SystemExit(f"{page} has no block marked <!-- {block} -->.")
    page.write_text(f"{found[1]}\n\n{text}\n\n{found[2]}", "utf-8")


def _provenance(name, result):
    machine = f", on {result.threads} threads of an {result.processor}" if result.processor else ""
    return f"*Benchmark `{name}`, at commit {result.commit}{machine}.*"


class Table(NamedTuple):
    """A table in a marked ``block`` of a ``page`` of the docs, with a line for each row of the results."""

    page: str
    block: str
    columns: dict[str, str]
    """The template of each column's cells, under its heading."""
    means: Sequence[str] = ()
    """The fields whose geometric means make a last line."""
    summary: Callable | None = None
    """Makes a sentence to follow the table, from the results as a frame."""

    def render(self, root, name, result):
        rows = [[cell(template, row) for template in self.columns.values()] for row in result.rows]
        if self.means:
            means = {field: gmean(result.frame[field], nan_policy="omit") for field in self.means}
            rows.append(["geometric mean", *(cell(template, means) for template in list(self.columns.values())[1:])])
        summary = [self.summary(result.frame)] if self.summary else []
        parts = markdown_table(list(self.columns), rows), *summary, _provenance(name, result)
        fill_block(root / "docs" / self.page, self.block, "\n\n".join(parts))


class Plot(NamedTuple):
    """A picture in docs/figures, which ``draw`` makes on a figure from the results as a frame."""

    file: str
    inches: tuple[float, float]
    draw: Callable

    def render(self, root, name, result):
        figure = Figure(figsize=self.inches, layout="constrained")
        self.draw(figure, result.frame)
        figure.savefig(root / "docs" / "figures" / self.file, dpi=90)


class Benchmark(NamedTuple):
    """A function that yields rows of figures, given the folder of data; and the views of those rows."""

    measure: Callable
    views: tuple[Table | Plot, ...]
    minutes: float
    """About how long it takes on two cores."""
    needs_data: bool

    @property
    def name(self):
        return f"{self.measure.__module__}.{self.measure.__name__}"

    def render(self, root):
        """Rewrite its tables and plots from its stored results."""
        result = Result.read(root, self.name)
        for view in self.views:
            view.render(root, self.name, result)


BENCHMARKS: list[Benchmark] = []


def benchmark(*views, minutes, needs_data=False):
    """Add the decorated function to the `BENCHMARKS`."""

    def register(measure):
        BENCHMARKS.append(Benchmark(measure, views, minutes, needs_data))
        return measure

    return register
