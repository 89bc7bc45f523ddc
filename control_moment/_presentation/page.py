"""The parts of a summary, written out as plain text or as HTML."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._core.arrays import Array, largest

_WIDTH = 88
_MOST_ROWS, _MOST_COLUMNS = 12, 8


@dataclass(frozen=True)
class Matrix:
    """A titled matrix, with a label for each row."""

    title: str
    values: Array
    rows: Sequence[str]
    scale: float = 0.0  # entries that are rounding errors beside this are shown as 0

    def cells(self) -> list[list[str]]:
        """Row labels and entries, cut short where the matrix is large."""
        floor = 1e-10 * self.scale
        shown = self.values[:_MOST_ROWS, :_MOST_COLUMNS]
        more = ["…"] * (self.values.shape[1] > _MOST_COLUMNS)
        shown = np.where(np.abs(shown) > max(floor, 1e-14 * largest(shown)), shown, 0.0)
        cells = [
            [label, *(f"{value:.6g}" for value in row), *more]
            for label, row in zip(self.rows, shown, strict=False)
        ]
        return cells + [["…"] * len(cells[0])] * (len(self.values) > _MOST_ROWS)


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
            first = max(len(row[0]) for row in cells)
            rest = max(len(cell) for row in cells for cell in row[1:]) + 2
            lines += ["", f"  {matrix.title}"]
            lines += [
                f"    {row[0]:<{first}}" + "".join(f"{cell:>{rest}}" for cell in row[1:])
                for row in cells
            ]
        return "\n".join(lines)

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.title)}</strong></p>", _table(self.facts, "left")]
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        for matrix in self.matrices:
            parts += [f"<p>{escape(matrix.title)}</p>", _table(matrix.cells(), "right")]
        return "<div>" + "\n".join(parts) + "</div>"


def escape(text: str) -> str:
    """HTML that shows `text` as it is. MathJax does not pair dollar signs across elements."""
    return html.escape(text).replace("$", "<span>$</span>")


def _wrap(text: str, lead: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _table(rows: Sequence[Sequence[str]], align: str) -> str:
    lines = [
        f'<tr><th style="text-align:left">{escape(label)}</th>'
        + "".join(f'<td style="text-align:{align}">{escape(cell)}</td>' for cell in cells)
        + "</tr>"
        for label, *cells in rows
    ]
    return "<table>" + "".join(lines) + "</table>"
