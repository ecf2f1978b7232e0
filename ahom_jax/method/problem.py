"""What stays fixed during a solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.box import Region
from ahom_jax.core.objective import Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature
from ahom_jax.options import Options


class Limits(NamedTuple):
    """The settings that can change without compiling again.

    Attributes:
        tol: The three absolute tolerances.
        max_steps, max_gradients: The budgets.
        seed: The source of all random draws.
        pause_steps: The loop pauses after a step of descent that brings the count to this.
        pause_gradients: It also pauses at this many gradients, even within a step.
    """

    tol: Any
    max_steps: Any
    max_gradients: Any
    seed: Any
    pause_steps: Any
    pause_gradients: Any


@dataclass(frozen=True)
class Problem:
    """Everything that a phase is given beside the state.

    Attributes:
        objective, curvature, options, limits: What to minimise, and how.
        floor: Whether a test also passes when nothing measurable is left to gain. It does
            unless the user gave a tolerance.
        exact: Whether the measures of a certificate come from the whole, exact Hessian.
        eps: Relative rounding error of the objective's arithmetic.
        x_eps: That with which each variable is stored: one number, or a `Vector`.
        store: Rounds a point to the dtypes in which it is stored.
        report: Called with the state after each phase, if given.
    """

    objective: Objective
    curvature: Curvature
    options: Options
    limits: Limits
    floor: bool
    exact: bool
    eps: float
    x_eps: Any
    store: Callable[[Vector], Vector]
    report: Callable[[Any], None] | None = None

    @property
    def region(self) -> Region:
        return self.objective.region

    @property
    def tol(self) -> Array:
        return self.limits.tol

    @property
    def published(self) -> bool:
        """Whether every iteration runs ACCS and the paper's escape test."""
        return self.options.escape and not self.options.probe

    @property
    def walks(self) -> bool:
        """Whether secant steps follow SARp."""
        return self.options.secant_steps != 0

    def admit(self, x: Vector) -> Vector:
        """The nearest point that is feasible and can be stored."""
        return self.store(self.region.clip(x))

    def at(self, x: Vector) -> Point:
        return self.objective.at(self.admit(x))

    def seed(self, *streams: Array | int) -> Array:
        seed = self.limits.seed
        for stream in streams:
            seed = draws.fold(seed, stream)
        return seed

    def blank_point(self, x: Vector) -> Point:
        """Zeros, for a point like x."""
        aux = jax.eval_shape(self.objective.derivatives.evaluate, x, self.objective.operands)[1]
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), aux)
        return Point(x.zeros(), jnp.zeros((), x.dtype), x.zeros(), zeros)
