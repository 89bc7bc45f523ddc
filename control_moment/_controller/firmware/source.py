"""Write C: constant tables, comments that no text can break, and templates with optional lines."""

import re
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from importlib.resources.abc import Traversable
from string import Template
from typing import Any

import numpy as np

from ..._core.arrays import Array

_WIDTH = 100
_SPELLED_OUT = str.maketrans({"±": "+/-", "°": " degrees", "…": "...", "−": "-"})


@dataclass(frozen=True)
class Table:
    """A constant of the C code. A sparse one is written as its nonzero `term`s."""

    meaning: str
    values: Array
    is_sparse: bool = True

    @property
    def is_needed(self) -> bool:
        return bool(self.values.any() if self.is_sparse else self.values.size)

    def nbytes(self, for_indices: int) -> int:
        """What it takes in C, if the two indices of a `term` take so many bytes."""
        if not (self.is_sparse and self.values.ndim):
            return self.values.nbytes
        return int(np.count_nonzero(self.values)) * (self.values.itemsize + for_indices)


def declaration(name: str, table: Table) -> str:
    """The table's comment and definition. Its values have the type of the code already."""
    values = table.values
    if not values.ndim:
        return f"/* {table.meaning} */\nstatic const real {name} = {literal(values.flat[0])};"
    if table.is_sparse:
        entries = [f"{{{i},~{j},~{literal(values[i, j])}}}" for i, j in np.argwhere(values)]
    else:
        entries = [literal(value) for value in values.flat]
    start = f"static const {'term' if table.is_sparse else 'real'} {name}[] = {{"
    body = ", ".join(entries)
    if len(start) + len(body) + 2 > _WIDTH:
        lines = textwrap.wrap(body, _WIDTH - 4, break_on_hyphens=False)
        body = "".join(f"\n    {line}" for line in lines) + "\n"
    return f"/* {table.meaning} */\n{start}{body.replace('~', ' ')}}};"


def literal(value: np.floating[Any]) -> str:
    """The shortest digits that a compiler reads as exactly this number."""
    if np.isinf(value):
        return "-" * bool(value < 0) + "(real)INFINITY"
    is_plain = not value or 1e-4 <= abs(value) < 1e6
    write = np.format_float_positional if is_plain else np.format_float_scientific
    return write(value + 0, trim="0") + "f" * (value.dtype == np.float32)


def comment(text: str) -> str:
    """The inner lines of a block comment, in printable ASCII that can neither end nor nest it."""
    text = text.translate(_SPELLED_OUT)
    text = re.sub(r"[^ -~\n]", lambda found: ascii(found[0])[1:-1], text)
    # A backslash at the end joins two lines, and ??/ is a backslash.
    text = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", text)
    return "\n".join(re.sub(r"\\$", r"\\.", f" * {line}".rstrip()) for line in text.split("\n"))


def render(template: Traversable, present: Collection[str], values: Mapping[str, object]) -> str:
    """A template with its ``${names}`` filled in, and only the lines that apply.

    A line that ends in ``//if X`` or ``//unless X`` depends on whether `X` is `present`. So do the
    lines between ``//if X`` on its own and ``//end``, and a line that calls ``ADD(X, …)``.
    """
    lines, blocks = [], [True]
    for line in template.read_text("ascii").splitlines():
        code, *condition = re.split(r" ?//(if|unless) ", line)
        applies = not condition or (condition[1] in present) == (condition[0] == "if")
        if product := re.match(r" +ADD\((\w+)", code):
            applies = product[1] in present
        if line == "//end":
            blocks.pop()
        elif condition and not code:
            blocks.append(applies)
        elif applies and all(blocks):
            lines.append(code)
    return Template("\n".join(lines) + "\n").substitute(values)
