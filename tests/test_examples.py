"""Every example in the docstrings, the README and the manual runs."""

import ast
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
    run_strictly("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)))


def run_strictly(code):
    """Run it, and fail if the body of a `try` raises nothing."""
    tree = ast.parse(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.Try) and node.handlers:
            node.orelse += ast.parse("raise AssertionError('the example shows no error')").body
    exec(compile(tree, "<example>", "exec"), {})


def test_an_example_of_an_error_must_raise_it():
    example = "try:\n    1 / {}\nexcept ZeroDivisionError:\n    pass"
    run_strictly(example.format(0))
    with pytest.raises(AssertionError, match="shows no error"):
        run_strictly(example.format(1))


def test_the_loop_in_the_help_of_regulator_closes_with_two_outputs():
    G = ct.ss(-np.eye(2), [[1, 0.5], [0, 1]], np.eye(2), 0)
    K = cm.regulator(G, cm.SignalGenerator.constant()).compensator
    advice = re.search(r"``(ct.feedback.*?)``", cm.regulator.__doc__)[1]
    np.testing.assert_allclose(
        eval(advice, globals(), {"G": G, "K": K}).dcgain(), np.eye(2), atol=1e-9
    )
