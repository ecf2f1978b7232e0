"""SARp's subproblem: the step that minimises the regularised Taylor model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select, when
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.interface import Spectrum, cost
from ahom_jax.method.state import Problem

_MAX_INNER_STEPS = 50


def regularised_step(
    problem: Problem, point: Point, model: Spectrum, sigma: Array
) -> tuple[Vector, Array, Array]:
    """The step, the decrease that the Taylor model predicts for it, and its cost."""
    if problem.options.order == 3:
        return _third_order_step(problem, point, model, sigma)
    return *_second_order_step(model, point.grad, sigma, problem.eps), cost()


def _second_order_step(
    model: Spectrum, grad: Vector, sigma: Array, eps: float
) -> tuple[Vector, Array]:
    """The global minimiser of the cubic model on the spectrum's subspace."""
    # Negative eigenvalues that are only rounding error are no reason to move.
    values = jnp.where(model.values[0] < -model.noise(eps), model.values, jnp.abs(model.values))
    g = model.vectors.project(grad)
    s = minimise_cubic(values, g, sigma)
    return model.vectors.combine(s), -jnp.sum(s * (g + values * s / 2))


class _Inner(NamedTuple):
    s: Vector
    value: Array
    grad: Vector
    spectrum: Spectrum
    weight: Array
    steps: Array
    spent: Array


def _third_order_step(
    problem: Problem, point: Point, model: Spectrum, sigma: Array
) -> tuple[Vector, Array, Array]:
    """Minimise m(s) = g.s + s.H.s/2 + T(s,s,s)/6 + sigma |s|^4/4 by cubic regularisation.

    It stops when m(s) < 0, |grad m| <= theta |s|^3 and its Hessian is >= -theta |s|^2, or
    when the gradient reaches its rounding floor. Where T is NaN, it is left out.
    """
    theta, eps = problem.options.theta, problem.eps
    _, hessian = problem.objective.linearize(point.x)

    def third(u: Vector, v: Vector) -> Vector:
        return problem.objective.third(point.x, u, v).map(lambda b: jnp.where(jnp.isnan(b), 0, b))

    def rebuild(inner: _Inner) -> _Inner:
        s = inner.s

        def curved(v: Vector) -> Vector:
            return hessian(v) + third(s, v) + (v * s.dot(s) + s * (2 * s.dot(v))) * sigma

        spectrum, spent = problem.curvature.model(curved, inner.grad, inner.weight)
        return inner._replace(spectrum=spectrum, spent=inner.spent + spent)

    def improve(inner: _Inner) -> _Inner:
        move, predicted = _second_order_step(inner.spectrum, inner.grad, inner.weight, eps)
        s = inner.s + move
        hs, tss, square = hessian(s), third(s, s), s.dot(s)
        value = s.dot(point.grad + hs * 0.5 + tss * (1 / 6)) + sigma * square**2 / 4
        grad = point.grad + hs + tss * 0.5 + s * (sigma * square)
        noise = 100 * eps * jnp.abs(inner.value)
        rho = (inner.value - value + noise) / (predicted + noise)
        accepted = rho >= 0.1
        fitted = jnp.fmax(2 * inner.weight, 3 * predicted / move.norm() ** 3)
        inner = select(accepted, inner._replace(s=s, value=value, grad=grad), inner)._replace(
            weight=jnp.where(accepted, jnp.where(rho > 0.9, 0.1, 1) * inner.weight, fitted),
            steps=jnp.where(predicted > 0, inner.steps + 1, _MAX_INNER_STEPS),
            spent=inner.spent + cost(products=2),
        )
        return when(accepted, rebuild, inner)

    def unfinished(inner: _Inner) -> Array:
        length = inner.s.norm()
        floor = 16 * eps * (point.grad_norm + model.scale * length)
        wanted = jnp.maximum(jnp.minimum(theta * length**3, point.grad_norm / 100), floor)
        convex = inner.spectrum.values[0] >= -theta * length**2 - inner.spectrum.noise(eps)
        met = (inner.value < 0) & (inner.grad.norm() <= wanted) & convex
        return ~met & (inner.steps < _MAX_INNER_STEPS)

    # The quartic term matches a cubic one of this weight at the length where it takes over.
    reach = jnp.cbrt(point.grad_norm / sigma) + jnp.sqrt(jnp.maximum(0, -model.values[0]) / sigma)
    weight = jnp.maximum(sigma * reach, jnp.finfo(sigma.dtype).tiny)
    zero = jnp.zeros_like(sigma)
    start = _Inner(point.x.zeros(), zero, point.grad, model, weight, jnp.int32(0), cost())
    inner = jax.lax.while_loop(unfinished, improve, start)
    return inner.s, sigma * inner.s.dot(inner.s) ** 2 / 4 - inner.value, inner.spent
