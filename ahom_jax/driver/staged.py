"""A plain call: the loop's phases in a few programs, each compiled when it is first needed.

Python only hands the state from one program to the next. That lets a rare phase stay uncompiled,
lets programs compile side by side, and lets Ctrl-C in. It changes no iterate.
"""

import time
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ahom_jax.core.control import select
from ahom_jax.driver.context import building
from ahom_jax.driver.program import Program
from ahom_jax.driver.solver import NEVER, Inputs, Run, Solver
from ahom_jax.method import loop
from ahom_jax.method.state import Phase, State

Group = tuple[Phase, ...]

_VERDICT: Group = Phase.PROBE, Phase.CERTIFY
_SUMMARY: Group = ()
_SECONDS_PER_RUN = 2.0
"""How long the device may go on after Ctrl-C. Each run must map its workspace afresh."""
_OPTIMISED = 2000, 3_000_000
"""Operations in f and a spectrum from which optimised machine code repays its compilation: in a
program that does most of the work, and in one that evaluates f only a few times."""


class Stages:
    """The programs of one solver on one device. They pass the state as a list of its leaves."""

    def __init__(self, solver: Solver, inputs: Inputs, sharding: Any) -> None:
        self.solver, self.stride = solver, 16
        self._programs: dict[Group, Program] = {}
        reachable: list[Phase] = []

        def blank(inputs: Inputs) -> State:
            problem = solver.problem(inputs)
            reachable.extend(loop.phases(problem))
            return solver.blank(problem, inputs)

        with building(solver.spec.options.precision):
            self._shapes = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
                jax.eval_shape(blank, inputs),
            )
        leaves, structure = jax.tree.flatten(self._shapes)
        self.places: State = jax.tree.unflatten(structure, range(len(leaves)))
        # A small state is shared by all solves. A large one is made for each, and updated in place.
        self._zeros = jax.device_put(self._blank(), sharding) if solver.complete else None

        # Small problems cannot afford a trip to Python between the phases of a step.
        descent: Group = loop.DESCENT if solver.complete else (Phase.MODEL,)
        if Phase.PUBLISHED in reachable:
            descent = (*loop.DESCENT, Phase.SEARCH, Phase.PUBLISHED)
        self.groups: dict[Phase, Group] = {phase: (phase,) for phase in reachable}
        for joined in descent, _VERDICT:
            group = tuple(phase for phase in joined if phase in reachable)
            self.groups |= dict.fromkeys(group, group)

    def _blank(self) -> list[Any]:
        return [np.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(self._shapes)]

    def first_state(self) -> list[Any]:
        return self._blank() if self._zeros is None else self._zeros

    def call(self, group: Group, state: list[Any], inputs: Inputs) -> tuple[list[Any], Run | None]:
        """The first call also starts on the programs that are likely to follow."""
        if group not in self._programs:
            following = {
                Phase.MODEL: [Phase.PROBE] if self.solver.complete else [Phase.SARP, Phase.SECANT],
                Phase.SEARCH: [Phase.PROBE],
                Phase.KICK: [Phase.DETOUR],
            }.get(group[0] if group else Phase.DONE, [])
            for each in group, *(self.groups[p] for p in following if p in self.groups):
                if each not in self._programs:
                    donates = bool(each) and not self.solver.complete
                    with building(self.solver.spec.options.precision):
                        self._programs[each] = Program(
                            self._function(each), self._shapes, inputs, donates, self._options(each)
                        )
        return self._programs[group](state, inputs)

    def _function(self, group: Group) -> Callable[..., Any]:
        solver = self.solver

        def function(state: State, inputs: Inputs) -> tuple[State, Run | None]:
            """Here `pause_gradients` counts from the start of this run."""
            if Phase.MODEL in group:  # a blank state is all zeros, so its phase is DONE
                begun = solver.begin(solver.problem(inputs), state, inputs)
                state = select(state.phase == Phase.DONE.value, begun, state)
            pause = inputs.limits.pause_gradients + state.memory.counts.gradients
            problem = solver.problem(
                inputs._replace(limits=inputs.limits._replace(pause_gradients=pause))
            )
            if not group:
                return state, solver.summary(problem, state)
            state = loop.run(problem, group, state)
            if group != _VERDICT:
                return state, None
            return state, solver.summary(problem, state, judged=True)

        return function

    def _options(self, group: Group) -> dict[str, Any]:
        """Settings that shorten compilation on CPU.

        JAX 0.10's older code generator takes a third less time over this loop. Later versions
        join a small loop into one kernel, and optimising those takes most of the time.
        """
        if jax.default_backend() != "cpu":
            return {}
        solver, method, n = self.solver, self.solver.spec.options, self.solver.layout.size
        work = solver.function.work + n * (n if solver.complete else method.krylov_size**2)
        busy = {Phase.SEARCH, Phase.MODEL if method.secant_steps == 0 else Phase.SECANT}
        optimised = work >= _OPTIMISED[busy.isdisjoint(group)]
        options: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
        if not optimised:
            options["xla_backend_optimization_level"] = 0
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
        elif optimised:
            options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
        return options


def runs(solver: Solver, inputs: Inputs, sharding: Any, stepwise: bool = False) -> Iterator[Run]:
    """The solve to its end or its `pause_steps`, and if `stepwise` each step on the way."""
    if sharding not in solver.stages:
        solver.stages[sharding] = Stages(solver, inputs, sharding)
    stages: Stages = solver.stages[sharding]
    state, phase, places = stages.first_state(), Phase.MODEL, stages.places
    limits = inputs.limits._replace(pause_steps=np.int32(1)) if stepwise else inputs.limits
    before = inputs.memory.counts.gradients
    try:
        while True:
            stride, group, began = stages.stride, stages.groups[phase], time.perf_counter()
            inputs = inputs._replace(limits=limits._replace(pause_gradients=_on_device(stride)))
            state, run = stages.call(group, state, inputs)
            if solver.complete and Phase.MODEL in group:
                # Python takes as long to start a program as a small one takes to run. So start
                # the likely next one meanwhile. It does nothing in any other phase.
                ahead = stages.call(_VERDICT, state, inputs)
                if _phase(state[places.phase]) in _VERDICT:
                    group, (state, run) = _VERDICT, ahead
            phase = _phase(state[places.phase])
            gradients = state[places.memory.counts.gradients]
            paused = phase in group
            if paused and int(gradients) - int(before) >= stride:
                # The power of two that would take about as long as wanted.
                fitting = stride * _SECONDS_PER_RUN / (time.perf_counter() - began)
                stages.stride = 2 ** int(
                    np.log2(np.clip(fitting, 1, min(256 * stride, NEVER // 2)))
                )
            elif paused or phase == Phase.DONE:
                run = run or stages.call(_SUMMARY, state, inputs)[1]
                assert run is not None
                yield run
                if not (paused and stepwise):
                    return
                limits = limits._replace(pause_steps=np.int32(int(state[places.memory.steps]) + 1))
            before = gradients if solver.complete else int(gradients)  # or it would be donated
    finally:
        if solver.bar:
            jax.effects_barrier()
            solver.bar.close()


def _phase(leaf: jax.Array) -> Phase:
    """Of JAX's ways to wait, only this one lets Ctrl-C in."""
    return Phase(int(np.asarray(leaf.block_until_ready())))


@lru_cache(32)
def _on_device(stride: int) -> Any:
    return jax.device_put(np.int32(stride))
