"""A table with notes, which prints as text and shows as HTML in a notebook."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from html import escape

_WIDTH = 100  # of the printed notes
_LONGEST_CELL = 32  # characters. Names are users' text, of any length


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, and no exponent unless the number is tiny or huge."""
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def one_line(text: str, longest: int = _LONGEST_CELL) -> str:
    """Users' text without line breaks or control characters, and with its middle cut out if it is long."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= longest else f"{text[: longest // 2 - 1]}...{text[2 - longest // 2 :]}"


@dataclass(frozen=True, repr=False)
class Report:
    """What ``summary()`` returns. Print it, or let a notebook show it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: dict[str, str]
    """The lines below the table, by their labels."""
    text_columns: int = 1
    """How many columns hold words, and so align left. The rest hold numbers."""

    def __repr__(self) -> str:
        cells = [[one_line(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        sides = ["<" if k < self.text_columns else ">" for k in range(len(widths))]
        table = ["  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells]
        indent = max(map(len, self.notes), default=0) + 2
        notes = [
            textwrap.fill(text, _WIDTH, initial_indent=label.ljust(indent), subsequent_indent=" " * indent)
            for label, text in self.notes.items()
        ]
        return "\n".join([self.title, "", *table, "", *notes])

    def _repr_html_(self) -> str:
        def cell(tag: str, text: str, side: str = "left") -> str:
            text = escape(text).replace("$", "<span>$</span>")  # notebooks read a pair of dollars as a formula
            return f'<{tag} style="text-align: {side}; padding: 0.15em 0.6em; vertical-align: top">{text}</{tag}>'

        def row(tag: str, texts: list[str]) -> str:
            sides = ("left" if k < self.text_columns else "right" for k in range(len(texts)))
            return "<tr>{}</tr>".format("".join(cell(tag, *pair) for pair in zip(texts, sides, strict=True)))

        body = "".join(row("td", texts) for texts in self.rows)
        notes = "".join(f"<tr>{cell('th', label)}{cell('td', text)}</tr>" for label, text in self.notes.items())
        return (
            f"<div><p><strong>{escape(self.title)}</strong></p>"
            f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"
            f'<table style="margin-top: 1em; max-width: 55em"><tbody>{notes}</tbody></table></div>'
        )
