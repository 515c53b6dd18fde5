"""Reports that read as text in a terminal and as tables in a notebook."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import NamedTuple, Self, TypeAlias

Cell: TypeAlias = str | float | None
"""Text, a number, or None for a blank."""


_OPENING = '<div class="tex2jax_ignore mathjax_ignore">'  # Or a notebook typesets what is in $...$.
_CONTROLS = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"


class Table(NamedTuple):
    """Rows under a header. Columns that hold numbers are set flush right, the others flush left."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


class Report(str):
    """Text that is its own ``repr``, and that a notebook shows as HTML."""

    _html: str

    def __new__(cls, text: str, markup: str) -> Self:
        self = super().__new__(cls, text)
        self._html = markup
        return self

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # A pickle must not name this private class.

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def report(title: str, *parts: Table | str) -> Report:
    """Lay out tables and paragraphs under a title. Empty paragraphs are left out.

    Examples
    --------
    >>> report("Fit", Table(["term", "coef"], [["age", 0.25], ["dose", -12.0]]), "2 terms")
    Fit
    <BLANKLINE>
    term  coef
    ----  ----
    age   0.25
    dose   -12
    <BLANKLINE>
    2 terms
    """
    text, markup = [title], [f"<p><strong>{html.escape(title)}</strong></p>"]
    for part in parts:
        if isinstance(part, Table):
            text.append(_as_text(part))
            markup.append(_as_html(part))
        elif part:
            text.append(part)
            markup.append("<p>" + html.escape(part).replace("\n", "<br>") + "</p>")
    return Report("\n\n".join(text), "\n".join([_OPENING, *markup, "</div>"]))


def shortened(shown: int, total: int) -> str:
    """What the heading of a table adds if it has only the first rows."""
    return f" (the first {shown} of {total:,})" if shown < total else ""


def printable(text: str) -> str:
    """A user's `text`, with the characters that would steer a terminal spelt as escapes."""
    return re.sub(_CONTROLS, lambda found: ascii(found[0])[1:-1], text)


def format_cell(cell: Cell) -> str:
    """Integers in full, other numbers to six significant digits."""
    if cell is None:
        return ""
    if isinstance(cell, str | Integral):
        return printable(str(cell))
    return "NaN" if math.isnan(cell) else f"{cell + 0.0:.6g}"  # Adding zero turns -0 into 0.


def _numeric_columns(table: Table) -> list[bool]:
    return [
        any(not isinstance(row[j], str | None) for row in table.rows)
        for j in range(len(table.header))
    ]


def _width(text: str) -> int:
    """The cells of a terminal that `text` fills."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _as_text(table: Table) -> str:
    header, *body = ([format_cell(cell) for cell in row] for row in (table.header, *table.rows))
    widths = [max(map(_width, column)) for column in zip(header, *body, strict=True)]
    numeric = _numeric_columns(table)
    return "\n".join(
        "  ".join(
            (str.rjust if right else str.ljust)(cell, width + len(cell) - _width(cell))
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in (header, ["-" * width for width in widths], *body)
    )


def _as_html(table: Table) -> str:
    sides = ["right" if numeric else "left" for numeric in _numeric_columns(table)]

    def line(tag: str, row: Iterable[Cell]) -> str:
        cells = (
            f'<{tag} style="text-align: {side}">{html.escape(format_cell(cell))}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(line("td", row) for row in table.rows)
    return (
        f"<table>\n<thead>{line('th', table.header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    )
