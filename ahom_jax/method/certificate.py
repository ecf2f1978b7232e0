"""The certificate: the three measures at a point, and the order that they verify."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import cost
from ahom_jax.method import rounding
from ahom_jax.method.accs import accs, nested_norms
from ahom_jax.method.probes import Findings
from ahom_jax.method.state import Problem
from ahom_jax.method.survey import Survey
from ahom_jax.result import Certificate

_MARGIN = 1000
"""A norm from two samples, times this, fails to be an upper bound about once in 10^4."""
_SAMPLES = 16
"""For an estimate of chi3."""
_EXACT_SIZE = 64
"""The largest subspace on which chi3 is computed exactly, from k(k+1)/2 products."""


class ThirdOrder(NamedTuple):
    """chi3, what stands behind it, and a direction against it in the spectrum's coordinates."""

    chi3: Array
    kappa: Array
    size: Array
    exact: Array
    tol: Array
    downhill: Array


def third_order(
    problem: Problem, point: Point, facts: Survey, found: Findings
) -> tuple[ThirdOrder, Array]:
    """Run ACCS with the kappa that the probes justify, and return its outcome and cost.

    The paper raises kappa after each failed escape. The probes have tried every length, so
    kappa rises at once until only the flat eigenvalues are competitive. A witness caps kappa,
    so that its eigenspace stays competitive.
    """
    options, spectrum, witness = problem.options, facts.spectrum, found.witness
    third = partial(problem.objective.third, point.x)
    values = jnp.where(spectrum.values <= spectrum.noise(problem.eps), 0, spectrum.values)
    rank = len(values)
    divisor = 12 * options.beta**2

    def measure(size: Array, samples: Array | int, stream: int) -> tuple[Array, Array]:
        return nested_norms(third, spectrum.vectors, size, samples, draws.fold(facts.seed, stream))

    sampled, products = measure(jnp.int32(rank), 2, -1)
    bounds = _MARGIN * sampled
    kappa = jnp.max(jnp.where(values > 0, 2 * bounds**2 / (divisor * values), 0))
    kappa = jnp.clip(kappa, options.kappa0, jnp.finfo(kappa.dtype).max / (2 * divisor))
    cap = witness.cubic**2 / (2 * divisor * witness.top)
    kappa = jnp.where(witness.found & (witness.top > 0), jnp.minimum(kappa, cap), kappa)

    size, bound = accs(values, bounds, kappa, options.beta)
    size = jnp.where(jnp.isnan(bound), 0, size)
    # A large subspace is measured exactly only where its bound does not settle the test.
    exact = (size <= _EXACT_SIZE // 4) | ((size <= _EXACT_SIZE) & (bound > problem.tol[2]))
    norms, more = measure(size, jnp.where(exact, 0, _SAMPLES).astype(jnp.int32), -2)
    size, chi3 = accs(
        jnp.where(jnp.arange(rank, dtype=jnp.int32) < size, values, jnp.inf),
        norms,
        kappa,
        options.beta,
    )
    chi3 = jnp.where(jnp.isfinite(sampled[-1]), chi3, jnp.nan)
    chi3 = jnp.where(witness.found & ~exact, jnp.maximum(chi3, witness.cubic), chi3)

    tol = rounding.third_order_tolerance(problem, spectrum, sampled[-1], found.quartic)
    tol = jnp.where(witness.found, problem.tol[2], tol)
    downhill = jnp.where(witness.found, witness.move, found.lowest)
    return ThirdOrder(chi3, kappa, size, exact, tol, downhill), cost(products=products + more)


def issue(problem: Problem, point: Point, facts: Survey, third: ThirdOrder) -> Certificate:
    """Put the measures together. Comparisons are written so that NaN never passes."""
    spectrum = facts.spectrum
    order = facts.order + ((facts.order == 2) & (third.chi3 <= third.tol)).astype(jnp.int32)
    lowest = jnp.where(spectrum.finite, spectrum.values[0], jnp.nan)
    slope = spectrum.vectors.project(point.grad)[0]
    bend = jax.nn.one_hot(0, len(spectrum.values), dtype=slope.dtype) * jnp.where(slope > 0, -1, 1)
    direction = spectrum.vectors.combine(jnp.where(order == 1, bend, third.downhill))
    direction = select(order == 0, -point.grad, direction)
    known = jnp.stack([point.finite, lowest < -facts.tol[1], third.chi3 > third.tol, False])
    return Certificate(
        order=order,
        grad_norm=point.grad_norm,
        min_eigenvalue=lowest,
        third_order=third.chi3,
        kappa=third.kappa,
        subspace_size=third.size,
        exact=third.exact & problem.curvature.exact,
        tolerance=jnp.stack([*facts.tol, third.tol]),
        direction=select(known[order], direction.unit(), direction.zeros()),
    )


def unexamined(dtype: Any, direction: Any = None) -> Certificate:
    """The certificate of a point at which nothing was measured: each measure is at its worst."""
    worst, none = jnp.full((), jnp.inf, dtype), jnp.int32(0)
    kappa, tolerance = jnp.zeros((), dtype), jnp.zeros(3, dtype)
    return Certificate(
        none, worst, -worst, worst, kappa, none, jnp.bool_(False), tolerance, direction
    )
