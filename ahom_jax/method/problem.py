"""What stays fixed during a solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.box import Region
from ahom_jax.core.objective import Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature, Secant
from ahom_jax.options import Options

MANY = 16
"""From this many variables, the user's units are trusted as a first guess. A Hessian then costs
about as much as solving an easy problem."""


class Limits(NamedTuple):
    """The settings that can change without compiling again.

    Attributes:
        tol: The three absolute tolerances.
        max_steps, max_gradients: The budgets.
        seed: The source of all random draws.
        pause_steps, pause_gradients: The solve pauses after a step that reaches either count.
    """

    tol: Any
    max_steps: Any
    max_gradients: Any
    seed: Any
    pause_steps: Any
    pause_gradients: Any


class Origin(NamedTuple):
    """Where the solve, or an adapter's update, began.

    Attributes:
        x, value, slope: The point, f, and the slope of f along x itself.
        is_start: Whether the whole solve began there.
    """

    x: Vector
    value: Array
    slope: Array
    is_start: Array

    def sizes(self, x: Vector) -> Vector:
        """How large each variable is known to be. A start at zero says nothing, and counts as 1.

        Among many variables some start near zero by chance, and the more there are, the nearer.
        Within that factor, each is taken to be of the typical size.
        """
        start, chance = self.x.map(lambda x0: jnp.where(x0 == 0, 1, abs(x0))), x.size / MANY
        if chance > 1:
            typical = jnp.exp(start.map(jnp.log).sum() / x.size)
            start = start.map(lambda size: jnp.clip(typical, size, size * chance**2))
        return abs(x).map(jnp.maximum, start)


@dataclass(frozen=True)
class Problem:
    """What to minimise, and how.

    Attributes:
        objective, curvature, options, limits: As named.
        secant: A blank quasi-Newton memory of the kind to use.
        floor: Whether a test also passes when nothing measurable is left to gain. It does
            unless the user gave a tolerance.
        exact: Whether the measures of a certificate come from the whole, exact Hessian.
        eps: Relative rounding error of the objective's arithmetic.
        x_eps: That with which each variable is stored: one number, or a `Vector`.
        store: Rounds a point to the dtypes in which it is stored.
        updates: Whether a pause ends an adapter's update, after which only x is kept.
        report: Called with the point and the tally after each step, if given.
    """

    objective: Objective
    curvature: Curvature
    secant: Secant
    options: Options
    limits: Limits
    floor: bool
    exact: bool
    eps: float
    x_eps: Any
    store: Callable[[Vector], Vector]
    updates: bool = False
    report: Callable[..., None] | None = None

    @property
    def region(self) -> Region:
        return self.objective.region

    @property
    def absolute(self) -> bool:
        """Whether there are tolerances in the user's units. If not, they are a constant zero."""
        return not (self.floor and self.options.unit_free)

    @property
    def tol(self) -> Any:
        return self.limits.tol if self.absolute else (0.0, 0.0, 0.0)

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

    def slope(self, point: Point) -> Vector:
        """The gradient, without the entries that only press against a bound."""
        return self.region.projected(point.x, point.grad)

    def seed(self, *streams: Array | int) -> Array:
        seed = self.limits.seed
        for stream in streams:
            seed = draws.fold(seed, stream)
        return seed
