"""AHOM and its peers behind one interface. The peers stop at a gradient norm of `tol`.

A method is a function `(fun, tol) -> solve`, and `solve(x0, args, budget)` takes at most `budget`
steps. A second call of `solve` with the same shapes compiles nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import scipy.optimize
from jax.flatten_util import ravel_pytree

import ahom_jax

BUDGET = 10_000
RIVALS = ["trust-exact", "L-BFGS-B", "Optimistix BFGS", "optax.lbfgs"]


class Outcome(NamedTuple):
    x: Any
    steps: Any
    values: Any
    gradients: Any
    hessians: Any = 0
    products: Any = 0
    status: Any = None


Solve = Callable[[Any, tuple, int], Outcome]
Method = Callable[[Callable[..., Any], float], Solve]


def ahom(
    fun: Callable[..., Any], tol: float | None, options: ahom_jax.Options = ahom_jax.Options()
) -> Solve:
    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> Outcome:
        r = ahom_jax.minimize(fun, x0, args, tol=tol, max_steps=budget, options=options)
        return Outcome(r.x, r.steps, *r.counts[:4], r.status)

    return solve


def scipy_method(name: str, fun: Callable[..., Any], tol: float, bounds: Any = None) -> Solve:
    """SciPy on jitted derivatives."""

    @partial(jax.jit, static_argnums=0)
    def derivative(kind: str, like: Any, args: tuple, x: Any) -> Any:
        def flat(x: jax.Array) -> jax.Array:
            return fun(ravel_pytree(like)[1](x), *args)

        return jax.hessian(flat)(x) if kind == "hessian" else jax.value_and_grad(flat)(x)

    def solve(x0: Any, args: tuple, budget: int) -> Outcome:
        start, unravel = ravel_pytree(x0)
        norms = []

        def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = map(np.array, derivative("gradient", x0, args, x))
            norms.append(np.linalg.norm(grad))
            return float(value), grad

        def stop_at_tolerance(_: Any) -> None:
            if norms[-1] <= tol:
                raise StopIteration

        settings: dict[str, Any] = {"options": {"gtol": tol, "maxiter": budget}}
        if name == "trust-exact":
            settings["hess"] = lambda x: np.array(derivative("hessian", x0, args, x))
        else:  # L-BFGS-B's own tests use the largest entry and the change in f
            options = {"gtol": 0, "ftol": 0, "maxiter": budget, "maxfun": budget}
            settings = {"options": options, "callback": stop_at_tolerance}
            settings["bounds"] = bounds and scipy.optimize.Bounds(*map(np.asarray, bounds))
        r = scipy.optimize.minimize(value_and_grad, start, jac=True, method=name, **settings)
        return Outcome(unravel(r.x), r.nit, len(norms), len(norms), r.get("nhev", 0))

    return solve


class _Bfgs(optx.BFGS):
    """Stops at a gradient norm or a budget, as well as when its own steps vanish."""

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any
    ) -> tuple[Any, Any]:
        stalled, result = super().terminate(fn, y, args, options, state, tags)
        small = ~state.first_step & (optx.two_norm(state.f_info.grad) <= options["tol"])
        return stalled | small | (state.num_accepted_steps > options["budget"]), result


def optimistix_bfgs(fun: Callable[..., Any], tol: float, evaluations: int = 5 * BUDGET) -> Solve:
    still = min(1e-10, tol / 1e4)

    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> Outcome:
        solution = optx.minimise(
            lambda x, args: fun(x, *args),
            _Bfgs(rtol=still, atol=still),
            x0,
            args,
            options={"tol": tol, "budget": budget},
            max_steps=evaluations,
            throw=False,
        )
        accepted = solution.state.num_accepted_steps
        return Outcome(solution.value, accepted - 1, solution.stats["num_steps"], accepted)

    return solve


def optax_lbfgs(fun: Callable[..., Any], tol: float, most: int = 2**30) -> Solve:
    """Optax's documented loop. It also stops when x no longer changes, or at `most` gradients."""
    optimizer = optax.lbfgs()

    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> Outcome:
        def loss(x: Any) -> jax.Array:
            return fun(x, *args)

        def step(carry: tuple) -> tuple:
            x, state, steps, evaluations, _ = carry
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            new = optax.apply_updates(x, updates)
            moved = optax.tree.norm(optax.tree.sub(new, x)) > 0
            going = moved & (optax.tree.norm(optax.tree.get(state, "grad")) > tol)
            evaluations += optax.tree.get(state, "num_linesearch_steps")
            return new, state, steps + 1, evaluations, going

        start = x0, optimizer.init(x0), 0, 1, jnp.bool_(True)
        x, _, steps, evaluations, _ = jax.lax.while_loop(
            lambda carry: carry[4] & (carry[2] < budget) & (carry[3] < most), step, start
        )
        return Outcome(x, steps, evaluations, evaluations)

    return solve


def adam(rate: float, fun: Callable[..., Any], tol: float) -> Solve:
    optimizer = optax.adam(rate)

    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> Outcome:
        def step(_: int, carry: tuple) -> tuple:
            x, state = carry
            updates, state = optimizer.update(jax.grad(fun)(x, *args), state)
            return optax.apply_updates(x, updates), state

        x, _ = jax.lax.fori_loop(0, budget, step, (x0, optimizer.init(x0)))
        return Outcome(x, budget, budget, budget)

    return solve


def ahom_by_gradients(fun: Callable[..., Any], bounds: Any = None) -> Solve:
    """With default settings and a budget of gradients, not of steps."""

    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> Outcome:
        r = ahom_jax.minimize(fun, x0, args, bounds=bounds, max_gradients=budget)
        return Outcome(r.x, r.steps, *r.counts[:4], r.status)

    return solve


def gradients_to_reach(
    solve: Solve, fun: Callable[..., Any], x0: Any, args: tuple, target: float, most: int
) -> int | None:
    """A budget for `ahom_by_gradients` that reaches `target`, at most a few percent too large."""
    run = ahom_jax.minimize(fun, x0, args, max_gradients=most, history="moves")
    reached = np.flatnonzero(run.history.fun <= target)
    if not reached.size:
        return None
    budget = int(reached[0] * run.counts.gradients / np.sum(np.isfinite(run.history.fun))) + 1
    while budget < most and measures(fun, solve(x0, args, budget).x, args)[0] > target:
        budget += budget // 25 + 1
    return budget


METHODS: dict[str, Method] = {
    "AHOM": ahom,
    "trust-exact": partial(scipy_method, "trust-exact"),
    "L-BFGS-B": partial(scipy_method, "L-BFGS-B"),
    "Optimistix BFGS": optimistix_bfgs,
    "optax.lbfgs": optax_lbfgs,
}


def measures(fun: Callable[..., Any], x: Any, args: tuple) -> tuple[float, float]:
    """f and the gradient's norm, computed apart from any solver."""
    value, grad = _value_and_grad(fun, x, args)
    return float(value), float(np.linalg.norm(ravel_pytree(grad)[0]))


@partial(jax.jit, static_argnums=0)
def _value_and_grad(fun: Callable[..., Any], x: Any, args: tuple) -> Any:
    return jax.value_and_grad(fun)(x, *args)
