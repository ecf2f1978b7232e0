"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
import re
from pathlib import Path

import ahom_jax
from ahom_jax.method.state import Phase

PACKAGE = Path(ahom_jax.__file__).parent
LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"solve", "uncertainty", "adapters"},
    {"driver"},
    {"method"},
    {"curvature"},
    {"core"},
    {"options", "result", "problems"},
]


def imports():
    """The modules of the package that each of its modules imports."""
    names = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    graph = {name: set() for name in names}
    for name, path in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ahom_jax"):
                module = node.module.partition(".")[2]
                submodules = {f"{module}.{alias.name}" for alias in node.names} & set(names)
                graph[name] |= submodules or {module or "__init__"}
    return graph


def depth(module):
    return next(i for i, layer in enumerate(LAYERS) if module.split(".")[0] in layer)


def test_imports_point_down_and_have_no_cycle():
    graph = imports()
    assert "driver.job" in graph["solve"]
    assert [(a, b) for a, used in graph.items() for b in used if depth(b) < depth(a)] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_the_manuals_diagram_has_the_transitions_of_the_code():
    """Each function `_phase` of loop.py may lead to the phases that it, or a helper, names."""
    source = ast.parse((PACKAGE / "method" / "loop.py").read_text())
    functions = {f.name: f for f in source.body if isinstance(f, ast.FunctionDef)}

    def targets(name):
        found = set()
        for node in ast.walk(functions[name]):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "Phase":
                found.add(node.attr)
            elif isinstance(node, ast.Name) and node.id in ("_end_of_step", "_examination"):
                found |= targets(node.id)
        return found - {"DONE"}

    manual = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    drawn = dict(re.findall(r"^([A-Z]+) +-> ([A-Z ]+?)(?:  |$)", manual, re.MULTILINE))
    phases = [phase.name for phase in Phase if phase != Phase.DONE]
    assert {p: set(to.split()) - {"DONE"} for p, to in drawn.items()} == {
        p: targets(f"_{p.lower()}") for p in phases
    }
