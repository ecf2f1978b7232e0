"""Methods for a regression. Each takes a model, a start and arguments, and gives a `Fit`."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from problems import nist

import ahom_jax

Fit = tuple[Any, bool] | tuple[Any, bool, bool]
"""The parameters, the success, and whether a message blames the precision."""
loss_of = cache(nist.squared_error)


def residuals(model: Callable[..., Any], b: Any, x: Any, y: Any, units: Any, weight: Any) -> Any:
    return jnp.sqrt(weight) * (model(b * units, x) - y)


@partial(jax.jit, static_argnums=(0, 1))
def derivative(model: Callable[..., Any], kind: str, b: Any, *args: Any) -> Any:
    residual, loss = partial(residuals, model), loss_of(model)
    forms = {"r": residual, "J": jax.jacfwd(residual), "f": loss, "g": jax.grad(loss)}
    return (forms | {"H": jax.hessian(loss)})[kind](b, *args)


def numpy(model: Callable[..., Any], kind: str, args: tuple) -> Callable[[Any], Any]:
    return lambda b: np.array(derivative(model, kind, b.astype(args[0].dtype), *args), float)


@partial(jax.jit, static_argnums=(0, 1))
def jitted(arithmetic: str, model: Callable[..., Any], start: Any, args: tuple) -> ahom_jax.Result:
    options = ahom_jax.Options(arithmetic=arithmetic)
    return ahom_jax.minimize(loss_of(model), start, args, options=options)


def ahom(arithmetic: str, model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    result = jitted(arithmetic, model, start, args)
    return result.x, bool(result.success), 'arithmetic="float64"' in result.message


def minpack(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    """Levenberg-Marquardt, which has the advantage of seeing the residuals."""
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 2 * float(np.finfo(start.dtype).eps))
    r, jacobian = numpy(model, "r", args), numpy(model, "J", args)
    fit = scipy.optimize.least_squares(
        r, start.astype(float), jacobian, method="lm", x_scale="jac", max_nfev=10_000, **tight
    )
    return fit.x, fit.success


def trust_exact(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    f, g, h = (numpy(model, kind, args) for kind in "fgH")
    limits = {"gtol": 1e-10, "maxiter": 10_000, "max_trust_radius": 1e20}
    fit = scipy.optimize.minimize(f, start, jac=g, hess=h, method="trust-exact", options=limits)
    return fit.x, fit.success


@partial(jax.jit, static_argnums=0)
def bfgs(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    tight = float(jnp.finfo(start.dtype).eps) ** 0.75
    fit = optx.minimise(
        lambda b, args: loss_of(model)(b, *args),
        optx.BFGS(rtol=tight, atol=tight**2),
        start,
        args,
        max_steps=50_000,
        throw=False,
    )
    return fit.value, fit.result == optx.RESULTS.successful


METHODS = {
    "AHOM": partial(ahom, "auto"),
    "AHOM given": partial(ahom, "given"),
    "MINPACK": minpack,
    "trust-exact": trust_exact,
    "Optimistix BFGS": bfgs,
}
