"""The code in the README, the manual, the docstrings and the notebooks runs."""

import doctest
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import ahom_jax.adapters.migration
import ahom_jax.adapters.minibatch
import ahom_jax.adapters.optax
import ahom_jax.constraint
import ahom_jax.patterns
import ahom_jax.profiles.profile
import ahom_jax.solve
import ahom_jax.uncertainty

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in filter(blocks, PAGES)
    ],
)
@pytest.mark.interpreted
def test_python_blocks_run_in_order(page, float32):
    namespace = {"__name__": __name__}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize(
    "module",
    [
        ahom_jax.constraint,
        ahom_jax.patterns,
        ahom_jax.profiles.profile,
        ahom_jax.solve,
        ahom_jax.uncertainty,
        ahom_jax.adapters.optax,
        ahom_jax.adapters.minibatch,
        ahom_jax.adapters.migration,
    ],
)
@pytest.mark.interpreted
def test_docstring_examples(module, float32):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["constraints", "fitting", "saddles", "sparse", "logistic_regression", "flax"]
)
def test_notebook_runs_and_draws(name, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
