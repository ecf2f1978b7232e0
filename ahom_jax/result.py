"""What a solve returns."""

import enum
from typing import Any, NamedTuple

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


class Counts(NamedTuple):
    """The work done.

    Attributes:
        values: Evaluations of f, with or without its gradient.
        gradients: Evaluations of the gradient.
        hessians: Dense Hessians formed.
        products: Products H v and T(u, v, .), apart from those inside a dense Hessian.
        escapes: Accepted escape steps.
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
        grad_norm: The gradient's Euclidean norm, chi1.
        min_eigenvalue: The Hessian's lowest eigenvalue; chi2 is max(0, -min_eigenvalue).
        third_order: The third derivative's Frobenius norm on the competitive subspace, chi3.
        kappa: The kappa that defines that subspace.
        subspace_size: Its dimension.
        exact: False if `min_eigenvalue` or `third_order` is an estimate.
        tolerance: The three tolerances that the measures were held to.
        direction: If `order` < 3, a unit direction that goes down, shaped like x; zero where
            none is known. `None` in the states of the adapters.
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
    """Entry k describes the point after k steps. Entries after the last step are NaN.

    Attributes:
        fun: The value of f.
        grad_norm: The gradient's norm.
        sigma: The regularisation weight; 0 where it is about to be derived afresh.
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


class Result(NamedTuple):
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

    @property
    def message(self) -> str:
        """What happened and what to try. For use outside `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("Result.message is text: read it outside jit, or use Result.status.")
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            return ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
        return explain(Status(int(self.status)), float(self.fun), self.certificate)

    def __repr__(self) -> str:
        if not _is_single(self.status):
            return _fields(self)
        counts = ", ".join(f"{name} {n}" for name, n in self.counts._asdict().items())
        return (
            f"{Status(int(self.status)).name}: {self.message}\n"
            f"  f = {self.fun:.10g} after {self.steps} steps ({counts})\n"
            f"  {self.certificate}"
        )


_MESSAGES = {
    Status.MAX_STEPS: "The step budget ran out. Raise max_steps, or continue from this x.",
    Status.UNBOUNDED: "f fell without limit. Check its sign, or add a regulariser.",
    Status.PRECISION_LIMIT: (
        "No step lowers f any further, but the tolerance is not met. Rounding error or a kink "
        "is in the way: loosen tol, use float64, or rescale the problem."
    ),
    Status.UNCERTIFIED: (
        "The gradient is small, but the search for the lowest eigenvalue did not converge. "
        "Raise Options.max_products, loosen the second tolerance, or use dense curvature."
    ),
    Status.RUNNING: "The solver has not finished.",
}


def explain(status: Status, value: float, certificate: Certificate) -> str:
    """The text of `Result.message`."""
    if status == Status.NONFINITE:
        if not np.isfinite(value):
            return "f or x is NaN or infinite at the start. Check x0 and the data."
        name = "Hessian" if np.isfinite(certificate.grad_norm) else "gradient"
        return (
            f"f is finite here but its {name} is NaN or overflows. Usual causes are norm, sqrt "
            "or a fractional power at zero: rewrite that term, or start elsewhere."
        )
    if status != Status.CONVERGED:
        return _MESSAGES[status]
    if certificate.order == 3:
        return "Found a third-order critical point."
    if np.isnan(certificate.third_order):
        return (
            "Found a second-order critical point. The third derivative is NaN here or JAX cannot "
            "derive it, so order 3 is not verified. A usual cause is x**2.0 in place of x**2."
        )
    return (
        "Found a second-order critical point that fails the third-order test and may be a "
        "saddle. The default Options() would go on from here."
    )


def _is_single(value: Any) -> bool:
    """Whether this is one concrete integer, not a tracer, a batch or a placeholder."""
    concrete = isinstance(value, Array | np.ndarray) and not isinstance(value, jax.core.Tracer)
    return concrete and value.ndim == 0 and np.issubdtype(value.dtype, np.integer)


def _fields(record: Any) -> str:
    fields = ", ".join(f"{name}={value!r}" for name, value in record._asdict().items())
    return f"{type(record).__name__}({fields})"
