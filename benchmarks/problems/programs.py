"""Programs to compile for an accelerator, with the shapes of their inputs. All are in float32."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from peers import solvers

import ahom_jax
from ahom_jax.problems import logistic_loss

_ROWS, _LANES, _LAYERS, _WIDTH, _BATCH = 10**5, 1000, 6, 2048, 512
_TOL = 1e-4

Program = tuple[Callable[..., Any], tuple[Any, ...]]


class Shapes(NamedTuple):
    """Inputs on a `mesh`. Their first axis is divided among its devices if they are `split`."""

    mesh: Mesh

    def array(self, *shape: int, split: bool = False, dtype: Any = "float32") -> Any:
        spec = PartitionSpec(*self.mesh.axis_names) if split else PartitionSpec()
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(self.mesh, spec))

    def logistic(self, width: int, rows: int = _ROWS) -> tuple[Any, tuple[Any, Any]]:
        return self.array(width), (
            self.array(rows, width, split=True),
            self.array(rows, split=True),
        )

    def state(self, optimizer: Any, params: Any) -> Any:
        """Whatever is shaped like a layer is divided like one."""
        return jax.tree.map(
            lambda leaf: self.array(
                *leaf.shape, split=leaf.shape[:1] == (_WIDTH,), dtype=leaf.dtype
            ),
            jax.eval_shape(optimizer.init, params),
        )


def _solver(method: str) -> Callable[..., Any]:
    if method == "AHOM":
        return partial(ahom_jax.minimize, logistic_loss)
    return lambda x0, args: solvers.METHODS[method](logistic_loss, _TOL)(x0, args, solvers.BUDGET)


def solve(shapes: Shapes, method: str, width: int, rows: int = _ROWS) -> Program:
    return _solver(method), shapes.logistic(width, rows)


def dense(shapes: Shapes, width: int) -> Program:
    options = ahom_jax.Options(curvature="dense")
    return partial(ahom_jax.minimize, logistic_loss, options=options), shapes.logistic(width)


def sparse(shapes: Shapes, size: int) -> Program:
    def smoothed(x: Array, y: Array) -> Array:
        return jnp.sum(jnp.exp(x) - y * x) + 1e3 * jnp.sum(jnp.diff(x, 2) ** 2)

    options = ahom_jax.Options(curvature="sparse")
    return partial(ahom_jax.minimize, smoothed, options=options), (shapes.array(size),) * 2


def lanes(shapes: Shapes, method: str) -> Program:
    data = shapes.array(_LANES, 100, 10), shapes.array(_LANES, 100)
    return jax.vmap(_solver(method)), (shapes.array(_LANES, 10), data)


def derivative(shapes: Shapes, method: str) -> Program:
    def size(alpha: Array, x0: Array, data: tuple) -> Array:
        return jnp.sum(_solver(method)(x0, (*data, alpha)).x ** 2)

    return jax.grad(size), (shapes.array(), *shapes.logistic(60))


def covariance(shapes: Shapes) -> Program:
    return lambda x, data: ahom_jax.covariance(logistic_loss, x, data).stderr, shapes.logistic(60)


def _step(optimizer: Any, fun: Callable[..., Any], x: Any, state: Any, data: tuple) -> Any:
    def loss(x: Any) -> Array:
        return fun(x, *data)

    value, grad = jax.value_and_grad(loss)(x)
    updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(x, updates), state


def full_batch_step(shapes: Shapes, optimizer: Any) -> Program:
    x, data = shapes.logistic(60)
    return partial(_step, optimizer, logistic_loss), (x, shapes.state(optimizer, x), data)


def _network_loss(layers: list[Array], inputs: Array) -> Array:
    for weights in layers:
        inputs = jnp.tanh(inputs @ weights)
    return jnp.mean(inputs**2)


def training_step(shapes: Shapes, optimizer: Any) -> Program:
    layers = [shapes.array(_WIDTH, _WIDTH, split=True)] * _LAYERS
    batch = (shapes.array(_BATCH, _WIDTH, split=True),)
    return partial(_step, optimizer, _network_loss), (
        layers,
        shapes.state(optimizer, layers),
        batch,
    )


_PEERS = "optax.lbfgs", "Optimistix BFGS"
ON_ONE_DEVICE: dict[str, Callable[[Shapes], Program]] = {
    **{f"dense, {n}": partial(dense, width=n) for n in (60, 300, 500)},
    **{f"{peer}, 60": partial(solve, method=peer, width=60) for peer in _PEERS},
    "default, 300": partial(solve, method="AHOM", width=300),
    "matrix-free, 10,000": partial(solve, method="AHOM", width=10_000),
    "optax.lbfgs, 10,000": partial(solve, method="optax.lbfgs", width=10_000),
    "sparse, 10,000": partial(sparse, size=10_000),
    "vmap": partial(lanes, method="AHOM"),
    "vmap of Optimistix BFGS": partial(lanes, method="Optimistix BFGS"),
    "derivative": partial(derivative, method="AHOM"),
    "covariance": covariance,
    "step of ahom()": partial(full_batch_step, optimizer=ahom_jax.ahom()),
    "step of optax.lbfgs": partial(full_batch_step, optimizer=optax.lbfgs()),
}
ON_ALL_DEVICES: dict[str, Callable[[Shapes], Program]] = {
    "sharded rows": partial(solve, method="AHOM", width=100, rows=10**6),
    "sharded rows, optax.lbfgs": partial(solve, method="optax.lbfgs", width=100, rows=10**6),
    "step of minibatch": partial(training_step, optimizer=ahom_jax.minibatch()),
    "step of Adam": partial(training_step, optimizer=optax.adam(1e-3)),
}
