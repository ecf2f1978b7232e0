"""Self-scaled Broyden, the best known method for physics-informed networks."""

from collections.abc import Callable
from typing import Any

import jax
import optimistix as optx
import ssbroyden_optimistix

from peers import solvers


class _Budgeted(ssbroyden_optimistix.SSBroyden):
    """Stops after a number of evaluations that can change without compiling again."""

    def init(self, *args: Any) -> Any:
        return super().init(*args), jax.numpy.int32(0)

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        y, inner, aux = super().step(fn, y, args, options, state[0], tags)
        return y, (inner, state[1] + 1), aux

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        done, result = super().terminate(fn, y, args, options, state[0], tags)
        return done | (state[1] >= options["budget"]), result

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, *rest: Any
    ) -> Any:
        return super().postprocess(fn, y, aux, args, options, state[0], *rest)


def ssbroyden(fun: Callable[..., Any]) -> solvers.Solve:
    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> solvers.Outcome:
        solver, options = _Budgeted(rtol=1e-16, atol=1e-16), {"budget": budget}
        x = optx.minimise(
            lambda x, a: fun(x, *a), solver, x0, args, options, max_steps=10**6, throw=False
        ).value
        return solvers.Outcome(x, budget, budget, budget)

    return solve
