"""Specialists for sparse problems. Each has exact sparse derivatives, set up before it is timed."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from problems.sparse import Model

from peers.symbolic import expression

Solve = Callable[[], float]
"""Returns the f that was reached, or infinity if its point may be infeasible or unfinished."""


def ipopt(model: Model) -> Solve:
    """With MUMPS, as CasADi's wheel has it. Bounds are not relaxed, so that f is comparable."""
    x, rows = casadi.SX.sym("x", model.x0.size), model.constraints
    programme = {"x": x, "f": expression(lambda x: model.fun(x, *model.args), x)}
    limits: dict[str, Any] = dict(zip(("lbx", "ubx"), model.bounds or (), strict=False))
    if rows:
        programme["g"] = expression(lambda x: rows.fun(x, *model.args), x)
        limits["lbg"] = -np.inf if rows.lower is None else rows.lower
        limits["ubg"] = np.inf if rows.upper is None else rows.upper
    settings = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_cpu_time": 20}
    solver = casadi.nlpsol("ipopt", "ipopt", programme, {"print_time": False, "ipopt": settings})

    def solve() -> float:
        value = float(solver(x0=model.x0, **limits)["f"])
        return value if solver.stats()["success"] or not rows else np.inf

    return solve


def gauss_newton(model: Model) -> Solve:
    """With Marquardt's damping, and SuperLU in its symmetric mode. It stops at ten digits of f."""
    x, squared = casadi.SX.sym("x", model.x0.size), model.residuals
    assert squared
    found = expression(lambda x: squared(x, *model.args), x)
    jacobian = casadi.jacobian(found, x)
    (starts, rows), shape = map(np.array, jacobian.sparsity().get_ccs()), jacobian.shape
    residuals, entries = _in_place(x, found), _in_place(x, jacobian)

    def solve() -> float:
        point, damping = model.x0, 1e-9
        r = residuals(point)
        for _ in range(200):
            matrix = scipy.sparse.csc_array((entries(point), rows, starts), shape)
            normal, grad = (matrix.T @ matrix).tocsc(), r @ matrix
            while True:
                damped = normal + scipy.sparse.diags_array(damping * normal.diagonal())
                step = -_factor(damped.tocsc()).solve(grad)
                if -grad @ step < 1e-10 * (r @ r):
                    return r @ r / 2
                if (trial := residuals(point + step)) @ trial < r @ r:
                    break
                damping = max(10 * damping, 1e-4)
            point, r, damping = point + step, trial, max(damping / 10, 1e-12)
        return np.inf

    return solve


def _factor(matrix: Any) -> Any:
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return scipy.sparse.linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", **symmetric)


def _in_place(x: Any, output: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The nonzeros of an expression, without the cost of CasADi's own matrices."""
    buffer, run = casadi.Function("function", [x], [output]).buffer()

    def evaluate(point: np.ndarray) -> np.ndarray:
        values = np.empty(output.nnz())
        buffer.set_arg(0, memoryview(point))
        buffer.set_res(0, memoryview(values))
        run()
        return values

    return evaluate
