"""The SciPy adapter, through `scipy.optimize.minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from oracles import ROSENBROCK_START, rosenbrock

from ahom_jax import Status, scipy_method


def solve(fun=rosenbrock, **settings):
    return so.minimize(fun, ROSENBROCK_START, method=scipy_method, **settings)


def test_returns_an_optimize_result():
    result = solve(args=(2.0,))
    assert isinstance(result, so.OptimizeResult) and isinstance(result.x, np.ndarray)
    assert result.success is True and result.status == 0 and result.certificate.order == 3
    assert 0 < result.nit <= result.nhev <= result.njev <= result.nfev
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    np.testing.assert_allclose(result.jac, 2 * so.rosen_der(result.x), atol=1e-10)
    assert "third-order" in repr(result)


def test_tol_maxiter_and_disp(capsys):
    loose, tight = solve(tol=1.0), solve(tol=1e-10)
    assert loose.nit < tight.nit and np.linalg.norm(tight.jac) <= 1e-10
    assert capsys.readouterr().out == ""
    short = solve(tol=1e-6, options={"maxiter": 3, "disp": True})
    assert (short.nit, short.success, short.status) == (3, False, Status.MAX_STEPS)
    assert "MAX_STEPS" in capsys.readouterr().out


def test_both_kinds_of_callback():
    points, values = [], []
    result = solve(callback=points.append)
    assert len(points) == result.nit and np.all(points[-1] == result.x)

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    stopped = solve(callback=stop)
    assert not stopped.success and stopped.nit == 3 and stopped.fun == values[-1]
    np.testing.assert_allclose(values, [so.rosen(x) for x in points[:3]])


def test_a_function_that_returns_its_gradient():
    assert solve(jax.value_and_grad(rosenbrock), jac=True).fun < 1e-12


def test_changed_variables_are_seen():
    def fun(x):
        return jnp.sum((x - array - number) ** 2)

    for array, number in [(np.ones(2), 1.0), (np.zeros(2), 1.0), (np.zeros(2), 1.0000123)]:
        np.testing.assert_allclose(solve(fun).x, array + number, atol=1e-6)


def test_a_malformed_constraint_is_refused():
    with pytest.raises(ValueError, match="'eq' or 'ineq'"):
        solve(constraints={"type": "equal", "fun": sum})


def test_hess_inv():
    np.testing.assert_allclose(solve().hess_inv, np.linalg.inv(so.rosen_hess([1, 1])), rtol=1e-9)


def test_a_python_branch_on_a_float_in_args():
    def fun(x, lam):
        return jnp.sum((x - 1) ** 2) + (lam * x @ x if lam > 0 else 0)

    for lam in (1.0, 3.0, 0.0):
        np.testing.assert_allclose(solve(fun, args=(lam,)).x, 1 / (1 + lam))


def test_unknown_options_warn():
    with pytest.warns(so.OptimizeWarning, match="ftol"):
        solve(options={"ftol": 1e-3})


def test_x_is_inside_the_bounds_as_they_were_given(float32):
    def solve(**settings):
        return so.minimize(lambda x: -x[0], [0.0], method=scipy_method, **settings)

    assert solve(bounds=[(0, 0.3)], options={"maxiter": np.inf}).x[0] == 0.3
    assert solve(bounds=[(np.zeros(1), np.array([0.3]))]).x[0] == 0.3
