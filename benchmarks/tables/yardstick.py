"""Easy problems, beside what a careful user does: L-BFGS, then one Hessian and its eigenvalues."""

from functools import partial
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse
from peers import solvers
from problems.easy import PROBLEMS, tall

from ahom_jax import minimize
from ahom_jax.cli.data import laid_out
from ahom_jax.problems import logistic_loss


def race(name: str) -> dict[str, Any]:
    fun, x0, args, tol = PROBLEMS[name]()
    lbfgs = solvers.optax_lbfgs(fun, tol)

    @jax.jit
    def yardstick(x0: Array, args: tuple) -> Any:
        x = lbfgs(x0, args, solvers.BUDGET).x
        return fun(x, *args), jnp.linalg.eigvalsh(jax.hessian(fun)(x, *args).reshape(x.size, -1))

    ours = jax.jit(partial(minimize, fun))
    result, (value, _) = ours(x0, args), yardstick(x0, args)
    warm = common.warm_times(
        {"ours": partial(ours, x0, args), "theirs": partial(yardstick, x0, args)}, 3
    )
    return {
        "problem": name,
        "time over the yardstick's": warm["ours"] / warm["theirs"],
        "gradients": int(result.counts.gradients),
        "Hessians": int(result.counts.hessians),
        "order": int(result.certificate.order),
        "f less the yardstick's": float(result.fun - value),
    }


def growth(rows: int) -> dict[str, Any]:
    fun, x0, args, _ = tall(rows)
    solve = jax.jit(partial(minimize, fun)).lower(x0, args).compile()
    scratch = solve.memory_analysis().temp_size_in_bytes / 2**20
    seconds = common.warm_times({"": partial(solve, x0, args)}, 2)[""]
    return {"rows": rows, "seconds": seconds, "MiB beside the data": scratch}


def wide() -> None:
    """A product and its transpose in each layout, and then what the certificate costs."""
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((20_000, 47_000), density=1.6e-3, format="csr", rng=rng) / 5
    w, y = rng.normal(size=47_000), 1.0 * (rng.random(20_000) < 0.5)
    layouts = {
        "BCOO": sparse.BCOO.from_scipy_sparse(matrix),
        "BCSR": sparse.BCSR.from_scipy_sparse(matrix),
        "the command's": laid_out(matrix),
    }
    both = jax.jit(jax.grad(lambda w, features: jnp.sum((features @ w) ** 2)))
    calls = {name: partial(both, jnp.asarray(w), layout) for name, layout in layouts.items()}
    jax.block_until_ready([call() for call in calls.values()])
    warm = common.warm_times({"SciPy": lambda: matrix.T @ (matrix @ w)} | calls, 3)
    common.print_table(
        "Sparse products over SciPy's CSR", [{n: warm[n] / warm["SciPy"] for n in calls}]
    )
    args = layouts["the command's"], jnp.asarray(y), 1e-2
    solve = jax.jit(lambda args, most: minimize(logistic_loss, 0 * w, args, max_gradients=most))
    result = solve(args, 10**6)
    budgets = {"whole": 10**6, "descent": int(result.counts.gradients)}  # none left for the search
    seconds = common.warm_times({n: partial(solve, args, most) for n, most in budgets.items()}, 2)
    ratio = seconds["whole"] / seconds["descent"] - 1
    print(f"\n{result}\nCertifying takes {ratio:.2f} times as long as descending.")


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    rows, sizes = list(map(race, PROBLEMS)), list(map(growth, (10**5, 10**6)))
    common.print_table("A certified answer", rows)
    common.print_table("Logistic regression on 100 features", sizes)
    wide()
    common.save(settings.out, "yardstick", {"problems": rows, "growth": sizes})


if __name__ == "__main__":
    main()
