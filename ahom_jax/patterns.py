"""`sparsity`: find a pattern ahead of a solve whose index arrays will be traced."""

from collections.abc import Callable, Sequence
from typing import Any

from ahom_jax.constraint import Constraint
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.driver.sparse.choice import required_pattern
from ahom_jax.options import Options
from ahom_jax.pattern import Sparsity


def sparsity(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    constraints: Constraint | Sequence[Constraint] | None = None,
    *,
    bounds: tuple[Any, Any] | None = None,
    has_aux: bool = False,
) -> Sparsity:
    """The pattern of the Hessian near `x0`, and of the constraints' Jacobian.

    `minimize` finds it by itself, unless `jit` or `vmap` has hidden the index arrays. Then call
    this outside, and pass `Options(sparsity=...)`. A pattern that no longer fits can cost time, but
    never gives a wrong answer. The arguments are those of `minimize`.

    Raises:
        ValueError: If the Hessian is dense, or its factor would be too large.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> ahom_jax.sparsity(lambda x: jnp.sum(jnp.diff(x) ** 2), jnp.zeros(1000))
        Sparsity(1000 variables, 0 constraints, 2998 entries)
    """
    job = prepare(
        fun,
        x0,
        args,
        options=Options(curvature="matrix_free"),
        bounds=bounds,
        constraints=constraints,
        has_aux=has_aux,
    )
    return required_pattern(job.function, job.inputs)
