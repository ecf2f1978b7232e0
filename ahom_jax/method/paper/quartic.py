"""Step 1 of the paper's Algorithm 2 for p = 3: a cubic Taylor model with a quartic regulariser."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, select, when
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.interface import Purpose, Work
from ahom_jax.curvature.spectrum import Spectrum
from ahom_jax.method import precision
from ahom_jax.method.descent.model import Model, scaled_third
from ahom_jax.method.problem import Problem

_MAX_INNER_STEPS = 50
"""Each forms a Hessian of the model. A few usually meet the step conditions."""
_ETA1, _ETA2, _GAMMA1, _GAMMA3 = 0.1, 0.9, 0.1, 2
"""The inner iteration is ARC, with its usual constants."""
_MODEL_ULPS = 100
"""The rounding error of the model's value. Added to both sides of rho, it keeps noise out."""
_LEAST_DROP = 100
"""The model's gradient must fall this much, even where the paper's condition asks for less."""


class _Inner(NamedTuple):
    """The step s, the model's value, gradient and spectrum there, and the inner ARC's own state."""

    s: Vector
    value: Array
    grad: Vector
    spectrum: Spectrum
    weight: Array
    steps: Array
    spent: Work


def minimise_quartic(
    problem: Problem, point: Point, model: Model, sigma: Array
) -> tuple[Vector, Array, Work]:
    """Minimise m(s) = g.s + s.H.s/2 + T(s,s,s)/6 + sigma |s|^4/4 by cubic regularisation.

    Returns the scaled step, the fall that the Taylor model predicts for it, and its cost.

    It stops when m(s) < 0, |grad m| <= theta |s|^3 and its Hessian is >= -theta |s|^2, or
    when the gradient reaches its rounding floor. Where T is NaN, it is left out.
    """
    eps, unit = problem.eps, model.free
    theta = problem.options.theta * (sigma if problem.options.unit_free else 1)  # sigma's units
    _, product = problem.objective.linearize(point.x)
    g = point.grad * unit
    g_norm = g.norm()

    def hessian(v: Vector) -> Vector:
        return product(v * unit) * unit

    def third(u: Vector, v: Vector) -> Vector:
        image = scaled_third(problem, point, model)(u, v)
        return image.map(lambda block: jnp.where(jnp.isnan(block), 0, block))

    def with_new_spectrum(inner: _Inner) -> _Inner:
        s = inner.s

        def curved(v: Vector) -> Vector:
            return hessian(v) + third(s, v) + (v * s.dot(s) + s * (2 * s.dot(v))) * sigma

        formed, forming = problem.curvature.form(curved, s)
        kept = unit.map(jnp.sign)
        purpose = Purpose(inner.grad, inner.weight, needs_eigenpairs=True)
        scaled, building = problem.curvature.scaled(formed, kept, purpose)
        return inner._replace(
            spectrum=scaled.spectrum, spent=inner.spent.plus(forming).plus(building)
        )

    def improve(inner: _Inner) -> _Inner:
        move, predicted = _arc_step(inner.spectrum, inner.grad, inner.weight)
        s = inner.s + move
        hs, tss, square = hessian(s), third(s, s), s.dot(s)
        value = s.dot(g + hs * 0.5 + tss * (1 / 6)) + sigma * square**2 / 4
        grad = g + hs + tss * 0.5 + s * (sigma * square)
        error = _MODEL_ULPS * eps * jnp.abs(inner.value)
        rho = (inner.value - value + error) / (predicted + error)
        accepted = rho >= _ETA1
        # A rejection raises the weight at least to where the regulariser cancels the prediction.
        raised = jnp.fmax(_GAMMA3 * inner.weight, 3 * predicted / move.norm() ** 3)
        inner = select(accepted, inner._replace(s=s, value=value, grad=grad), inner)._replace(
            weight=jnp.where(accepted, jnp.where(rho > _ETA2, _GAMMA1, 1) * inner.weight, raised),
            steps=jnp.where(predicted > 0, inner.steps + 1, _MAX_INNER_STEPS),
            spent=inner.spent.plus(Work(products=2)),
        )
        return when(accepted, with_new_spectrum, inner)

    def is_unfinished(inner: _Inner) -> Array:
        length = inner.s.norm()
        floor = precision.SPREAD * eps * (g_norm + model.spectrum.scale * length)
        target = jnp.maximum(jnp.minimum(theta * length**3, g_norm / _LEAST_DROP), floor)
        is_convex = inner.spectrum.values[0] >= -theta * length**2 - inner.spectrum.noise
        meets_conditions = (inner.value < 0) & (inner.grad.norm() <= target) & is_convex
        return ~meets_conditions & (inner.steps < _MAX_INNER_STEPS)

    # The quartic term matches a cubic one of this weight at the length where it takes over.
    negative = jnp.maximum(0, -model.spectrum.values[0])
    takeover = jnp.cbrt(g_norm / sigma) + jnp.sqrt(negative / sigma)
    unbegun = _Inner(
        s=point.x.zeros(),
        value=jnp.zeros_like(sigma),
        grad=g,
        spectrum=model.spectrum,
        weight=jnp.maximum(sigma * takeover, jnp.finfo(sigma.dtype).tiny),
        steps=jnp.int32(0),
        spent=Work(),
    )
    inner = loop(is_unfinished, improve, unbegun)
    return inner.s, sigma * inner.s.dot(inner.s) ** 2 / 4 - inner.value, inner.spent


def _arc_step(spectrum: Spectrum, grad: Vector, sigma: Array) -> tuple[Vector, Array]:
    """The cubic model's global minimiser on the spectrum's subspace, and its predicted fall."""
    values, g = spectrum.real_values, spectrum.vectors.project(grad)
    s = minimise_cubic(values, g, sigma)
    return spectrum.vectors.combine(s), -jnp.sum(s * (g + values * s / 2))
