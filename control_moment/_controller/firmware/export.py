"""`write_c`: from a law to a source file and its header."""

import os
import re
import shutil
import tempfile
import textwrap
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
from .rounding import checked_moment_error, rounded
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
        """Write a rounded `program`, and its header with the paragraphs `about` it.

        The source is preamble.c.in, which declares the tables, and then the `template`.
        """
        states = program.sizes["STATES"][0]
        values = {
            "name": self.name,
            "NAME": self.name.upper(),
            "real": _C_TYPES[self.precision],
            "index": "unsigned short" if states < 2**15 else "unsigned long",
            "inputs": len(labels[0]),
            "controls": len(labels[1]),
            "states": states,
            "period": literal(self.precision.type(timebase.period)),
            "comment": comment("\n\n".join(about)),
            "sizes": "\n".join(
                f"#define {name} {size}" + f" /* {meaning} */" * bool(meaning)
                for name, (size, meaning) in program.sizes.items()
            ),
            "tables": "\n".join(declaration(*entry) for entry in program.tables.items()),
        }
        present = {*program.features, *program.tables, *["has_period"] * (timebase.dt is not True)}
        header, preamble, body = (
            render(each, present, values)
            for each in (_FOLDER / "controller.h.in", _FOLDER / "preamble.c.in", template)
        )
        _write_all({self.source.with_suffix(".h"): header, self.source: f"{preamble}\n{body}"})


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
    """Replace all of the files, which share a folder, or leave all of them as they are."""
    with tempfile.TemporaryDirectory(dir=next(iter(files)).parent) as folder:
        new, old = (
            {path: Path(folder, age + path.name) for path in files} for age in ("new", "old")
        )
        for path, text in files.items():
            new[path].write_text(text, "ascii", newline="\n")
            if path.exists():
                shutil.copy2(path, old[path])
                shutil.copymode(path, new[path])
        replaced = []
        try:
            for path in files:
                replaced.append(new[path].replace(path))
        except BaseException:
            for path in replaced:
                old[path].replace(path) if old[path].exists() else path.unlink()
            raise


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
