"""AHOM as a `method` for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ahom_jax.constraint import Constraint
from ahom_jax.driver.errors.program import errors_of
from ahom_jax.driver.inputs.settings import DEFAULT_MAX_STEPS, NEVER
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.driver.running.results import as_trees, with_clues
from ahom_jax.options import Options
from ahom_jax.result import ConstrainedResult, Result, Status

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
        An `OptimizeResult` whose `status` is a `Status`, with a `certificate` added. Where the
        curvature is dense, `hess_inv` is the matrix of `ahom_jax.covariance`. With
        constraints it also has `maxcv`, and `multipliers` as in `ahom_jax.minimize`.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    box = _box(bounds, np.size(x0))
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if getattr(jac, "__self__", None) is fun and hasattr(fun, "fun"):
        fun, has_aux = fun.fun, True  # jac=True: SciPy wrapped a function of (value, gradient)
    else:
        has_aux = False

    job = prepare(
        fun,
        x0,
        args,
        tol=tol if gtol is None else gtol,
        options=options,
        key=key,
        bounds=box,
        constraints=_constraints(constraints) or None,
        max_steps=DEFAULT_MAX_STEPS if maxiter is None else NEVER if maxiter == np.inf else maxiter,
        has_aux=has_aux,
    )

    reported, stopped = 0, False
    for outcome in (outcomes := job.outcomes(stepwise=bool(callback))):
        if callback and outcome.result.steps > reported:
            reported = int(outcome.result.steps)
            progress = OptimizeResult(_fields(as_trees(job, outcome.result), box))
            stopped = _call_back(callback, progress)
            if stopped:
                break
    if outcome.result.status == Status.RUNNING and job.solver.layout.narrow:
        outcome = outcomes.send(reported)  # which rounds x
    result = with_clues(job, outcome.result)
    if disp:
        print(result)
    return OptimizeResult(
        _fields(result, box),
        success=bool(result.success) and not stopped,
        status=_STOPPED_BY_CALLBACK if stopped else Status(int(result.status)),
        message="`callback` raised `StopIteration`." if stopped else result.message,
        certificate=jax.device_get(result.certificate),
        **_inverse_hessian(job, result),
        **_constraint_fields(result),
    )


def _constraints(given: Any) -> list[Constraint]:
    """From SciPy's dictionaries, `LinearConstraint` and `NonlinearConstraint`, alone or listed."""
    several = given if isinstance(given, list | tuple) else [given]
    return [] if given is None else list(map(_constraint, several))


def _constraint(given: Any) -> Constraint:
    """SciPy does not pass the objective's `args` to a constraint."""
    from jax.experimental.sparse import BCOO
    from scipy import optimize, sparse

    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(
                "A constraint's dictionary needs a 'fun', and a 'type' of 'eq' or 'ineq'."
            )
        own = Partial(_with_own_args, given["fun"], tuple(given.get("args", ())))
        return Constraint(own, 0.0, 0.0 if kind == "eq" else np.inf)
    if not isinstance(given, optimize.LinearConstraint | optimize.NonlinearConstraint):
        raise TypeError(
            "A constraint must be a dictionary, a LinearConstraint or a NonlinearConstraint, not "
            f"{type(given).__name__}."
        )
    if np.any(given.keep_feasible):
        warnings.warn("AHOM keeps only bounds feasible.", optimize.OptimizeWarning, 6)
    if isinstance(given, optimize.NonlinearConstraint):
        return Constraint(Partial(_with_own_args, given.fun, ()), given.lb, given.ub)
    matrix = (
        BCOO.from_scipy_sparse(given.A.astype(float))
        if sparse.issparse(given.A)
        else np.asarray(given.A, float)
    )
    return Constraint(Partial(_with_own_args, _times, (matrix,)), given.lb, given.ub)


def _with_own_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Any, *_: Any) -> Any:
    return jax.numpy.ravel(jax.numpy.asarray(fun(x, *args)))


def _times(x: Any, matrix: Any) -> Any:
    return matrix @ x


def _constraint_fields(result: Any) -> dict[str, Any]:
    if not isinstance(result, ConstrainedResult):
        return {}
    return {"maxcv": float(result.violation), "multipliers": jax.device_get(result.multipliers)}


def _box(bounds: Any, size: int) -> tuple[Any, Any] | None:
    """From a `scipy.optimize.Bounds`, or a (low, high) pair for each variable."""
    if bounds is None or hasattr(bounds, "lb"):
        return bounds and (np.asarray(bounds.lb, float), np.asarray(bounds.ub, float))
    pairs = [tuple(pair) if np.iterable(pair) else () for pair in bounds]
    if len(pairs) not in (1, size) or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"bounds must be a Bounds, or a (low, high) pair for each of {size} variables."
        )
    lower = [-np.inf if low is None else np.asarray(low, float).item() for low, _ in pairs]
    upper = [np.inf if high is None else np.asarray(high, float).item() for _, high in pairs]
    return np.array(lower), np.array(upper)


def _inverse_hessian(job: Job, result: Result) -> dict[str, Any]:
    if not job.solver.complete:
        return {}
    inputs = job.inputs._replace(parts=job.solver.given.layout.widen([result.x]))
    found = job._replace(inputs=inputs).apply(errors_of, np.arange(result.x.size, dtype=np.int32))
    return {"hess_inv": np.array(found.matrix)}


def _fields(result: Result, box: Any) -> dict[str, Any]:
    """A bound such as 0.3 was rounded to x's dtype, and SciPy's callers compare with their own."""
    counts = result.counts
    return dict(
        x=np.clip(np.array(result.x), *box) if box else np.array(result.x),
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
