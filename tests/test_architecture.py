import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports():
    """Each module of the package, with those of its modules that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "keras_bclista").rglob("*.py")
    }
    del paths["keras_bclista"]  # it names everything, and loads it on first use
    for module, path in paths.items():
        used = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                used |= {name if name in paths else node.module for name in named}
        yield module, used & paths.keys()


def test_a_part_imports_only_from_those_below_it_in_the_docs():
    parts = re.findall(r"^\| `(\w+)/`", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    assert set(parts) == {path.parent.name for path in ROOT.glob("keras_bclista/*/__init__.py")}
    height = {part: len(parts) - row for row, part in enumerate(parts)} | {"__main__": len(parts)}
    for module, used in imports():
        own, *others = (height.get(name.split(".")[1], 0) for name in (module, *used))
        assert max(others, default=0) <= own, module


def test_no_modules_import_each_other():
    graph = dict(imports())
    assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()
