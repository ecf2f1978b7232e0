"""The rays by number, in the order in which they are tried. `rays.py` has a function for each."""

import jax
from jax import Array

from ahom_jax.core.control import first

(
    SHRUNK,
    OTHER_SIDE,
    LEAP,
    CUBIC,
    CURVATURE,
    NEWTON,
    VALLEY,
    OUTWARD,
    BACK,
    FAR_INWARD,
    NEAR_INWARD,
    FARTHER,
    HIGH_KICK,
    OPPOSITE_KICK,
    MIDDLE_KICK,
    LOW_KICK,
    COUNT,
) = range(17)


@jax.jit
def is_kick(ray: Array) -> Array:
    return ray >= HIGH_KICK


@jax.jit
def starts_a_rival(ray: Array) -> Array:
    """Whether its end is worth a short descent even if f is higher there."""
    return (ray >= FAR_INWARD) | follows_a_valley(ray)


@jax.jit
def follows_a_valley(ray: Array) -> Array:
    return (ray == OTHER_SIDE) | (ray == LEAP)


def is_jump(ray: Array) -> Array:
    """Whether it leaps from the point, so that no slope there need account for a fall."""
    return (ray < CUBIC) | ((ray >= OUTWARD) & ~is_kick(ray))


def only_measures(ray: Array) -> Array:
    """Whether it samples f where a fall could well be rounding error, and so follows none."""
    return ray == OUTWARD


def is_second_order(ray: Array) -> Array:
    """Whether a method without third-order steps may follow a fall along it."""
    return (ray != CUBIC) & (ray < OUTWARD)


def follows_the_gradient(ray: Array) -> Array:
    return (ray == NEWTON) | (ray == VALLEY)


def measures_the_error(ray: Array) -> Array:
    """Whether its scan starts so near that what it shows of the error in f holds at the point."""
    return (ray >= CUBIC) & (ray <= NEWTON)


def is_inward(ray: int) -> bool:
    """Whether it looks for a fall that float32 hides in a valley. float64 sees that for itself."""
    return FAR_INWARD <= ray <= FARTHER


def tried_for(ray: Array, *, is_single: bool, may_follow: Array) -> Array:
    """The ray to try when this one is next. `may_follow` is of those that follow a valley."""
    return first(
        (follows_a_valley(ray) & ~may_follow, CUBIC),
        (not is_single and ray == FAR_INWARD, HIGH_KICK),
        otherwise=ray,
    )


def after_a_tie(ray: Array) -> Array:
    """The next ray, once a descent from this one has come level with the incumbent. That shows a
    symmetry, and shorter moves of the same kind would only show it again."""
    return first(
        (ray < FAR_INWARD, ray + 1),
        (~is_kick(ray), HIGH_KICK),
        (ray == HIGH_KICK, OPPOSITE_KICK),
        otherwise=COUNT,
    )
