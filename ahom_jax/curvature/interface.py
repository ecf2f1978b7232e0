"""The interfaces between the method and what it knows of the Hessian.

Spectra are in *scaled* coordinates z, where a move in x is `unit * z`. The metric chooses `unit`
so that the scaled Hessian has entries of about 1, whatever the user's units are.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.box import Region
from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector


class Spectrum(NamedTuple):
    """Eigenpairs of the Hessian, or of its restriction to a subspace.

    Attributes:
        values: k eigenvalues in rising order.
        vectors: The stack of their orthonormal vectors. Unused slots at the end hold zero
            vectors and repeat the largest value.
        finite: False if the Hessian was NaN or infinite. `values` are then zero, which turns a
            SARp step into a gradient step.
        noise: Eigenvalues smaller than this cannot be told from zero.
    """

    values: Array
    vectors: Vector
    finite: Array
    noise: Array

    @classmethod
    def of(cls, values: Array, vectors: Vector, finite: Array, eps: float) -> "Spectrum":
        """`eps` is the relative error of a product; a sum of them errs a few times as much."""
        scale = jnp.maximum(-values[0], values[-1])
        noise = jnp.maximum(8 * eps * jnp.where(scale > 0, scale, 1), jnp.finfo(scale.dtype).tiny)
        return cls(values, vectors, finite, noise)

    @property
    def scale(self) -> Array:
        """The Hessian's spectral norm, as far as this subspace shows it."""
        return jnp.maximum(-self.values[0], self.values[-1])

    @property
    def sizes(self) -> Array:
        """The eigenvalues' sizes, kept above the noise so that one can divide by them."""
        return jnp.maximum(jnp.abs(self.values), self.noise)

    @property
    def convex(self) -> Array:
        return self.values[0] >= -self.noise

    @property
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


class Hints(NamedTuple):
    """What is known of the stiffness before the Hessian is.

    Attributes:
        guess: A positive one that knows no curvature.
        last: An earlier result, or zero.
        least: A floor, for variables whose own curvature is no guide.
        seed: For random vectors.
    """

    guess: Vector
    last: Vector
    least: Vector
    seed: Array

    @classmethod
    def none(cls, like: Vector) -> "Hints":
        return cls(like.map(jnp.ones_like), like.zeros(), like.zeros(), jnp.uint32(0))


class Search(NamedTuple):
    """What a search for the lowest eigenvalues is asked to do.

    Attributes:
        third: The scaled third derivative.
        grad: The scaled gradient.
        unit: The unit of each variable, or 0 for one that is held.
        slack: Negative curvature down to this, in the user's units, need not be ruled out.
        lenient: Whether it may also overlook what is too slight for its budget of products.
        wanted: Whether the point is near enough to stationary for a costly search.
        final: Whether it must bound the spectrum even after it has seen negative curvature.
        seed: For its random vectors.
    """

    third: Bilinear
    grad: Vector
    unit: Vector
    slack: Array
    lenient: bool
    wanted: Array
    final: Array
    seed: Array


class Curvature(Protocol):
    """Turns the operator v -> H v into a metric and spectra. Methods also return their cost."""

    @property
    def rank(self) -> int:
        """The number k of pairs in a spectrum."""

    @property
    def complete(self) -> bool:
        """Whether a model's spectrum is the whole of the Hessian's, so no search is needed."""

    @property
    def patience(self) -> int:
        """After this many idle steps, descent has nothing more to give."""

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        """How many quasi-Newton steps should follow a model with this spectrum."""

    def is_due(self, steps: Array) -> Array | bool:
        """Whether a new model is worth its cost while the secant steps are going well."""

    def form(self, product: Operator, x: Vector) -> tuple[Any, Work]:
        """The Hessian, in the form that the next two methods take."""

    def stiffness(self, hessian: Any, hints: Hints) -> tuple[Vector, Work]:
        """About sqrt|H_ii| for each variable, and 0 where H does not depend on it."""

    def spectrum(
        self,
        hessian: Any,
        unit: Vector,
        grad: Vector,
        sigma: Array,
        negligible: ArrayLike = 0,
        brief: Any = False,
    ) -> tuple[Spectrum, Work]:
        """A spectrum on which to minimise the cubic model with this scaled gradient and weight.

        Variables whose `unit` is 0 are left out. The model's own gradient need not be brought
        below `negligible`. A `brief` spectrum only has to start secant steps.
        """

    def without(self, spectrum: Spectrum, kept: Vector) -> Spectrum:
        """The spectrum on the variables where `kept` is not zero, if that is cheap to find."""

    def lowest(self, product: Operator, search: Search) -> tuple[Spectrum, Array, Work]:
        """The low end of the spectrum, and whether its search converged."""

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

    def primed(self, spectrum: Spectrum, shift: Array, unit: Vector, point: Point, region: Region,
               keep: Array) -> Self:  # fmt: skip
        """Start at `point` from a model, or with `keep` from what was learnt so far."""

    def trial(self, region: Region, x: Vector, share: Array) -> tuple[Vector, Array]:
        """A feasible point about `share` of the way along `direction`, and the share used."""

    def learn(self, region: Region, point: Point, trial: Point, share: Array, accepted: Array,
              usable: Array) -> tuple[Self, Array]:  # fmt: skip
        """Update from a trial, and move there if `accepted`. Also says if it learnt anything."""
