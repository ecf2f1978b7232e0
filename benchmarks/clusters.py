"""Lennard-Jones clusters from random starts, where overlapping atoms make f very steep."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ahom_jax

LOST = 3.0
"""An atom with no neighbour within this distance feels under 1% of a bond."""


def energy(x: jax.Array) -> jax.Array:
    i, j = np.triu_indices(len(x), 1)
    sixth = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth * (sixth - 1))


def start(atoms: int, seed: int) -> np.ndarray:
    """Uniform in a cube with one atom to a unit of volume."""
    return np.random.default_rng(seed).uniform(0, atoms ** (1 / 3), (atoms, 3))


def has_lost_an_atom(x: Any) -> bool:
    x = np.asarray(x, float)
    distances = np.linalg.norm(x[:, None] - x[None], axis=2) + np.diag(np.full(len(x), np.inf))
    return not distances.min(axis=1).max() < LOST


def main() -> None:
    import common
    import peers

    parser = common.parser(__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", default=[5, 13, 38])
    parser.add_argument("--seeds", type=int, default=30)
    settings = parser.parse_args()
    lbfgs = peers.optax_lbfgs(energy, common.TOL)
    methods = {
        "AHOM": jax.jit(partial(ahom_jax.minimize, energy)),
        "optax.lbfgs": lambda x0: lbfgs(x0, (), peers.BUDGET),
    }
    rows = []
    for atoms in settings.atoms:
        for name, solve in methods.items():
            starts = [start(atoms, seed) for seed in range(settings.seeds)]
            solve(starts[0])
            ends, times = zip(*(common.timed(partial(solve, x0)) for x0 in starts), strict=True)
            rows.append(
                {
                    "atoms": atoms,
                    "method": name,
                    "starts that lose an atom": sum(has_lost_an_atom(end.x) for end in ends),
                    "median f": f"{np.median([energy(end.x) for end in ends]):.2f}",
                    "median ms": 1e3 * float(np.median(times)),
                }
            )
    common.print_table(f"{settings.seeds} starts", rows)
    common.save(settings.out, "clusters", rows)


if __name__ == "__main__":
    main()
