"""What a result says to its user: what happened, to which parameters, and what to try."""

from typing import Any

import jax
import numpy as np

from ahom_jax.status import Status


def explain(result: Any) -> str:
    return _explain_status(result) + _explain_own_value(result) + _explain_half_precision(result)


def _explain_status(result: Any) -> str:
    status, certificate = Status(int(result.status)), result.certificate
    if status == Status.CONVERGED:
        notes = _explain_dependence(result), _explain_run_off(result), _explain_hidden(result)
        return _explain_success(certificate) + "".join(notes)
    if status == Status.INFEASIBLE:
        return (
            f"No feasible point was found. x is the nearest, where {_violated(result)} cannot all "
            f"be met, by up to {result.violation:.3g}. The search is local, so if they can be, "
            "start nearer to them."
        )
    if status == Status.NONFINITE:
        return _explain_nonfinite(result)
    if status == Status.UNBOUNDED:
        return (
            f"f fell without limit as {leading_entries(result.x)} ran off. Check its sign, or add "
            "a regulariser or bounds."
        )
    if status != Status.PRECISION_LIMIT:
        return _MESSAGES[status] + _explain_run_off(result)
    if run_off := _explain_run_off(result):
        return "No step lowers f by more than its rounding error." + run_off
    if result.clues.violated is not None and np.isinf(certificate.third_order):
        miss = f" {_violated(result)} miss their limits by up to {result.violation:.3g}."
        return (
            f"The optimality conditions could not be met.{miss * bool(result.violation > 0)} f or "
            "the constraints may have a kink, a pole or no multipliers here, or the dtype of x may "
            f"be too coarse for them. At a kink, {_USE_L1}."
        )
    measure = ("gradient", "negative curvature", "cubic term")[min(int(certificate.order), 2)]
    remedies = [_USE_L1, "smooth any other kink, such as that of max or a norm"]
    remedies += ["loosen tol"] * bool(result.clues.has_tol)
    remedies += ['pass Options(arithmetic="float64")'] * bool(result.clues.may_widen)
    return (
        f"No step lowers f any further, yet its {measure}, mostly in "
        f"{leading_entries(certificate.direction)}, fails the test. A kink, a pole or the edge "
        f"of the region where f is finite is in the way, or the test asks for more than rounding "
        f"allows: {', or '.join(remedies)}."
    )


_USE_L1 = "pass a penalty sum(w * abs(x)) as l1=w"

_MESSAGES = {
    Status.MAX_STEPS: (
        "The budget ran out. Raise max_steps or max_gradients, or continue from this x."
    ),
    Status.UNCERTIFIED: (
        "The gradient is small, but the search for the lowest eigenvalue did not converge. "
        "Raise Options.max_products, loosen the second tolerance, or use dense curvature."
    ),
    Status.RUNNING: "The solver has not finished.",
    Status.INVALID: (
        "A lower bound or limit exceeds its upper one or is NaN, or an l1 weight is negative, "
        "NaN, or infinite where the bounds exclude zero. Nothing was solved."
    ),
}


def _explain_success(certificate: Any) -> str:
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


def _explain_run_off(result: Any) -> str:
    certificate = result.certificate
    way = certificate.direction if certificate.order == 3 else result.clues.run_off
    if not any(np.any(size) for _, size in _sizes(way)):
        return ""
    if not result.success:
        return (
            f" f may only level off, or fall for ever, as {leading_entries(way)} run to infinity, "
            "like the logarithm of a collapsing variance. If so, add a penalty, or drop them."
        )
    return (
        f" But f only levels off as {leading_entries(way)} run to infinity, so "
        "those values are no estimates. Add a penalty or bounds, or drop them from the model."
    )


def _violated(result: Any) -> str:
    return leading_entries(result.clues.violated, root="constraints")


def _explain_dependence(result: Any) -> str:
    if not result.clues.is_dependent:
        return ""
    return " The active constraints and bounds are dependent, so other multipliers fit as well."


def _explain_hidden(result: Any) -> str:
    if not any(np.any(size) for _, size in _sizes(result.clues.hidden)):
        return ""
    remedy = 'pass Options(arithmetic="float64")' if result.clues.may_widen else _CANNOT_WIDEN
    return (
        f" float32's precision hides whether f still falls along "
        f"{leading_entries(result.clues.hidden)}. Unless those are redundant, they may be far from "
        f"the answer: {remedy}."
    )


def _explain_own_value(result: Any) -> str:
    error = result.clues.own_error
    if error is None or error == 0 or int(result.status) == Status.INVALID:
        return ""
    is_finite = abs(error) < np.finfo(error.dtype).max
    found = f"is off by about {abs(error):.2g}" if is_finite else "is not finite"
    return (
        f" fun was computed in float64. At this x your own call of f, in float32, {found}. Either "
        "large terms in it cancel or overflow, or a comparison or an index that involves x falls "
        'the other way. In that case pass Options(arithmetic="given").'
    )


def _explain_half_precision(result: Any) -> str:
    """Correlated parameters must move together, so the nearest such point need not be the best."""
    leaves = [leaf for leaf in jax.tree.leaves(result.x) if _is_number(leaf)]
    floats = [leaf.dtype for leaf in leaves if jax.dtypes.issubdtype(leaf.dtype, np.floating)]
    halves = [dtype for dtype in floats if dtype.itemsize <= 2]
    if not halves or int(result.status) not in (Status.CONVERGED, Status.PRECISION_LIMIT):
        return ""
    return (
        f" x is rounded to {halves[0]}, which can leave f well above its least value, and above "
        "its value at some neighbours of x. For more digits, pass x0 in float32."
    )


_CANNOT_WIDEN = (
    "centre the data that they multiply, or turn on jax_enable_x64 and pass float64 arrays"
)


_ESTIMATED = (
    " The higher orders are estimates: they rest on samples, on differences of gradients, on "
    "dependent constraints, or on a search of the feasible directions at a bound."
)


def _explain_nonfinite(result: Any) -> str:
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
            "NaN from f, but not from its gradient. If they are masked already, check x0."
        )
    if not np.isfinite(result.fun):
        return "f is NaN or infinite at the start. Check x0 and the data."
    if result.clues.violated is not None:
        culprit = "The gradient of f or of a" if np.isfinite(result.violation) else "A"
        return f"{culprit} constraint is NaN or infinite at the start. Check x0 and the data."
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


def entry_name(path: Any, shape: tuple[int, ...], index: int, root: str = "x") -> str:
    """An entry of a leaf of x, as the user would index it."""
    indices = ", ".join(map(str, np.unravel_index(index, shape))) if shape else ""
    return f"{root}{jax.tree_util.keystr(path)}" + (f"[{indices}]" if shape else "")


def _sizes(tree: Any) -> list[tuple[Any, np.ndarray]]:
    leaves = jax.tree.leaves_with_path(tree)
    return [(path, np.abs(np.asarray(leaf) * 1.0)) for path, leaf in leaves if _is_number(leaf)]


def leading_entries(tree: Any, most: int = 5, root: str = "x") -> str:
    """The names of the entries that are within a hundredfold of the largest in size."""
    leaves = _sizes(tree)
    least = max(np.max(sizes, initial=0) for _, sizes in leaves) / 100
    found = [
        (-sizes.flat[index], entry_name(path, sizes.shape, int(index), root))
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
