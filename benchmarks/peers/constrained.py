"""Solvers for a `Programme`, with jitted derivatives. Each gives a function from a start to x."""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from problems.constrained import Programme

Solve = Callable[[np.ndarray], np.ndarray]
HAS_IPOPT = importlib.util.find_spec("cyipopt") is not None


def _on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    jitted = jax.jit(function)
    return lambda *args: np.array(jitted(*args))


def slsqp(problem: Programme) -> Solve:
    fun, grad = _on_host(problem.fun), _on_host(jax.grad(problem.fun))
    constraints = [
        {
            "type": kind,
            "fun": _on_host(lambda x, rows=rows: problem.rows(x)[rows]),
            "jac": _on_host(jax.jacfwd(lambda x, rows=rows: problem.rows(x)[rows])),
        }
        for kind, rows in (("eq", problem.upper == 0), ("ineq", problem.upper > 0))
        if rows.any()
    ]
    settings = dict(
        method="SLSQP",
        jac=grad,
        bounds=scipy.optimize.Bounds(*problem.bounds),
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return lambda x0: scipy.optimize.minimize(fun, x0, **settings).x


def ipopt(problem: Programme, on_iteration: Callable[[int], None] = lambda _: None) -> Solve:
    """With exact Hessians. conda-forge has `cyipopt`."""
    import cyipopt

    def lagrangian(x: Any, multipliers: Any, weight: Any) -> Any:
        return weight * problem.fun(x) + multipliers @ problem.rows(x)

    triangle = np.tril_indices(problem.x0.size)

    class Callbacks:
        objective = staticmethod(_on_host(problem.fun))
        gradient = staticmethod(_on_host(jax.grad(problem.fun)))
        constraints = staticmethod(_on_host(problem.rows))
        jacobian = staticmethod(_on_host(lambda x: jax.jacfwd(problem.rows)(x).ravel()))
        hessian = staticmethod(_on_host(lambda *args: jax.hessian(lagrangian)(*args)[triangle]))
        intermediate = staticmethod(lambda _, number, *__: on_iteration(number))

    def solve(x0: np.ndarray) -> np.ndarray:
        limits = np.zeros_like(problem.upper), problem.upper
        solver = cyipopt.Problem(x0.size, problem.upper.size, Callbacks(), *problem.bounds, *limits)
        for name, value in {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 1000}.items():
            solver.add_option(name, value)
        return solver.solve(x0)[0]

    return solve
