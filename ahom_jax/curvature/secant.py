"""The interface of a quasi-Newton memory, which starts from a factor of the Hessian."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Factor


class Secant(Protocol):
    """A quasi-Newton approximation M to the inverse Hessian, at a point with gradient g."""

    @property
    def direction(self) -> Vector:
        """-M g."""

    @property
    def slope(self) -> Array:
        """g.M.g, which is twice the gain that the approximation predicts."""

    @property
    def patience(self) -> int:
        """After this many trials without progress, it has stalled."""

    @property
    def lasting(self) -> Any:
        """What it keeps from one model to the next, if anything."""

    def primed(self, start: "Primer") -> Self:
        """Start from a model. `direction` is not known until it has moved."""

    def trial(
        self, region: Region, x: Vector, direction: Vector, share: Array, *, is_own: Array
    ) -> tuple[Vector, Array]:
        """A feasible point about `share` of the way along a direction, and the share used."""

    def learn(self, region: Region, move: "Move") -> tuple[Self, Array]:
        """The memory at the outcome of a move, and whether the move taught it anything."""


class Move(NamedTuple):
    """A trial that a secant memory may learn from.

    Attributes:
        start, end: The points.
        share: How much of its direction was taken.
        accepted: Whether descent goes on from the end.
        is_usable: Whether it lay along the memory's own direction, and did not go wild.
    """

    start: Point
    end: Point
    share: Array
    accepted: Array
    is_usable: Array

    @property
    def outcome(self) -> Point:
        return select(self.accepted, self.end, self.start)


class Primer(NamedTuple):
    """What a secant memory starts from.

    Attributes:
        factor: Of the scaled Hessian, shifted as for SARp's step.
        largest: The largest eigenvalue of that matrix, or a bound on it.
        unit, free: As in a model.
        lasting: From the memory of the last step, which counts only if `keep`.
        preconditioner: The `Curvature`'s own, or None.
    """

    factor: Factor
    largest: Array
    unit: Vector
    free: Vector
    lasting: Any
    keep: Array
    preconditioner: Any = None
