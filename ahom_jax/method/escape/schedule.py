"""The rays by number, in the order in which they are tried. `rays.py` has a function for each."""

from jax import Array

from ahom_jax.core.control import first

(
    SHRUNK,
    CUBIC,
    CURVATURE,
    NEWTON,
    VALLEY,
    OUTWARD,
    FAR_INWARD,
    NEAR_INWARD,
    FARTHER,
    HIGH_KICK,
    OPPOSITE_KICK,
    MIDDLE_KICK,
    LOW_KICK,
    COUNT,
) = range(14)


def is_kick(ray: Array) -> Array:
    return ray >= HIGH_KICK


def starts_a_rival(ray: Array) -> Array:
    """Whether its end is worth a short descent even if f is higher there."""
    return ray >= FAR_INWARD


def is_second_order(ray: Array) -> Array:
    """Whether a method without third-order steps may follow a fall along it."""
    return (ray != CUBIC) & (ray < OUTWARD)


def follows_the_gradient(ray: Array) -> Array:
    return (ray == NEWTON) | (ray == VALLEY)


def measures_the_error(ray: Array) -> Array:
    """Whether its scan starts so near that what it shows of the error in f holds at the point."""
    return (ray > SHRUNK) & (ray <= NEWTON)


def after_a_tie(ray: Array) -> Array:
    """The next ray, once a descent from this one has come level with the incumbent. That shows a
    symmetry, and shorter moves of the same kind would only show it again."""
    return first(
        (~starts_a_rival(ray), ray + 1),
        (~is_kick(ray), HIGH_KICK),
        (ray == HIGH_KICK, OPPOSITE_KICK),
        otherwise=COUNT,
    )
