"""One compiled run of the loop for a traced function, and the calls that complete a solve."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.interface import Curvature
from ahom_jax.curvature.krylov import Krylov
from ahom_jax.driver.progress import Bar
from ahom_jax.driver.tracing import Traced, matmul_precision, transformed
from ahom_jax.method import loop
from ahom_jax.method.state import Memory, Problem, code
from ahom_jax.options import Options
from ahom_jax.result import Counts, History, Result, Status

DENSE_UP_TO = 500
"""Where `curvature="auto"` changes to matrix-free; see benchmarks/crossover.py."""
_DENSE_LIMIT = 20_000
NEVER = np.iinfo(np.int32).max
_SECONDS_PER_RUN = 0.25
_SECONDS_PER_VARIABLE = 4e-6
"""Large solves pause less: each run maps its workspace afresh, in about a tenth of this time."""


@dataclass(frozen=True)
class Spec:
    """What a compiled solver depends on beside the function.

    Attributes:
        options: The method.
        default_tol: Whether the user left `tol` unset, so that it may follow the rounding floor.
        stored: Whether x is held in the user's dtypes, so that their rounding sets that floor.
        history_rows: The length of the history, or 0.
        progress: Whether to show a bar.
    """

    options: Options
    default_tol: bool
    stored: bool = False
    history_rows: int = 0
    progress: bool = False


class Limits(NamedTuple):
    """The settings that can change without compiling again."""

    tol: Any
    max_steps: Any
    seed: Any


class Run(NamedTuple):
    """A finished or paused solve. Parameters in `result` are lists of leaves in the work dtype."""

    result: Result
    memory: Memory
    isolated: Array


class Solver:
    """The loop, compiled for one function. Get one from `Solver.of`."""

    def __init__(self, traced: Traced, spec: Spec) -> None:
        self.traced, self.spec = traced, spec
        self.curvature = _choose_curvature(traced, spec.options)
        with jax.ensure_compile_time_eval():
            memory = Memory.initial(spec.options, traced.layout.dtype, spec.history_rows)
            self.initial: Memory = jax.tree.map(jnp.asarray, memory)
        self._nested = jax.jit(self._run)
        self._outermost = jax.jit(self._run, compiler_options=_compiler_options())
        self._bar = Bar() if spec.progress else None
        self._stride = 1

    @classmethod
    def of(cls, traced: Traced, spec: Spec) -> "Solver":
        if spec not in traced.solvers:
            traced.solvers[spec] = cls(traced, spec)
        return traced.solvers[spec]

    @property
    def flat(self) -> bool:
        """Whether to join the leaves, which is faster but would gather sharded parameters."""
        return self.curvature.exact or jax.device_count() == 1

    def run(
        self, leaves: list[Any], operands: list[Any], limits: Limits, memory: Memory, pause: Any
    ) -> Run:
        """Continue from `leaves` and `memory`, to the end or to a pause after `pause` steps."""
        compiled = self._nested if transformed() else self._outermost
        return compiled(leaves, operands, limits, memory, pause)

    def _run(
        self, leaves: list[Array], operands: list[Any], limits: Limits, memory: Memory, pause: Any
    ) -> Run:
        traced, spec, layout = self.traced, self.spec, self.traced.layout
        stored = [float(jnp.finfo(dtype).eps) for dtype in layout.dtypes if spec.stored]
        x_eps = max([traced.eps, *stored])
        problem = Problem(
            objective=traced.objective(operands),
            curvature=self.curvature,
            options=spec.options,
            tol=limits.tol,
            follow_floor=spec.default_tol and x_eps > float(np.finfo(np.float64).eps),
            eps=traced.eps,
            x_eps=x_eps,
            max_steps=limits.max_steps,
            seed=limits.seed,
            report=self._bar.report if self._bar else None,
        )
        with matmul_precision(spec.options.precision):
            state = loop.run(problem, layout.pack(leaves, self.flat), memory, pause)
        if self._bar:
            self._bar.report(state, last=True)
        point, memory, certificate = state.point, state.memory, state.certificate
        result = Result(
            x=layout.unpack(point.x),
            fun=point.value,
            grad=layout.unpack(point.grad),
            aux=point.aux,
            success=state.status == code(Status.CONVERGED),
            status=state.status,
            steps=memory.steps,
            counts=Counts(*memory.counts),
            certificate=certificate._replace(direction=layout.unpack(certificate.direction)),
            history=None if memory.history is None else History(*memory.history.T),
        )
        return Run(result, memory, state.isolated)

    def runs(
        self, leaves: list[Any], operands: list[Any], limits: Limits, stride: int | None = None
    ) -> Iterator[Run]:
        """Solve in runs of `stride` steps. Pausing changes no iterate.

        Python handles Ctrl-C only between compiled calls, so by default the stride adapts to
        make a run last a fraction of a second. A short solve is then a single call.
        """
        memory, steps = self.initial, 0
        seconds = max(_SECONDS_PER_RUN, _SECONDS_PER_VARIABLE * self.traced.layout.size)
        try:
            while True:
                pause = np.int32(min(steps + (stride or self._stride), NEVER))
                began = time.perf_counter()
                run = self.run(leaves, operands, limits, memory, pause)
                finished = int(run.result.status) != Status.RUNNING
                taken = int(run.result.steps) - steps
                fitting = seconds * (taken + 1) / (time.perf_counter() - began)
                self._stride = int(max(1, min(fitting, 16 * self._stride, NEVER)))
                yield run
                if finished:
                    return
                steps += taken
                leaves, memory = jax.tree.map(
                    _placed_like, (run.result.x, run.memory), (leaves, memory)
                )
        finally:
            if self._bar:
                jax.effects_barrier()
                self._bar.close()


def _placed_like(new: Array, old: Any) -> Any:
    """`new`, placed so that it reuses the executable compiled for `old`."""
    if getattr(old, "committed", False):
        return jax.device_put(new, old.sharding)
    if isinstance(old, Array):
        return jnp.asarray(np.asarray(new)) if new.committed else new
    return np.asarray(new)


def _compiler_options() -> dict[str, Any] | None:
    """On CPU, JAX 0.10's older code generator takes a third less time over this loop."""
    if jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu":
        return {"xla_cpu_use_fusion_emitters": False}
    return None


def _choose_curvature(traced: Traced, options: Options) -> Curvature:
    n = traced.layout.size
    if options.curvature == "dense" and n > _DENSE_LIMIT:
        gibibytes = n * n * traced.layout.dtype.itemsize / 2**30
        raise ValueError(
            f"A dense Hessian in {n} variables would take {gibibytes:.1f} GiB, and the solver "
            'holds several. Use Options(curvature="matrix_free").'
        )
    if options.curvature == "dense" or (options.curvature == "auto" and n <= DENSE_UP_TO):
        return Dense(n)
    return Krylov(n, min(n, options.krylov_size), options.theta, options.max_products, traced.eps)
