"""A table with notes, which prints as text and shows as HTML in a notebook."""

from __future__ import annotations

import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

_WIDTH = 100  # characters in a line of the printed notes
_LONGEST_CELL = 32  # characters. Names are users' text, of any length


def number(value: float, digits: int = 4) -> str:
    """Format a number to so many significant ``digits``, with no exponent unless it is tiny or huge."""
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def one_line(text: str, longest: int = _LONGEST_CELL) -> str:
    """Return a user's text without line breaks or control characters, and with its middle cut out if it is long."""
    return _printable(text if len(text) <= longest else f"{text[: longest // 2 - 1]}...{text[2 - longest // 2 :]}")


def distinct_lines(texts: Sequence[str], longest: int = _LONGEST_CELL) -> list[str]:
    """Shorten each text as `one_line` does, while keeping different texts distinguishable.

    Texts that would come out alike show the part in which they differ. Any that are alike even so are numbered.
    """
    lines = {text: one_line(text, longest) for text in texts}
    for _ in range(2):  # twice, since the part that differs may itself be cut where some of the texts differ
        for alike in _alike(lines):
            start = _shared_length(alike)
            end = _shared_length([text[start:][::-1] for text in alike])
            lines |= {text: _around(text, start, len(text) - end, longest) for text in alike}
    for alike in _alike(lines):
        lines |= {text: f"{lines[text]} ({k})" for k, text in enumerate(alike, start=1)}
    return [lines[text] for text in texts]


def _alike(lines: dict[str, str]) -> list[list[str]]:
    """Return the groups of texts that are shortened to the same line."""
    texts = defaultdict(list)
    for text, line in lines.items():
        texts[line.strip()].append(text)
    return [alike for alike in texts.values() if len(alike) > 1]


def _shared_length(texts: list[str]) -> int:
    """Return the length of the prefix that all the texts share."""
    differ = (k for k, characters in enumerate(zip(*texts, strict=False)) if len(set(characters)) > 1)
    return next(differ, min(map(len, texts)))


def _around(text: str, start: int, stop: int, longest: int) -> str:
    """Shorten a text to its beginning and the part from ``start`` to ``stop``, which is widened if there is room."""
    head = longest // 4
    room = longest - head - 6
    reach = max(room - (stop - start), 0) // 2
    start = max(text.rfind(" ", 0, start) + 1, start - reach)
    if start <= head:
        return one_line(text[: max(stop, longest - 3)], longest - 3) + "..." * (len(text) > max(stop, longest - 3))
    stop = max(stop, start + room)
    return f"{_printable(text[:head])}...{one_line(text[start:stop], room)}" + "..." * (len(text) > stop)


def _as_html(text: str) -> str:
    """Escape text for HTML in a notebook.

    A notebook hands dollars and backslashes to MathJax, unless a tag parts them from what follows.
    """
    return re.sub(r"[$\\]", r"<span>\g<0></span>", escape(text))


@dataclass(frozen=True, repr=False)
class Report:
    """A table with notes, as ``summary()`` returns it. Print it, or let a notebook show it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: dict[str, str]
    """The lines beside the table, by their labels."""
    text_columns: int = 1
    """How many columns hold words, and so align left. The rest hold numbers."""
    leading_notes: int = 0
    """How many of the notes stand above the table. The rest follow it."""

    def __repr__(self) -> str:
        columns = [distinct_lines(column) for column in zip(self.header, *self.rows, strict=True)]
        widths = [max(map(len, column)) for column in columns]
        cells = [list(row) for row in zip(*columns, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        sides = ["<" if k < self.text_columns else ">" for k in range(len(widths))]
        table = ["  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells]
        indent = max(map(len, self.notes), default=0) + 2
        notes = [
            textwrap.fill(text, _WIDTH, initial_indent=label.ljust(indent), subsequent_indent=" " * indent)
            for label, text in self.notes.items()
        ]
        parts = [self.title], notes[: self.leading_notes], table, notes[self.leading_notes :]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _repr_html_(self) -> str:
        def cell(tag: str, text: str, side: str = "left") -> str:
            text = _as_html(text)
            return f'<{tag} style="text-align: {side}; padding: 0.15em 0.6em; vertical-align: top">{text}</{tag}>'

        def row(tag: str, texts: list[str]) -> str:
            sides = ("left" if k < self.text_columns else "right" for k in range(len(texts)))
            return "<tr>{}</tr>".format("".join(cell(tag, *pair) for pair in zip(texts, sides, strict=True)))

        def notes_table(notes: list[tuple[str, str]]) -> str:
            rows = "".join(f"<tr>{cell('th', label)}{cell('td', text)}</tr>" for label, text in notes)
            return rows and f'<table style="margin: 1em 0; max-width: 55em"><tbody>{rows}</tbody></table>'

        body = "".join(row("td", texts) for texts in self.rows)
        notes = list(self.notes.items())
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{_as_html(self.title)}</strong></p>'
            f"{notes_table(notes[: self.leading_notes])}"
            f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"
            f"{notes_table(notes[self.leading_notes :])}</div>"
        )
