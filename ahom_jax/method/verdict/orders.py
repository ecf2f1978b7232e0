"""A measure and a test for each order of criticality, as in the paper's Definitions 2.2 and 2.3.

An order passes if its measure meets the absolute tolerance or, by default, if no fall in f is
measurable. Comparisons are written so that NaN never passes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.curvature.spectrum import Spectrum
from ahom_jax.method import precision
from ahom_jax.method.escape.examine import Findings
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.table import Ray
from ahom_jax.method.paper.accs import nested_norms, polarized
from ahom_jax.method.problem import Problem
from ahom_jax.method.rules import Rule

_SAMPLES = 16
"""For an estimate of chi3, which is then good to about a third."""
_EXACT_SIZE, _EXACT_SIZE_IF_FELL = 16, 64
"""The largest subspace on which chi3 is computed exactly, from k(k+1)/2 products. A larger one is
worth that only where the cubic term has shown itself."""
_CLEARLY = 100
"""The factor by which a shallow dip must clear its barrier, and within which it is noise."""


class Evidence(NamedTuple):
    """What the orders are judged on.

    Attributes:
        incumbent, findings: The point, and what the scans showed of it.
        user_spectrum: The eigenpairs in the user's units.
        is_cornered: Whether some variable is on a bound that does not hold it.
        run_off: The way in which f only levels off toward infinity, or zero.
    """

    incumbent: Incumbent
    findings: Findings
    user_spectrum: Spectrum
    is_cornered: Array
    run_off: Vector

    @property
    @jax.jit
    def is_probed(self) -> Array:
        """Whether negative curvature is known only along one direction. In the user's units `eigh`
        cannot resolve an eigenvalue that is small beside the largest, and it ignores a cone."""
        is_unresolved = self.user_spectrum.convex & ~self.incumbent.model.spectrum.convex
        return self.is_cornered | is_unresolved

    @property
    def has_run_off(self) -> Array:
        return self.run_off.largest() > 0

    @property
    def cubic_fell(self) -> Array:
        """Whether f was seen to fall along the cubic term, where the curvature is weak."""
        return self.findings.fell(Ray.CUBIC) & self.incumbent.cubic.weak


class ThirdOrder(NamedTuple):
    """Chi3, its subspace's size, whether it is exact, and whether the scan shows a way down."""

    chi3: Array
    subspace_size: Array
    exact: Array
    leads_down: Array


def passes_first(problem: Problem, evidence: Evidence, *, chi1: Array, chi3: Array) -> Array:
    """Beside strong negative curvature, as at a pole, a slope counts even if no fall shows. Nor
    does a measured error excuse it, since within a few ulps of a pole that is as large."""
    incumbent = evidence.incumbent
    rounding = precision.rounding(problem, incumbent.point.value)
    has_slope = incumbent.model.gain > precision.SPREAD * rounding
    is_level = _is_level(problem, evidence) & ~(_is_surely_concave(problem, evidence) & has_slope)
    is_nearing = problem.under(Rule.NEARING_A_SADDLE, _is_nearing_a_saddle(problem, evidence, chi3))
    is_unmeasurable = is_level | is_nearing
    is_unmeasurable &= incumbent.model.spectrum.finite
    return _passes(problem, chi1, problem.tol[0], is_unmeasurable)


def passes_second(problem: Problem, evidence: Evidence, *, chi2: Array) -> Array:
    is_concave = _is_surely_concave(problem, evidence)
    is_unmeasurable = ~is_concave & ~evidence.findings.fell(Ray.CURVATURE)
    return _passes(problem, chi2, problem.tol[1], is_unmeasurable)


def passes_third(problem: Problem, third: ThirdOrder) -> Array:
    is_unmeasurable = ~third.leads_down & ~jnp.isnan(third.chi3)
    return _passes(problem, third.chi3, problem.tol[2], is_unmeasurable)


def _passes(problem: Problem, measure: Array, tol: Array, is_unmeasurable: Array) -> Array:
    return (measure <= tol) | (is_unmeasurable & problem.default_tol)


def lowest_eigenvalue(evidence: Evidence) -> Array:
    """In the user's units, and among the feasible directions. It is NaN if the Hessian was."""
    spectrum, by_eigh = evidence.incumbent.model.spectrum, evidence.user_spectrum.values[0]
    if_concave = jnp.where(evidence.is_probed, evidence.incumbent.lowest.in_user_units, by_eigh)
    if_convex = jnp.where(spectrum.values[0] > 0, by_eigh, 0)
    lowest = jnp.where(spectrum.convex, if_convex, if_concave)
    return jnp.where(spectrum.finite, jnp.minimum(lowest, jnp.finfo(lowest.dtype).max), jnp.nan)


def measure_third(
    problem: Problem, evidence: Evidence, *, wanted: Array, seed: Array
) -> tuple[ThirdOrder, Work]:
    """ACCS, for the kappa that the scan justifies.

    The paper raises kappa after each failed escape. The scan has tried every length, so kappa
    rises at once until only the flat eigenvalues are competitive.
    """
    point, model, cubic, *_ = evidence.incumbent
    spectrum, free, cubic_fell = model.spectrum, model.free, evidence.cubic_fell
    size = jnp.sum((spectrum.values <= spectrum.noise) & wanted, dtype=jnp.int32)
    exact = size <= jnp.where(cubic_fell, _EXACT_SIZE_IF_FELL, _EXACT_SIZE)
    on_diagonal, is_nan = problem.objective.cubic(point.x), ~jnp.isfinite(cubic.term)
    norms, products = nested_norms(
        polarized(lambda u: on_diagonal(u.where(free)).where(free)),
        evidence.user_spectrum.vectors,
        size=jnp.where(is_nan, 0, size),
        samples=jnp.where(exact, 0, _SAMPLES).astype(jnp.int32),
        seed=seed,
    )
    # In a corner the norm would count directions that are not feasible.
    on_subspace = jnp.where(evidence.is_cornered, 0, norms[-1])
    has_a_dip = problem.under(
        Rule.SHALLOW_DIP, _has_a_shallow_dip(evidence) & ~evidence.has_run_off
    )
    leads_down = cubic_fell | has_a_dip
    chi3 = jnp.where(leads_down, jnp.maximum(on_subspace, cubic.strength), on_subspace)
    measured = ThirdOrder(jnp.where(is_nan, jnp.nan, chi3), size, exact, leads_down)
    return measured, Work(products=products)


def _is_level(problem: Problem, evidence: Evidence) -> Array:
    """Whether nothing measurable is left to gain from the gradient."""
    incumbent, model = evidence.incumbent, evidence.incumbent.model
    error = incumbent.error + _gain_from_rounding(problem, incumbent)
    is_noise = model.gain <= precision.SPREAD * error
    if problem.region.bounded:  # in a corner f can underflow, while a free step still gains more
        is_noise |= model.gain <= precision.near_underflow(model.gain.dtype)
    promises_nothing = (model.net_gain <= incumbent.error) | is_noise
    # Stagnation is not followed, and within the rounding of x it refutes nothing either.
    fall = -evidence.findings.change(Ray.NEWTON)
    value = incumbent.point.value
    is_stagnant = precision.is_stagnant(problem, value, fall=fall, gain=model.net_gain)
    has_fallen = (fall > 0) & ~(is_stagnant & (fall < model.x_rounding(problem)))
    if problem.region.bounded:
        has_fallen |= evidence.findings.fell(Ray.OFF_A_BOUND)
    if not problem.curvature.tuning.is_always_whole:
        has_fallen |= evidence.findings.fell(Ray.PLUNGE)
    return promises_nothing & ~has_fallen


def _gain_from_rounding(problem: Problem, incumbent: Incumbent) -> Array:
    """The gain that the rounding of x accounts for.

    That rounding changes a slope by at most its length times the variable's own stiffness. So
    effects that a collapsed variance holds rigid do not excuse the slope of its logarithm.
    """
    point, model = incumbent.point, incumbent.model
    # A variable with no slope at all is not off by its rounding, so however stiff, it excuses none.
    length = problem.eps * model.length(point.x.where(point.grad).where(model.free))
    slopes = abs(model.grad / model.unit)
    is_its_own = slopes.map(jnp.greater, model.stiffness * (precision.DWARFS * length))
    own_change = (slopes * abs(point.x)).where(is_its_own).largest()
    is_measurable = own_change > precision.DWARFS * incumbent.error
    return jnp.where(problem.under(Rule.OWN_SLOPES, is_measurable), 0, length**2)


def _is_surely_concave(problem: Problem, evidence: Evidence) -> Array:
    return problem.under(Rule.STRONG_CONCAVITY, _is_strongly_concave(evidence))


@jax.jit
def _is_strongly_concave(evidence: Evidence) -> Array:
    """Such curvature is real even if no fall shows: under a large constant, or beside a pole.

    Only a sum of squares that has fallen to its error has an excuse. The residuals then bend it,
    by about their size times that of x, and the metric magnifies that in a variable that is unused.
    """
    point, model, *_, error = evidence.incumbent
    bend = -model.spectrum.values[0] * model.coordinates(point.x)[0] ** 2
    # Under a large constant, a long scan can show an error that is as large as f.
    is_excused = abs(point.value) < jnp.minimum(precision.SPREAD * error, model.size**2)
    is_excused &= bend <= precision.DWARFS * jnp.sqrt(error) * model.size
    is_strong = model.spectrum.is_strongly_concave & ~evidence.has_run_off
    return is_strong & ~evidence.is_cornered & ~is_excused


def _is_nearing_a_saddle(problem: Problem, evidence: Evidence, chi3: Array) -> Array:
    """On the way into a saddle the slope is the cubic term's own, so it is order 3 that fails."""
    model, fall_beyond = evidence.incumbent.model, -evidence.findings.change(Ray.CUBIC)
    is_dwarfed = evidence.cubic_fell & (precision.DWARFS * model.gain < fall_beyond)
    fails_third = (chi3 > problem.tol[2]) & problem.options.escape
    return is_dwarfed & model.spectrum.whole & model.spectrum.convex & fails_third


def _has_a_shallow_dip(evidence: Evidence) -> Array:
    """Whether the Taylor terms along the cubic ray promise a dip, but one within the error."""
    _, model, cubic, _, error = evidence.incumbent
    rise = evidence.findings.change(Ray.CUBIC)
    length = evidence.findings.length(Ray.CUBIC)
    # A quartic term that explains this rise cancels the cubic one at this distance.
    width = cubic.term * length**2 / rise * length**2 / 6
    curvature = cubic.curvature * jnp.maximum(1, -model.spectrum.values[0] / model.spectrum.noise)
    clears_barrier = (rise > 0) & (width > _CLEARLY * curvature / cubic.term)
    return cubic.weak & clears_barrier & (cubic.term * width**3 <= _CLEARLY * error)
