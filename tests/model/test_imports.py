"""The modules of model/ import each other one way, wherever in a file the import stands."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def import_graph(root, folder):
    """For each module under ``folder``, those under it that any of its import statements names."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (root / folder).rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        package = ".".join(path.parent.relative_to(root).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                members = (f"{source}.{alias.name}" for alias in node.names)
                graph[name] |= {member if member in paths else source for member in members}
    return {name: imported & set(paths) for name, imported in graph.items()}


def find_cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_the_model_has_no_import_cycle():
    graph = import_graph(ROOT, "svcqr_cvx/model")
    assert "svcqr_cvx.model.program" in graph["svcqr_cvx.model.problem"]  # imported inside a method
    assert find_cycle(graph) == []


@pytest.mark.parametrize(
    "statement",
    [
        "import pack.a",
        "from pack import a",
        "from . import a",
        "def f():\n    from .a import x",
        "if TYPE_CHECKING:\n    from pack.a import x",
    ],
)
def test_a_cycle_is_found_however_it_is_written(statement, tmp_path):
    (tmp_path / "pack").mkdir()
    for name, text in {"__init__": "", "a": "from pack.b import y", "b": statement}.items():
        (tmp_path / "pack" / f"{name}.py").write_text(text, encoding="utf-8")
    assert set(find_cycle(import_graph(tmp_path, "pack"))) == {"pack.a", "pack.b"}
