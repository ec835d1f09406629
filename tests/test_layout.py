"""The shape of the source. import-linter holds the order of its packages."""

import graphlib

import grimp


def test_no_module_is_in_an_import_circle():
    """grimp counts imports inside functions, and under TYPE_CHECKING."""
    graph = grimp.build_graph("mhglm", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert {"mhglm.fitting", "mhglm.arrays.estimation"} <= imports["mhglm"]
    graphlib.TopologicalSorter(imports).prepare()
