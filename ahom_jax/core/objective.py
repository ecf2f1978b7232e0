"""The user's function on a `Vector`, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.control import repeat, select, vary, varying_axes
from ahom_jax.core.vector import Vector

T = TypeVar("T")
Operator = Callable[[Vector], Vector]
Bilinear = Callable[[Vector, Vector], Vector]
Mode = Literal["mixed", "reverse", "forward"]

REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError)
"""What JAX and its libraries raise when they cannot differentiate something."""
_CANCELS = 4
"""Changes in the gradient on two sides that cancel to this degree show no derivative."""
_FORWARD_BATCH = 32
"""Tangents pushed at once for a forward-mode gradient, which bounds its memory."""


@dataclass(frozen=True)
class Autodiff:
    """How a function can be differentiated.

    Attributes:
        mode: "mixed" is a reverse gradient with forward mode on top.
        second: Whether JAX can derive the Hessian. If not, differences of gradients stand in.
        wary: Whether it has rules of a kind that fails only when it is batched or run.
    """

    mode: Mode = "mixed"
    second: bool = True
    wary: bool = False


class Point(NamedTuple):
    """A point and what one gradient evaluation says about it."""

    x: Vector
    value: Array
    grad: Vector

    @property
    @jax.jit
    def finite(self) -> Array:
        entries = self.x.map(lambda x, g: ~(jnp.isfinite(x) & jnp.isfinite(g)), self.grad)
        return jnp.isfinite(self.value) & ~entries.any()


class Derivatives:
    """The derivatives of the scalar `evaluate(x, operands)`.

    Each is jitted, so JAX derives it once however many places call it.
    """

    def __init__(self, evaluate: Callable[[Vector, Any], Any], autodiff: Autodiff) -> None:
        self.autodiff = autodiff
        self.evaluate = jax.jit(evaluate)
        self.gradient: Callable[..., Any] = jax.jit(self._gradient)
        self.third = jax.jit(self._third)
        self.cubic = jax.jit(lambda x, u, operands: self._third(x, u, u, operands))

    def _third(self, x: Vector, u: Vector, v: Vector, operands: Any) -> Vector:
        hessian_u = self._along(lambda y: self.gradient(y, operands)[0], u)
        return self._along(hessian_u, v)(x)

    def _along(self, fn: Operator, v: Vector) -> Operator:
        """The derivative of `fn` along v. Its Jacobian is symmetric, so either mode serves."""
        if self.autodiff.mode == "reverse":
            return lambda x: jax.vjp(fn, x)[1](v)[0]
        return lambda x: jax.jvp(fn, (x,), (v,))[1]

    def _gradient(self, x: Vector, operands: Any) -> tuple[Vector, Array]:
        if self.autodiff.mode != "forward":
            value, grad = jax.value_and_grad(self.evaluate)(x, operands)
            return grad, value

        def partials(which: int, block: Array) -> Array:
            def along_axis(index: Array) -> Array:
                tangent = list(x.zeros().blocks)
                unit = jax.nn.one_hot(index, block.size, dtype=x.dtype)
                tangent[which] = tangent[which] + unit.reshape(block.shape)
                tangents = (Vector(tuple(tangent)),)
                return jax.jvp(lambda y: self.evaluate(y, operands), (x,), tangents)[1]

            flat = jax.lax.map(along_axis, jnp.arange(block.size), batch_size=_FORWARD_BATCH)
            return flat.reshape(block.shape)

        grad = Vector(tuple(partials(*item) for item in enumerate(x.blocks)))
        return grad, self.evaluate(x, operands)


@dataclass(frozen=True)
class Objective:
    """Value, gradient, H v and T(u, v, .) for given operands, at points of a region."""

    derivatives: Derivatives
    operands: Any = ()
    region: Region = Region()

    @property
    def exact(self) -> bool:
        """Whether products with the Hessian come from autodiff."""
        return self.derivatives.autodiff.second

    def value(self, x: Vector) -> Array:
        return apart(lambda x: self.derivatives.evaluate(x, self.operands), x)

    def at(self, x: Vector, *, is_tamed: bool = True) -> Point:
        grad, value = apart(self._gradient, x)
        return Point(x, value, self.region.tamed(x, grad) if is_tamed else grad)

    def linearize(
        self, x: Vector, size: Vector | None = None, *, is_tamed: bool = True
    ) -> tuple[Point, Operator]:
        """The point, and v -> H v with the work that all products share done once.

        `size` is a typical length for each variable. Only differences need it. Unless it
        `is_tamed`, the gradient may be infinite or NaN on a bound.
        """
        if not self.exact:
            point = self.at(x, is_tamed=is_tamed)
            return point, self.differences(point, size)
        if self.derivatives.autodiff.mode == "reverse":
            gradient: Callable[..., Any] = self._gradient
            grad, pull_back, value = jax.vjp(gradient, x, has_aux=True)
            hessian: Operator = lambda v: pull_back(v)[0]  # noqa: E731
        else:
            grad, hessian, value = jax.linearize(self._gradient, x, has_aux=True)
        point = Point(x, value, self.region.tamed(x, grad) if is_tamed else grad)
        return point, lambda v: apart(hessian, vary(v, varying_axes(x)))

    def third(self, x: Vector) -> Bilinear:
        """(u, v) -> T(u, v, .) at x. It is NaN where JAX cannot derive it."""
        return self._or_nan(self.derivatives.third, x, directions=2)

    def cubic(self, x: Vector) -> Operator:
        """u -> T(u, u, .), likewise. With one direction it compiles to far fewer kernels."""
        return self._or_nan(self.derivatives.cubic, x, directions=1)

    def _or_nan(self, derivative: Any, x: Vector, *, directions: int) -> Callable[..., Vector]:
        def product(*along: Vector) -> Vector:
            at_x = partial(derivative, operands=self.operands)
            return apart(at_x, x, *vary(along, varying_axes(x)))

        try:
            if self.exact:
                self.attempt(lambda v: product(*[v] * directions), x)
                return product
        except REFUSALS:
            pass
        return lambda u, *_: u * jnp.nan

    def attempt(self, product: Operator, x: Vector) -> None:
        """Trace a product, which raises one of `REFUSALS` if it cannot be computed."""
        if self.derivatives.autodiff.wary:
            jax.eval_shape(jax.vmap(product), x.map(lambda block: block[None]))
        else:
            jax.eval_shape(product, x)

    def _gradient(self, x: Vector) -> tuple[Vector, Array]:
        return self.derivatives.gradient(x, self.operands)

    def differences(self, point: Point, size: Vector | None = None) -> Callable[..., Vector]:
        """v -> H v by central differences, with the step that balances truncation against rounding.

        A side on which the gradient is not finite is left out.
        """
        x = point.x
        size = (abs(x) if size is None else size).map(lambda s: jnp.where(s > 0, s, 1))
        steps = self.region.fitted(size * float(jnp.finfo(x.dtype).eps) ** (1 / 3))

        def product(v: Vector, wanted: Any = True) -> Vector:
            v = v.where(steps)
            length = (v / steps).where(steps).largest()
            move = v.over(length)
            centre = self.region.centred(x, move)

            def add_side(k: Array, total: tuple[Vector, Array, Array]) -> Any:
                side = (1 - 2 * k).astype(x.dtype)
                end = apart(self._gradient, self.region.clip(centre + move * side))[0]
                change = (end - point.grad) * side
                size = change.largest()
                added = total[0] + change, total[1] + 1, total[2] + size
                return select(jnp.isfinite(size), added, total)

            zero = jnp.zeros((), x.dtype)
            change, sides, sizes = repeat(
                jnp.where(wanted, 2, 0), add_side, (x.zeros(), zero, zero)
            )
            if self.exact:  # autodiff may have overflowed on a spike, which the step jumps over
                # With no move, what cancels is only rounding: NumPy's gradient against XLA's.
                is_a_spike = (sizes > _CANCELS * change.largest()) & (length > 0)
                sides = jnp.where(is_a_spike, jnp.nan, sides)
            return change * (length / sides)

        return product


def apart(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, fused with nothing around it. Its kernels are then the same wherever it is
    called, and XLA compiles them once."""
    with jax.named_scope("objective"):
        return jax.lax.optimization_barrier(fn(*jax.lax.optimization_barrier(args)))
