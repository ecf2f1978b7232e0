"""The table of rules, by the name of the primitive."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ahom_jax.jax_compat.interpreter import costs
from ahom_jax.jax_compat.interpreter.parameters import applied
from ahom_jax.jax_compat.interpreter.plan import Kernel
from ahom_jax.jax_compat.interpreter.values import NATIVE

Run = Callable[..., Any]
F = TypeVar("F", bound=Callable[..., Run | None])


class Rule(NamedTuple):
    """`weight` is its cost for each number, relative to an addition. That of a view is 0."""

    make: Callable[..., Run | None]
    weight: float


RULES: dict[str, Rule] = {}


def rule(*names: str, weight: float = 1) -> Callable[[F], F]:
    def register(make: F) -> F:
        RULES.update(dict.fromkeys(names, Rule(make, weight)))
        return make

    return register


def plain(runs: dict[str, Run], *, weight: float = 1) -> None:
    """Rules for primitives that have no parameter, and are the same for every shape and dtype."""
    for name, run in runs.items():
        rule(name, weight=weight)(lambda eqn, run=run: run)


def kernel_for(eqn: Any) -> Kernel | None:
    found = RULES.get(eqn.primitive.name)
    if not found or not NATIVE.issuperset([v.aval.dtype for v in (*eqn.invars, *eqn.outvars)]):
        return None
    run = applied(found.make, eqn)
    return Kernel(run, costs.of_a_step(eqn, found.weight)) if run else None


def given(eqn: Any, position: int = 0) -> Any:
    """The shape and dtype of an input."""
    return eqn.invars[position].aval


def made(eqn: Any) -> Any:
    """Those of the first output."""
    return eqn.outvars[0].aval
