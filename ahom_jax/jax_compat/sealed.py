"""A call whose inside may be float64, and may depend on the platform that it is compiled for.

JAX batches, differentiates and lowers a call long after tracing it. By then x64 may be off again,
and only then is the platform known. So the call is a primitive. Each of its rules transforms the
Python function inside, traces that under the right setting, and seals it again.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ahom_jax.jax_compat import jaxprs
from ahom_jax.jax_compat.modes import default_platform, quiet

Batcher = Callable[[str, Callable[..., Any], Sequence[bool]], Callable[..., Any]]


def together(platform: str, run: Callable[..., Any], is_batched: Sequence[bool]) -> Any:
    """`jax.vmap` over the first axis of the inputs that are batched."""
    return jax.vmap(run, tuple(0 if flag else None for flag in is_batched))


class Program(NamedTuple):
    """What to run on each platform.

    Attributes:
        run: From a platform and the inputs, to outputs whose types are the same on every platform.
        x64: The setting that it needs there.
        batcher: Stands in for `vmap`.
    """

    run: Callable[..., Any]
    x64: Callable[[str], bool]
    batcher: Batcher = together


def call(program: Program, *inputs: Any) -> Any:
    """`program.run(platform, *inputs)`, on pytrees. Use it under `jit`, which keeps the traces."""
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    structures: list[Any] = []

    def flat(platform: str, *leaves: Any) -> list[Any]:
        outputs, found = jax.tree.flatten(program.run(platform, *structure.unflatten(leaves)))
        structures[:] = [found]
        return outputs

    outputs = _bind(program._replace(run=flat), leaves)
    return structures[0].unflatten(outputs)


def _bind(program: Program, inputs: Sequence[Any]) -> list[Any]:
    """The jaxpr for the likeliest platform gives the types and effects, and is usually lowered."""
    platform, avals = default_platform(), list(map(jax.typeof, inputs))
    sizes = (size for aval in avals for size in aval.shape)
    if program.x64(platform) != jax.enable_x64.value and any(
        map(jax.export.is_symbolic_dim, sizes)
    ):
        raise TypeError(
            "JAX cannot export a symbolic size into the solver's float64 while x64 is off. Pass "
            'Options(arithmetic="given"), turn on jax_enable_x64, or export a fixed size.'
        )
    with jax.enable_x64(program.x64(platform)), quiet():
        jaxpr = jaxprs.lowered(jax.make_jaxpr(partial(program.run, platform))(*avals))
    return list(_sealed.bind(*inputs, jaxpr=jaxpr, program=_Opaque(program), platform=platform))


class _Opaque:
    """Keeps a program out of a printed jaxpr."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def __repr__(self) -> str:
        return "..."


def _evaluate(*inputs: Any, jaxpr: Any, program: _Opaque, platform: str) -> Any:
    with jax.enable_x64(program.program.x64(platform)):
        return core.jaxpr_as_fun(jaxpr)(*inputs)


def _lower(target: str, ctx: Any, *inputs: Any, jaxpr: Any, program: _Opaque, platform: str) -> Any:
    run = core.jaxpr_as_fun(jaxpr) if target == platform else partial(program.program.run, target)
    with jax.enable_x64(program.program.x64(target)), quiet():
        return mlir.lower_fun(run, multiple_results=True)(ctx, *inputs)


def _batch(_: Any, inputs: Any, axes: Any, **params: Any) -> tuple[list[Any], list[int | None]]:
    inner, is_batched = params["program"].program, [axis is not None for axis in axes]
    if not any(is_batched):
        outputs = _sealed.bind(*inputs, **params)
        return outputs, [None] * len(outputs)
    inputs = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(inputs, axes, strict=True)]

    def run(platform: str, *inputs: Any) -> Any:
        return inner.batcher(platform, partial(inner.run, platform), is_batched)(*inputs)

    outputs = _bind(inner._replace(run=run, batcher=together), inputs)
    return outputs, [0] * len(outputs)


def _restricted(program: Program, platform: str, inputs: Any, wanted: list[int]) -> Any:
    """The outputs that are `wanted`, as a function of changes to some inputs, by position."""

    def run(changes: dict[int, Any]) -> list[Any]:
        outputs = program.run(platform, *(changes.get(i, old) for i, old in enumerate(inputs)))
        return [outputs[i] for i in wanted]

    return run


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    inner, outputs = params["program"].program, _sealed.bind(*primals, **params)
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    smooth = [i for i, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def push(platform: str, *inputs: Any) -> list[Any]:
        primal, moves = (
            inputs[: -len(moving)],
            dict(zip(moving, inputs[-len(moving) :], strict=True)),
        )
        at = {i: primal[i] for i in moving}
        return jax.jvp(_restricted(inner, platform, primal, smooth), (at,), (moves,))[1]

    found = {}
    if moving:
        pushed = _bind(inner._replace(run=push), [*primals, *(tangents[i] for i in moving)])
        found = dict(zip(smooth, pushed, strict=True))
    zeros = (ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs)
    return outputs, [found.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: Any, *inputs: Any, program: _Opaque, **_: Any) -> list[Any]:
    """Outputs without a cotangent are left out, since their derivative may be NaN."""
    linear = {i: a.aval for i, a in enumerate(inputs) if ad.is_undefined_primal(a)}
    known = [i for i in range(len(inputs)) if i not in linear]
    used = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    count = len(inputs)

    def pull(platform: str, *given: Any) -> list[Any]:
        values = dict(zip(known, given, strict=False))
        run = _restricted(program.program, platform, list(map(values.get, range(count))), used)
        pull_back = jax.linear_transpose(run, {i: ad.zeros_like_aval(a) for i, a in linear.items()})
        return list(pull_back(list(given[len(known) :]))[0].values())

    given = [*(inputs[i] for i in known), *(cotangents[i] for i in used)]
    found = dict(zip(linear, _bind(program.program._replace(run=pull), given), strict=True))
    return [found.get(i) for i in range(count)]


_sealed = core.Primitive("sealed_call")
_sealed.multiple_results = True
_sealed.def_impl(_evaluate)
_sealed.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
batching.fancy_primitive_batchers[_sealed] = _batch
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
mlir.register_lowering(_sealed, partial(_lower, "other"))
for _name, _kind in {"cpu": "cpu", "cuda": "gpu", "rocm": "gpu", "tpu": "tpu"}.items():
    mlir.register_lowering(_sealed, partial(_lower, _kind), platform=_name)
