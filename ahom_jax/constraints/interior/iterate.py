"""What one interior step leaves for the next, and how a series of them is launched."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.interior.barrier import Barrier
from ahom_jax.constraints.interior.filter import Filter
from ahom_jax.constraints.merit import Constrained
from ahom_jax.core.vector import Vector

COLD = 1e-2
"""A start is pushed inside its bounds by this share of each size, as in IPOPT."""
_TIGHTER = 1e-4


class Phase(enum.IntEnum):
    """What the steps are doing, or why they have ended."""

    STEPPING = 0
    RESTORING = enum.auto()
    """They lower the violation alone, since no step was acceptable or f is not finite."""
    SOLVED = enum.auto()
    """They are near enough to a solution for its active set to show."""
    BLOCKED = enum.auto()
    """Restoration has stopped gaining."""
    DIVERGED = enum.auto()
    """x has run off along the rows."""
    CRAWLING = enum.auto()
    """They make way, but have taken too long."""
    STUCK = enum.auto()
    """They have failed in some other way, as at a kink."""


class Iterate(NamedTuple):
    """A primal-dual point, and how the steps have adapted on their way there.

    Attributes:
        point: x, and then the slacks.
        multipliers, duals: Of the rows, and of the gaps.
        weight: That of the barrier, often written mu.
        phase: A `Phase`.
        is_fresh: Whether all but x and the multipliers is still to be derived.
        push: The share of its size by which each entry then keeps off its bounds.
        gain: The most that f's slope has promised within the variables' sizes.
        scales: How much each row changed within those sizes, when the point was fresh.
        first_violation: The violation then, or at the start of a restoration.
        filter: The pairs of merit and violation that a trial must improve on.
        shift: The last that the Hessian needed.
        caution: The factor by which failed trials have raised a restoration's damping.
        tolerance: The share of f's terms that may be left to gain at the end.
        steps, short_steps: All of them, and those in a row that made next to no way.
        restorations, factorisations: How many there have been.
    """

    point: Array
    multipliers: Array
    duals: Array
    weight: Array
    phase: Array
    is_fresh: Array
    push: Array
    gain: Array
    scales: Array
    first_violation: Array
    filter: Filter
    shift: Array
    caution: Array
    tolerance: Array
    steps: Array
    short_steps: Array
    restorations: Array
    factorisations: Array

    @classmethod
    def blank(cls, constrained: Constrained) -> "Iterate":
        rows, dtype, none = jnp.zeros_like(constrained.lower), constrained.x0.dtype, jnp.int32(0)
        size, zero = constrained.x0.size + len(rows), jnp.zeros((), dtype)
        return cls(
            point=jnp.zeros(size, dtype),
            multipliers=rows,
            duals=jnp.zeros((2, size), dtype),
            weight=zero,
            phase=jnp.int32(Phase.STEPPING),
            is_fresh=jnp.bool_(True),
            push=zero,
            gain=zero,
            scales=rows,
            first_violation=zero,
            filter=Filter.empty(dtype),
            shift=zero,
            caution=zero + 1,
            tolerance=zero + constrained.problem.eps**0.5,
            steps=none,
            short_steps=none,
            restorations=none,
            factorisations=none,
        )

    def launched(
        self, constrained: Constrained, x: Vector, *, multipliers: Array, push: Any = COLD
    ) -> "Iterate":
        """A fresh start from x. A slight `push` keeps a good start good."""
        barrier, blank = Barrier.of(constrained), Iterate.blank(constrained)
        point, sizes = (
            jnp.concatenate([part.blocks[0], blank.scales]) for part in (x, constrained.sizes(x))
        )
        return blank._replace(
            point=barrier.pushed_inside(point, push * jnp.minimum(sizes, barrier.width)),
            multipliers=multipliers,
            push=blank.push + push,
            factorisations=self.factorisations,
        )

    def tightened(self) -> "Iterate":
        """To go on from where it was `SOLVED`, since that did not show the active set."""
        return self._replace(phase=jnp.int32(Phase.STEPPING), tolerance=_TIGHTER * self.tolerance)

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    @property
    def is_going(self) -> Array:
        return self.phase <= Phase.RESTORING.value

    def x(self, constrained: Constrained) -> Vector:
        return Vector((self.point[: constrained.x0.size],))
