"""Rules of the code: no cycle of imports between files, and no model that changes."""

import ast
import inspect
from graphlib import CycleError, TopologicalSorter

import grimp
import pytest

from control_moment._plants.closed_loop import ClosedLoop
from control_moment._plants.frequency_model import FrequencyModel
from control_moment._plants.model import Model


def require_no_cycle(package):
    graph = grimp.build_graph(package, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    TopologicalSorter(imports).prepare()


def test_no_cycle_between_files():
    require_no_cycle("control_moment")


@pytest.mark.parametrize("within", ["if TYPE_CHECKING:", "def later():"])
def test_a_cycle_counts_even_if_it_never_runs(within, tmp_path, monkeypatch):
    (folder := tmp_path / "circle").mkdir()
    (folder / "__init__.py").touch()
    (folder / "first.py").write_text("from .second import later")
    (folder / "second.py").write_text(f"{within}\n    from .first import name")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(CycleError):
        require_no_cycle("circle")


def family(base):
    return [base, *(each for child in base.__subclasses__() for each in family(child))]


@pytest.mark.parametrize("kind", family(Model) + family(FrequencyModel) + family(ClosedLoop))
def test_only_its_constructor_sets_the_attributes_of_a_model(kind):
    (definition,) = ast.parse(inspect.getsource(kind)).body
    methods = [each for each in definition.body if getattr(each, "name", "") != "__init__"]
    assert not [
        ast.unparse(node)
        for method in methods
        for node in ast.walk(method)
        if ast.unparse(node) == "vars(self)"
        or (
            (isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store))
            and ast.unparse(node.value) == "self"
        )
    ]
