"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
import re
from pathlib import Path

import ahom_jax

PACKAGE = Path(ahom_jax.__file__).parent
LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"solve", "uncertainty", "profiles", "patterns", "adapters"},
    {"driver"},
    {"jax_compat"},
    {"constraints"},
    {"method", "stochastic"},
    {"curvature"},
    {"core"},
    {"options", "constraint", "pattern", "result", "messages", "tables", "status", "problems"},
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
    assert "driver.running.prepare" in graph["solve"]
    assert [(a, b) for a, used in graph.items() for b in used if depth(b) < depth(a)] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_only_jax_compat_reads_a_jaxpr_or_extends_jax():
    inner = r"\bjax\.(extend|interpreters|_src|core\.(?!Tracer))|\.(eqns|(in|out)vars|primitive)\b"
    readers = {
        p.relative_to(PACKAGE) for p in PACKAGE.rglob("*.py") if re.search(inner, p.read_text())
    }
    assert {path.parts[0] for path in readers} == {"jax_compat"}
