"""What is fixed during a solve, and what changes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Objective, Point
from ahom_jax.curvature.interface import Curvature, Spectrum
from ahom_jax.options import Options
from ahom_jax.result import Certificate, Counts, History, Status


def patience(curvature: Curvature) -> int:
    """After this many idle steps SARp has nothing more to give.

    Steps on part of the space converge only linearly, so they get more time.
    """
    return 12 if curvature.partial else 5


@dataclass(frozen=True)
class Problem:
    """Everything that stays fixed during a solve.

    Attributes:
        objective, curvature, options: What to minimise, and how.
        tol: The three tolerances.
        follow_floor: Whether a tolerance rises to the rounding floor where that is higher.
        eps: Relative rounding error of the objective's arithmetic.
        x_eps: Relative rounding error with which x is stored.
        max_steps: The step budget.
        seed: The source of all random draws.
        report: Called with the state after each step, if given.
    """

    objective: Objective
    curvature: Curvature
    options: Options
    tol: Array
    follow_floor: bool
    eps: float
    x_eps: float
    max_steps: Array
    seed: Array
    report: Callable[["State"], None] | None = None

    @property
    def published(self) -> bool:
        """Whether every iteration runs ACCS and the paper's escape test."""
        return self.options.escape and not self.options.probe

    @property
    def secant_steps(self) -> int:
        chosen = self.options.secant_steps
        return self.curvature.secant_steps if chosen is None else chosen

    @property
    def opens_without_hessian(self) -> bool:
        """Whether there are enough secant steps to learn the first Hessian, not form it."""
        enough = self.secant_steps >= max(self.curvature.rank, 3)
        return self.options.order == 2 and enough and not self.published


class Memory(NamedTuple):
    """All that a paused solve keeps beside x. It holds no derivative, so none can go stale.

    Attributes:
        steps: Steps taken.
        sigma: SARp's weight, or 0 to derive it from the next model.
        kappa: The paper's running estimate of the third derivative's Lipschitz constant.
        idle: Steps without progress since f last fell by more than rounding error.
        counts: The fields of `Counts`.
        history: A row for each step with the fields of `History`, or `None`.
    """

    steps: Any
    sigma: Any
    kappa: Any
    idle: Any
    counts: Any
    history: Any

    @classmethod
    def initial(cls, options: Options, dtype: Any, history_rows: int = 0) -> "Memory":
        shape = (history_rows, len(History._fields))
        return cls(
            steps=np.int32(0),
            sigma=np.asarray(options.sigma0 or 0, dtype),
            kappa=np.asarray(options.kappa0, dtype),
            idle=np.int32(0),
            counts=np.zeros(len(Counts._fields), np.int32),
            history=np.full(shape, np.nan, dtype) if history_rows else None,
        )


class State(NamedTuple):
    """The loop's state.

    Attributes:
        point: The current point. After an escape only x and the value are up to date,
            until the next model is built.
        memory: The adaptive parameters and counters.
        status: A `Status`.
        certificate: The result of the latest examination.
        isolated: Whether that examination found the Hessian safely positive definite.
        model: The curvature at the point, unless `stale`.
        settled: Whether that model leaves SARp nothing to do.
        hasty: Whether the next examination only probes the Newton direction of `model`.
        stale: Whether the point has moved since `model` was built.
        owes_step: Whether SARp must have a turn before the next examination.
        norms: The published algorithm's nested norms of T at this point, or -1 if not known.
    """

    point: Point
    memory: Memory
    status: Array
    certificate: Certificate
    isolated: Array
    model: Spectrum
    settled: Array
    hasty: Array
    stale: Array
    owes_step: Array
    norms: Array | None

    @property
    def running(self) -> Array:
        return self.status == code(Status.RUNNING)

    def remember(self, spent: Array | int = 0, **changes: Any) -> "State":
        """The state with `spent` added to the counts and other fields of its memory replaced."""
        memory = self.memory._replace(counts=self.memory.counts + spent, **changes)
        return self._replace(memory=memory)

    def conclude(self, *outcomes: tuple[Array, Status]) -> "State":
        """Stop a running solve with the first status whose condition holds."""
        status = self.status
        for condition, outcome in reversed(outcomes):
            status = jnp.where(self.running & condition, code(outcome), status)
        return self._replace(status=status)


def code(status: Status) -> np.int32:
    return np.int32(status.value)
