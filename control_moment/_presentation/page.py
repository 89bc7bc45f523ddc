"""The parts of a summary, written out as plain text or as HTML."""

import html
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.arrays import Array, largest
from .._core.display import as_html, as_text

_WIDTH = 88
_MOST_ROWS, _MOST_COLUMNS = 12, 8


@dataclass(frozen=True)
class Matrix:
    """A titled matrix, with a label for each row and each column."""

    title: str
    values: Array
    rows: Sequence[str]
    columns: Sequence[str]
    scale: float = 0.0  # entries that are rounding errors beside this are shown as 0

    def cells(self) -> list[list[str]]:
        """The column labels and then the labelled rows, cut short where the matrix is large."""
        floor = 1e-10 * self.scale
        shown = self.values[:_MOST_ROWS, :_MOST_COLUMNS]
        more = ["…"] * (self.values.shape[1] > _MOST_COLUMNS)
        shown = np.where(np.abs(shown) > max(floor, 1e-14 * largest(shown)), shown, 0.0)
        cells = [
            [label, *(f"{value:.6g}" for value in row), *more]
            for label, row in zip(self.rows, shown, strict=False)
        ]
        header = ["", *self.columns[:_MOST_COLUMNS], *more]
        return [header, *cells] + [["…"] * len(header)] * (len(self.values) > _MOST_ROWS)


@dataclass
class Page:
    """A title, labelled facts, paragraphs and matrices."""

    title: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    matrices: list[Matrix] = field(default_factory=list)

    def text(self) -> str:
        lines, width = [self.title], max((len(label) for label, _ in self.facts), default=0)
        for label, value in self.facts:
            lines += _wrap(value, f"  {label:<{width}}  ")
        for note in self.notes:
            lines += ["", *_wrap(note, "  ")]
        for matrix in self.matrices:
            cells = matrix.cells()
            first, *rest = (max(map(len, column)) for column in zip(*cells, strict=True))
            lines += ["", f"  {matrix.title}"]
            lines += [
                "  ".join([f"    {label:<{first}}", *map(str.rjust, row, rest)])
                for label, *row in cells
            ]
        return "\n".join(lines)

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.title)}</strong></p>", _table(self.facts, "left")]
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        for matrix in self.matrices:
            header, *rows = matrix.cells()
            parts += [f"<p>{escape(matrix.title)}</p>", _table(rows, "right", header)]
        return "<div>" + "\n".join(parts) + "</div>"


def summarises(kind: type) -> Callable[[Callable[[Any], Page]], Callable[[Any], Page]]:
    """Register a function that builds a `Page` as the summary of this kind of result."""

    def register(build: Callable[[Any], Page]) -> Callable[[Any], Page]:
        as_text.register(kind, lambda result: build(result).text())
        as_html.register(kind, lambda result: build(result).html())
        return build

    return register


def escape(text: str) -> str:
    """HTML that shows `text` as it is. MathJax does not pair dollar signs across elements."""
    return html.escape(text).replace("$", "<span>$</span>")


def _wrap(text: str, lead: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _table(rows: Sequence[Sequence[str]], align: str, header: Sequence[str] = ()) -> str:
    heads = "".join(f'<th style="text-align:{align}">{escape(label)}</th>' for label in header)
    lines = [f"<tr>{heads}</tr>"] if header else []
    lines += [
        f'<tr><th style="text-align:left">{escape(label)}</th>'
        + "".join(f'<td style="text-align:{align}">{escape(cell)}</td>' for cell in cells)
        + "</tr>"
        for label, *cells in rows
    ]
    return "<table>" + "".join(lines) + "</table>"
