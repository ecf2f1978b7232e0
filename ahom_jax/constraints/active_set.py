"""Which rows and bounds hold a point, by a primal-dual guess."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import tolerance
from ahom_jax.constraints.jacobian import Jacobian
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.steep import Nearest
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision


class Held(NamedTuple):
    """A row or bound *presses* if it has a multiplier. It is *idle* if it is met without one.

    Attributes:
        multipliers, unit: Those that the guess was made with.
        norms, allowed: Each row's length in that metric, and the violation that is only rounding.
        side: 1 for a row that is kept on its upper limit, -1 on its lower, and else 0.
        active: Those rows, and the equations.
        idle_rows, idle_bounds: As named.
        close_rows: The idle ones, and the slack ones that f could hardly tell from idle.
        free: The unit of each variable that no bound holds, and 0 for the others.
        is_pulled: Whether some variable rests on a bound that its multiplier pulls it away from.
        is_unreadable: The variables on a bound where the slope is NaN, or infinite and inward.
    """

    multipliers: Array
    unit: Vector
    norms: Array
    allowed: Array
    side: Array
    active: Array
    idle_rows: Array
    close_rows: Array
    idle_bounds: Vector
    free: Vector
    is_pulled: Array
    is_unreadable: Vector

    @classmethod
    def blank(cls, constrained: Constrained) -> "Held":
        x, rows = constrained.x0.zeros(), jnp.zeros_like(constrained.lower)
        no_rows, no_bounds = rows > 0, x.map(lambda block: block > 0)
        return cls(
            multipliers=rows,
            unit=x,
            norms=rows,
            allowed=rows,
            side=rows,
            active=no_rows,
            idle_rows=no_rows,
            close_rows=no_rows,
            idle_bounds=no_bounds,
            free=x,
            is_pulled=jnp.bool_(False),
            is_unreadable=no_bounds,
        )

    @property
    def has_a_cone(self) -> Array:
        """Whether the moves that cost nothing to first order form a cone, and not a subspace."""
        return jnp.any(self.idle_rows) | self.idle_bounds.any()


def guessed(
    constrained: Constrained,
    lagrangian: Point,
    linear: tuple[Array, Array, Jacobian],
    multipliers: Array,
    nearest: Nearest,
    *,
    unit: Vector,
    is_stored: Array,
) -> Held:
    """`lagrangian` has its gradient as autodiff gave it. `linear` holds f, the rows and J. If x
    `is_stored`, a row may be on its limit only to within the user's rounding."""
    (value, rows, jacobian), x, problem = linear, lagrangian.x, constrained.problem
    rounding, allowed = tolerance.allowances(constrained, x, linear, unit=unit)
    # A slope in the metric is nothing if following it could not change f.
    least = precision.rounding(problem, value) + (problem.eps * (x / unit).norm()) ** 2
    least_slope = jnp.sqrt(precision.SPREAD * least)
    negligible = tolerance.negligible_length(constrained, unit=unit)
    least_slope += negligible

    # Beside a pole in the curvature, even a strong pull gains nothing that f could show.
    least_force = unit.map(
        lambda unit, size: jnp.minimum(least_slope / unit, _least_work(constrained, value) / size),
        constrained.sizes(x),
    )
    pressure, is_resting = lagrangian.grad * nearest.inward, nearest.is_resting
    is_pulled = is_resting.map(lambda rests, p, least: rests & (p < -least), pressure, least_force)
    is_unreadable = nearest.gap.map(
        lambda gap, p, inward: (gap == 0) & ~(p > -jnp.inf) & (inward != 0),
        pressure,
        nearest.inward,
    )
    free = unit.where(is_resting.map(jnp.logical_not) | is_pulled)
    free -= free.where(is_unreadable)
    idle_bounds = is_resting.map(
        lambda rests, p, least, inward: rests & (abs(p) <= least) & (inward != 0),
        pressure,
        least_force,
        nearest.inward,
    )

    norms = jacobian.norms(unit)
    force = multipliers * norms / least_slope
    drift = -jacobian.push((lagrangian.grad * unit * free).where(free)) / norms / least_slope
    # A size can be overstated, so only its own terms excuse a row from being kept on its limit.
    terms = jacobian.norms(abs(x)) + abs(rows)
    of_its_terms = problem.eps**precision.BARELY * terms
    near = jnp.where(is_stored, allowed, rounding)
    side = _sides(constrained, rows, force=force, drift=drift, rounding=of_its_terms, near=near)
    gaps = jnp.minimum(rows - constrained.lower, constrained.upper - rows)
    # The rounding of the user's data leaves each row a share of the others' forces.
    shared = constrained.feasible_share * jnp.sum(abs(force))
    presses = abs(force) > 1 + shared + precision.DWARFS * negligible / least_slope
    is_idle = (gaps <= near) & ~presses & ~constrained.is_equation
    # Steps toward a flat corner stop short, where f underflows or that rounding makes a dimple.
    height = (
        abs(value) + abs(multipliers) @ terms + problem.given_eps * constrained.opening.modest.gain
    )
    blur = precision.given_rounding(problem, height)
    is_close = gaps <= norms * jnp.sqrt(precision.SPREAD * blur)
    return Held(
        multipliers=multipliers,
        unit=unit,
        norms=norms,
        allowed=allowed,
        side=side,
        active=(side != 0) | constrained.is_equation,
        idle_rows=is_idle,
        close_rows=is_idle | (is_close & (side == 0) & ~constrained.is_equation),
        idle_bounds=idle_bounds,
        free=free,
        is_pulled=(
            is_pulled.map(lambda pulled, gap: pulled & (gap == 0), nearest.gap) | is_unreadable
        ).any(),
        is_unreadable=is_unreadable,
    )


def _least_work(constrained: Constrained, value: Array) -> Array:
    """A force counts if over its variable's size it would change f by this."""
    share = max(constrained.problem.eps**0.5, constrained.feasible_share) * precision.SPREAD
    return share * (abs(value) + constrained.opening.modest.gain)


def _sides(
    constrained: Constrained,
    rows: Array,
    *,
    force: Array,
    drift: Array,
    rounding: Array,
    near: Array,
) -> Array:
    """A row is kept on a limit if it is past it by more than `rounding`, has a multiplier, or is
    `near` it and descent would take it past. `force` and `drift` measure those, and count from 1.

    With a stored Jacobian an idle row is kept too, since the faces of its cone are searched apart.
    """
    least_drift = -1 if constrained.is_dense else 1

    def presses(sign: int, excess: Array) -> Array:
        stays = (excess >= -near) & (sign * drift > least_drift) & ~(abs(force) > 1)
        return (excess > rounding) | (sign * force > 1) | stays

    is_high, is_low = presses(1, rows - constrained.upper), presses(-1, constrained.lower - rows)
    return jnp.where(is_high, 1, jnp.where(is_low, -1, 0)).astype(rows.dtype)
