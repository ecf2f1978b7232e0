"""AHOM as a `method` for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ahom_jax.driver.finish import as_stored, as_trees
from ahom_jax.driver.job import DEFAULT_MAX_STEPS, prepare
from ahom_jax.driver.pacing import runs
from ahom_jax.options import Options
from ahom_jax.result import Result, Status

_STOPPED_BY_CALLBACK = 99  # SciPy's own status for this


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: Any = None,
    gtol: Any = None,
    maxiter: int | None = None,
    disp: bool = False,
    options: Options = Options(),
    key: jax.Array | None = None,
    **unknown: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`. `fun` must be written with `jax.numpy`.

    SciPy's `options` may hold `maxiter`, `disp`, `gtol` (which overrides `tol`), and the `options`
    and `key` of `ahom_jax.minimize`. `jac`, `hess` and `hessp` are not needed and not called.

    Returns:
        An `OptimizeResult` whose `status` is a `Status`, with a `certificate` added.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if bounds is not None or constraints:
        raise ValueError(
            "AHOM does not support bounds or constraints. Reparameterise (x = exp(y) keeps "
            "x positive), or use a method such as 'L-BFGS-B' or 'trust-constr'."
        )
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if getattr(jac, "__self__", None) is fun and hasattr(fun, "fun"):
        fun, has_aux = fun.fun, True  # jac=True: SciPy wrapped a function of (value, gradient)
    else:
        has_aux = False

    # SciPy's users expect a function to see the current values of the globals that it reads.
    job = prepare(
        fun, x0, args, tol=tol if gtol is None else gtol, options=options, key=key,
        max_steps=DEFAULT_MAX_STEPS if maxiter is None else maxiter, has_aux=has_aux, recheck=True,
    )  # fmt: skip

    reported, stopped = 0, False
    for run in runs(job, 1 if callback else None):
        if callback and run.result.steps > reported:
            reported = int(run.result.steps)
            stopped = _call_back(callback, OptimizeResult(_fields(as_trees(job, run.result))))
            if stopped:
                break
    result = as_trees(job, as_stored(job, run).result)
    if disp:
        print(result)
    return OptimizeResult(
        _fields(result),
        success=bool(result.success) and not stopped,
        status=_STOPPED_BY_CALLBACK if stopped else Status(int(result.status)),
        message="`callback` raised `StopIteration`." if stopped else result.message,
        certificate=jax.device_get(result.certificate),
    )


def _fields(result: Result) -> dict[str, Any]:
    counts = result.counts
    return dict(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.grad),
        nit=int(result.steps),
        nfev=int(counts.values),
        njev=int(counts.gradients),
        nhev=int(counts.hessians),
    )


def _call_back(callback: Callable[..., Any], progress: Any) -> bool:
    """Call either of SciPy's two kinds of callback, and say whether it asked to stop."""
    try:
        modern = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        modern = False
    call = (
        partial(callback, intermediate_result=progress) if modern else partial(callback, progress.x)
    )
    try:
        call()
    except StopIteration:
        return True
    return False
