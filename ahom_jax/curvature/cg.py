"""Conjugate gradients that report negative curvature."""

from typing import NamedTuple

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
    indefinite: Array
    products: Array


def conjugate_gradients(
    hessian: Operator, b: Vector, rtol: ArrayLike, max_products: ArrayLike
) -> Solution:
    """Solve H z = b until the residual is at most rtol |b|.

    While every curvature is positive, the residual polynomial is at least 1 in size on
    negative eigenvalues. So convergence proves that b has a component of at most
    rtol |b| along each such eigenvector, which a random b is unlikely to have.
    """
    square = b.dot(b)
    target = rtol**2 * square

    def iterate(it: _Iterate) -> _Iterate:
        image = hessian(it.direction)
        curvature = it.direction.dot(image)
        indefinite = curvature <= 0
        length = jnp.where(indefinite, 0, it.square / curvature)
        residual = it.residual - image * length
        square = residual.dot(residual)
        direction = select(indefinite, it.direction, residual + it.direction * (square / it.square))
        z = it.z + it.direction * length
        return _Iterate(z, residual, direction, square, indefinite, products=it.products + 1)

    it = loop(
        lambda it: (it.square > target) & ~it.indefinite & (it.products < max_products),
        iterate,
        _Iterate(
            z=b.zeros(),
            residual=b,
            direction=b,
            square=square,
            indefinite=jnp.bool_(False),
            products=jnp.int32(0),
        ),
    )
    vector = select(it.indefinite, it.direction, it.z)
    return Solution(vector, it.square <= target, it.indefinite, it.products)
