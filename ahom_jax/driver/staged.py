"""A plain call: the loop's phases in a few programs, each compiled when it is first needed.

Python only hands the state from one program to the next. That lets a rare phase stay uncompiled,
lets programs compile side by side, and lets Ctrl-C in. It changes no iterate.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ahom_jax.core.control import select
from ahom_jax.driver.context import matmul_precision
from ahom_jax.driver.program import Program
from ahom_jax.driver.solver import NEVER, Inputs, Run, Solver
from ahom_jax.method import loop
from ahom_jax.method.state import Phase, State

Group = tuple[Phase, ...]

_VERDICT: Group = Phase.PROBE, Phase.CERTIFY
_SUMMARY: Group = ()
_SECONDS_PER_RUN = 0.25
"""How long Ctrl-C and the progress bar may have to wait."""
_SECONDS_PER_VARIABLE = 2e-6
"""Large solves pause less: each run maps its workspace afresh, in about a tenth of this time."""


class Stages:
    """The programs of one solver on one device."""

    def __init__(self, solver: Solver, inputs: Inputs, sharding: Any) -> None:
        self.solver, self.stride = solver, 16
        self._programs: dict[Group, Program] = {}
        self._reachable: list[Phase] = []

        def blank(inputs: Inputs) -> State:
            problem = solver.problem(inputs)
            self._reachable = list(loop.phases(problem))
            return solver.blank(problem, inputs)

        with matmul_precision(solver.spec.options.precision):
            self._shapes = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
                jax.eval_shape(blank, inputs),
            )
        # A small state is shared by all solves. A large one is made for each, and updated in place.
        self._zeros = jax.device_put(self._blank(), sharding) if solver.complete else None
        # Small problems cannot afford a trip to Python between the phases of a step.
        joined = [loop.DESCENT if solver.complete else loop.DESCENT[:1], _VERDICT]
        if Phase.PUBLISHED in self._reachable:
            joined[0] = (*loop.DESCENT, Phase.SEARCH, Phase.PUBLISHED)
        self.groups = {phase: (phase,) for phase in self._reachable}
        for group in joined:
            group = tuple(phase for phase in group if phase in self._reachable)
            self.groups |= dict.fromkeys(group, group)

    def _blank(self) -> State:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._shapes)

    def first_state(self) -> State:
        return self._blank() if self._zeros is None else self._zeros

    def prepare(self, phase: Phase, inputs: Inputs) -> None:
        """Compile the program of this phase, and those that are bound to follow, side by side."""
        following = {
            Phase.MODEL: [Phase.PROBE] if self.solver.complete else [Phase.SARP, Phase.SECANT],
            Phase.SEARCH: [Phase.PROBE],
            Phase.KICK: [Phase.DETOUR],
        }
        for each in (phase, *following.get(phase, ())):
            if each in self.groups:
                self._start(self.groups[each], inputs)

    def _start(self, group: Group, inputs: Inputs) -> None:
        if group not in self._programs:
            donates = bool(group) and not self.solver.complete
            self._programs[group] = Program(
                self._function(group), self._shapes, inputs, donates, _compiler_options(group)
            )

    def _function(self, group: Group) -> Callable[..., Any]:
        solver = self.solver

        def ahom(state: State, inputs: Inputs) -> tuple[State, Run | None]:
            with matmul_precision(solver.spec.options.precision):
                problem = solver.problem(inputs)
                if Phase.MODEL in group:  # a blank state is all zeros, so its phase is DONE
                    begun = solver.begin(problem, state, inputs)
                    state = select(state.phase == Phase.DONE.value, begun, state)
                state = loop.run(problem, group, state) if group else state
                return state, solver.summary(problem, state) if group in (_VERDICT, _SUMMARY) else None

        return ahom

    def call(self, group: Group, state: State, inputs: Inputs) -> tuple[State, Run | None]:
        if group not in self._programs:
            self.prepare(group[0], inputs) if group else self._start(group, inputs)
        return self._programs[group](state, inputs)


def runs(solver: Solver, inputs: Inputs, sharding: Any, stepwise: bool = False) -> Iterator[Run]:
    """The solve to its end or its `pause_steps`, and if `stepwise` each step on the way."""
    if sharding not in solver.stages:
        solver.stages[sharding] = Stages(solver, inputs, sharding)
    stages: Stages = solver.stages[sharding]
    seconds = max(_SECONDS_PER_RUN, _SECONDS_PER_VARIABLE * solver.layout.size)
    state, phase, limits = stages.first_state(), Phase.MODEL, inputs.limits
    gradients = int(inputs.memory.counts.gradients)
    if stepwise:
        limits = limits._replace(pause_steps=np.int32(1))
    try:
        while True:
            pause = min(gradients + stages.stride, NEVER)
            now = inputs._replace(limits=limits._replace(pause_gradients=np.int32(pause)))
            group, began = stages.groups[phase], time.perf_counter()
            warm = group in stages._programs
            state, run = stages.call(group, state, now)
            phase, before, gradients = Phase(int(state.phase)), gradients, int(state.memory.counts.gradients)
            if gradients >= pause and warm:
                fitting = seconds * (gradients - before) / (time.perf_counter() - began)
                stages.stride = int(max(1, min(fitting, 64 * stages.stride)))
            paused = phase in group and gradients < pause
            if phase == Phase.DONE or paused:
                yield run or stages.call(_SUMMARY, state, now)[1]
                if phase == Phase.DONE or not stepwise:
                    return
                limits = limits._replace(pause_steps=np.int32(int(state.memory.steps) + 1))
    finally:
        if solver.bar:
            jax.effects_barrier()
            solver.bar.close()


def _compiler_options(group: Group) -> dict[str, Any]:
    """On CPU, JAX 0.10's older code generator takes a third less time over this loop."""
    if jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu":
        return {"xla_cpu_use_fusion_emitters": False}
    return {}
