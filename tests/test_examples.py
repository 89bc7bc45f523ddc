"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_moment as cm

ROOT = Path(__file__).parents[1]
MODULES = [
    "control_moment",
    *(m.name for m in pkgutil.walk_packages(cm.__path__, "control_moment.")),
]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
DOCTESTS = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(
        importlib.import_module(name), globs={"cm": cm, "ct": ct, "np": np}
    )
    if test.examples
]


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    assert doctest.DocTestRunner(optionflags=FLAGS).run(test).failed == 0


@pytest.mark.parametrize("name", [name for name in cm.__all__ if name != "examples"])
def test_every_public_name_has_an_example_that_is_run(name):
    assert ">>>" in inspect.getdoc(getattr(cm, name))
    assert any(test.name.endswith(f".{name}") for test in DOCTESTS)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in linked.read_text("utf-8").lower()
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
