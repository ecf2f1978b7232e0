"""The interfaces between the method and what it knows of the Hessian.

Spectra are in *scaled* coordinates z, where a move in x is `unit * z`. The metric chooses `unit`
so that the scaled Hessian has entries of about 1, whatever the user's units are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.control import select
from ahom_jax.core.objective import Operator, Point
from ahom_jax.core.vector import Vector

_STRONG = 10
"""Negative curvature within this factor of the Hessian's norm is strong."""
SUM_ULPS = 8
"""The error of a sum of products, in units of that of one."""


class Spectrum(NamedTuple):
    """Eigenpairs of the Hessian, or of its restriction to a subspace.

    Attributes:
        values: k eigenvalues in rising order.
        vectors: The stack of their orthonormal vectors. Unused slots at the end hold zero
            vectors and repeat the largest value.
        finite: False if the Hessian was NaN or infinite. `values` are then zero, which turns a
            SARp step into a gradient step.
        noise: Eigenvalues smaller than this cannot be told from zero.
        whole: Whether the Hessian is known to have no eigenvalue much below these.
    """

    values: Array
    vectors: Vector
    finite: Array
    noise: Array
    whole: Array

    @classmethod
    def of(
        cls, values: Array, vectors: Vector, *, finite: Array, eps: float, whole: Any
    ) -> "Spectrum":
        """`eps` is the relative error of a product."""
        scale = jnp.maximum(-values[0], values[-1])
        noise = SUM_ULPS * eps * jnp.where(scale > 0, scale, 1)
        noise = jnp.maximum(noise, jnp.finfo(scale.dtype).tiny)
        return cls(values, vectors, finite, noise, jnp.asarray(whole))

    @property
    @jax.jit
    def scale(self) -> Array:
        """The Hessian's spectral norm, as far as this subspace shows it."""
        return jnp.maximum(-self.values[0], self.values[-1])

    @property
    @jax.jit
    def sizes(self) -> Array:
        """The eigenvalues' sizes, kept above the noise so that one can divide by them."""
        return jnp.maximum(jnp.abs(self.values), self.noise)

    @property
    def real_values(self) -> Array:
        """Negative eigenvalues that are only rounding error are no reason to move."""
        return jnp.where(self.convex, jnp.abs(self.values), self.values)

    @property
    @jax.jit
    def flat(self) -> Array:
        return jnp.abs(self.values) <= self.noise

    @property
    @jax.jit
    def convex(self) -> Array:
        return self.values[0] >= -self.noise

    @property
    @jax.jit
    def is_strongly_concave(self) -> Array:
        """Whether it has negative curvature that no rounding error could explain."""
        return self.values[0] < -self.scale / _STRONG

    @property
    @jax.jit
    def definite(self) -> Array:
        return self.values[0] > self.noise


class Work(NamedTuple):
    """The fields of `Counts`, as amounts that add."""

    values: Any = np.int32(0)
    gradients: Any = np.int32(0)
    hessians: Any = np.int32(0)
    products: Any = np.int32(0)
    escapes: Any = np.int32(0)

    def plus(self, other: "Work") -> "Work":
        pairs = zip(self, other, Work(), strict=True)
        return Work(*(a if b is none else a + jnp.asarray(b, jnp.int32) for a, b, none in pairs))


class Search(NamedTuple):
    """What a search for the lowest eigenvalues is asked to do.

    Attributes:
        cubic: u -> T(u, u, .), in scaled coordinates.
        grad: The scaled gradient.
        unit: The unit of each variable, or 0 for one that is held.
        slack: Negative curvature down to this, in the user's units, need not be ruled out.
        lenient: Whether it may also overlook what is too slight for its budget of products.
        seed: For its random vectors.
        budget: The products that its linear solves may take in all.
        polish: Those for each solve that only sharpens a positive eigenvalue.
        x_eps: Rounding x by this share can bend a symmetry by about as much of the Hessian's norm.
    """

    cubic: Operator
    grad: Vector
    unit: Vector
    slack: Array
    lenient: bool
    seed: Array
    budget: Array
    polish: Array
    x_eps: Any = 0.0


class Curvature(Protocol):
    """Turns the operator v -> H v into a metric and spectra. Methods also return their cost."""

    @property
    def rank(self) -> int:
        """The number k of pairs in a spectrum."""

    @property
    def complete(self) -> bool:
        """Whether a model's spectrum is the whole of the Hessian's, so no search is needed."""

    @property
    def batch(self) -> int:
        """How many products may be formed at once."""

    @property
    def patience(self) -> int:
        """After this many idle steps, descent has nothing more to give."""

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        """How many quasi-Newton steps should follow a model with this spectrum."""

    def form(self, product: Operator, x: Vector) -> tuple[Any, Work]:
        """The Hessian, in the form that `stiffness` and `spectrum` take."""

    def form_unless(
        self, guessed: Array, level: Array, product: Operator, x: Vector
    ) -> tuple[Any, Work]:
        """The same or, if it is `guessed`, the identity times `level`."""

    def mended(self, hessian: Any, differences: Callable[..., Vector]) -> Any:
        """The same form, with `differences` of gradients wherever autodiff gave NaN or infinity."""

    def stiffness(self, hessian: Any, earlier: Vector, seed: Array) -> tuple[Vector, Work]:
        """About sqrt|H_ii| for each variable, and 0 where H does not depend on it.

        An `earlier` result, or zero, may serve as a first guess.
        """

    def spectrum(
        self, hessian: Any, unit: Vector, grad: Vector, sigma: Array, brief: Any = False
    ) -> tuple[Spectrum, Work]:
        """A spectrum on which to minimise the cubic model with this scaled gradient and weight.

        Variables whose `unit` is 0 are left out. A `brief` one only has to start secant steps.
        """

    def lowest(
        self, hessian: Any, spectrum: Spectrum, search: Search, wanted: Array
    ) -> tuple[Spectrum, Work]:
        """`spectrum` if it is whole or no more is `wanted`, and else the low end of the whole."""

    def in_user_units(self, spectrum: Spectrum, unit: Vector) -> Spectrum:
        """The eigenpairs of the unscaled Hessian on the same subspace."""

    def solve(self, product: Operator, b: Vector, unit: Vector) -> Vector:
        """H^-1 b on the variables with a `unit`, for a definite H. NaN if that fails."""


class Secant(Protocol):
    """A quasi-Newton approximation M to the inverse Hessian, at a point with gradient g."""

    @property
    def direction(self) -> Vector:
        """-M g."""

    @property
    def slope(self) -> Array:
        """g.M.g, which is twice the gain that the approximation predicts."""

    @property
    def patience(self) -> int:
        """After this many trials without progress, it has stalled."""

    @property
    def lasting(self) -> Any:
        """What it keeps from one model to the next, if anything."""

    def primed(self, start: "Primer") -> Self:
        """Start from a model. `direction` is not known until it has moved."""

    def trial(
        self, region: Region, x: Vector, direction: Vector, share: Array, *, is_own: Array
    ) -> tuple[Vector, Array]:
        """A feasible point about `share` of the way along a direction, and the share used."""

    def learn(self, region: Region, move: "Move") -> tuple[Self, Array]:
        """The memory at the outcome of a move, and whether the move taught it anything."""


class Move(NamedTuple):
    """A trial that a secant memory may learn from.

    Attributes:
        start, end: The points.
        share: How much of its direction was taken.
        accepted: Whether descent goes on from the end.
        is_usable: Whether it lay along the memory's own direction, and did not go wild.
    """

    start: Point
    end: Point
    share: Array
    accepted: Array
    is_usable: Array

    @property
    def outcome(self) -> Point:
        return select(self.accepted, self.end, self.start)


class Primer(NamedTuple):
    """What a secant memory starts from.

    Attributes:
        spectrum, slopes, unit, free: As in a model.
        shift: What SARp's regulariser added to the eigenvalues.
        lasting: From the memory of the last step, which counts only if `keep`.
    """

    spectrum: Spectrum
    slopes: Array
    unit: Vector
    free: Vector
    shift: Array
    lasting: Any
    keep: Array
