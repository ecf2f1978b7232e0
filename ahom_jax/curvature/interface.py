"""The interface between the method and the Hessian.

A `Curvature` forms the Hessian at a point, and scales it. The `Hessian` that it returns can be
factorised with any shift, and gives its lowest eigenpairs on demand. A `Factor` solves.

All three work in *scaled* coordinates z, where a move in x is `unit * z`. The metric chooses `unit`
so that the scaled Hessian has entries of about 1, whatever the user's units are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.spectrum import Spectrum


class Factorised(Protocol):
    """A factorised matrix B."""

    @property
    def is_definite(self) -> Array:
        """Whether B is so, beyond its noise."""

    def solve(self, b: Vector) -> Vector:
        """B^-1 b."""


class Factor(Factorised, Protocol):
    """A matrix W for which W^T W is the inverse of a shifted Hessian B.

    In the *whitened* coordinates u of a move W^T u, B is the identity. Where the shift leaves an
    eigenvalue at or below the noise, the noise stands in for it, so W always exists.
    """

    def whiten(self, grad: Vector) -> Array:
        """W grad: the slopes along the whitened axes."""

    def move(self, u: Array) -> Vector:
        """W^T u."""

    def coordinates(self, move: Vector) -> Array:
        """The inverse of `move`."""

    def with_eigenvalues(self, values: Array) -> Self:
        """With these positive numbers for the eigenvalues in the Hessian's `spectrum`. An infinite
        one leaves its direction out. A clearly definite Hessian keeps its own."""

    def rows(self) -> Vector:
        """W itself, as a stack. Only a secant memory that is dense may ask."""


class Hessian(Protocol):
    """The scaled Hessian on the free variables, as a pytree."""

    @property
    def spectrum(self) -> Spectrum:
        """Its lowest eigenpairs. If it is clearly definite, there may only be bounds on them."""

    @property
    def is_exact(self) -> Any:
        """Whether the sign of the lowest eigenvalue rests on a factorisation or a decomposition."""

    def factor(self, shift: Array | None = None) -> Factor:
        """Of the Hessian plus `shift` times the identity. With none, the work is already done."""

    def with_eigenpairs(self, wanted: Array) -> Self:
        """If `wanted`, with the lowest eigenpairs themselves in its `spectrum`."""

    def in_user_units(self, unit: Vector, wanted: Array) -> Spectrum:
        """Those of the unscaled Hessian. Without `with_eigenpairs`, only the lowest value."""


class Preconditioner(Protocol):
    """A cheap and definite stand-in for the inverse of the scaled Hessian, as a pytree."""

    @property
    def shift(self) -> Array:
        """What the Hessian needed to be definite."""

    def __call__(self, b: Vector) -> Vector: ...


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
        preconditioner: The `Curvature`'s own, or None.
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
    preconditioner: Any = None


class Purpose(NamedTuple):
    """The cubic model that a `Hessian` is for. One on a subspace need only be good for that.

    Attributes:
        grad, sigma: The scaled gradient, and the weight.
        is_brief: Whether its step only has to start quasi-Newton steps.
        needs_eigenpairs: Whether they are wanted even of a Hessian that is clearly definite.
        preconditioner: The `Curvature`'s own, or None.
    """

    grad: Vector
    sigma: Array
    is_brief: Any = False
    needs_eigenpairs: bool = False
    preconditioner: Any = None


class Tuning(NamedTuple):
    """How a `Curvature` differs in what it costs and how well it sees.

    Attributes:
        patience: After this many idle steps, descent has nothing more to give.
        finishing_trials: The quasi-Newton trials that are worth adding to save one more Hessian.
        stiffness_error: The factor by which a squared `stiffness` can be too large.
        shares_steps: Whether the variables keep common units where they can, and so share a step.
        is_costly: Whether a Hessian costs about as much as solving an easy problem.
        is_always_whole: Whether every spectrum is whole, with no search.
        preconditions: Whether it has a `Preconditioner`.
    """

    patience: int
    finishing_trials: int
    stiffness_error: float
    shares_steps: bool
    is_costly: bool
    is_always_whole: bool
    preconditions: bool = False


class Curvature(Protocol):
    """A way to turn the operator v -> H v into a metric and a `Hessian`. Work is returned too."""

    @property
    def rank(self) -> int:
        """The number k of pairs in a spectrum."""

    @property
    def batch(self) -> int:
        """How many products may be formed at once."""

    @property
    def tuning(self) -> Tuning:
        """What descent should expect of it."""

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        """How many quasi-Newton steps should follow a model with this spectrum."""

    def blank(self, x: Vector) -> Hessian:
        """A placeholder of the right shape."""

    def form(self, product: Operator, x: Vector) -> tuple[Any, Work]:
        """The unscaled Hessian, in the form that the methods below take."""

    def form_unless(
        self, guessed: Array, level: Array, product: Operator, x: Vector
    ) -> tuple[Any, Work]:
        """The same or, if it is `guessed`, the identity times `level`."""

    def mended(self, formed: Any, differences: Callable[..., Vector]) -> Any:
        """The same form, with `differences` of gradients wherever autodiff gave NaN or infinity."""

    def stiffness(self, formed: Any, earlier: Vector, seed: Array) -> tuple[Vector, Work]:
        """About sqrt|H_ii| for each variable, and 0 where H does not depend on it.

        An `earlier` result, or zero, may serve as a first guess.
        """

    def preconditioner(
        self, formed: Any, unit: Vector, earlier: Any
    ) -> tuple[Preconditioner | None, Work]:
        """For the Hessian in these units. `earlier` is the shift of the last one, or 0."""

    def scaled(self, formed: Any, unit: Vector, purpose: Purpose) -> tuple[Hessian, Work]:
        """Variables whose `unit` is 0 are left out."""

    def made_whole(
        self, formed: Any, hessian: Hessian, search: Search, wanted: Array
    ) -> tuple[Hessian, Work]:
        """If it is `wanted`, one whose spectrum hides no lower eigenvalue. That may be the same."""

    def solve(self, product: Operator, b: Vector, unit: Vector) -> Vector:
        """H^-1 b in the whole space, to full accuracy, for a definite H. NaN if that fails."""


class Condenser(Protocol):
    """A `Curvature` that can also factorise the Hessian together with the rows of a Jacobian."""

    def stored(self, formed: Any) -> Any:
        """The Hessian as a matrix, dense or sparse."""

    def blank_factor(self, x: Vector) -> Factorised:
        """A placeholder of the right shape."""

    def condensed(
        self, stored: Any, *, diagonal: Array, rows: Any, weights: Array
    ) -> tuple[Factorised, Array]:
        """Of H + diag(diagonal) + rows^T diag(weights) rows, and the units that scale it to a
        diagonal of 1. The factor is of use only if it is definite."""
