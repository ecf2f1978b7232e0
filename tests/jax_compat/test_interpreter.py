"""A plain call starts in NumPy, leaves to XLA what it does not know, and is compiled when busy."""

import signal
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.optimize
from jax.extend import core
from jax.interpreters import mlir

from ahom_jax import Constraint, Options, certify, covariance, minimize, scipy_method
from ahom_jax.driver.running import cache, strategy
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.jax_compat.interpreter import costs, plan, rules
from ahom_jax.jax_compat.interpreter.program import Program
from ahom_jax.jax_compat.interpreter.rules.registry import Rule

CPU = jax.devices("cpu")[0]
START = np.array([-1.2, 1.0])
ALWAYS = Options(compile="always")


@pytest.fixture(autouse=True)
def idle_solvers():
    cache._cached.cache_clear()


@pytest.fixture
def cheap_compiler(monkeypatch):
    """A hundredth of the price, so that a few steps make a solver busy."""
    monkeypatch.setattr(costs, "_EQUATION", costs._EQUATION / 100)


def program(function, *inputs):
    made = Program(function, inputs, may_interpret=True)
    return made, partial(made, device=CPU)


def is_interpreted(fun, x0, **settings):
    (found,) = prepare(fun, x0, (), **settings).solver._programs.values()
    return found.is_interpreted


def bowl(x):
    return jnp.sum((x - np.arange(len(x))) ** 2)


PLAIN_CALLS = {
    "minimize": lambda: minimize(oracles.rosenbrock, START).x - 1,
    "bounds": lambda: minimize(bowl, np.zeros(2), bounds=(-1, 0.5)).x - np.array([0, 0.5]),
    "matrix-free": lambda: minimize(bowl, np.zeros(600)).x - np.arange(600),
    "constraints": lambda: (
        minimize(bowl, np.ones(2), constraints=Constraint(jnp.sum, 0, 0)).x - np.array([-0.5, 0.5])
    ),
    "certify": lambda: certify(lambda x: x**3, 0.0).order - 2,
    "covariance": lambda: covariance(bowl, np.arange(2.0)).matrix - np.eye(2) / 2,
    "scipy_method": lambda: (
        scipy.optimize.minimize(oracles.rosenbrock, START, method=scipy_method).x - 1
    ),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", PLAIN_CALLS)
def test_a_plain_call_does_not_compile_the_solver(name, x64, monkeypatch):
    monkeypatch.setattr(Program, "compiled", lambda *_: pytest.fail("it was compiled"))
    with jax.enable_x64(x64):
        np.testing.assert_allclose(PLAIN_CALLS[name](), 0, atol=1e-4)


def test_a_small_solve_compiles_nothing_at_all(compilations, float32):
    assert minimize(oracles.rosenbrock, START).success and not compilations


@pytest.mark.slow
def test_both_ways_give_results_of_the_same_types(compilations):
    def fun(x):
        return oracles.rosenbrock(x), {"count": jnp.sum(x > 0), "x": x.astype(jnp.bfloat16)}

    solve = partial(minimize, fun, START, has_aux=True, history=True, max_steps=30)
    lazy, compiled = solve(), solve(options=ALWAYS)
    assert not is_interpreted(fun, START, has_aux=True, history=True, max_steps=30, options=ALWAYS)
    assert jax.tree.structure(lazy) == jax.tree.structure(compiled)
    for ours, theirs in zip(*map(jax.tree.leaves, (lazy, compiled)), strict=True):
        assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, theirs.dtype)
    np.testing.assert_allclose(lazy.history.fun[:2], compiled.history.fun[:2], 1e-6, atol=1e-12)


def test_a_result_shares_no_memory_with_the_users_arrays():
    x0, data = np.zeros(4096), np.ones(4096)
    result = minimize(lambda x, d: (x @ x, d), x0, (data,), has_aux=True, max_steps=0)
    x0 += 1
    data += 1
    assert not np.any(result.x) and np.all(result.aux == 1)


@pytest.mark.slow
def test_many_short_solves_move_to_the_compiled_program_at_the_same_call(cheap_compiler):
    def calls_until_compiled():
        cache._cached.cache_clear()
        for calls in range(1, 100):
            np.testing.assert_allclose(minimize(bowl, START).x, [0, 1], atol=1e-8)
            if not is_interpreted(bowl, START):
                return calls

    assert 1 < calls_until_compiled() == calls_until_compiled()


@pytest.mark.slow
def test_one_long_solve_moves_to_the_compiled_program(cheap_compiler):
    x0 = np.tile(START, 20)
    assert minimize(oracles.rosenbrock, x0).success and not is_interpreted(oracles.rosenbrock, x0)


def counting(limit):
    return jax.lax.while_loop(lambda i: i < limit, lambda i: i + 1, 0)


def test_no_more_is_spent_on_interpreting_than_compiling_costs(monkeypatch):
    trips, run = [], plan.Plan.__call__
    monkeypatch.setattr(plan.Plan, "__call__", lambda *args: trips.append(1) or run(*args))
    made, call = program(counting, 0)
    price = costs.OF_A_SOLVER * costs.of_compiling(jax.make_jaxpr(counting)(0).eqns)
    assert call(100) == 100 and made.is_interpreted
    assert call(10**8) == 10**8 and not made.is_interpreted
    assert len(trips) * costs.STEP == pytest.approx(price, rel=0.01)


def test_a_busy_part_is_compiled_alone(compilations):
    @jax.jit
    def costly(x):
        return jnp.sum(jnp.sin(x) ** 2 + jnp.cos(x) ** 2)

    def whole(x, y):
        for _ in range(500):
            y = y + 1
        return costly(x) + y

    x = np.linspace(0, 1, 10**6)
    made, call = program(whole, x, 0.0)
    counts = []
    for _ in range(20):
        assert call(x, 0.0) == pytest.approx(10**6 + 500)
        counts.append(len(compilations))
    assert counts[0] == 0 and counts[-1] == 1 and made.is_interpreted


def test_an_array_that_xla_need_not_store_is_never_made():
    x = np.ones(4000)
    made, call = program(lambda x: jnp.max(x[:, None] + x), x)
    assert call(x) == 2 and not made.is_interpreted


def padded(function):
    """With enough other work that one equation is cheaper to compile than the whole."""

    def call(x):
        for _ in range(100):
            x = x + 0
        return function(x)

    return call


def test_an_unknown_primitive_goes_to_xla(compilations):
    triple = core.Primitive("triple")
    triple.def_abstract_eval(lambda x: x)
    mlir.register_lowering(triple, mlir.lower_fun(lambda x: 3 * x, multiple_results=False))
    made, call = program(padded(lambda x: triple.bind(triple.bind(x) + 1)), START)
    np.testing.assert_allclose(call(START), 9 * START + 3)
    assert made.is_interpreted and len(compilations) == 1


@pytest.mark.parametrize(
    "rule",
    [
        lambda eqn, *, axis: np.cumsum,  # as if JAX had added `reverse`
        lambda eqn, *, axis, reverse, dropped: np.cumsum,
    ],
)
def test_a_parameter_that_a_rule_does_not_expect_goes_to_xla(rule, monkeypatch):
    monkeypatch.setitem(rules.RULES, "cumsum", Rule(rule, 1))
    made, call = program(padded(partial(jax.lax.cumsum, reverse=True)), START)
    np.testing.assert_allclose(call(START), [-0.2, 1])
    assert made.is_interpreted


def with_a_reference(x):
    total = jax.new_ref(jnp.zeros_like(x))
    total[...] += x
    return total[...]


def lanes_of_loops(x):
    return jax.vmap(lambda y: jax.lax.while_loop(lambda z: z < 5, lambda z: z + 1, y))(x)


LEFT_TO_XLA = {
    "bfloat16": lambda x: jnp.exp(x.astype(jnp.bfloat16)).astype(float),
    "complex": lambda x: abs(jnp.fft.fft(x)),
    "keys": lambda x: x + jax.vmap(jax.random.normal)(jax.random.split(jax.random.key(1))),
    "a solve": lambda x: jnp.linalg.solve(jnp.diag(x) + 3, x),
    "a reference": with_a_reference,
    "a reference in a part": jax.jit(padded(with_a_reference)),
    "lanes of loops": lanes_of_loops,
    "a scatter of a function": lambda x: x.at[0].apply(jnp.sin),
    "a gather from nothing": lambda x: x[:0].at[np.zeros(0, int)].get(),
    "a callback": lambda x: jax.pure_callback(np.sin, x, x),
}


@pytest.mark.parametrize("name", LEFT_TO_XLA)
def test_what_has_no_rule_gives_xlas_answer(name):
    function = padded(LEFT_TO_XLA[name])
    np.testing.assert_allclose(program(function, START)[1](START), jax.jit(function)(START), 1e-2)


def test_a_mask_hides_nan_as_it_does_in_xla():
    def fun(x, y):
        return (x - 3) ** 2 + jnp.sum(~jnp.isnan(y) * y) * x

    assert minimize(fun, 0.0, np.array([1, np.nan, 1])).x == pytest.approx(2)


@pytest.mark.slow
def test_effects_happen_once_and_in_order_across_the_move(cheap_compiler, monkeypatch):
    def fun(x):
        jax.debug.callback(lambda x: seen.append(tuple(x.tolist())), x, ordered=True)
        return oracles.rosenbrock(x)

    seen, moved_at, compiled, x0 = [], [], Program.compiled, np.tile(START, 20)
    monkeypatch.setattr(Program, "compiled", lambda *a: moved_at.append(len(seen)) or compiled(*a))
    result = minimize(fun, x0, options=Options(secant_steps=3))
    jax.effects_barrier()
    assert result.success and 0 < moved_at[0] < len(seen)
    moved = next(i for i, x in enumerate(seen) if x != seen[0])
    assert seen[0] == tuple(x0) and seen[moved:].count(seen[moved]) == 1
    assert tuple(result.x.tolist()) in seen[moved_at[0] :]


def test_a_debug_print_prints(capfd):
    def fun(x):
        jax.debug.print("at {}", x)
        return (x - 1) ** 2

    assert minimize(fun, 4.0).success and is_interpreted(fun, 4.0)
    assert capfd.readouterr().out.startswith("at 4.0")


def test_ctrl_c_stops_a_solve_and_leaves_the_solver_sound(monkeypatch):
    trips, run = [], plan.Plan.__call__

    def interrupted(*args):
        trips.append(1)
        if len(trips) == 50:
            signal.raise_signal(signal.SIGINT)
        return run(*args)

    monkeypatch.setattr(plan.Plan, "__call__", interrupted)
    before = np.geterr()
    with pytest.raises(KeyboardInterrupt):
        minimize(oracles.rosenbrock, START)
    assert len(trips) == 50 and np.geterr() == before
    np.testing.assert_allclose(minimize(oracles.rosenbrock, START).x, 1, 1e-6)


def test_the_users_numpy_settings_change_nothing():
    with np.errstate(all="raise"):
        result = minimize(lambda x: x - jnp.log(x), 30.0)
    assert result.x == pytest.approx(1)


@pytest.mark.slow
def test_pieces_share_one_program_and_one_copy_of_the_data(compilations, monkeypatch):
    def fun(x, data):
        return jnp.mean(oracles.rosenbrock(x) * data)

    def spy(self, inputs, state, device):
        sent.append(inputs.operands[-1])
        return call(self, inputs, state, device=device)

    sent, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", spy)
    monkeypatch.setattr(strategy, "_PIECE_ON_A_CPU", 1)
    solve = partial(minimize, fun, args=(np.ones(10**5),), options=ALWAYS)
    committed = solve(jax.device_put(START, CPU))
    assert len(sent) > 1 and isinstance(sent[0], jax.Array) and all(a is sent[0] for a in sent)
    free = solve(START)
    assert len(compilations) == 1 and committed.x.committed and not free.x.committed


def test_an_accelerator_pauses_far_less_often_on_large_data():
    data = jax.ShapeDtypeStruct((10**6, 100), "f4")
    found = []

    def trace(data):
        function = prepare(lambda w, d: jnp.sum((d @ w) ** 2), np.ones(100), (data,)).solver.given
        found.extend(strategy.piece_gradients(function, kind) for kind in ("cpu", "gpu"))

    jax.eval_shape(trace, data)
    assert 0 < 100 * found[0] < found[1]


def test_a_wrong_choice_of_compile_is_refused():
    with pytest.raises(ValueError, match=r"Options\.compile must be one of"):
        Options(compile="never")
