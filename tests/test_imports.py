"""No file imports itself by way of others, even for type checking or inside a function."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_no_cycle_between_files():
    graph = grimp.build_graph("control_moment", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
