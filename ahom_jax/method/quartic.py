"""SARp's subproblem for order 3: a cubic Taylor model with a quartic regulariser."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, select, when
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.interface import Spectrum, Work
from ahom_jax.method.problem import Problem

_MAX_INNER_STEPS = 50
"""Each forms a Hessian of the model. A few usually meet the step conditions."""


def _second_order_step(model: Spectrum, grad: Vector, sigma: Array) -> tuple[Vector, Array]:
    """The global minimiser of the cubic model on the spectrum's subspace."""
    # Negative eigenvalues that are only rounding error are no reason to move.
    values = jnp.where(model.convex, jnp.abs(model.values), model.values)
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
    spent: Work


def minimise_quartic(
    problem: Problem, point: Point, model: Spectrum, unit: Vector, sigma: Array
) -> tuple[Vector, Array, Work]:
    """Minimise m(s) = g.s + s.H.s/2 + T(s,s,s)/6 + sigma |s|^4/4 by cubic regularisation.

    Returns the scaled step, the fall that the Taylor model predicts for it, and its cost.

    It stops when m(s) < 0, |grad m| <= theta |s|^3 and its Hessian is >= -theta |s|^2, or
    when the gradient reaches its rounding floor. Where T is NaN, it is left out.
    """
    eps = problem.eps
    theta = problem.options.theta * (sigma if problem.options.unit_free else 1)  # sigma's units
    _, product = problem.objective.linearize(point.x)
    bilinear, slope = problem.objective.third(point.x), point.grad * unit
    slope_norm = slope.norm()

    def hessian(v: Vector) -> Vector:
        return product(v * unit) * unit

    def third(u: Vector, v: Vector) -> Vector:
        return (bilinear(u * unit, v * unit) * unit).map(lambda b: jnp.where(jnp.isnan(b), 0, b))

    def rebuild(inner: _Inner) -> _Inner:
        s = inner.s

        def curved(v: Vector) -> Vector:
            return hessian(v) + third(s, v) + (v * s.dot(s) + s * (2 * s.dot(v))) * sigma

        formed, work = problem.curvature.form(curved, s)
        kept = unit.map(jnp.sign)
        spectrum, more = problem.curvature.spectrum(formed, kept, inner.grad, inner.weight)
        return inner._replace(spectrum=spectrum, spent=inner.spent.plus(work).plus(more))

    def improve(inner: _Inner) -> _Inner:
        move, predicted = _second_order_step(inner.spectrum, inner.grad, inner.weight)
        s = inner.s + move
        hs, tss, square = hessian(s), third(s, s), s.dot(s)
        value = s.dot(slope + hs * 0.5 + tss * (1 / 6)) + sigma * square**2 / 4
        grad = slope + hs + tss * 0.5 + s * (sigma * square)
        noise = 100 * eps * jnp.abs(inner.value)
        rho = (inner.value - value + noise) / (predicted + noise)
        accepted = rho >= 0.1
        fitted = jnp.fmax(2 * inner.weight, 3 * predicted / move.norm() ** 3)
        inner = select(accepted, inner._replace(s=s, value=value, grad=grad), inner)._replace(
            weight=jnp.where(accepted, jnp.where(rho > 0.9, 0.1, 1) * inner.weight, fitted),
            steps=jnp.where(predicted > 0, inner.steps + 1, _MAX_INNER_STEPS),
            spent=inner.spent.plus(Work(products=2)),
        )
        return when(accepted, rebuild, inner)

    def unfinished(inner: _Inner) -> Array:
        length = inner.s.norm()
        floor = 16 * eps * (slope_norm + model.scale * length)
        wanted = jnp.maximum(jnp.minimum(theta * length**3, slope_norm / 100), floor)
        convex = inner.spectrum.values[0] >= -theta * length**2 - inner.spectrum.noise
        met = (inner.value < 0) & (inner.grad.norm() <= wanted) & convex
        return ~met & (inner.steps < _MAX_INNER_STEPS)

    # The quartic term matches a cubic one of this weight at the length where it takes over.
    reach = jnp.cbrt(slope_norm / sigma) + jnp.sqrt(jnp.maximum(0, -model.values[0]) / sigma)
    weight = jnp.maximum(sigma * reach, jnp.finfo(sigma.dtype).tiny)
    zero = jnp.zeros_like(sigma)
    start = _Inner(point.x.zeros(), zero, slope, model, weight, jnp.int32(0), Work())
    inner = loop(unfinished, improve, start)
    return inner.s, sigma * inner.s.dot(inner.s) ** 2 / 4 - inner.value, inner.spent
