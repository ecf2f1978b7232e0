"""How the solves of a score are run and judged. Import it before NumPy."""

import argparse
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the processes of a score already fill the cores

import common
import jax
import numpy as np

import ahom_jax
from ahom_jax import Options, Result
from ahom_jax.method import rules

CASES = [
    *(f"tests/method/test_{name}.py" for name in ("cases", "units", "edges", "fits", "bounds")),
    *(f"tests/method/escape/test_{name}.py" for name in ("saddles", "kick")),
    *(f"tests/method/verdict/test_{name}.py" for name in ("run_offs", "certify")),
    "tests/driver/test_functions.py",
]
"""The tests of the small inputs that break optimisers."""
WAY = "AHOM_SCORE_WAY"
"""The variable that passes `--way` on to each process."""


class Judgement(NamedTuple):
    """Whether the answer is `right`, and whether the solver claimed that it was."""

    right: Any
    success: Any
    digits: float = np.nan


class Run(NamedTuple):
    """One judged solve."""

    row: str
    name: str
    right: bool
    success: bool
    digits: float
    gradients: int
    hessians: int

    @property
    def is_solved(self) -> bool:
        return self.right and self.success

    @property
    def is_false(self) -> bool:
        return self.success and not self.right


class Case(NamedTuple):
    """A solve in a `row` of the score. With float32 as its `dtype`, x64 is off."""

    row: str
    name: str
    solve: Callable[[], Result]
    judge: Callable[[Result], Judgement]
    dtype: Any = np.float64

    def solved(self) -> Result:
        with jax.enable_x64(self.dtype == np.float64):
            return self.solve()

    def judged(self, result: Result) -> Run:
        with jax.enable_x64(self.dtype == np.float64):
            right, success, digits = self.judge(result)
        work = int(result.counts.gradients), int(result.counts.hessians)
        return Run(self.row, self.name, bool(right), bool(success), digits, *work)


Task = Callable[[], Iterator[Case]]
"""Cases that share a solver, and so a process."""


def cases_of(task: Task) -> Iterator[Case]:
    if os.environ[WAY] == "interpreted":
        common.never_compile()
    yield from task()
    jax.clear_caches()  # Linux limits the memory maps of a process


def chosen(**settings: Any) -> Options:
    return Options(compile="always" if os.environ[WAY] == "compiled" else "auto", **settings)


def minimize(*args: Any, options: Options | None = None, **settings: Any) -> Result:
    return ahom_jax.minimize(*args, options=options or chosen(), **settings)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """The switches of an ablation become an argument, so that they do not compile it again."""
    if os.environ[WAY] == "interpreted":
        return function

    @jax.jit
    def switched(off: Any, *args: Any, **keywords: Any) -> Any:
        with rules.without(off):
            return function(*args, **keywords)

    return lambda *args, **keywords: switched(rules.switched_off(), *args, **keywords)


def one_of(functions: Sequence[Callable[..., Any]], **settings: Any) -> Callable[..., Result]:
    """`solve(index, x0, *args)` minimises the function with that index. They share a solver."""

    @jit
    def solve(index: Any, x0: Any, *args: Any, bounds: Any = None) -> Result:
        def fun(x: Any) -> Any:
            return jax.lax.switch(index, functions, x, *args)

        return minimize(fun, x0, bounds=bounds, **settings)

    return solve


def parser(description: str | None, parts: list[str]) -> argparse.ArgumentParser:
    result = common.parser(description)
    add = result.add_argument
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--draws", type=int, default=10, help="of units, and of other seeds")
    add("--first-seed", type=int, default=0)
    add("--largest", type=int, default=6, help="CUTEst variables")
    add("--precisions", nargs="+", default=["float64", "float32"])
    add("--jobs", type=int, default=2)
    return result
