"""A solver with its inputs, and running it: whole under a transform, and else in pieces."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ahom_jax.driver.inputs.layout import Tree
from ahom_jax.driver.inputs.rows import Rows
from ahom_jax.driver.inputs.settings import NEVER
from ahom_jax.driver.running import solvers, strategy
from ahom_jax.driver.running.program import Inputs, Outcome, Solver
from ahom_jax.driver.sparse import choice
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat.interpreter.program import as_jax_arrays
from ahom_jax.jax_compat.modes import (
    committed_device,
    default_device,
    is_on_one_device,
    quiet,
    transformed,
)
from ahom_jax.result import Status

_SENT_ONCE = 2**16
"""Bytes. A NumPy array that is smaller travels with each call for less than a transfer costs."""


class _Place(NamedTuple):
    """Where a plain call runs, and the solver for that platform."""

    solver: Solver
    device: Any
    committed_to: Any

    @classmethod
    def of(cls, job: "Job") -> "_Place":
        committed_to = committed_device(job.inputs)
        device = committed_to or default_device()
        return cls(job.solver.on(device.platform), device, committed_to)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with quiet(), jax.enable_x64(self.solver.x64):
            yield

    def send(self, operand: Any) -> Any:
        is_large = isinstance(operand, np.ndarray) and operand.nbytes >= _SENT_ONCE
        return jax.device_put(operand, self.committed_to) if is_large else operand


class Job(NamedTuple):
    """A solver, its inputs, and what it takes to give results the user's structure.

    `data` has the function's arrays by the names that the user knows. `compiled` is the program,
    if it was compiled ahead of time. While it `is_on_trial`, it remains to be seen whether the
    solve is hard enough to repay the search for a pattern.
    """

    function: Function
    solver: Solver
    inputs: Inputs
    tree: Tree
    fixed: list[Any]
    aux: Any
    data: list[tuple[str, Any]]
    rows: Rows | None
    compiled: Any = None
    is_on_trial: bool = False

    def outcomes(
        self, stepwise: bool = False, growth: float = math.inf
    ) -> Generator[Outcome, int | None, None]:
        """The outcome at each pause, and at the end. If `stepwise`, each step ends in a pause.
        A piece also ends once it has added a share `growth` to the count of gradients.

        A traced solve is one piece, as is an adapter's update, and a sharded one unless it was
        compiled ahead of time. To end a solve early, send it a new budget of steps.
        """
        if self.is_on_trial and stepwise:  # its caller would see the solve start again
            yield from self.sparse_if_it_pays().outcomes(stepwise, growth)
            return
        if self.solver.spec.is_update or not (self.compiled or self._is_plain):
            traced = transformed(self.inputs)
            with quiet():
                inputs = jax.lax.stop_gradient(self.inputs) if traced else self.inputs
                outcome = self.solver.whole(inputs)
            yield outcome
            return
        place = _Place.of(self)
        solver, inputs = place.solver, self.inputs
        with place.entered():
            state = solver.unbegun(inputs)
            program = None if self.compiled else solver.plain(Solver.resume, inputs, state)
            if program:
                operands, structure = jax.tree.map(place.send, (inputs.operands, inputs.structure))
                inputs = inputs._replace(operands=operands, structure=structure)
        resume = partial(program, device=place.device) if program else self.compiled
        piece = strategy.piece_gradients(solver.function, solver.platform, inputs.structure)
        trial = choice.trial_gradients(piece) if self.is_on_trial else NEVER
        while True:
            spent = int(inputs.memory.counts.gradients)
            is_short = stepwise or (program and program.needs_short_calls)
            length = 0 if is_short else piece
            pause = min(spent + int(min(length, growth * max(spent, 1))), trial)
            limits = inputs.limits._replace(pause_gradients=np.int32(pause))
            with place.entered():
                outcome, state = resume(inputs._replace(limits=limits), state)
            outcome = as_jax_arrays(outcome, place.committed_to) if program else outcome
            status = int(outcome.result.status.block_until_ready())
            last_step = yield outcome
            if status != Status.RUNNING:
                if trial != NEVER:
                    products = int(outcome.memory.counts.products)
                    choice.note_a_passed_trial(self.function, products=products)
                return
            inputs = inputs._replace(memory=outcome.memory)
            if last_step is not None:
                inputs = inputs._replace(limits=limits._replace(max_steps=np.int32(last_step)))
            if trial != NEVER and outcome.memory.counts.gradients >= trial:
                trial, job = NEVER, self.sparse_if_it_pays()
                if job.inputs.structure:
                    if solver.bar:
                        solver.bar.close()
                    yield from job._after(outcome.memory.counts).outcomes(stepwise, growth)
                    return

    def sparse_if_it_pays(self) -> "Job":
        structure = choice.structure_if_it_pays(self.function, self.inputs)
        solver, inputs = solvers.with_structure(
            self.function, self.solver.spec, self.inputs, structure
        )
        return self._replace(solver=solver, inputs=inputs, is_on_trial=False)

    def _after(self, counts: Any) -> "Job":
        """From x0 again, as later calls will go, but with the work so far on its account."""
        memory = self.inputs.memory._replace(counts=counts)
        return self._replace(inputs=self.inputs._replace(memory=memory))

    def apply(self, body: Callable[..., Any], *others: Any) -> Any:
        """`body(solver, inputs, *others)`, run in the way that a solve would be, with no pause."""
        inputs = self.inputs, *others
        if not self._is_plain:
            with quiet():
                return self.solver.staged(body)(*inputs)
        place = _Place.of(self)
        with place.entered():
            outputs = place.solver.plain(body, *inputs)(*inputs, device=place.device)
        return as_jax_arrays(outputs, place.committed_to)

    def compile(self) -> "Job":
        """Compile the solve ahead of time, so that it can be timed apart."""
        place = _Place.of(self)
        resume = jax.jit(place.solver.resume, compiler_options=place.solver.compiler_options)
        with place.entered():
            lowered = resume.lower(self.inputs, place.solver.unbegun(self.inputs))
            return self._replace(compiled=lowered.compile(), is_on_trial=False)

    @property
    def _is_plain(self) -> bool:
        return not transformed(self.inputs) and is_on_one_device(self.inputs)

    def run(self) -> Outcome:
        return deque(self.outcomes(), maxlen=1).pop()
