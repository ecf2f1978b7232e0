"""One timed run of one method. `run` compiles ahead of time, and then solves once."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from ahom_jax.cli import first_order
from ahom_jax.driver.inputs.settings import DEFAULT_MAX_STEPS
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.options import Options
from ahom_jax.result import Certificate, Status
from ahom_jax.solve import certify, minimize

OPTIONS = {
    "arc": Options.paper(escape=False),
    "ahom": Options(),
    "paper": Options.paper(),
    "order3": Options(order=3),
}
METHODS = [*OPTIONS, *first_order.METHODS]
_GROWTH = 0.25
"""The clock is read whenever the work has grown by this share, as it is for the other methods."""


class Task(NamedTuple):
    """What to minimise. `curves` says whether to record them, and the rest are as in the flags.

    `host` has the features and labels as they were before sharding, to make batches of.
    """

    fun: Callable[..., Array]
    x0: Any
    args: tuple[Any, ...]
    seed: int = 0
    max_steps: int = DEFAULT_MAX_STEPS
    curves: bool = False
    batch_size: int = 0
    rate: float = 0
    host: Any = None


class Outcome(NamedTuple):
    """`curve` has a row of moves, seconds and f for each point that was recorded. `readings` has
    one of seconds and f for each time that the clock was read."""

    method: str
    status: str
    value: float
    certificate: Certificate
    steps: int
    compile_seconds: float
    run_seconds: float
    curve: np.ndarray
    readings: np.ndarray


def run(method: str, task: Task) -> Outcome:
    print(f"Compiling {method} for this problem ...", file=sys.stderr, flush=True)
    return (_solve if method in OPTIONS else _train)(method, task)


def first_call(method: str, task: Task) -> Outcome:
    """A plain call of `minimize`, with all that it takes on the clock."""
    began = time.perf_counter()
    result = minimize(task.fun, task.x0, task.args, options=OPTIONS[method])
    seconds = time.perf_counter() - began
    return Outcome(
        method,
        Status(int(result.status)).name,
        float(result.fun),
        result.certificate,
        int(result.steps),
        compile_seconds=0,
        run_seconds=seconds,
        curve=np.zeros((0, 3)),
        readings=np.zeros((0, 2)),
    )


def _solve(method: str, task: Task) -> Outcome:
    """The clock is read between steps. The moves within a step are spread evenly over it."""
    began = time.perf_counter()
    job = prepare(
        task.fun,
        task.x0,
        task.args,
        options=replace(OPTIONS[method], arithmetic="given"),
        key=jax.random.key(task.seed),
        max_steps=task.max_steps,
        history=task.curves and "moves",
    ).compile()
    readings = []
    compiling, marks = time.perf_counter() - began, [(0, 0.0)]
    results = (outcome.result for outcome in job.outcomes(stepwise=task.curves, growth=_GROWTH))
    for seconds, result, show in _clocked(method, results):
        show(result.steps, result.fun)
        readings.append((seconds, float(result.fun)))
        values = np.asarray(result.history.fun if result.history else [])
        marks.append((np.isfinite(values).sum() - 1, seconds))
    moves = np.arange(marks[-1][0] + 1)
    counts, times = np.array(marks).T
    curve = np.c_[moves, np.interp(moves, counts, times), values[moves]]
    status = Status(int(result.status)).name
    return Outcome(
        method,
        status,
        float(result.fun),
        result.certificate,
        int(result.steps),
        compiling,
        seconds,
        curve,
        np.array(readings),
    )


def _train(method: str, task: Task) -> Outcome:
    """The losses and the certificate are not on the clock, since the method has no use for them."""
    training = first_order.Training(
        method,
        task.args,
        host=task.host,
        batch_size=task.batch_size,
        rate=task.rate,
        budget=task.max_steps,
        seed=task.seed,
    )
    began = time.perf_counter()
    pieces = training.compiled(task.x0)
    compiling, fun = time.perf_counter() - began, jax.jit(task.fun)

    def loss(x: Array) -> float:
        return float(fun(x, *task.args))

    curve = [(0, 0.0, loss(task.x0))]
    for seconds, end, show in _clocked(method, pieces):
        curve.append((int(end.steps), seconds, loss(end.x)))
        show(*curve[-1][::2])
    certificate = certify(task.fun, end.x, task.args, options=Options(arithmetic="given"))
    status = "CONVERGED" if certificate.order == 3 else "MAX_STEPS" if end.going else "STALLED"
    return Outcome(
        method,
        status,
        curve[-1][2],
        certificate,
        int(end.steps),
        compiling,
        seconds,
        np.array(curve),
        np.array(curve)[:, 1:],
    )


def _clocked(method: str, pieces: Iterable[Any]) -> Iterator[tuple[float, Any, Any]]:
    """Each piece of a run, the seconds spent in them, and a way to show a long run's progress."""
    with tqdm(
        desc=method, bar_format="{desc} step {n} [{elapsed}{postfix}]", delay=2, miniters=0
    ) as bar:

        def show(steps: Any, value: Any) -> None:
            bar.set_postfix_str(f"f={float(value):.8g}", refresh=False)
            bar.update(int(steps) - bar.n)

        seconds, began = 0.0, time.perf_counter()
        for piece in pieces:
            seconds += time.perf_counter() - began
            yield seconds, piece, show
            began = time.perf_counter()
