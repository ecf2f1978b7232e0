"""Saddles beyond third order: the kick, beside peers that start from a small perturbation."""

from functools import partial

import common
import jax
import numpy as np
from peers import solvers
from problems.flat_saddles import SADDLES, reached_bottom

from ahom_jax import Options, minimize

GRADIENTS = 1500
PERTURBATIONS = 1e-3, 1e-1


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--only", default="", help="the functions whose names contain this")
    settings = parser.parse_args()
    rows = []
    for name, make in SADDLES.items():
        if settings.only not in name:
            continue
        saddles = [make(seed) for seed in range(settings.keys)]
        # The peers' `jit` cannot take a function among its arguments.
        static = [a for a in saddles[0].args if callable(a)]
        fun = partial(
            lambda x, *data, f, static: f(x, *static, *data), f=saddles[0].fun, static=static
        )
        budget = GRADIENTS // (3 if "digits" in name else 1)
        rivals = {"optax.lbfgs": solvers.optax_lbfgs(fun, 0, budget)}
        if "digits" not in name:  # too large for a dense matrix
            rivals["Optimistix BFGS"] = solvers.optimistix_bfgs(fun, 0, GRADIENTS)
        reached = dict.fromkeys(["AHOM", "no kick"], 0)
        for seed, saddle in enumerate(saddles):
            data = saddle.args[len(static) :]
            for title, options in ("AHOM", Options()), ("no kick", Options(kick=False)):
                result = minimize(
                    *saddle[:3], options=options, key=jax.random.key(seed), max_gradients=budget
                )
                reached[title] += reached_bottom(saddle, float(result.fun))
            for rival, solve in rivals.items():
                for size in PERTURBATIONS:
                    rng = np.random.default_rng(seed)
                    x0 = jax.tree.map(
                        lambda a, rng=rng, size=size: size * rng.normal(size=a.shape), saddle.x0
                    )
                    value = solvers.measures(fun, solve(x0, data, budget).x, data)[0]
                    title = f"{rival}, {size:g}"
                    reached[title] = reached.get(title, 0) + reached_bottom(saddle, value)
        titles = rows[0] if rows else {"function": ""} | reached
        rows.append(dict.fromkeys(titles, "-") | {"function": name} | reached)
        print(rows[-1], flush=True)
    common.print_table(f"Runs of {settings.keys} that reach the bottom", rows)
    common.save(settings.out, "kicks", rows)


if __name__ == "__main__":
    main()
