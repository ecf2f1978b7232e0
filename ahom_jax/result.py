"""What a solve returns."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ahom_jax.messages import explain
from ahom_jax.status import Status as Status


class Counts(NamedTuple):
    """The work done.

    Attributes:
        values: Evaluations of f, with or without its gradient.
        gradients: Evaluations of the gradient.
        hessians: Dense Hessians formed.
        products: Products H v and T(u, v, .), apart from those inside a dense Hessian.
        escapes: Accepted escape steps and kicks.
    """

    values: Array
    gradients: Array
    hessians: Array
    products: Array
    escapes: Array


class Certificate(NamedTuple):
    """How critical a point is. It never claims a local or global minimum.

    Attributes:
        order: The highest order of criticality that was verified, 0 to 3.
        grad_norm: The gradient's Euclidean norm, chi1. With bounds, that of its projection.
        min_eigenvalue: The Hessian's lowest eigenvalue; chi2 is max(0, -min_eigenvalue).
        third_order: The third derivative's Frobenius norm on the competitive subspace, chi3.
        kappa: The kappa that defines that subspace.
        subspace_size: Its dimension.
        exact: False if `min_eigenvalue` or `third_order` is an estimate. After a sparse
            factorisation, it is enough that the eigenvalue is proved to be positive.
        tolerance: The three tolerances that the measures were held to. By default, what the
            precision rule amounts to at this point.
        direction: If `order` < 3, a unit direction that goes down, shaped like x; zero where
            none is known. At order 3 it is zero, unless f levels off toward infinity that way.
            `None` in the states of the adapters.
    """

    order: Array
    grad_norm: Array
    min_eigenvalue: Array
    third_order: Array
    kappa: Array
    subspace_size: Array
    exact: Array
    tolerance: Array
    direction: Any

    def __repr__(self) -> str:
        if not _is_single(self.order):
            return _fields(self)
        return (
            f"Certificate(order={self.order}, grad_norm={self.grad_norm:.3g}, "
            f"min_eigenvalue={self.min_eigenvalue:.3g}, third_order={self.third_order:.3g}, "
            f"{'exact' if self.exact else 'estimated'})"
        )


class _Columns(NamedTuple):
    fun: Array
    grad_norm: Array
    sigma: Array
    kappa: Array
    escapes: Array


@jax.tree_util.register_pytree_with_keys_class
class History(_Columns):
    """Entry k describes the point after k steps, or k moves. Entries after the last are NaN.

    Attributes:
        fun: The value of f.
        grad_norm: The gradient's norm.
        sigma: The regularisation weight, in the solver's metric; 0 if it is to be derived afresh.
        kappa: The paper's running kappa. Constant unless `Options.probe` is false.
        escapes: Escapes so far.
    """

    _ray_numbers: Any = None
    """A column like the others in the pytree, but no entry of the tuple, whose length is fixed."""
    _ray_names: tuple[str, ...] = ()

    @property
    def rays(self) -> np.ndarray:
        """The name of the ray that led to each entry, or "". For use outside `jit`."""
        if isinstance(self._ray_numbers, jax.core.Tracer):
            raise TypeError("History.rays is text: read it outside jit.")
        if self._ray_numbers is None:
            raise ValueError("This History was rebuilt from its five columns, which hold no rays.")
        numbers = np.nan_to_num(np.asarray(self._ray_numbers, float), nan=-1).astype(int)
        return np.array([*self._ray_names, ""])[numbers]

    def _replace(self, **changes: Any) -> "History":
        return super()._replace(**changes).with_rays(self._ray_numbers, names=self._ray_names)

    def with_rays(self, numbers: Any, *, names: tuple[str, ...]) -> "History":
        history = History(*self)
        history._ray_numbers, history._ray_names = numbers, names
        return history

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        leaves = *self._fields, "_ray_numbers"
        return [(jax.tree_util.GetAttrKey(k), getattr(self, k)) for k in leaves], self._ray_names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], children: Any) -> "History":
        *columns, numbers = children
        return cls(*columns).with_rays(numbers, names=names)

    def plot(self, ax: Any = None, **line_options: Any) -> Any:
        """Draw f against steps, with a dot after each escape, and return the Matplotlib axes."""
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError("History.plot needs Matplotlib: the `plot` extra.") from error
            _, ax = plt.subplots()
        runs = np.atleast_2d(np.asarray(self.fun))
        for fun, escapes in zip(runs, np.atleast_2d(np.asarray(self.escapes)), strict=True):
            escaped = np.diff(escapes, prepend=0) > 0
            ax.plot(fun, **({"marker": "o", "markevery": escaped.tolist()} | line_options))
        drawn = np.concatenate([line.get_ydata() for line in ax.lines])
        drawn = drawn[np.isfinite(drawn)]
        if drawn.size and np.ptp(drawn) > 10 * np.abs(drawn).min():
            ax.set_yscale("log" if drawn.min() >= 0 else "symlog")
        ax.set(xlabel="step", ylabel="f")
        return ax


NAME_BYTES = 48


class Clues(NamedTuple):
    """What a message needs to know beyond a result's fields. It is no part of the interface.

    Attributes:
        run_off: Shaped like x, the way in which f only levels off toward infinity, or zero. After a
            failure it may be only the way in which x was going.
        hidden: Likewise, a direction that float32 could not resolve, or zero.
        array, row: The name, in bytes, of the data that holds NaN, and its first such row.
        violated: Shaped like the multipliers, each row's violation over its scale.
        is_dependent: Whether the active constraints and bounds are.
        factorisations: Those that interior steps tried.
        own_error: By how much the user's own f differs from `fun`, if that is worth a word, or 0.
        may_widen: Whether arithmetic="float64" would give the solve more digits.
        has_tol: Whether the user passed a tolerance.
    """

    run_off: Any = None
    hidden: Any = None
    array: Any = None
    row: Any = None
    violated: Any = None
    is_dependent: Any = None
    own_error: Any = None
    may_widen: Any = None
    has_tol: Any = None
    factorisations: Any = None


class _Fields(NamedTuple):
    x: Any
    fun: Array
    grad: Any
    aux: Any
    success: Array
    status: Array
    steps: Array
    counts: Counts
    certificate: Certificate
    history: History | None


class _ConstrainedFields(NamedTuple):
    """`_Fields` and two more. A named tuple cannot inherit fields, so they are repeated."""

    x: Any
    fun: Array
    grad: Any
    aux: Any
    success: Array
    status: Array
    steps: Array
    counts: Counts
    certificate: Certificate
    history: History | None
    multipliers: Any
    violation: Array


class _Explained:
    """A named tuple of results that has a message."""

    clues = Clues()
    """They travel as leaves of the pytree, but are no entry of the tuple, whose length is fixed."""

    def with_clues(self: Any, clues: Clues) -> Any:
        result = self._make(self)
        result.clues = clues
        return result

    def _replace(self: Any, **changes: Any) -> Any:
        return type(self)(**(self._asdict() | changes)).with_clues(self.clues)

    def tree_flatten_with_keys(self: Any) -> tuple[list[tuple[Any, Any]], None]:
        names = *self._fields, "clues"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls: Any, _: None, children: Any) -> Any:
        *fields, clues = children
        return cls(*fields).with_clues(clues)

    @property
    def message(self: Any) -> str:
        """What happened and what to try. For use outside `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("Result.message is text: read it outside jit, or use Result.status.")
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            return ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
        return explain(self)

    def __repr__(self: Any) -> str:
        if not _is_single(self.status):
            return _fields(self)
        counts = ", ".join(f"{name} {n}" for name, n in self.counts._asdict().items())
        return (
            f"{Status(int(self.status)).name}: {self.message}\n"
            f"  f = {self.fun:.10g} after {self.steps} steps ({counts})\n"
            f"  {self.certificate}"
        )


@jax.tree_util.register_pytree_with_keys_class
class Result(_Explained, _Fields):
    """The outcome of `minimize`, a pytree.

    Attributes:
        x: The best accepted point, with the structure and dtypes of x0.
        fun, grad, aux: The value, gradient and auxiliary output at `x`.
        success: Whether `status` is `CONVERGED`.
        status: A `Status`, as an integer array.
        steps: Steps taken.
        counts: The evaluations behind them.
        certificate: What kind of point `x` is.
        history: A `History` if one was asked for, else `None`.
    """


@jax.tree_util.register_pytree_with_keys_class
class ConstrainedResult(_Explained, _ConstrainedFields):
    """The outcome of `minimize` with constraints: the fields of a `Result`, and two more.

    `grad` is the gradient of f, and the certificate is that of the constrained problem.

    Attributes:
        multipliers: Shaped like the constraint's values, or a list for a list of constraints. The
            Lagrangian is f + multipliers . c, so each is minus the slope of f in its limit.
        violation: The largest distance of any constraint from its limits, in its own units.
    """


def _is_single(value: Any) -> bool:
    """Whether this is one concrete integer, not a tracer, a batch or a placeholder."""
    concrete = isinstance(value, Array | np.ndarray) and not isinstance(value, jax.core.Tracer)
    return concrete and value.ndim == 0 and np.issubdtype(value.dtype, np.integer)


def _fields(record: Any) -> str:
    fields = ", ".join(f"{name}={value!r}" for name, value in record._asdict().items())
    return f"{type(record).__name__}({fields})"
