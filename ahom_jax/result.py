"""What a solve returns."""

import enum
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why the solver stopped. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_STEPS = 1
    UNBOUNDED = 2
    NONFINITE = 3
    PRECISION_LIMIT = 4
    UNCERTIFIED = 5
    RUNNING = 6
    INVALID = 7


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
        exact: False if `min_eigenvalue` or `third_order` is an estimate.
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


class History(NamedTuple):
    """Entry k describes the point after k steps, or k moves. Entries after the last are NaN.

    Attributes:
        fun: The value of f.
        grad_norm: The gradient's norm.
        sigma: The regularisation weight, in the solver's metric; 0 if it is to be derived afresh.
        kappa: The paper's running kappa. Constant unless `Options.probe` is false.
        escapes: Escapes so far.
    """

    fun: Array
    grad_norm: Array
    sigma: Array
    kappa: Array
    escapes: Array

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
        run_off: Shaped like x, the way in which f only levels off toward infinity, or zero.
        hidden: Likewise, a direction that float32 could not resolve, or zero.
        array, row: The name, in bytes, of the data that holds NaN, and its first such row.
    """

    run_off: Any = None
    hidden: Any = None
    array: Any = None
    row: Any = None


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


@jax.tree_util.register_pytree_with_keys_class
class Result(_Fields):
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

    clues = Clues()
    """They travel as leaves of the pytree, but are no entry of the tuple, whose length is fixed."""

    def with_clues(self, clues: Clues) -> Self:
        result = self._make(self)
        result.clues = clues
        return result

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        return super()._replace(**changes).with_clues(self.clues)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = *self._fields, "clues"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        *fields, clues = children
        return cls(*fields).with_clues(clues)

    @property
    def message(self) -> str:
        """What happened and what to try. For use outside `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("Result.message is text: read it outside jit, or use Result.status.")
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            return ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
        return _explain(self)

    def __repr__(self) -> str:
        if not _is_single(self.status):
            return _fields(self)
        counts = ", ".join(f"{name} {n}" for name, n in self.counts._asdict().items())
        return (
            f"{Status(int(self.status)).name}: {self.message}\n"
            f"  f = {self.fun:.10g} after {self.steps} steps ({counts})\n"
            f"  {self.certificate}"
        )


def _explain(result: Result) -> str:
    status, certificate = Status(int(result.status)), result.certificate
    if status == Status.CONVERGED:
        return _explain_success(certificate) + _explain_run_off(result) + _explain_hidden(result)
    if status == Status.NONFINITE:
        return _explain_nonfinite(result)
    if status == Status.UNBOUNDED:
        return (
            f"f fell without limit as {leading_entries(result.x)} ran off. Check its sign, or add "
            "a regulariser or bounds."
        )
    if status != Status.PRECISION_LIMIT:
        return _MESSAGES[status]
    if run_off := _explain_run_off(result):
        return "No step lowers f by more than its rounding error." + run_off
    measure = ("gradient", "negative curvature", "cubic term")[min(int(certificate.order), 2)]
    wider = ', or pass Options(arithmetic="float64")' if result.fun.dtype == np.float32 else ""
    return (
        f"No step lowers f any further, yet its {measure}, mostly in "
        f"{leading_entries(certificate.direction)}, fails the test. A kink, a pole or the edge "
        f"of the region where f is finite is in the way, or the test asks for more than rounding "
        f"allows: smooth or bound the function, or loosen any tol that you passed{wider}."
    )


_MESSAGES = {
    Status.MAX_STEPS: (
        "The budget ran out. Raise max_steps or max_gradients, or continue from this x."
    ),
    Status.UNCERTIFIED: (
        "The gradient is small, but the search for the lowest eigenvalue did not converge. "
        "Raise Options.max_products, loosen the second tolerance, or use dense curvature."
    ),
    Status.RUNNING: "The solver has not finished.",
    Status.INVALID: "A lower bound exceeds its upper bound or is NaN, so f was not evaluated.",
}


def _explain_success(certificate: Certificate) -> str:
    estimate = "" if certificate.exact else _ESTIMATED
    if certificate.order == 3:
        return "Found a third-order critical point." + estimate
    if np.isnan(certificate.third_order):
        return (
            "Found a second-order critical point. The third derivative is NaN here or JAX cannot "
            "derive it, so order 3 is not verified. Usual causes are x**2.0 in place of x**2, and "
            "ODE solvers." + estimate
        )
    return (
        "Found a second-order critical point that fails the third-order test and may be a "
        "saddle. The default Options() would go on from here."
    )


def _explain_run_off(result: Result) -> str:
    certificate = result.certificate
    way = certificate.direction if certificate.order == 3 else result.clues.run_off
    if not any(np.any(size) for _, size in _sizes(way)):
        return ""
    return (
        f" But f only levels off as {leading_entries(way)} run to infinity, so "
        "those values are no estimates. Add a penalty or bounds, or drop them from the model."
    )


def _explain_hidden(result: Result) -> str:
    if not any(np.any(size) for _, size in _sizes(result.clues.hidden)):
        return ""
    return (
        f" This solve ran in float32, whose precision hides whether f still falls along "
        f"{leading_entries(result.clues.hidden)}. Unless those are redundant, they may be far from "
        'the answer: pass Options(arithmetic="float64").'
    )


_ESTIMATED = (
    " The higher orders are estimates: they rest on samples, on differences of gradients, or on "
    "a search of the feasible directions at a bound."
)


def _explain_nonfinite(result: Result) -> str:
    def broken(tree: Any) -> str | None:
        flags = jax.tree.map(lambda leaf: ~np.isfinite(leaf) if _is_number(leaf) else False, tree)
        return leading_entries(flags) if any(map(np.any, jax.tree.leaves(flags))) else None

    if entry := broken(result.x):
        return f"{entry} is NaN or infinite. Check x0."
    if np.any(result.clues.array):
        name = np.asarray(result.clues.array).tobytes().rstrip(b"\0").decode(errors="ignore")
        return (
            f"f or its gradient is not finite at the start, and {name} holds NaN, first in row "
            f"{result.clues.row}. Drop those rows, or mask them before any arithmetic: with "
            "y = jnp.where(seen, y, 0), sum jnp.where(seen, residual, 0) ** 2. jnp.nansum hides a "
            "NaN from f, but not from its gradient."
        )
    if not np.isfinite(result.fun):
        return "f is NaN or infinite at the start. Check x0 and the data."
    entry = broken(result.grad)
    if result.steps and not entry and result.certificate.order == 0:
        return (
            f"f was still falling, mostly in {leading_entries(result.certificate.direction)}, when "
            "its Hessian overflowed or became NaN. That parameter may have run off to an edge of "
            "the model, as a collapsing variance does: bound it, or add a penalty."
        )
    return (
        f"f is finite here but its {f'gradient in {entry}' if entry else 'Hessian'} is NaN or "
        "overflows. Usual causes are norm, sqrt or a fractional power at zero: rewrite that term, "
        "or start elsewhere."
    )


def entry_name(path: Any, shape: tuple[int, ...], index: int) -> str:
    """An entry of a leaf of x, as the user would index it."""
    indices = ", ".join(map(str, np.unravel_index(index, shape))) if shape else ""
    return f"x{jax.tree_util.keystr(path)}" + (f"[{indices}]" if shape else "")


def _sizes(tree: Any) -> list[tuple[Any, np.ndarray]]:
    leaves = jax.tree.leaves_with_path(tree)
    return [(path, np.abs(np.asarray(leaf) * 1.0)) for path, leaf in leaves if _is_number(leaf)]


def leading_entries(tree: Any, most: int = 5) -> str:
    """The names of the entries that are within a hundredfold of the largest in size."""
    leaves = _sizes(tree)
    least = max(np.max(sizes, initial=0) for _, sizes in leaves) / 100
    found = [
        (-sizes.flat[index], entry_name(path, sizes.shape, int(index)))
        for path, sizes in leaves
        for index in np.argsort(-sizes, axis=None, kind="stable")[: most + 1]
        if not sizes.flat[index] < least
    ]
    return ", ".join(name for _, name in sorted(found)[:most]) + " and more" * (len(found) > most)


def _is_number(leaf: Any) -> bool:
    return (
        isinstance(getattr(leaf, "dtype", np.dtype(bool)), np.dtype)
        and np.asarray(leaf).dtype.kind != "u"
    )


def _is_single(value: Any) -> bool:
    """Whether this is one concrete integer, not a tracer, a batch or a placeholder."""
    concrete = isinstance(value, Array | np.ndarray) and not isinstance(value, jax.core.Tracer)
    return concrete and value.ndim == 0 and np.issubdtype(value.dtype, np.integer)


def _fields(record: Any) -> str:
    fields = ", ".join(f"{name}={value!r}" for name, value in record._asdict().items())
    return f"{type(record).__name__}({fields})"
