"""Which solver a call gets: dense, sparse, or matrix-free on trial."""

from dataclasses import replace

from ahom_jax.curvature.sparse.structure import Structure
from ahom_jax.driver.running.cache import solver_for
from ahom_jax.driver.running.program import Inputs, Solver, Spec
from ahom_jax.driver.sparse import choice
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat.modes import (
    quiet,
    transformed,
)
from ahom_jax.pattern import Sparsity


def chosen(
    function: Function, spec: Spec, inputs: Inputs, pattern: Sparsity | None
) -> tuple[Solver, Inputs, bool]:
    """The solver and its inputs, and whether it is only on trial.

    An easy problem should not pay for a pattern. So a plain solve starts matrix-free, unless it has
    been hard before. With constraints it nearly always is.
    """
    options, structure, is_on_trial = spec.options, None, False
    if pattern or options.curvature == "sparse":
        structure = choice.required_structure(function, inputs, pattern)
    elif choice.may_be_sparse(function, options, inputs):
        can_pause = not (transformed(inputs) or spec.stored or inputs.row_limits)
        can_afford = can_pause and inputs.limits.max_gradients >= choice.BUDGET_FOR_A_TRIAL
        is_on_trial = can_afford and not choice.is_known_to_be_hard(function)
        structure = None if is_on_trial else choice.structure_if_it_pays(function, inputs)
        spec = replace(spec, may_be_easy=bool(structure) and not (can_afford or inputs.row_limits))
    return *with_structure(function, spec, inputs, structure), is_on_trial


def with_structure(
    function: Function, spec: Spec, inputs: Inputs, structure: Structure | None
) -> tuple[Solver, Inputs]:
    """A problem that a Krylov basis would span is dense, whatever its pattern."""
    if structure and function.layout.size <= spec.options.krylov_size:
        spec = replace(spec, options=replace(spec.options, curvature="dense"))
    elif structure:
        options, inputs = (
            replace(spec.options, curvature="sparse"),
            inputs._replace(structure=structure),
        )
        spec = replace(spec, options=options, structure=structure.shape)
    with quiet():
        return solver_for(function, spec), inputs
