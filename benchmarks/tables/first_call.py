"""Seconds to the first answer, each in a fresh process, and then the time of a warm call.

A warm call of "AHOM" is timed once the solver has been busy for long enough to be compiled.
"""

import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from peers import solvers
from problems import constrained, easy, fits, histograms, libsvm, networks
from problems.synthetic import rosenbrock

from ahom_jax import Constraint, Options, ahom, minimize
from ahom_jax.problems import logistic_loss

OURS, PEER = "AHOM", "optax.lbfgs"
STEPS = {"a step of ahom()": ahom, "a step of optax.lbfgs": optax.lbfgs}
USUAL = [OURS, PEER, "AHOM compiled", "AHOM under jit"]
METHODS = [*USUAL, "AHOM with bounds", *STEPS, "Optimistix BFGS"]
NETWORK_GRADIENTS = 20
"""Training the network takes far longer than compiling, so its budget is small."""
PENALTY = 1000
"""The peers take no constraints, so they get a quadratic penalty, and a less exact answer."""


class Problem(NamedTuple):
    fun: Callable[..., Any]
    x0: Any
    args: tuple = ()
    equations: Constraint | None = None

    def penalised(self, x: Any, *args: Any) -> Any:
        if self.equations is None:
            return self.fun(x, *args)
        misses = self.equations.fun(x, *args) - self.equations.lower
        return self.fun(x, *args) + PENALTY * jnp.sum(misses**2)


def unit_vectors() -> Problem:
    fun, x0, targets, unit_length = constrained.spheres(10, 3)
    return Problem(fun, jnp.asarray(x0), (jnp.asarray(targets),), unit_length)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Rosenbrock": lambda: Problem(rosenbrock, jnp.array([-1.2, 1.0])),
    "network": lambda: Problem(*networks.poisson((2, 24, 24, 1), 0)[:3]),
    "beta-binomial": lambda: Problem(*fits.overdispersed(0)[:3]),
    "Student": lambda: Problem(*fits.student_on_normal_data(0)[:3]),
    "Gaussian process": lambda: Problem(*easy.gaussian_process()[:3]),
    "Kalman likelihood": lambda: Problem(*easy.kalman()[:3]),
    "unit vectors": unit_vectors,
    "histograms": lambda: Problem(*histograms.histogram_model()),
}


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


def load(folder: Path, name: str) -> Problem:
    if name in PROBLEMS:
        return PROBLEMS[name]()
    return Problem(logistic_loss, *libsvm.load(folder, name))


def call_of(problem: Problem, method: str, budget: int) -> Callable[[], Any]:
    def solve(x0: Any, args: tuple) -> Any:
        return minimize(
            problem.fun,
            x0,
            args,
            options=Options(compile="always" if method == "AHOM compiled" else "auto"),
            bounds=(-100, 100) if method == "AHOM with bounds" else None,
            constraints=problem.equations,
            max_gradients=budget,
        )

    inputs = problem.x0, problem.args
    if method in STEPS:
        return partial(training_step(problem.penalised, STEPS[method]()), *inputs)
    if method.startswith("AHOM"):
        return partial(jax.jit(solve) if method == "AHOM under jit" else solve, *inputs)
    return partial(solvers.METHODS[method](problem.penalised, common.TOL), *inputs, budget)


def measure(folder: Path, name: str, method: str, x64: bool, busy: float) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", x64)
    budget = NETWORK_GRADIENTS if name == "network" else solvers.BUDGET
    call = call_of(load(folder, name), method, budget)
    jnp.sin(jnp.eye(3))  # no method pays for starting the backend
    first = common.timed(call)[1]
    if not busy:
        return first, np.nan
    until = time.perf_counter() + (busy * first if method in (OURS, "AHOM with bounds") else 0)
    while time.perf_counter() < until:
        call()
    return first, common.warm_times({method: call}, rounds=3)[method]


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", help="names of rows")
    add("--methods", nargs="+", choices=METHODS, default=USUAL)
    add("--x64", action="store_true", help="by default it is off, as it is for most users")
    add("--busy", type=float, default=30, help="first calls' worth of use before a warm call, or 0")
    add("--rounds", type=int, default=3, help="the methods take turns, and the median counts")
    settings = parser.parse_args()
    rows, ratios = [], []
    for name in settings.problems or [*PROBLEMS, *common.available(settings.data, libsvm.PAPER)]:
        row, firsts, times = {"problem": name}, {}, {method: [] for method in settings.methods}
        for turn, method in product(range(settings.rounds), settings.methods):
            inputs = settings.data, name, method, settings.x64, 0 if turn else settings.busy
            times[method].append(common.in_fresh_process(measure, *inputs))
        for method, pairs in times.items():
            firsts[method], warm = np.median([first for first, _ in pairs]), pairs[0][1]
            row[method] = f"{firsts[method]:.2f}" + f" ({1e3 * warm:.3g})" * bool(settings.busy)
        if OURS in firsts and PEER in firsts:
            ratios.append(firsts[OURS] / firsts[PEER])
            row[f"{OURS} / {PEER}"] = f"{ratios[-1]:.2f}"
        rows.append(row)
    common.print_table("Seconds of the first call (milliseconds of a warm one)", rows)
    if ratios:
        print(f"\nGeometric mean of the ratios: {common.geometric_mean(ratios):.2f}")
    common.save(settings.out, "first_call", rows)


if __name__ == "__main__":
    main()
