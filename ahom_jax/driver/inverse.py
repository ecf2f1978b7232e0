"""The inverse of the Hessian, on the parameters that it determines."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Box
from ahom_jax.core.control import varying_like
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.interface import Hints
from ahom_jax.driver.bounds import Bounds, are_valid
from ahom_jax.driver.context import matmul_precision, quiet
from ahom_jax.driver.job import Job
from ahom_jax.driver.solver import Solver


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

    Near a ridge of equally good fits, the curvature along it is not zero but proportional to the
    distance from it. So a direction is also flat if a Newton step removes most of its curvature.
    """
    with matmul_precision(solver.spec.options.precision), varying_like((parts, operands)):
        x = solver.pack(parts)
        objective = solver.objective(x, operands, bounds)
        box, dense = objective.region, solver.curvature(objective)
        assert isinstance(dense, Dense)
        x, ones = box.clip(x), x.map(jnp.ones_like)
        free = ~box.touching(x).blocks[0] if isinstance(box, Box) else ones.blocks[0] > 0

        def visit(x: Vector, _: None) -> tuple[Vector, Any]:
            point, product = objective.linearize(x)
            hessian = dense.form(product, x)[0]
            stiffness = dense.stiffness(hessian, Hints.none(x))[0].blocks[0]
            unit = Vector((jnp.where(free, 1 / jnp.where(stiffness > 0, stiffness, 1), 0),))
            spectrum = dense.spectrum(hessian, unit, point.grad, point.value)[0]
            g = spectrum.vectors.project((point.grad * unit).where(unit))
            curved = (
                spectrum.values
                > solver.function.eps**0.25 * spectrum.noise**0.25 * spectrum.scale**0.75
            )
            step = spectrum.vectors.combine(jnp.where(curved, -g / spectrum.values, 0)) * unit
            return box.clip(x + step), (hessian, unit.blocks[0], spectrum, point.finite)

        hessians, units, spectra, finite = jax.lax.scan(visit, x, length=2)[1]
        spectrum = jax.tree.map(lambda leaf: leaf[0], spectra)
        values, noise = spectrum.values, 2 * spectrum.noise
        axes = spectrum.vectors.blocks[0]
        rows = axes * units[0][None, :]
        later = jnp.sum(
            (rows @ jnp.where(free[:, None] & free[None, :], hessians[1], 0)) * rows, axis=1
        )
        slight = jnp.abs(values) < solver.function.eps**0.25 * spectrum.scale
        flat = (jnp.abs(values) <= noise) | (
            slight & (jnp.abs(later) < jnp.abs(values) / 4) & jnp.any(rows != 0, axis=1)
        )
        weights = jnp.where(flat, 0, 1 / values)
        matrix = rows.T @ (weights[:, None] * rows)

        # Errors in a flat axis leak into every parameter, but by less than its own variance.
        hidden = jnp.where(flat, 1 / jnp.maximum(jnp.abs(values), noise), 0) @ axes**2
        known = free & (hidden <= weights @ axes**2)
        diagonal = jnp.diag(jnp.where(free, jnp.inf, jnp.nan))
        unknown = jnp.where(jnp.eye(len(free), dtype=bool), diagonal, jnp.nan)
        sound = finite[0] & spectrum.finite & ~jnp.any(~flat & (values < 0))
        sound &= True if bounds is None else are_valid(bounds)
        matrix = jnp.where(
            sound, jnp.where(known[:, None] & known[None, :], matrix, unknown), jnp.nan
        )
        # The variance of a parameter can leave float32's range where its error does not.
        errors = jnp.where(known, units[0] * jnp.sqrt(weights @ axes**2), jnp.diagonal(unknown))
        return matrix, solver.layout.unpack(Vector((jnp.where(sound, errors, jnp.nan),)))
