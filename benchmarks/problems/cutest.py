"""CUTEst problems from sif2jax, and the lowest values known for them."""

import ast
import csv
import importlib
import importlib.util
import sys
import types
from functools import cache
from pathlib import Path
from typing import Any

UNBOUNDED = {"HIMMELBH"}
"""Its table entry is a local minimum."""


def best_values(table: str) -> dict[str, float]:
    """The lowest value that any of several methods found, from `best/TABLE.tsv`."""
    with (Path(__file__).parents[1] / "best" / f"{table}.tsv").open() as file:
        return {r["problem"]: float(r["best_value"]) for r in csv.DictReader(file, delimiter="\t")}


@cache
def _modules() -> dict[str, str]:
    """The module of each problem. Importing all of sif2jax takes minutes, so its packages are
    registered empty and only the wanted modules are run."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        sys.exit("This benchmark needs sif2jax: install the `bench` extra.")
    root, found = Path(spec.origin).parent, {}
    groups = ["_unconstrained_minimisation", "_bounded_minimisation", "_quadratic_problems"]
    groups += ["_constrained_minimisation", "_nonlinear_equations"]
    for parts in [(), ("cutest",), *(("cutest", group) for group in groups)]:
        package = types.ModuleType(".".join(("sif2jax", *parts)))
        package.__path__ = [str(root.joinpath(*parts))]
        sys.modules[package.__name__] = package
        if len(parts) == 2:
            for node in ast.parse(root.joinpath(*parts, "__init__.py").read_text()).body:
                if isinstance(node, ast.ImportFrom):
                    found = {
                        a.name: f"{package.__name__}.{node.module}" for a in node.names
                    } | found
    return found


def load(name: str) -> Any:
    return getattr(importlib.import_module(_modules()[name]), name)()
