"""The solver's settings."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

from ahom_jax.pattern import Sparsity


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings for `minimize`, `certify` and the adapters. A new value makes a new solver.

    `Options()` is the tuned method and `Options.paper()` the published one.

    Attributes:
        order: Degree of the Taylor model in a SARp step, 2 or 3.
        escape: Whether to take third-order steps. Without them the solver is ARC: it stops
            at a second-order point, and the certificate says if that is a saddle.
        curvature: "dense" forms the Hessian, "sparse" finds its pattern and factorises that, and
            "matrix_free" uses only products with it. "auto" chooses by size and structure.
        precision: Matmul precision of the objective and of the solver. `None` leaves the
            setting in force, which on GPUs and TPUs is less accurate than float32.
        arithmetic: "float64" runs the function and the solver in float64, even with x64 off, and
            "given" in the function's own dtypes. "auto" widens a cheap function on a CPU or GPU.
        krylov_size: Vectors in the matrix-free basis.
        max_products: Cap on Hessian-vector products in one matrix-free linear solve.
        probe: Escape by scans of f at stationary points. If false, by the paper's
            single trial in every iteration.
        fit_sigma: Fit sigma to observed values and retry a rejected step at once. If false,
            scale it by `gamma1` and `gamma3`, and count each trial as a step.
        secant_steps: Most quasi-Newton steps after each SARp step. `None` chooses by size.
        shrink_start: If f falls little from x0, or x runs off from it, also descend from a shrunken
            copy of x0 that looks better, and keep the lower point.
        kick: Before ending where the Hessian is flat, descend from a few nearby points and go
            on from one that ends lower. Needs `escape` and `probe`.
        unit_free: Measure steps and the default tolerance in the problem's own units. If false,
            use the Euclidean norm and 1e-6, as the paper does.
        sigma0: First regularisation weight. `None` derives it from the first model.
        sigma_min, gamma1, gamma3, eta1, eta2, theta: The constants of SARp.
        kappa0, zeta, xi1, beta: The constants of the escape step.
        compile: With "auto" a plain call on a CPU starts at once, in NumPy, and is compiled when
            it has done enough work to repay that. "always" compiles first. They differ by rounding.
        sparsity: A pattern from `ahom_jax.sparsity`, to use in place of finding one.
    """

    order: int = 2
    escape: bool = True
    curvature: Literal["auto", "dense", "sparse", "matrix_free"] = "auto"
    precision: Literal["highest", "high", "default"] | None = "highest"
    arithmetic: Literal["auto", "given", "float64"] = "auto"
    krylov_size: int = 32
    max_products: int = 10_000

    probe: bool = True
    fit_sigma: bool = True
    secant_steps: int | None = None
    shrink_start: bool = True
    kick: bool = True
    unit_free: bool = True

    sigma0: float | None = None
    sigma_min: float = 0.0
    gamma1: float = 0.1
    gamma3: float = 2.0
    eta1: float = 0.1
    eta2: float = 0.9
    theta: float = 1.0
    kappa0: float = 1e-6
    zeta: float = 1.1
    xi1: float = 1e-9
    beta: float = 20.0

    compile: Literal["auto", "always"] = "auto"
    sparsity: Sparsity | None = None

    @classmethod
    def paper(cls, **changes: Any) -> "Options":
        """The published algorithm and constants. `paper(escape=False)` is the paper's ARC."""
        published: dict[str, Any] = dict(
            probe=False,
            fit_sigma=False,
            secant_steps=0,
            shrink_start=False,
            kick=False,
            unit_free=False,
            sigma0=2.0,
            sigma_min=1e-16,
            gamma1=0.5,
        )
        return cls(**(published | changes))

    def __post_init__(self) -> None:
        self._one_of("order", 2, 3)
        self._one_of("curvature", "auto", "dense", "sparse", "matrix_free")
        self._one_of("precision", "highest", "high", "default", None)
        self._one_of("arithmetic", "auto", "given", "float64")
        self._one_of("compile", "auto", "always")
        for name in ("escape", "probe", "fit_sigma", "shrink_start", "kick", "unit_free"):
            self._one_of(name, True, False)
        self._at_least("krylov_size", 16)
        self._at_least("max_products", 1)
        if self.secant_steps is not None:
            self._at_least("secant_steps", 0)
        if self.sigma0 is not None:
            self._between("sigma0", 0, math.inf)
        if self.sigma_min != 0:
            self._between("sigma_min", 0, math.inf)
        for name in ("theta", "kappa0", "beta"):
            self._between(name, 0, math.inf)
        for name in ("gamma1", "eta1", "eta2", "xi1"):
            self._between(name, 0, 1)
        for name in ("gamma3", "zeta"):
            self._between(name, 1, math.inf)
        if not isinstance(self.sparsity, Sparsity | None):
            kind = type(self.sparsity).__name__
            raise TypeError(f"Options.sparsity must come from ahom_jax.sparsity, not be a {kind}.")
        if self.sparsity and self.curvature not in ("auto", "sparse"):
            raise ValueError(f"Options.sparsity has no use with curvature={self.curvature!r}.")
        if self.eta1 > self.eta2:
            raise ValueError("Options.eta1 must not exceed eta2.")
        if self.sigma0 is not None and self.sigma_min > self.sigma0:
            raise ValueError("Options.sigma_min must not exceed sigma0.")

    def _one_of(self, name: str, *allowed: Any) -> None:
        value = getattr(self, name)
        if value not in allowed:
            raise ValueError(f"Options.{name} must be one of {allowed}, not {value!r}.")

    def _at_least(self, name: str, low: int) -> None:
        value = getattr(self, name)
        if not isinstance(value, Integral) or int(value) < low:
            raise ValueError(f"Options.{name} must be an integer >= {low}, not {value!r}.")

    def _between(self, name: str, low: float, high: float) -> None:
        value = getattr(self, name)
        if not isinstance(value, Real) or not low < float(value) < high:
            raise ValueError(f"Options.{name} must lie in ({low}, {high}), not {value!r}.")
