"""What stays fixed during a solve."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.box import Region
from ahom_jax.core.control import select
from ahom_jax.core.objective import Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature
from ahom_jax.curvature.secant import Secant
from ahom_jax.method.rules import Rule
from ahom_jax.options import Options

MANY = 16
"""From this many variables, the user's units are trusted as a first guess. A Hessian then costs
about as much as solving an easy problem."""


class Stream(enum.IntEnum):
    """The uses of random draws. Each has its own stream, and a new number changes a solve."""

    EIGENSEARCH = 0
    ATN = 1
    METRIC = 2
    CERTIFICATE = 3
    CONE = 4
    KICKS = 6


class Limits(NamedTuple):
    """The settings that can change without compiling again.

    Attributes:
        tol: The three absolute tolerances.
        max_steps, max_gradients: The budgets.
        seed: The source of all random draws.
        pause_steps, pause_gradients: The solve pauses after a step that reaches either count.
        off: For each `Rule`, whether an ablation has switched it off. Otherwise it is `None`.
    """

    tol: Any
    max_steps: Any
    max_gradients: Any
    seed: Any
    pause_steps: Any
    pause_gradients: Any
    off: Any = None


class Start(NamedTuple):
    """Where the solve, or an adapter's update, began.

    Attributes:
        x, value: The point, and f there.
        radial_slope: g.x, the fall that the tangent predicts on the way to the origin.
        is_x0: Whether the whole solve began there, and not only this update.
    """

    x: Vector
    value: Array
    radial_slope: Array
    is_x0: Array

    @jax.jit
    def sizes(self, x: Vector) -> Vector:
        """How large each variable is known to be. A start at zero says nothing, and counts as 1.

        Among many variables some start near zero by chance, and the more there are, the nearer.
        Within that factor, each is taken to be of the typical size.
        """
        sizes = self.x.map(lambda x0: jnp.where(x0 == 0, 1, abs(x0)))
        chance = x.size / MANY
        if chance > 1:
            typical = jnp.exp(sizes.map(jnp.log).sum() / x.size)
            sizes = sizes.map(lambda size: jnp.clip(typical, size, size * chance**2))
        return abs(x).map(jnp.maximum, sizes)


class Storage(NamedTuple):
    """Dtypes that are narrower than the solver's: each variable's `eps`, and how to `round` x."""

    eps: Vector
    round: Callable[[Vector], Vector]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What to minimise, and how.

    Attributes:
        objective, curvature, options, limits: As named.
        secant: A blank quasi-Newton memory of the kind to use.
        default_tol: Whether the user gave no tolerance. A test then passes when nothing
            measurable is left to gain.
        exact: Whether the measures of a certificate can come from the whole, exact Hessian.
        eps: Relative rounding error of the objective's arithmetic.
        given_eps: That of the user's own arithmetic, and so of the data. It may be larger.
        result_dtype: That in which the user gets f.
        storage: How the user stores x, if that is less precisely than the solver works.
        is_stored: Whether every point is rounded to that. It is traced if only the last ones are.
        is_update: Whether a pause ends an adapter's update, after which only x is kept.
        doubt: By how much the rounding of constraints leaves f in doubt, if there are any.
        origin: What a run-off is measured from, if not from the start.
        is_on_a_gpu: Whether each kernel costs a launch.
        report: Called with the point and the record after each step, if given.
        shown_value: What the history and that report give as f at a point.
    """

    objective: Objective
    curvature: Curvature
    secant: Secant
    options: Options
    limits: Limits
    default_tol: bool
    exact: bool
    eps: float
    given_eps: float
    result_dtype: Any
    storage: Storage | None = None
    is_stored: Any = False
    is_update: bool = False
    doubt: Array | None = None
    origin: Vector | None = None
    is_on_a_gpu: bool = False
    report: Callable[..., None] | None = None
    shown_value: Callable[[Point], Array] = attrgetter("value")

    @property
    def region(self) -> Region:
        return self.objective.region

    @property
    def has_absolute_tol(self) -> bool:
        """Whether there are tolerances in the user's units. If not, `tol` is a constant zero."""
        return not (self.default_tol and self.options.unit_free)

    @property
    def tol(self) -> Any:
        return self.limits.tol if self.has_absolute_tol else (0.0, 0.0, 0.0)

    @property
    def is_published(self) -> bool:
        """Whether every iteration runs ACCS and the paper's escape test."""
        return self.options.escape and not self.options.probe

    @property
    def is_single(self) -> bool:
        """Whether f has no more than float32's digits."""
        return self.eps >= float(jnp.finfo(jnp.float32).eps)

    @property
    def is_widened(self) -> bool:
        """Whether it is solved with more digits than its data have."""
        return self.given_eps > self.eps

    @property
    def has_kicks(self) -> bool:
        """Whether rivals from the flat subspace try to refute a point."""
        return self.options.escape and self.options.probe and self.options.kick

    @property
    def has_secant_steps(self) -> bool:
        """Whether quasi-Newton steps follow SARp's."""
        return self.options.secant_steps != 0

    @property
    def fits_sigma_to_radius(self) -> bool:
        """Whether each sigma follows from a trust radius, which quasi-Newton steps share."""
        return self.options.fit_sigma and self.has_secant_steps and self.options.order == 2

    @property
    def rounds_at_the_end(self) -> bool:
        return self.storage is not None and self.is_stored is not True

    @property
    def allows_rivals(self) -> Any:
        """A point that is only being rounded has met them already."""
        return self.has_kicks and (not self.rounds_at_the_end or jnp.logical_not(self.is_stored))

    @property
    def x_eps(self) -> Any:
        """The relative error with which x is held: one number, or a `Vector`."""
        if self.storage is None:
            return self.eps
        return self.storage.eps.map(lambda eps: jnp.where(self.is_stored, eps, self.eps))

    def under(self, rule: Rule, value: Any, otherwise: Any = False) -> Any:
        """`value`, unless an ablation has switched the rule off."""
        if self.limits.off is None:
            return value
        return select(self.limits.off[rule.value], otherwise, value)

    def admit(self, x: Vector) -> Vector:
        """The nearest point that is feasible and, if it must be, can be stored."""
        x = self.region.clip(x)
        return x if self.storage is None else select(self.is_stored, self.storage.round(x), x)

    def at(self, x: Vector) -> Point:
        return self.objective.at(self.admit(x))

    def projected_grad(self, point: Point) -> Vector:
        """The gradient, without the entries that only press against a bound."""
        return self.region.projected(point.x, point.grad)

    def meets_gradient_tol(self, point: Point) -> Array:
        return self.projected_grad(point).safe_norm() <= self.tol[0]

    def seed(self, steps: Array, stream: Stream) -> Array:
        return draws.fold(draws.fold(self.limits.seed, steps), stream.value)
