"""The interface between the method and the Hessian."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector


class Spectrum(NamedTuple):
    """Eigenpairs of the Hessian, or of its restriction to a subspace.

    Attributes:
        values: k eigenvalues in rising order.
        vectors: The stack of their orthonormal vectors. Unused slots at the end hold zero
            vectors and repeat the largest value.
        finite: False if the Hessian was NaN or infinite, or was not formed. `values` are then
            zero, which turns a SARp step into a gradient step.
    """

    values: Array
    vectors: Vector
    finite: Array

    @property
    def scale(self) -> Array:
        """The Hessian's spectral norm, as far as this subspace shows it."""
        return jnp.maximum(-self.values[0], self.values[-1])

    def noise(self, eps: float) -> Array:
        """Eigenvalues smaller than this cannot be told from zero."""
        return 8 * eps * self.scale


def cost(
    values: Any = 0, gradients: Any = 0, hessians: Any = 0, products: Any = 0, escapes: Any = 0
) -> Array:
    """The fields of `Counts` as one int32 array, so that costs add."""
    amounts = (values, gradients, hessians, products, escapes)
    units = np.eye(len(amounts), dtype=np.int32)
    return sum(jnp.asarray(n, jnp.int32) * unit for n, unit in zip(amounts, units, strict=True))  # type: ignore[return-value]


def secant_budget(size: int) -> int:
    """Gradients that cost about as much as one Hessian of this size and its eigenvalues.

    Below four variables a Hessian is nearly as cheap as a gradient.
    """
    return size + 32 if size >= 4 else size - 1


class Curvature(Protocol):
    """Turns the operator v -> H v into spectra. Methods that apply it also return their cost."""

    @property
    def exact(self) -> bool:
        """Whether a spectrum is the whole of the Hessian's."""

    @property
    def partial(self) -> bool:
        """Whether a spectrum spans only part of the space."""

    @property
    def rank(self) -> int:
        """The number k of pairs in a spectrum."""

    @property
    def secant_steps(self) -> int:
        """How many quasi-Newton steps are worth taking between two models."""

    def blank(self, grad: Vector) -> Spectrum:
        """A spectrum that spans the gradient and knows no curvature."""

    def model(
        self, hessian: Operator, grad: Vector, sigma: Array, negligible: ArrayLike = 0
    ) -> tuple[Spectrum, Array]:
        """A spectrum on which to minimise the cubic model with this gradient and weight.

        The model's own gradient need not be brought below `negligible`.
        """

    def lowest(
        self,
        model: Spectrum,
        hessian: Operator,
        third: Bilinear,
        point: Point,
        tol: Array,
        seed: Array,
    ) -> tuple[Spectrum, Array, Array]:
        """The low end of the spectrum, whether its search converged, and the cost.

        `tol` holds the tolerances on the gradient and on negative eigenvalues.
        """

    def sensitivity(self, model: Spectrum, hessian: Operator, x: Vector, seed: Array) -> Array:
        """The typical change in the gradient for each unit of relative rounding in x."""

    def secant_memory(self, model: Spectrum, shift: Array, start: Point) -> Any:
        """A quasi-Newton approximation to the inverse of H + shift I at `start`."""

    def secant_direction(self, memory: Any, point: Point) -> tuple[Vector, Any]:
        """Learn from the move to `point`, if any. Return inverse @ gradient, and the memory."""
