"""Optimal control by trapezoidal collocation. In each problem some bounds are active at the end."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from problems.constrained import Programme

INF = np.inf


def collocated(
    slopes: Callable[[Any], Any],
    cost: Callable[[Any], Any],
    *,
    duration: float,
    guess: np.ndarray,
    box: tuple[list[float], list[float]],
    ends: tuple[list[float], list[float]],
) -> Programme:
    """Each row of `guess` is a node: its states, and then its controls. `ends` fix the first states
    and, where they are not NaN, the last."""
    step, states = duration / (len(guess) - 1), len(ends[0])
    lower, upper = (np.tile(np.array(side, float), (len(guess), 1)) for side in box)
    for node, values in zip((0, -1), ends, strict=True):
        for side in lower, upper:
            side[node, :states] = np.where(np.isnan(values), side[node, :states], values)

    def fun(x: Any) -> Any:
        return jnp.trapezoid(jax.vmap(cost)(x.reshape(guess.shape)), dx=step)

    def defects(x: Any) -> Any:
        nodes = x.reshape(guess.shape)
        rates = jax.vmap(slopes)(nodes)
        return (jnp.diff(nodes[:, :states], axis=0) - step * (rates[1:] + rates[:-1]) / 2).ravel()

    upper_limits = np.zeros(states * (len(guess) - 1))
    return Programme(fun, defects, upper_limits, guess.ravel(), (lower.ravel(), upper.ravel()))


def cart_pole(intervals: int = 60, most_force: float = 10.0) -> Programme:
    """The swing-up of Kelly (SIAM Review, 2017), with half his limit on the force."""
    cart, pole, length, gravity = 1.0, 0.3, 0.5, 9.81

    def slopes(node: Any) -> Any:
        _, angle, speed, spin, force = node
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push, mass = force + length * pole * sin * spin**2, cart + pole * sin**2
        acceleration = (push + pole * gravity * cos * sin) / mass
        swing = -(push * cos + (cart + pole) * gravity * sin) / (length * mass)
        return jnp.stack([speed, spin, acceleration, swing])

    return collocated(
        slopes,
        lambda node: node[4] ** 2,
        duration=2,
        guess=np.outer(np.linspace(0, 1, intervals + 1), [1, np.pi, 0, 0, 0]),
        box=([-2, -INF, -INF, -INF, -most_force], [2, INF, INF, INF, most_force]),
        ends=([0, 0, 0, 0], [1, np.pi, 0, 0]),
    )


def van_der_pol(intervals: int = 60) -> Programme:
    """Calm the oscillator with a limited control, and with a floor under its velocity."""

    def slopes(node: Any) -> Any:
        position, velocity, control = node
        return jnp.stack([velocity, (1 - position**2) * velocity - position + control])

    return collocated(
        slopes,
        lambda node: node @ node,
        duration=10,
        guess=np.zeros((intervals + 1, 3)),
        box=([-INF, -0.25, -1], [INF, INF, 1]),
        ends=([1, 0], [np.nan, np.nan]),
    )


def reactor(intervals: int = 60) -> Programme:
    """The most B from a tube in which A turns to B at the rate u, and to waste at u^2 / 2."""

    def slopes(node: Any) -> Any:
        return jnp.stack([-(node[1] + node[1] ** 2 / 2) * node[0]])

    return collocated(
        slopes,
        lambda node: -node[1] * node[0],
        duration=1,
        guess=np.ones((intervals + 1, 2)),
        box=([0, 0], [INF, 3]),
        ends=([1], [np.nan]),
    )


PROBLEMS = {"cart-pole": cart_pole, "Van der Pol": van_der_pol, "reactor": reactor}
