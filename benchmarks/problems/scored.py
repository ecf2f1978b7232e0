"""The cases of the score, by part: each is a solve, and an independent judge of its result."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from scoring import WAY, Case, Judgement, Task, chosen, jit, minimize, one_of

from ahom_jax import Constraint, Result, Status
from ahom_jax.problems import cp_factorisation, hidden_saddle, linear_network, logistic_loss
from problems import (
    clusters,
    constrained,
    cutest,
    families,
    fits,
    large,
    libsvm,
    nist,
    programmes,
    singular,
    synthetic,
)
from problems.flat_saddles import SADDLES, reached_bottom
from problems.guards import GUARDS, Guard, centred, hierarchy

PARTS = ["nist", "nist-given", "saddles", "flat", "sets", "runaways", "cutest", "cutest-bounded"]
PARTS += ["cutest-constrained", "programmes", "referee", "matrix-free", "constant", "valleys"]
PARTS += ["guards", "collapses", "singular"]
SCALES = [(1, 1), (1, 30), (1e-2, 1e-2), (1e2, 1e4), (1e2, 1), (1e-2, 1)]
UNROLLED = {"HS25"}
"""Its sum is a Python loop, which takes too long to compile beside other problems."""


class Seeds(NamedTuple):
    first: int
    draws: int

    def times(self, factor: float) -> range:
        return range(self.first, self.first + max(int(factor * self.draws), 1))


def by(is_right: Callable[[Result], Any]) -> Callable[[Result], Judgement]:
    return lambda result: Judgement(is_right(result), result.success)


def at_most(value: float) -> Callable[[Result], Judgement]:
    return by(lambda result: result.fun <= value)


def nist_cases(
    data: Path, seeds: Seeds, names: list[str], dtype: Any, arithmetic: str
) -> Iterator[Case]:
    problems, single = [nist.read(data / "nist", name) for name in names], dtype == np.float32

    def loss(problem: nist.Regression, b: Any, units: Any, weight: Any) -> Any:
        x, y = (jnp.asarray(a, dtype) for a in (problem.x, problem.y))
        return nist.squared_error(problem.model)(b, x, y, units, weight)

    def judge(problem: nist.Regression, units: Any, result: Result) -> Judgement:
        b = np.asarray(result.x, float) * units
        with jax.enable_x64(True):
            right = problem.is_right(b, single) or problem.has_certified_sum(b)
        return Judgement(right, result.success, problem.digits(b))

    solve = one_of([partial(loss, p) for p in problems], options=chosen(arithmetic=arithmetic))
    for index, (name, problem) in enumerate(zip(names, problems, strict=True)):
        for start, x0 in enumerate(problem.starts):
            far = name.startswith("MGH") and start == 0 and not single
            for draw in -1, *seeds.times(10 if far else 1):
                most = 0 if draw < 0 else 3 if single else 5
                powers = np.random.default_rng([draw + 1, start]).uniform(-most, most, len(x0) + 1)
                units, weight = (10 ** powers[1:]).astype(dtype), dtype(10 ** powers[0])
                row = f"NIST {dtype.__name__}" + ", given" * (arithmetic == "given")
                row += ", rescaled" * (most > 0)
                yield Case(
                    row=f"{name} from afar" if draw >= seeds.times(1).stop else row,
                    name=f"{name}/{start + 1}",
                    solve=partial(solve, index, (x0 / units).astype(dtype), units, weight),
                    judge=partial(judge, problem, units),
                    dtype=dtype,
                )


def saddles(seeds: Seeds, dtype: Any) -> Iterator[Case]:
    row = f"third-order saddles {dtype.__name__}"
    scales = SCALES if dtype == np.float64 else SCALES[:2]
    for seed in seeds.times(1 / 2):
        with jax.enable_x64(dtype == np.float64):
            made = {f"{ab} {t}": hidden_saddle(10, *ab, t, seed) for ab in scales for t in (0, 1)}
            made |= {"linear": linear_network(seed=seed), "CP": cp_factorisation(seed=seed)}
        for name, saddle in made.items():
            judge = at_most(0.999 * saddle.minimum or 1e-10)
            yield Case(row, name, partial(minimize, *saddle[:3]), judge, dtype)


def flat(name: str, seeds: Seeds) -> Iterator[Case]:
    def judge(saddle: Any, result: Result) -> Judgement:
        right = reached_bottom(saddle, float(result.fun))
        return Judgement(right, success=right)

    for seed in seeds.times(1):
        saddle = SADDLES[name](seed)
        solve = partial(minimize, *saddle[:3], key=jax.random.key(seed), max_gradients=1500)
        yield Case("flat saddles", name, solve, partial(judge, saddle))


def sets(data: Path, name: str, seeds: Seeds) -> Iterator[Case]:
    x0, args = libsvm.load(data, name)
    starts = [("six sets", x0)]
    starts += [("saturated starts", libsvm.saturated_start(x0.size, k)) for k in seeds.times(0.3)]
    judge = by(lambda result: libsvm.reaches_paper(name, result.fun))
    for row, start in starts:
        yield Case(row, name, partial(minimize, logistic_loss, start, args, tol=common.TOL), judge)


def cutest_cases(table: str, names: list[str]) -> Iterator[Case]:
    problems, best = list(map(cutest.load, names)), cutest.best_values(table)
    functions = [lambda x, p=p: jnp.asarray(p.objective(x, p.args), float) for p in problems]
    solve = one_of(functions, max_gradients=20_000)
    for index, (name, problem) in enumerate(zip(names, problems, strict=True)):
        bounds = [np.array(b, float) for b in problem.bounds] if "bounded" in table else None
        call = partial(solve, index, np.array(problem.y0, float), bounds=bounds)
        yield Case(table, name, call, at_most(best[name] + 1e-6 * max(1, abs(best[name]))))


def constrained_cases(names: list[str], seeds: Seeds, dtype: Any) -> Iterator[Case]:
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

    def is_right(index: int, units: constrained.Units, result: Result) -> bool:
        # Rounding x to float32 can move a row by more than the usual allowance.
        x, value = np.asarray(result.x, float) / units.x, float(result.fun) / units.value
        is_excused = bool(dtype == np.float32 and result.success)
        with jax.enable_x64(True):
            violation = problems[index].violation(x) / (1 + 999 * is_excused)
            return constrained.has_reached(value, violation, best[names[index]])

    for index, (name, problem) in enumerate(zip(names, problems, strict=True)):
        spare = np.full(most - problem.upper.size, np.inf)
        limits = np.r_[np.zeros(problem.upper.size), -spare], np.r_[problem.upper, spare]
        for seed in (None, seeds.first + 1) if dtype == np.float64 else (None,):
            units = constrained.Units.drawn(seed, problem.x0.size, most)
            bounds = tuple(units.x * side for side in problem.bounds)
            yield Case(
                row=f"constrained {dtype.__name__}" + ", rescaled" * (seed is not None),
                name=name,
                solve=partial(solve, units.x * problem.x0, (index, units), bounds, limits),
                judge=by(partial(is_right, index, units)),
                dtype=dtype,
            )


def programme_cases(name: str, seeds: Seeds, dtype: Any, arithmetic: str) -> Iterator[Case]:
    def judge(drawn: programmes.Drawn, result: Result) -> Judgement:
        return Judgement(drawn.fault(result) is None, drawn.claims_an_answer(result))

    row = f"programmes {dtype.__name__}" + ", given" * (arithmetic == "given")
    for seed, is_rescaled in product(seeds.times(2), (False, True)):
        with jax.enable_x64(dtype == np.float64):
            drawn = programmes.Drawn.of(name, seed, is_rescaled=is_rescaled)
        solve = partial(drawn.solve, options=chosen(arithmetic=arithmetic))
        yield Case(row, name, solve, partial(judge, drawn), dtype)


def refereed(name: str, seeds: Seeds) -> Iterator[Case]:
    """With x64 off. A failure that says so is not right, but nor is it false."""

    def is_right(draw: families.Draw, result: Result) -> bool:
        return result.success and draw.fault(result) is None

    for seed in seeds.times(20):
        with jax.enable_x64(False):
            draw = families.drawn(name, seed)
        solve, judge = partial(draw.solve, chosen()), by(partial(is_right, draw))
        yield Case(name, str(seed), solve, judge, np.float32)


def runaways(seeds: Seeds, dtype: Any) -> Iterator[Case]:
    def logit(w: Any, design: Any, y: Any) -> Any:
        return jnp.sum(jnp.logaddexp(0, design @ w) - (y > 1.4) * (design @ w))

    is_near = by(lambda result: abs(result.x).max() < 30)
    is_whole = by(lambda result: not clusters.has_lost_an_atom(result.x))
    for seed in seeds.times(3):
        rng, dummy = np.random.default_rng(seed), 1.0 * (np.arange(40) < 15)
        design = np.stack([np.ones(40), rng.normal(size=40), dummy, 1 - dummy], axis=1)
        y = design @ [1, 1, 1, 0] + rng.normal(size=40)
        for fun in families.squares, logit:
            solve = partial(minimize, fun, np.zeros(4), (design, y))
            yield Case("redundant column", fun.__name__, solve, is_near, dtype)
        for atoms in 4, 13:
            with jax.enable_x64(dtype == np.float64):
                solve = partial(minimize, clusters.energy, clusters.start(atoms, seed))
            yield Case(f"{atoms} atoms", dtype.__name__, solve, is_whole, dtype)


def matrix_free(name: str, seeds: Seeds) -> Iterator[Case]:
    """With the default tolerance, and with a gradient below what the values of f can show."""
    for seed, tol in product(seeds.times(1), (None, 1e-9)):
        with jax.enable_x64(True):
            fun, x0, args, lowest = large.PROBLEMS[name](seed)
        options = chosen(curvature="matrix_free")
        solve = partial(minimize, fun, x0, args, tol=tol, options=options, max_gradients=20_000)
        yield Case("matrix-free", name, solve, at_most(lowest + 1e-8 * max(abs(lowest), 1)))


def under_a_constant(seeds: Seeds) -> Iterator[Case]:
    """The constant leaves f about one digit of the valley, which only gradients can then follow."""
    is_near = by(lambda result: abs(result.x - 1).max() < 1e-3)
    for seed in seeds.times(5):
        x0 = np.random.default_rng(seed).normal(size=2)
        solve = partial(minimize, lambda x: 1e14 + synthetic.rosenbrock(x), x0)
        yield Case("under a constant", str(seed), solve, is_near)


def has_the_rate(rate: float, fit: fits.Fit, result: Result) -> bool:
    return abs(result.x[2] - rate) < 2


def has_the_line(fit: fits.Fit, result: Result) -> bool:
    x, y, noise = fit.args
    line = np.sum((np.polyval(np.polyfit(x, y, 1), x) - y) ** 2) / noise**2 / 2
    return abs(result.fun / line - 1) < 1e-3 and "infinity" in result.message


def has_students_limit(fit: fits.Fit, result: Result) -> bool:
    """The degrees of freedom are infinite where the tails are lighter than normal."""
    (data,), (mean, log_sigma, log_nu) = fit.args, np.asarray(result.x, float)
    true = -scipy.stats.t.logpdf(data, np.exp(log_nu), mean, np.exp(log_sigma)).sum()
    is_named = "infinity" in result.message or scipy.stats.kurtosis(data) > 0
    return abs(result.fun - true) < 1e-2 and is_named


def has_come_in(fit: fits.Fit, result: Result) -> bool:
    return result.fun <= fit.fun(np.array([0.4, 2, -1.5, 0.013, 0.022]), *fit.args)


VALLEYS = {
    fits.cancelling_exponentials: has_come_in,
    fits.transient: partial(has_the_rate, 4),
    fits.valley_across_infinity: partial(has_the_rate, 4.5),
    fits.straight_line: has_the_line,
    fits.student_on_normal_data: has_students_limit,
}


def valleys(make: Callable[[int], fits.Fit], seeds: Seeds) -> Iterator[Case]:
    """With x64 off. A run-off that is named is right whatever the status."""

    def judge(fit: fits.Fit, result: Result) -> Judgement:
        right = VALLEYS[make](fit, result)
        return Judgement(right, result.success or (right and "infinity" in result.message))

    is_given = make is fits.cancelling_exponentials  # float64 would see that valley's slope
    options, row = (
        chosen(arithmetic="given" if is_given else "auto"),
        make.__name__.replace("_", " "),
    )
    for seed in seeds.times(10):
        fit = make(seed)
        solve = partial(minimize, *fit[:3], options=options)
        yield Case(row, str(seed), solve, partial(judge, fit), np.float32)


def guarded(names: list[str], seeds: Seeds) -> Iterator[Case]:
    """They share a tolerance. A failure that is the right status is no false success."""

    def judge(guard: Guard, c: Any, result: Result) -> Judgement:
        right = guard.is_right(result, c)
        return Judgement(right, right or result.success)

    solve = one_of([GUARDS[n].fun for n in names], tol=GUARDS[names[0]].tol, max_gradients=3000)
    for (index, name), seed in product(enumerate(names), seeds.times(10)):
        rng, guard = np.random.default_rng(seed), GUARDS[name]
        x0, c = guard.spread * rng.normal(size=2), rng.uniform(1, 2, 2)
        yield Case(name, str(seed), partial(solve, index, x0, c), partial(judge, guard, c))


def hierarchies(groups: int, seeds: Seeds) -> Iterator[Case]:
    def judge(result: Result) -> Judgement:
        right = result.status not in (Status.CONVERGED, Status.MAX_STEPS)
        return Judgement(right, right or result.success)

    for seed in seeds.times(3):
        solve = partial(minimize, centred, *hierarchy(seed, groups), max_gradients=6000)
        yield Case(f"a collapse in {groups} groups", str(seed), solve, judge)


def by_size(sizes: dict[str, int], most: int = 12) -> list[list[str]]:
    """Groups that share a compiled solver. A plain call would trace all of its group each time."""
    most = 1 if os.environ[WAY] == "interpreted" else most
    groups = defaultdict(list)
    for name, size in sizes.items():
        groups[size].append(name)
    return [names[i : i + most] for names in groups.values() for i in range(0, len(names), most)]


def tasks(part: str, settings: Any) -> list[Task]:
    data, largest = settings.data, settings.largest
    seeds = Seeds(settings.first_seed, settings.draws)
    dtypes = [np.dtype(name).type for name in settings.precisions]
    if part.startswith("nist") and common.available(data, ["nist"]):
        groups = by_size({n: len(nist.read(data / "nist", n).certified) for n in nist.MODELS})
        kinds = [(dtype, "auto") for dtype in dtypes] if part == "nist" else [(np.float32, "given")]
        return [
            partial(nist_cases, data, seeds, names, *kind) for kind in kinds for names in groups
        ]
    if part == "programmes":
        kinds = [(dtype, "auto") for dtype in dtypes]
        kinds += [(np.float32, "given")] * (np.float32 in dtypes)
        names = programmes.FAMILIES
        return [partial(programme_cases, name, seeds, *kind) for kind in kinds for name in names]
    if part == "cutest-constrained":
        sizes = {name: cutest.load(name).y0.size for name in cutest.best_values(part)}
        groups = by_size({name: size for name, size in sizes.items() if size <= largest}, most=20)
        return [partial(constrained_cases, names, seeds, d) for d in dtypes for names in groups]
    if part.startswith("cutest"):
        names = [n for n in cutest.best_values(part) if n not in cutest.UNBOUNDED | UNROLLED]
        sizes = {name: cutest.load(name).y0.size for name in names}
        sample = {name: size for name, size in sizes.items() if size <= largest}
        return [partial(cutest_cases, part, names) for names in by_size(sample)]
    if part == "sets":
        return [partial(sets, data, name, seeds) for name in common.available(data, libsvm.PAPER)]
    return {
        "saddles": [partial(saddles, seeds, dtype) for dtype in dtypes],
        "flat": [partial(flat, name, seeds) for name in SADDLES if "digits" not in name],
        "referee": [partial(refereed, name, seeds) for name in families.FAMILIES],
        "matrix-free": [partial(matrix_free, name, seeds) for name in large.PROBLEMS],
        "constant": [partial(under_a_constant, seeds)],
        "valleys": [partial(valleys, make, seeds) for make in VALLEYS],
        "guards": [
            partial(guarded, [name for name in GUARDS if GUARDS[name].tol == tol], seeds)
            for tol in dict.fromkeys(guard.tol for guard in GUARDS.values())
        ],
        "collapses": [partial(hierarchies, groups, seeds) for groups in (30, 600)],
        "singular": [partial(f, seeds.times(3)) for f in (singular.penalised, singular.calendar)],
        "runaways": [partial(runaways, seeds, dtype) for dtype in dtypes],
    }.get(part, [])
