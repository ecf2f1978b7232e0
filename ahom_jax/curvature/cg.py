"""Conjugate gradients that report negative curvature."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector


class Solution(NamedTuple):
    """`vector` is the last iterate or, if `indefinite`, a direction of negative curvature."""

    vector: Vector
    converged: Array
    indefinite: Array
    products: Array


class _Iterate(NamedTuple):
    z: Vector
    residual: Vector
    direction: Vector
    square: Array
    inner: Array
    indefinite: Array
    products: Array


def conjugate_gradients(
    hessian: Operator,
    b: Vector,
    rtol: ArrayLike,
    max_products: ArrayLike,
    preconditioner: Any = None,
) -> Solution:
    """Solve H z = b until the residual is at most rtol |b|.

    While every curvature is positive, the residual polynomial is at least 1 in size on
    negative eigenvalues. So convergence proves that b has a component of at most
    rtol |b| along each such eigenvector, which a random b is unlikely to have. That holds with
    any definite `preconditioner` too.
    """
    square = b.dot(b)
    target = rtol**2 * square

    def iterate(it: _Iterate) -> _Iterate:
        solved = preconditioner(it.residual) if preconditioner else it.residual
        inner = it.residual.dot(solved) if preconditioner else it.square
        direction = solved + it.direction * (inner / it.inner)
        image = hessian(direction)
        curvature = direction.dot(image)
        indefinite = curvature <= 0
        length = jnp.where(indefinite, 0, inner / curvature)
        residual = it.residual - image * length
        return _Iterate(
            z=it.z + direction * length,
            residual=residual,
            direction=direction,
            square=residual.dot(residual),
            inner=inner,
            indefinite=indefinite,
            products=it.products + 1,
        )

    it = loop(
        lambda it: (it.square > target) & ~it.indefinite & (it.products < max_products),
        iterate,
        _Iterate(
            z=b.zeros(),
            residual=b,
            direction=b.zeros(),
            square=square,
            inner=jnp.ones_like(square),
            indefinite=jnp.bool_(False),
            products=jnp.int32(0),
        ),
    )
    vector = select(it.indefinite, it.direction, it.z)
    return Solution(vector, it.square <= target, it.indefinite, it.products)
