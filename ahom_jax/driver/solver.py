"""One compiled run of the loop for a traced function."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.interface import Curvature
from ahom_jax.curvature.krylov import Krylov
from ahom_jax.driver.context import matmul_precision, transformed
from ahom_jax.driver.progress import Bar
from ahom_jax.driver.tracing import Traced
from ahom_jax.method import loop
from ahom_jax.method.state import Memory, Problem, code
from ahom_jax.options import Options
from ahom_jax.result import Counts, History, Result, Status

DENSE_UP_TO = 500
"""Where `curvature="auto"` changes to matrix-free; see benchmarks/crossover.py."""
_DENSE_LIMIT = 20_000
NEVER = np.iinfo(np.int32).max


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
        self.bar = Bar() if spec.progress else None
        self.stride = 1  # steps between pauses, as `pacing` last found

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
            report=self.bar.report if self.bar else None,
        )
        with matmul_precision(spec.options.precision):
            state = loop.run(problem, layout.pack(leaves, self.flat), memory, pause)
        if self.bar:
            self.bar.report(state, last=True)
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
