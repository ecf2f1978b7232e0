"""Formulas that depend on a problem only through its precision, and so are traced once."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

T = TypeVar("T")


class HasDigits(Protocol):
    """A `Problem`, or its `Digits`."""

    @property
    def eps(self) -> float: ...

    @property
    def given_eps(self) -> float: ...


class Digits(NamedTuple):
    """The fields are as in a `Problem`."""

    eps: float
    given_eps: float


def traced_once(formula: Callable[..., T]) -> Callable[..., T]:
    """`jit` for `formula(digits, ...)`, whose callers pass the problem. The solver uses each such
    formula in many places, and would otherwise trace and lower it in each."""
    jitted = jax.jit(formula, static_argnums=0)

    @wraps(formula)
    def call(problem: HasDigits, *args: Any, **keywords: Any) -> T:
        return jitted(Digits(problem.eps, problem.given_eps), *args, **keywords)

    return call
