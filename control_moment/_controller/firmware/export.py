"""`write_c`: from a law to a source file and its header."""

import os
import re
import shutil
import textwrap
import uuid
from dataclasses import dataclass, replace
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._core.errors import MomentError
from ..._core.timebase import TimeBase
from ..._loops.check import Checked
from ..._plants.actuators import Limits
from ..limited_law import LimitedLaw
from ..linear_law import LinearLaw
from .rounding import checked_moment_error, require_resolved, rounded
from .source import comment, declaration, literal, render
from .tables import Offsets, Program, program_of

_FOLDER = resources.files(__package__)
_C_TYPES: dict[np.dtype[Any], str] = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}

# The names of the inputs, and those of the controls.
Labels = tuple[list[str], list[str]]


@dataclass(frozen=True)
class Target:
    """The source file to write, and the type of its numbers."""

    source: Path
    precision: np.dtype[Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str], dtype: DTypeLike) -> "Target":
        return cls(_read_path(path), _read_dtype(dtype))

    @property
    def name(self) -> str:
        """The prefix of the C names."""
        return self.source.stem

    def write(
        self,
        template: Traversable,
        program: Program,
        labels: Labels,
        timebase: TimeBase,
        about: list[str],
    ) -> None:
        """Write a rounded `program`, and its header with the paragraphs `about` it, summary last.

        The source is preamble.c.in, which declares the tables, any guard, and then the `template`.
        """
        states, size = program.sizes["STATES"][0], self.precision.itemsize
        tables = sum(table.nbytes(4 if states < 2**15 else 8) for table in program.tables.values())
        memory = f"The tables take about {tables} bytes, and the state {2 * size * states}."
        values = {
            "name": self.name,
            "NAME": self.name.upper(),
            "real": _C_TYPES[self.precision],
            "index": "unsigned short" if states < 2**15 else "unsigned long",
            "inputs": len(labels[0]),
            "controls": len(labels[1]),
            "states": states,
            "period": literal(self.precision.type(timebase.period)),
            "comment": comment("\n\n".join([*about[:-1], memory, about[-1]])),
            "sizes": "\n".join(
                f"#define {name} {size}" + f" /* {meaning} */" * bool(meaning)
                for name, (size, meaning) in program.sizes.items()
            ),
            "tables": "\n".join(declaration(*entry) for entry in program.tables.items()),
        }
        present = {*program.features, *program.tables, _C_TYPES[self.precision]}
        present |= set() if timebase.dt is True else {"has_period"}
        parts = [_FOLDER / "preamble.c.in", *[_FOLDER / "guard.c.in"] * ("guarded" in present)]
        header = render(_FOLDER / "controller.h.in", present, values)
        source = "\n".join(render(each, present, values) for each in [*parts, template])
        _write_all({self.source.with_suffix(".h"): header, self.source: source})


def export(
    target: Target,
    law: LinearLaw | LimitedLaw,
    offsets: Offsets,
    limits: Limits,
    checked: Checked,
    labels: Labels,
    summary: object,
) -> None:
    """Check the rounded law, and write it."""
    with checked.problem.threads():
        program = program_of(law, offsets, limits)
        program = replace(program, tables=rounded(program.tables, target.precision))
        if isinstance(law, LimitedLaw) and law.guard:
            require_resolved(offsets, law.guard.reach, law.guard.spans, target.precision)
        linear = law.parts if isinstance(law, LimitedLaw) else law
        error = checked_moment_error(checked, linear, target.precision)

    rounding = (
        f"With the coefficients rounded to {target.precision}, the loop was checked again. Its "
        f"steady state is off by {error:.0e} of the uncontrolled response."
    )
    ranges = {"limits": limits, "rate limits": law.rates} if isinstance(law, LimitedLaw) else {}
    about = [usage(target.name, law.timebase, offsets), signal_lines(labels, offsets, ranges)]
    about += [textwrap.fill(rounding, 88), str(summary)]
    target.write(_FOLDER / "controller.c.in", program, labels, law.timebase, about)


def _write_all(files: dict[Path, str]) -> None:
    """Replace all of the files, or leave all of them as they are. A symbolic link stays one."""
    texts = {path.resolve(): text for path, text in files.items()}
    before = {path: path.read_bytes() for path in texts if path.exists()}
    # Not from `tempfile`, whose files only their owner may read.
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex}") for path in texts}
    replaced = []
    try:
        for path, text in texts.items():
            drafts[path].write_text(text, "ascii", newline="\n")
            if path in before:
                shutil.copymode(path, drafts[path])
        for path in texts:
            replaced.append(drafts[path].replace(path))
    except BaseException:
        for path in replaced:
            if path in before:
                path.write_bytes(before[path])
            else:
                path.unlink()
        raise
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _read_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, such as 'oven.c', not {type(path).__name__}")
    source = Path(path)
    if source.suffix not in (".c", ".cc", ".cpp", ".cxx"):
        raise MomentError(
            f"path must name a source file, such as 'oven.c', and not {source.name!r}"
        )
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", source.stem):
        raise MomentError(
            f"the stem of path, {source.stem!r}, is the prefix of the C names. It must start with "
            "a letter from A to Z, and have only such letters, digits and underscores."
        )
    if source.stem.lower() == "math":
        raise MomentError(
            "the header would hide math.h, which the code needs. Choose another name."
        )
    if not source.parent.is_dir():
        raise FileNotFoundError(f"the folder of path, {str(source.parent)!r}, does not exist")
    return source


def _read_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    for precision in _C_TYPES:
        if dtype is not None and precision == dtype:
            return precision
    raise MomentError(f"dtype must be 'float32' or 'float64', and not {dtype!r}")


def usage(name: str, timebase: TimeBase, offsets: Offsets) -> str:
    """The first paragraph of a header."""
    when = "once a sample" if timebase.dt is True else f"every {timebase.period:.12g} s"
    signals = (
        "The signals are absolute. At rest each is at its offset. The summary is in deviations."
        if offsets.is_given
        else "The signals are deviations from the point at which the plant's model was taken."
    )
    return textwrap.fill(
        f"A digital controller, written by control-moment. Call {name}_step {when}. The design "
        "assumes that the controls act as soon as the inputs are sampled, unless its plant has "
        f"the delay of the computation in it. {signals}",
        88,
    )


def signal_lines(labels: Labels, offsets: Offsets, ranges: dict[str, Limits]) -> str:
    """A line for each input and for each control, with the `ranges` of the controls."""
    lines = []
    for array, names, own in zip(
        ("inputs", "controls"), labels, (offsets.inputs, offsets.controls), strict=True
    ):
        for index, label in enumerate(names):
            facts = [repr(label), *[f"offset {own[index]:.12g}"] * offsets.is_given]
            for kind, bounds in ranges.items() if array == "controls" else ():
                if np.isfinite(ends := (bounds.low[index], bounds.high[index])).any():
                    facts.append(f"{kind} {ends[0]:.12g} to {ends[1]:.12g}")
            lines.append(f"  {f'{array}[{index}]':<13}{', '.join(facts)}")
    return "\n".join(lines)
