"""The shape of the source. import-linter holds the order of its packages."""

import ast
import graphlib
from pathlib import Path

import grimp

import mhglm

SOURCE = Path(mhglm.__file__).parent


def test_no_module_is_in_an_import_circle():
    """grimp counts imports inside functions, and under TYPE_CHECKING."""
    graph = grimp.build_graph("mhglm", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert {"mhglm.fitting", "mhglm.arrays.estimation"} <= imports["mhglm"]
    graphlib.TopologicalSorter(imports).prepare()


def test_no_function_has_over_45_lines_of_code():
    lengths = {}
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                docstring = node.body[0].end_lineno - node.body[0].lineno + 1 if ast.get_docstring(node) else 0
                lengths[f"{path.name}:{node.lineno}"] = node.end_lineno - node.lineno + 1 - docstring
    assert len(lengths) > 500 and {where: lines for where, lines in lengths.items() if lines > 45} == {}
