"""The inverse of the Hessian, on the parameters that it determines."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import varying_like
from ahom_jax.core.vector import Vector
from ahom_jax.driver.bounds import Bounds
from ahom_jax.driver.call import Job
from ahom_jax.driver.compiled import Solver
from ahom_jax.driver.jax_modes import matmul_precision, quiet

_ULPS = 300, -700, 1100, -1900, 3100, -5300
"""The moves of x that show whether a curvature is rounding error. Such an error takes few values,
so any one move can find it unchanged."""


def inverse_hessian(job: Job, parts: list[Any]) -> tuple[Array, list[Array]]:
    """The matrix of `covariance` at `parts`, and the roots of its diagonal as parts."""
    solver = job.solver
    if solver.inverse is None:
        solver.inverse = jax.jit(partial(_invert, solver))
    with quiet():
        return solver.inverse(parts, job.inputs.operands, job.inputs.bounds)


def _invert(
    solver: Solver, parts: list[Array], operands: list[Any], bounds: Bounds | None
) -> tuple[Array, list[Array]]:
    """Work in the metric, so that the result is accurate in any units.

    Near a ridge of equally good fits, or an estimate at infinity, the curvature is not zero but
    shrinks as x gets there. So a direction is also flat if a Newton step or a nudge that hardly
    changes f removes most of its curvature, or if that curvature changes with the last bits of x.
    """
    with matmul_precision(solver.spec.options.precision), varying_like((parts, operands)):
        x, eps = solver.pack(parts), solver.function.eps
        objective = solver.objective(x, operands, bounds)
        box, dense = objective.region, solver.curvature(objective)
        x = box.clip(x)
        free = ~box.touching(x).blocks[0]

        point, product = objective.linearize(x)
        hessian = dense.form(product, x)[0]
        stiffness = dense.stiffness(hessian, x, jnp.uint32(0))[0].blocks[0]
        unit = Vector((jnp.where(free, 1 / jnp.where(stiffness > 0, stiffness, 1), 0),))
        spectrum = dense.spectrum(hessian, unit, point.grad, point.value)[0]
        values, noise, axes = spectrum.values, 2 * spectrum.noise, spectrum.vectors.blocks[0]
        rows = axes * unit.blocks[0][None, :]

        def curvatures(x: Vector) -> Array:
            hessian = dense.form(objective.linearize(box.clip(x))[1], x)[0]
            return jnp.sum((rows @ jnp.where(jnp.outer(free, free), hessian, 0)) * rows, axis=1)

        g = spectrum.vectors.project((point.grad * unit).where(unit))
        curved = values > eps**0.25 * spectrum.noise**0.25 * spectrum.scale**0.75
        step = spectrum.vectors.combine(jnp.where(curved, -g / values, 0)) * unit
        nudge = unit * (jnp.sqrt(abs(point.value)) / 1000)
        ulp = (abs(x) * eps).map(jnp.minimum, nudge * 0.01)
        nearby = [x + step, x + nudge, *(x + ulp * count for count in _ULPS)]
        later = jax.lax.map(curvatures, jax.tree.map(lambda *xs: jnp.stack(xs), *nearby))
        slight = abs(values) < eps**0.25 * spectrum.scale
        slight |= g**2 <= eps**0.5 * abs(point.value * values)
        fleeting = slight & (abs(later[0]) < abs(values) / 2)
        fleeting |= (values > 0.1) & (abs(later[1]) < values / 2)
        fleeting |= jnp.any(abs(later[2:] - values[None, :]) > abs(values)[None, :] / 10, axis=0)
        flat = (abs(values) <= noise) | fleeting & jnp.any(rows != 0, axis=1)
        weights = jnp.where(flat, 0, 1 / values)
        matrix = rows.T @ (weights[:, None] * rows)

        # Errors in a flat axis leak into every parameter, but by less than its own variance.
        hidden = jnp.where(flat, 1 / jnp.maximum(jnp.abs(values), noise), 0) @ axes**2
        known = free & (hidden <= weights @ axes**2)
        diagonal = jnp.diag(jnp.where(free, jnp.inf, jnp.nan))
        unknown = jnp.where(jnp.eye(len(free), dtype=bool), diagonal, jnp.nan)
        sound = point.finite & spectrum.finite & ~jnp.any(~flat & (values < 0))
        sound &= box.is_valid
        matrix = jnp.where(
            sound, jnp.where(known[:, None] & known[None, :], matrix, unknown), jnp.nan
        )
        # The variance of a parameter can leave float32's range where its error does not.
        errors = jnp.where(
            known, unit.blocks[0] * jnp.sqrt(weights @ axes**2), jnp.diagonal(unknown)
        )
        return matrix, solver.layout.unpack(Vector((jnp.where(sound, errors, jnp.nan),)))
