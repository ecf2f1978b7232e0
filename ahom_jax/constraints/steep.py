"""Variables whose own curvature holds them off a bound, as that of x log x does.

The least f may have such a variable at 1e-30, where its slope still decides the other variables'
multipliers. Newton's step would overshoot onto the bound, where f may not even be finite.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.merit import Constrained
from ahom_jax.core.vector import Vector

_LOGARITHMS = 1000
"""A force of this many times gap * curvature would put the minimum of x log x below any float."""
_POLE = 1e4
"""Beside a pole, the curvature is this many times what would spend f's gain within the size."""
_FAINT = 1e-10
"""The share of that gain, over the size, that is no force worth holding a variable off a bound."""
_COUPLED = 1e-3
"""A far start overstates that gain. But a pole's own term is also this share of its row of H x."""
_ONTO_THE_BOUND, _ALL_BUT = 0.01, 1e-8
"""A step that ends within the first share of a gap from the bound is a smooth function's, whose
minimum is on it. It leaves the second share, so that x log x could still recover."""
_LEAST_POWER = 1 / 6
"""The power of the least float below which a gap's powers would overflow in a derivative."""
_SETTLED = 1e-4
"""A gap that changes by more than this share has not converged, however small it is."""


def holds_itself_off(
    hessian: Any, x: Array, *, gap: Array, force: Array, sizes: Array, gain: Array
) -> Array:
    """A smooth f would seem to as well, if the force on the bound is weak. So it takes a pole."""
    curvature, usual_force = hessian.diagonal(), gain / sizes
    is_a_pole = curvature * sizes > _POLE * usual_force
    is_a_pole |= curvature * gap > _COUPLED * (abs(hessian) @ abs(x))
    return is_a_pole & (_LOGARITHMS * curvature * gap > abs(force) + _FAINT * usual_force)


@dataclass(frozen=True)
class Nearest:
    """The bound that is nearest to each variable.

    Attributes:
        bound, gap: It, and the distance to it, which may be infinite.
        inward: 1 for a lower bound and -1 for an upper, or 0 if they are equal.
        least: The least gap that the user's dtype can store, and that derivatives survive.
    """

    bound: Vector
    gap: Vector
    inward: Vector
    least: Vector

    @classmethod
    def to(cls, constrained: Constrained, x: Vector) -> "Nearest":
        (lower, upper), problem = constrained.box, constrained.problem
        is_lower = (x - lower).map(jnp.less_equal, upper - x)
        bound = is_lower.map(jnp.where, lower, upper)
        stored, own = jnp.finfo(problem.result_dtype), jnp.finfo(x.dtype)
        share = min(float(own.tiny) ** _LEAST_POWER, problem.eps**1.5)

        def least(bound: Array, size: Array) -> Array:
            ulps = jnp.where(jnp.isfinite(bound), 2 * float(stored.eps) * abs(bound), 0)
            return jnp.maximum(jnp.maximum(ulps, share * size), 16 * float(stored.tiny))

        return cls(
            bound=bound,
            gap=abs(x - bound),
            inward=is_lower.map(
                lambda low, width: jnp.where(low, 1.0, -1.0) * jnp.sign(width), upper - lower
            ),
            least=bound.map(least, constrained.sizes(x)),
        )

    @property
    def is_resting(self) -> Vector:
        """On the bound, or as near to it as a variable can be without."""
        return self.gap.map(lambda gap, least: gap <= 2 * least, self.least)

    def at_gap(self, gap: Vector) -> Vector:
        return self.bound + self.inward * gap

    def approached(self, x: Vector, move: Vector) -> Vector:
        """x + move, but toward the bound by Newton's step in the logarithm of the gap. That is
        exact for x log x, and the same to first order for any f."""

        def moved(x: Array, move: Array, bound: Array, inward: Array, least: Array) -> Array:
            gap = abs(x - bound)
            closed = -inward * move / gap
            left = jnp.where(abs(closed - 1) < _ONTO_THE_BOUND, _ALL_BUT, jnp.exp(-closed))
            near = bound + inward * jnp.maximum(gap * left, least)
            return jnp.where(closed > _SETTLED, near, x + move)

        return x.map(moved, move, self.bound, self.inward, self.least)

    def is_creeping(self, x: Vector, following: Vector) -> Array:
        """Whether some variable that is off its bound still changes its gap by a fair share."""
        shares = abs(following - x) / self.gap
        return shares.map(lambda share, gap: (share > _SETTLED) & (gap > 0), self.gap).any()
