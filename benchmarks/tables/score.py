"""Score the solver on all that the project claims, quickly enough to try a rule with it.

It counts outcomes and times nothing, so it turns off LLVM's optimiser, and problems of one size
share a solver. `cases` runs the tests of the small inputs that break optimisers.
"""

import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
)

import common
import jax
import jax.numpy as jnp
import numpy as np
from problems import clusters, constrained, cutest, families, libsvm, nist, programmes
from problems.flat_saddles import SADDLES, reached_bottom

import ahom_jax
from ahom_jax import Constraint, Options, Result, Status
from ahom_jax.problems import cp_factorisation, hidden_saddle, linear_network, logistic_loss

SCALES = [(1, 1), (1, 30), (1e-2, 1e-2), (1e2, 1e4), (1e2, 1), (1e-2, 1)]
CUTEST_SAMPLE = 6
"""The sample is the problems of at most this many variables."""
UNROLLED = {"HS25"}
"""Its sum is a Python loop, which takes too long to compile beside other problems."""


WAY = "AHOM_SCORE_WAY"
"""The variable that passes `--way` on to each process."""


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return function if os.environ[WAY] == "interpreted" else jax.jit(function)


def chosen(**settings: Any) -> Options:
    return Options(compile="always" if os.environ[WAY] == "compiled" else "auto", **settings)


def minimize(*args: Any, options: Options | None = None, **settings: Any) -> Result:
    return ahom_jax.minimize(*args, options=options or chosen(), **settings)


class Run(NamedTuple):
    """One solve, in a `row` of the score."""

    row: str
    name: str
    right: bool
    success: bool
    gradients: int
    hessians: int
    digits: float


def run(row: str, name: str, right: Any, result: Result, digits: float = np.nan) -> Run:
    work = int(result.counts.gradients), int(result.counts.hessians)
    return Run(row, name, bool(right), bool(result.success), *work, digits)


def one_of(functions: Sequence[Callable[..., Any]], **settings: Any) -> Callable[..., Result]:
    """`solve(index, x0, *args)` minimises the function with that index."""

    @jit
    def solve(index: Any, x0: Any, *args: Any, bounds: Any = None) -> Result:
        def fun(x: Any) -> Any:
            return jax.lax.switch(index, functions, x, *args)

        return minimize(fun, x0, bounds=bounds, **settings)

    return solve


def nist_runs(data: Path, draws: int, names: list[str], dtype: Any) -> Iterator[Run]:
    problems = [nist.read(data / "nist", name) for name in names]

    def loss(problem: nist.Regression, b: Any, units: Any, weight: Any) -> Any:
        x, y = (jnp.asarray(a, dtype) for a in (problem.x, problem.y))
        return nist.squared_error(problem.model)(b, x, y, units, weight)

    solve, single = one_of([partial(loss, p) for p in problems]), dtype == np.float32
    for index, (name, problem) in enumerate(zip(names, problems, strict=True)):
        for start, x0 in enumerate(problem.starts):
            far = name.startswith("MGH") and start == 0 and not single
            for draw in range(-1, 10 * draws if far else draws):
                most = 0 if draw < 0 else 3 if single else 5
                powers = np.random.default_rng([draw + 1, start]).uniform(-most, most, len(x0) + 1)
                units, weight = (10 ** powers[1:]).astype(dtype), dtype(10 ** powers[0])
                with jax.enable_x64(not single):
                    result = solve(index, (x0 / units).astype(dtype), units, weight)
                b = np.asarray(result.x, float) * units
                row = f"NIST {dtype.__name__}" + (", rescaled" if most else "")
                row = f"{name} from afar" if draw >= draws else row
                right = problem.is_right(b, single) or problem.has_certified_sum(b)
                yield run(row, f"{name}/{start + 1}", right, result, problem.digits(b))


def saddles(draws: int, dtype: Any) -> Iterator[Run]:
    for seed in range(max(draws // 2, 1)):
        with jax.enable_x64(dtype == np.float64):
            scales = SCALES if dtype == np.float64 else SCALES[:2]
            made = {f"{ab} {t}": hidden_saddle(10, *ab, t, seed) for ab in scales for t in (0, 1)}
            made |= {"linear": linear_network(seed=seed), "CP": cp_factorisation(seed=seed)}
            for name, saddle in made.items():
                result = minimize(*saddle[:3])
                right = result.fun <= (0.999 * saddle.minimum or 1e-10)
                yield run(f"third-order saddles {dtype.__name__}", name, right, result)


def flat(name: str) -> Iterator[Run]:
    for seed in range(10):
        saddle = SADDLES[name](seed)
        result = minimize(*saddle[:3], key=jax.random.key(seed), max_gradients=1500)
        right = reached_bottom(saddle, float(result.fun))
        yield run("flat saddles", name, right, result._replace(success=right))


def sets(data: Path, name: str) -> Iterator[Run]:
    x0, args = libsvm.load(data, name)
    for seed in range(-1, 3):
        start = x0 if seed < 0 else libsvm.saturated_start(x0.size, seed)
        result = minimize(logistic_loss, start, args, tol=common.TOL)
        row = "six sets" if seed < 0 else "saturated starts"
        yield run(row, name, libsvm.reaches_paper(name, result.fun), result)


def cutest_runs(table: str, names: list[str]) -> Iterator[Run]:
    problems, best = list(map(cutest.load, names)), cutest.best_values(table)
    functions = [lambda x, p=p: jnp.asarray(p.objective(x, p.args), float) for p in problems]
    solve = one_of(functions, max_gradients=20_000)
    for index, (name, problem) in enumerate(zip(names, problems, strict=True)):
        bounds = [np.array(b, float) for b in problem.bounds] if "bounded" in table else None
        result = solve(index, np.array(problem.y0, float), bounds=bounds)
        yield run(table, name, result.fun <= best[name] + 1e-6 * max(1, abs(best[name])), result)


def constrained_runs(names: list[str], dtype: Any) -> Iterator[Run]:
    """Rows with no limits pad each problem to the most in its group."""
    problems, best = list(map(constrained.load, names)), cutest.best_values("cutest-constrained")
    most = max(problem.upper.size for problem in problems)

    def padded(problem: constrained.Programme, x: Any) -> Any:
        return jnp.pad(problem.rows(x), (0, most - problem.upper.size))

    def fun(x: Any, index: Any, units: constrained.Units) -> Any:
        return units.value * jax.lax.switch(index, [p.fun for p in problems], x / units.x)

    def rows(x: Any, index: Any, units: constrained.Units) -> Any:
        return units.rows * jax.lax.switch(
            index, [partial(padded, p) for p in problems], x / units.x
        )

    @jit
    def solve(x0: Any, args: tuple, bounds: Any, limits: Any) -> Any:
        settings = dict(bounds=bounds, constraints=Constraint(rows, *limits), max_gradients=20_000)
        return minimize(fun, x0, args, **settings)

    for index, (name, problem) in enumerate(zip(names, problems, strict=True)):
        spare = np.full(most - problem.upper.size, np.inf)
        limits = np.r_[np.zeros(problem.upper.size), -spare], np.r_[problem.upper, spare]
        for seed in (None, 1) if dtype == np.float64 else (None,):
            units = constrained.Units.drawn(seed, problem.x0.size, most)
            bounds = tuple(units.x * side for side in problem.bounds)
            with jax.enable_x64(dtype == np.float64):
                result = solve(units.x * problem.x0, (index, units), bounds, limits)
            # Rounding x to float32 can move a row by more than the usual allowance.
            x, value = np.asarray(result.x, float) / units.x, float(result.fun) / units.value
            is_excused = dtype == np.float32 and result.success
            right = constrained.has_reached(
                value, problem.violation(x) / (1 + 999 * is_excused), best[name]
            )
            row = f"constrained {dtype.__name__}" + ", rescaled" * (seed is not None)
            yield run(row, name, right, result)


def programme_runs(name: str, draws: int, dtype: Any, arithmetic: str) -> Iterator[Run]:
    row = f"programmes {dtype.__name__}" + ", given" * (arithmetic == "given")
    for seed, is_rescaled in product(range(2 * draws), (False, True)):
        with jax.enable_x64(dtype == np.float64):
            result, right = programmes.attempt(
                name, seed, is_rescaled=is_rescaled, options=chosen(arithmetic=arithmetic)
            )
        has_no_answer = right and result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
        yield run(row, name, right, result._replace(success=result.success | has_no_answer))


def refereed(name: str, draws: int) -> Iterator[Run]:
    """With x64 off. A failure that says so is not right, but nor is it false."""
    for seed in range(20 * draws):
        with jax.enable_x64(False):
            result, fault = families.attempt(name, seed, chosen())
        yield run(name, str(seed), fault is None and result.success, result)


def runaways(draws: int, dtype: Any) -> Iterator[Run]:
    def squares(w: Any, design: Any, y: Any) -> Any:
        return jnp.sum((design @ w - y) ** 2)

    def logit(w: Any, design: Any, y: Any) -> Any:
        return jnp.sum(jnp.logaddexp(0, design @ w) - (y > 1.4) * (design @ w))

    for seed in range(3 * draws):
        rng, dummy = np.random.default_rng(seed), 1.0 * (np.arange(40) < 15)
        design = np.stack([np.ones(40), rng.normal(size=40), dummy, 1 - dummy], axis=1)
        y = design @ [1, 1, 1, 0] + rng.normal(size=40)
        with jax.enable_x64(dtype == np.float64):
            for fun in squares, logit:
                result = minimize(fun, np.zeros(4), (design, y))
                yield run("redundant column", fun.__name__, abs(result.x).max() < 30, result)
            for atoms in 4, 13:
                result = minimize(clusters.energy, clusters.start(atoms, seed))
                whole = not clusters.has_lost_an_atom(result.x)
                yield run(f"{atoms} atoms", dtype.__name__, whole, result)


def by_size(sizes: dict[str, int], most: int = 12) -> list[list[str]]:
    groups = defaultdict(list)
    for name, size in sizes.items():
        groups[size].append(name)
    return [names[i : i + most] for names in groups.values() for i in range(0, len(names), most)]


def tasks(part: str, settings: Any) -> list[Callable[[], Iterator[Run]]]:
    data, draws, largest = settings.data, settings.draws, settings.largest
    dtypes = [np.dtype(name).type for name in settings.precisions]
    if part == "nist" and common.available(data, ["nist"]):
        sizes = {n: len(nist.read(data / "nist", n).certified) for n in nist.MODELS}
        return [
            partial(nist_runs, data, draws, names, d) for d in dtypes for names in by_size(sizes)
        ]
    if part == "programmes":
        kinds = [(dtype, "auto") for dtype in dtypes] + [(np.float32, "given")]
        names = programmes.FAMILIES
        return [partial(programme_runs, name, draws, *kind) for kind in kinds for name in names]
    if part == "cutest-constrained":
        sizes = {name: cutest.load(name).y0.size for name in cutest.best_values(part)}
        groups = by_size({name: size for name, size in sizes.items() if size <= largest}, most=20)
        return [partial(constrained_runs, names, d) for d in dtypes for names in groups]
    if part.startswith("cutest"):
        names = [n for n in cutest.best_values(part) if n not in cutest.UNBOUNDED | UNROLLED]
        sizes = {name: cutest.load(name).y0.size for name in names}
        sample = {name: size for name, size in sizes.items() if size <= largest}
        return [partial(cutest_runs, part, names) for names in by_size(sample)]
    return {
        "saddles": [partial(saddles, draws, dtype) for dtype in dtypes],
        "flat": [partial(flat, name) for name in SADDLES if "digits" not in name],
        "referee": [partial(refereed, name, draws) for name in families.FAMILIES],
        "sets": [partial(sets, data, name) for name in common.available(data, libsvm.PAPER)],
        "runaways": [partial(runaways, draws, dtype) for dtype in dtypes],
    }.get(part, [])


def perform(task: Callable[[], Iterator[Run]]) -> list[Run]:
    if os.environ[WAY] == "interpreted":
        common.never_compile()
    runs = list(task())
    jax.clear_caches()  # Linux limits the memory maps of a process
    return runs


def summary(runs: list[Run]) -> dict[str, Any]:
    misses: dict[str, int] = defaultdict(int)
    for r in runs:
        if not (r.right and r.success):
            misses[r.name + ("!" if r.success else "?" if r.right else "")] += 1
    return {
        "": runs[0].row,
        "right": f"{sum(r.right and r.success for r in runs)}/{len(runs)}",
        "digits": float(np.mean([r.digits for r in runs])),
        "gradients": common.geometric_mean(max(r.gradients, 1) for r in runs),
        "Hessians": common.geometric_mean(max(r.hessians, 1) for r in runs),
        "misses": " ".join(name + f"x{n}" * (n > 1) for name, n in misses.items()),
    }


def main() -> None:
    parts = ["nist", "saddles", "flat", "sets", "runaways", "cutest", "cutest-bounded"]
    parts += ["cutest-constrained", "programmes", "referee", "cases"]
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--draws", type=int, default=10, help="of units, and of other seeds")
    parser.add_argument("--largest", type=int, default=CUTEST_SAMPLE, help="CUTEst variables")
    parser.add_argument("--precisions", nargs="+", default=["float64", "float32"])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--way", choices=["auto", "compiled", "interpreted"], default="auto")
    settings = parser.parse_args()
    os.environ[WAY] = settings.way
    print("A miss marked ! was called a success, and one marked ? was right but called a failure.")
    with common.processes(settings.jobs) as pool:
        for part in settings.parts:
            rows = defaultdict(list)
            for runs in pool.map(perform, tasks(part, settings)):
                for r in runs:
                    rows[r.row].append(r)
            common.print_table(part, list(map(summary, rows.values())))
    if "cases" in settings.parts:
        files = [f"tests/test_{name}.py" for name in ("cases", "units", "functions", "edges")]
        options = ["-q", "--tb=no", "-m", "", "-n", str(settings.jobs)]
        subprocess.run([sys.executable, "-m", "pytest", *options, *files], cwd=common.ROOT)


if __name__ == "__main__":
    main()
