"""The scan of f along one ray of a cone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import verdict
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.report import Report
from ahom_jax.constraints.verdict import Fall
from ahom_jax.core.control import loop, select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision

_LONGER, _SHORT_SAMPLES, _LONG_SAMPLES = 8, 8, 4
"""Each move is so much longer than the last, and the short ones end at the variables' sizes. A
start at zero can understate those, so the long ones follow while f has shown no change."""


class _Scan(NamedTuple):
    deepest: Fall
    is_silent: Array
    samples: Array


def scanned(
    constrained: Constrained, report: Report, direction: Array, known: Fall, *, wanted: Array
) -> tuple[Fall, Array]:
    """The deepest fall in the Lagrangian, which to second order is that in f along the rows, and
    the samples that it took. The direction is in the report's units."""
    problem, held, move = constrained.problem, report.held, Vector((direction,)) * report.unit
    move = move.over((move / constrained.sizes(report.x)).largest())
    at_rest = precision.rounding(problem, report.value) + verdict.error_in_f(constrained, report)
    # The forces of the rows cancel the slope of f only to within their rounding.
    forces = abs(report.multipliers) @ held.norms
    of_the_move = problem.eps * forces * (move / held.unit).norm()

    def sample(last: _Scan) -> _Scan:
        share = jnp.power(_LONGER, (last.samples + 1 - _SHORT_SAMPLES).astype(move.dtype))
        x = problem.region.clip(report.x + move * share)
        value, rows = constrained.apart(x)
        depth = report.value - value - report.multipliers @ (rows - report.rows)
        least = precision.SPREAD * (at_rest + share * of_the_move)
        is_met = abs(constrained.violations(rows)) <= held.allowed
        is_real = (depth > least) & jnp.isfinite(depth) & jnp.all(is_met | held.active)
        is_proof = jnp.all(is_met) & (report.value - value > least)
        is_better = is_proof > last.deepest.is_proof
        is_better |= (is_proof == last.deepest.is_proof) & (depth > last.deepest.depth)
        return _Scan(
            select(is_real & is_better, Fall(x, depth, is_proof), last.deepest),
            is_silent=abs(depth) <= least,
            samples=last.samples + 1,
        )

    def is_going(now: _Scan) -> Array:
        return wanted & (now.samples < _SHORT_SAMPLES + jnp.where(now.is_silent, _LONG_SAMPLES, 0))

    end = loop(is_going, sample, _Scan(known, jnp.bool_(True), jnp.int32(0)))
    return end.deepest, end.samples
