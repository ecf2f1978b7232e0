"""Seconds to the first answer, each in a fresh process, and then the time of a warm call."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from peers import solvers
from problems import fits, libsvm, networks
from problems.synthetic import rosenbrock

from ahom_jax import ahom, minimize
from ahom_jax.problems import logistic_loss

STEPS = {"a step of ahom()": ahom, "a step of optax.lbfgs": optax.lbfgs}
METHODS = ["AHOM", "AHOM under jit", "AHOM with bounds", "optax.lbfgs", *STEPS, "Optimistix BFGS"]
LIKELIHOODS = {"beta-binomial": fits.overdispersed, "Student": fits.student_on_normal_data}
NETWORK_GRADIENTS = 20
"""Training the network takes far longer than compiling, so its budget is small."""


def training_step(fun: Callable[..., Any], optimizer: Any) -> Callable[..., Any]:
    """Optax's documented step, jitted."""

    @jax.jit
    def step(x: Any, state: Any, args: tuple) -> tuple[Any, Any]:
        def loss(x: Any) -> jax.Array:
            return fun(x, *args)

        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    return lambda x0, args: step(x0, optimizer.init(x0), args)


def measure(folder: Path, problem: str, method: str) -> tuple[float, float]:
    budget = NETWORK_GRADIENTS if problem == "network" else solvers.BUDGET
    if problem == "network":
        fun, x0, args, _ = networks.poisson((2, 24, 24, 1), 0)
    elif problem in LIKELIHOODS:
        fun, x0, args, _ = LIKELIHOODS[problem](0)
    elif problem == "Rosenbrock":
        fun, x0, args = rosenbrock, jnp.array([-1.2, 1.0]), ()
    else:
        fun, (x0, args) = logistic_loss, libsvm.load(folder, problem)

    def solve(x0: Any, args: tuple) -> Any:
        bounds = (-100, 100) if method == "AHOM with bounds" else None
        return minimize(fun, x0, args, bounds=bounds, max_gradients=budget)

    if method in STEPS:
        call = partial(training_step(fun, STEPS[method]()), x0, args)
    elif method.startswith("AHOM"):
        call = partial(solve if method == "AHOM" else jax.jit(solve), x0, args)
    else:
        call = partial(solvers.METHODS[method](fun, common.TOL), x0, args, budget)
    jax.jit(jnp.linalg.eigh)(jnp.eye(3))  # no method pays for starting the backend
    first = common.timed(call)[1]
    return first, float(
        np.median([common.timed(call)[1] for _ in range(200 if problem == "Rosenbrock" else 3)])
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", help="names of rows")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    settings = parser.parse_args()
    rows = []
    for problem in settings.problems or [
        "Rosenbrock",
        *common.available(settings.data, libsvm.PAPER),
        "network",
        *LIKELIHOODS,
    ]:
        times = {
            m: common.in_fresh_process(measure, settings.data, problem, m) for m in settings.methods
        }
        rows.append(
            {"problem": problem} | {m: f"{a:.1f} ({1e3 * b:.3g})" for m, (a, b) in times.items()}
        )
    common.print_table("Seconds of the first call (milliseconds of a warm one)", rows)
    common.save(settings.out, "first_call", rows)


if __name__ == "__main__":
    main()
