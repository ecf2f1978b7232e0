"""Plain NumPy references, and functions that several test files share."""

import itertools

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.special import expit

PAPER_AHOM = {
    "a1a": 87.6710,
    "phishing": 236.1797,
    "sonar_scale": 4.0587,
    "splice": 56.2595,
    "svmguide1": 161.2606,
    "svmguide3": 89.1117,
}
ROSENBROCK_START = np.array([-1.2, 1.0])


def rosenbrock(x, scale=1.0):
    return scale * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic(w, features, labels):
    """The loss and its gradient, by hand in float64."""
    w, features, labels = (np.asarray(a, np.float64) for a in (w, features, labels))
    p = expit(features @ w)
    value = np.sum((p - labels) ** 2) / 2 + 1e-5 * w @ w / 2
    return value, features.T @ ((p - labels) * p * (1 - p)) + 1e-5 * w


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def with_spectrum(rng, values):
    q = rotation(rng, len(values))
    return (q * values) @ q.T


def symmetric_tensor(rng, n):
    raw = rng.normal(size=(n, n, n))
    return sum(raw.transpose(order) for order in itertools.permutations(range(3))) / 6


def polynomial(x, g, h, t, q):
    """g.x + x.h.x/2 + t(x,x,x)/6 + q |x|^4/24, whose fourth derivative has norm q."""
    return g @ x + x @ h @ x / 2 + t @ x @ x @ x / 6 + q * (x @ x) ** 2 / 24


def polynomial_derivatives(x, g, h, t, q):
    x, eye = np.asarray(x), np.eye(len(x))
    outer = np.einsum("i,jk->ijk", x, eye)
    return (
        g + h @ x + t @ x @ x / 2 + q * (x @ x) * x / 6,
        h + t @ x + q * ((x @ x) * eye + 2 * np.outer(x, x)) / 6,
        t + q * (outer + outer.transpose(1, 0, 2) + outer.transpose(1, 2, 0)) / 3,
    )


def projected_norm(tensor, basis):
    return np.linalg.norm(np.einsum("ijk,ia,jb,kc->abc", tensor, *[basis] * 3, optimize=True))


def literal_accs(hessian, tensor, kappa, beta=20.0):
    """Algorithm 1 of the paper: the subspace's basis, and chi3."""
    values, vectors = np.linalg.eigh(hessian)
    for size in range(len(values), 0, -1):
        chi3 = projected_norm(tensor, vectors[:, :size])
        if chi3**2 / (12 * kappa * beta**2) >= values[size - 1]:
            return vectors[:, :size], chi3
    return vectors[:, :0], 0.0


def cubic_step(g, hessian, sigma):
    """The cubic model's minimiser outside the hard case, by bracketing its secular equation."""

    def step(mu):
        return -np.linalg.solve(hessian + mu * np.eye(len(g)), g)

    low = max(0, -np.linalg.eigvalsh(hessian)[0]) * (1 + 1e-12) + 1e-30
    return step(
        scipy.optimize.brentq(
            lambda mu: sigma * np.linalg.norm(step(mu)) - mu, low, 1e12, xtol=1e-30, maxiter=500
        )
    )


def paper_ahom(fun, derivatives, x, draw, kappa, max_steps):
    """Algorithms 2 to 4 of the paper. `draw(step, subspace)` gives ATN's first vector.

    Returns the last point, and f, sigma and kappa after each iteration.
    """
    sigma, beta, trace = 2.0, 20.0, []
    for step in range(1, max_steps + 1):
        g, hessian, _ = derivatives(x)
        s = cubic_step(g, hessian, sigma)
        rho = (fun(x) - fun(x + s)) / -(g @ s + s @ hessian @ s / 2)
        x = x + s if rho >= 0.1 else x
        sigma = max(1e-16, sigma / 2) if rho >= 0.9 else sigma if rho >= 0.1 else 2 * sigma

        g, hessian, tensor = derivatives(x)
        subspace, chi3 = literal_accs(hessian, tensor, kappa)
        chi1 = np.linalg.norm(g)
        done = max(chi1, -np.linalg.eigvalsh(hessian)[0], chi3) <= 1e-6
        if not done and step < max_steps and chi3 >= beta * (24 * chi1 * kappa**2) ** (1 / 3):
            u = draw(step, subspace)
            while True:
                u /= np.linalg.norm(u)
                u *= np.sign(tensor @ u @ u @ u)
                if tensor @ u @ u @ u >= chi3 / beta:
                    break
                image = subspace @ subspace.T @ (tensor @ u @ u)
                u = image / np.linalg.norm(image) + u / 2
            trial = x - chi3 / (beta * kappa) * u
            if (fun(x) - fun(trial)) / (chi3**4 / (24 * beta**4 * kappa**3)) >= 1e-9:
                x = trial
            else:
                kappa *= 1.1
        trace.append((fun(x), sigma, kappa))
        if done:
            break
    return x, np.array(trace)
