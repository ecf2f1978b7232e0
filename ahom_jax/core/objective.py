"""The user's function on a `Vector`, and its derivatives by autodiff."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.vector import Vector

Operator = Callable[[Vector], Vector]
Bilinear = Callable[[Vector, Vector], Vector]

_FORWARD_BATCH = 32


@dataclass(frozen=True)
class Autodiff:
    """How a function can be differentiated.

    Attributes:
        mode: "mixed" is a reverse gradient with forward mode on top.
        third: Whether JAX can derive the third derivative. If not, it is taken to be NaN.
    """

    mode: Literal["mixed", "reverse", "forward"] = "mixed"
    third: bool = True


class Point(NamedTuple):
    """A point and what one gradient evaluation says about it."""

    x: Vector
    value: Array
    grad: Vector
    grad_norm: Array
    aux: Any

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)


class Objective:
    """Value, gradient, H v and T(u, v, .) of `evaluate`, which returns (value, aux)."""

    def __init__(self, evaluate: Callable[[Vector], tuple[Array, Any]], autodiff: Autodiff) -> None:
        self.autodiff = autodiff
        # The solver uses each of these in several places. `jit` makes JAX derive it only once.
        self.evaluate = jax.jit(evaluate)
        self._gradient: Callable[..., Any] = jax.jit(self._derive_gradient)
        self.third = jax.jit(self._derive_third)

    def value(self, x: Vector) -> Array:
        return self.evaluate(x)[0]

    def at(self, x: Vector) -> Point:
        grad, (value, aux) = self._gradient(x)
        return Point(x, value, grad, grad.norm(), aux)

    def linearize(self, x: Vector) -> tuple[Point, Operator]:
        """The point, and v -> H v with the work that all products share done once."""
        if self.autodiff.mode == "reverse":
            grad, pull_back, (value, aux) = jax.vjp(self._gradient, x, has_aux=True)
            return Point(x, value, grad, grad.norm(), aux), lambda v: pull_back(v)[0]
        grad, hessian, (value, aux) = jax.linearize(self._gradient, x, has_aux=True)
        return Point(x, value, grad, grad.norm(), aux), hessian

    def _derive_third(self, x: Vector, u: Vector, v: Vector) -> Vector:
        """T(u, v, .), where T is the third derivative at x."""
        if not self.autodiff.third:
            return u * jnp.nan
        hessian_u = self._along(lambda y: self._gradient(y)[0], u)
        return self._along(hessian_u, v)(x)

    def _along(self, fn: Operator, v: Vector) -> Operator:
        """The derivative of `fn` along v. Its Jacobian is symmetric, so either mode serves."""
        if self.autodiff.mode == "reverse":
            return lambda x: jax.vjp(fn, x)[1](v)[0]
        return lambda x: jax.jvp(fn, (x,), (v,))[1]

    def _derive_gradient(self, x: Vector) -> tuple[Vector, tuple[Array, Any]]:
        if self.autodiff.mode != "forward":
            outputs, grad = jax.value_and_grad(self.evaluate, has_aux=True)(x)
            return grad, outputs

        def partials(which: int, block: Array) -> Array:
            def partial(index: Array) -> Array:
                tangent = list(x.zeros().blocks)
                tangent[which] = jax.nn.one_hot(index, block.size, dtype=x.dtype).reshape(
                    block.shape
                )
                return jax.jvp(self.value, (x,), (Vector(tuple(tangent)),))[1]

            flat = jax.lax.map(partial, jnp.arange(block.size), batch_size=_FORWARD_BATCH)
            return flat.reshape(block.shape)

        return Vector(tuple(partials(*item) for item in enumerate(x.blocks))), self.evaluate(x)
