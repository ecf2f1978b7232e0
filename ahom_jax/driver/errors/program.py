"""The program that finds errors, in the way that the solver's curvature allows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import varying_like
from ahom_jax.core.vector import Vector
from ahom_jax.driver.errors.fit import Fault, Fit
from ahom_jax.driver.errors.marginal import marginal
from ahom_jax.driver.errors.modes import by_modes
from ahom_jax.driver.running.program import Inputs, Solver
from ahom_jax.jax_compat.modes import building

MOST = 5000
"""Parameters in a matrix. It then takes 190 MiB, and several are held."""


class Found(NamedTuple):
    """The fields are those of `Errors` and `Fit`, in the user's dtype. `stderr` is in parts."""

    matrix: Array | None
    stderr: list[Array]
    in_float32: Array
    fault: Array
    gain: Array
    terms_over_f: Array


def errors_of(solver: Solver, inputs: Inputs, chosen: Array) -> Found:
    """For the parameters at these positions. The others get NaN, and so do all after a fault."""
    inputs, dtype = solver.widen(inputs), solver.given.layout.dtype
    with building(solver.spec.options.precision), varying_like(inputs):
        fit = Fit.of(solver, inputs)
        if solver.complete:
            matrix, stderr, fault, gain = by_modes(fit, chosen)
        else:
            matrix, stderr, fault, gain = marginal(fit, chosen if len(chosen) <= MOST else None)
        fault = jnp.where(fit.objective.region.is_valid, fault, jnp.int32(Fault.NO_MINIMUM))
        stderr = jnp.full_like(stderr, jnp.nan).at[chosen].set(stderr[chosen])

        def if_sound(array: Any) -> Array:
            return jnp.where(fault == Fault.NONE.value, array, jnp.nan).astype(dtype)

        return Found(
            matrix=None if matrix is None else if_sound(matrix),
            stderr=solver.layout.unpack(Vector((if_sound(stderr),))),
            in_float32=jnp.bool_(fit.eps >= jnp.finfo(jnp.float32).eps),
            fault=fault,
            gain=gain.astype(dtype),
            terms_over_f=fit.terms_over_f.astype(dtype),
        )
