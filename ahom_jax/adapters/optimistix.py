"""AHOM as a solver for Optimistix. Needs the `optimistix` extra."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import optax
import optimistix as optx
from jax import Array

from ahom_jax.driver.inputs.settings import checked_options
from ahom_jax.driver.running.update import Carry, first_carry, update
from ahom_jax.jax_compat import products
from ahom_jax.options import Options
from ahom_jax.result import Status

__all__ = ["AHOM"]


def _squared_norm(residual: Any) -> Array:
    """`root_find` minimises the solver's norm of the residual. A true norm has a kink at a root."""
    return optax.tree.norm(residual, squared=True)


class AHOM(optx.AbstractMinimiser):
    """The fields are those of `minimize`.

    A solution's `stats` holds the `"status"` and the `"certificate"`.
    """

    tol: Any = None
    options: Options = eqx.field(static=True, default=Options(), converter=checked_options)
    key: Array | None = None

    # Optimistix asks every solver for these. AHOM stops on its certificate, not on step sizes.
    rtol: ClassVar[float] = 0.0  # type: ignore[misc]
    norm: ClassVar[Callable[[Any], Array]] = staticmethod(_squared_norm)  # type: ignore[misc]

    @property  # type: ignore[misc]
    def atol(self) -> Any:  # type: ignore[override]
        """`root_find` and `fixed_point` accept a minimum as a root if its `norm` is below this."""
        floor = float(jnp.finfo(jnp.result_type(float)).eps)
        if self.tol is None:
            return floor
        return jnp.maximum(floor, jnp.ravel(jnp.asarray(self.tol))[0] ** 2)

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> Carry:
        return first_carry(y, self.options)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: Carry, tags: Any
    ) -> tuple[Any, Carry, Any]:
        """Optimistix asks for the aux of the incoming point. Its wrappers read f from that."""
        new = update(
            fn,
            y,
            (args,),
            memory=state.memory,
            has_aux=True,
            tol=self.tol,
            options=self.options,
            key=self.key,
        )
        return new.x, new.carry, self._aux(fn, y, args)

    def _aux(self, fn: Any, y: Any, args: Any) -> Any:
        """Optimistix has traced `fn` already, at the default precision."""
        return products.called_at_precision(lambda: fn(y, args)[1], self.options.precision)

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: Carry, tags: Any
    ) -> tuple[Array, Any]:
        """Only report what `step` decided: the driver passes the old `y` here."""
        results, status = optx.RESULTS, state.status
        running = status == Status.RUNNING.value
        failure = results.where(
            status == Status.NONFINITE.value, results.nonfinite, results.nonlinear_divergence
        )
        fine = running | (status == Status.CONVERGED.value)
        return ~running, results.where(fine, results.successful, failure)

    def postprocess(
        self,
        fn: Any,
        y: Any,
        aux: Any,
        args: Any,
        options: Any,
        state: Carry,
        tags: Any,
        result: Any,
    ) -> tuple[Any, Any, dict[str, Any]]:
        """`aux` is that of the point before `y`, if the last step moved."""
        return y, self._aux(fn, y, args), {"status": state.status, "certificate": state.certificate}
