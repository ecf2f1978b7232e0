"""Find the rules that a solve depends on. As a plugin of pytest, find those that a test does."""

import json
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Variant = tuple[str, ...]
"""The names of rules that are switched off together."""

_AT_ONCE = 4
"""Few rules act in any one solve. If it is the same without all of a group, none of them does."""


def effects(
    solve: Callable[[], T], variants: list[Variant], fingerprint: Callable[[T], Any]
) -> tuple[T, dict[Variant, T]]:
    """The outcome with every rule, and that of each variant which has another fingerprint."""
    from ahom_jax.method import rules  # pytest loads this before conftest.py has set XLA's flags

    def without(group: list[Variant]) -> T:
        with rules.without(rules.switches({rules.Rule[name] for v in group for name in v})):
            return solve()

    whole, changed = without([]), {}
    for first in range(0, len(variants), _AT_ONCE):
        group = variants[first : first + _AT_ONCE]
        if len(group) == 1 or fingerprint(without(group)) != fingerprint(whole):
            outcomes = {variant: without([variant]) for variant in group}
            changed |= {v: o for v, o in outcomes.items() if fingerprint(o) != fingerprint(whole)}
    return whole, changed


def pytest_addoption(parser: Any) -> None:
    parser.addoption("--ablate", type=Path, help="a folder that lists the variants, for results")


def pytest_pyfunc_call(pyfuncitem: Any) -> bool:
    from ahom_jax.method import rules

    folder = pyfuncitem.config.getoption("--ablate")
    # One test that needs a rule is enough, and each failure costs a search.
    needed = [v for path in folder.glob("*.json") for v in json.loads(path.read_text())[1]]
    variants = [tuple(v) for v in json.loads((folder / "variants").read_text()) if v not in needed]
    arguments = {name: pyfuncitem.funcargs[name] for name in pyfuncitem._fixtureinfo.argnames}

    def passes() -> bool:
        try:
            pyfuncitem.obj(**arguments)
        except Exception:
            return False
        return True

    with rules.without(rules.switches({rules.Rule[name] for v in variants for name in v})):
        if passes():
            return True
    passed, failed = effects(passes, variants, bool)
    assert passed, "it fails with every rule"
    draft = folder / str(uuid.uuid4())  # other processes read the folder
    draft.write_text(json.dumps([pyfuncitem.originalname, list(failed)]))
    draft.rename(draft.with_suffix(".json"))
    return True
