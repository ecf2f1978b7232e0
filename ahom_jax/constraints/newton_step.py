"""What the linear optimality conditions give, however they are solved."""

from typing import NamedTuple

from jax import Array

from ahom_jax.core.vector import Vector


class NewtonStep(NamedTuple):
    """Newton's step on an active set.

    Attributes:
        move, change: In x and in the multipliers.
        at_rest: The change in the multipliers that best cancels the gradient, with x fixed.
        along: The scaled slopes that this leaves.
        gain: What the step gains from those, or 0 if it is unknown.
        is_independent: Whether the active rows are.
        unmet: The slope of the scaled violation that the step leaves. Dependent rows that disagree
            leave none, but rows that are too ill-conditioned for a sparse factor do.
        stiffness: A penalty on the scaled rows that is known to make the Lagrangian convex, or 0.

    The last two are None unless the problem is sparse.
    """

    move: Vector
    change: Array
    at_rest: Array
    along: Vector
    gain: Array
    is_independent: Array
    unmet: Array | None = None
    stiffness: Array | None = None
