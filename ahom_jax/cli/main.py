"""Argument parsing, and the command's two jobs."""

import argparse
import importlib.util
import json
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from ahom_jax.cli.compare import METHODS, plot, run_method, table
from ahom_jax.cli.libsvm import DataError, read_libsvm
from ahom_jax.problems import linear_network, logistic_loss

_DEFAULT_METHODS = ["arc", "ahom"]
_WIDE = 500
"""Files with more features than this stay sparse, unless a quarter of their entries are set."""


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if not all(map(importlib.util.find_spec, ("sklearn", "matplotlib"))):
        return _fail("the command needs the cli extra: pip install '.[cli]' in a checkout")
    try:
        with jax.enable_x64(args.precision == "float64"):
            return _logistic(args) if args.command else _demo()
    except KeyboardInterrupt:
        return 130


def _demo() -> int:
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    rows, width = features.shape
    print(
        f"Nonconvex logistic regression: breast cancer, {rows} x {width}, standardised", flush=True
    )
    data = jnp.asarray(features), jnp.asarray(labels, float)
    print(table([run_method(m, logistic_loss, jnp.zeros(width), data) for m in _DEFAULT_METHODS]))

    print("\nA degenerate saddle: a three-layer linear network, from all-zero weights", flush=True)
    saddle = linear_network()
    print(table([run_method(m, saddle.fun, saddle.x0, saddle.args) for m in _DEFAULT_METHODS]))
    return 0


def _logistic(args: argparse.Namespace) -> int:
    try:
        matrix, labels = read_libsvm(args.file)
    except DataError as error:
        return _fail(f"{args.file}: {error}")
    if args.plot and not Path(args.plot).parent.is_dir():
        return _fail(f"cannot write {args.plot}: no such directory")
    rows, width = matrix.shape
    wide = width > _WIDE and matrix.nnz < rows * width / 4
    features = sparse.BCOO.from_scipy_sparse(matrix) if wide else jnp.asarray(matrix.toarray())
    spread = {"zero": 0, "normal": 1, "saturated": 10}[args.start]
    x0 = jnp.asarray(spread * np.random.default_rng(args.seed).normal(size=width))
    data = features, jnp.asarray(labels), args.alpha
    history = "moves" if args.plot else False
    settings = dict(key=jax.random.key(args.seed), max_steps=args.max_steps, history=history)
    outcomes = [run_method(m, logistic_loss, x0, data, **settings) for m in args.methods]

    name = Path(args.file).name
    if args.json:
        about = {key: getattr(args, key) for key in ("alpha", "start", "seed", "precision")}
        results = [outcome.json_row() for outcome in outcomes]
        report = dict(file=name, rows=rows, features=width, sparse=wide, **about, results=results)
        print(json.dumps(report, indent=2))
    else:
        storage = "sparse" if wide else "dense"
        print(f"Nonconvex logistic regression: {name}, {rows} x {width}, {storage}")
        print(table(outcomes))
    if args.plot:
        try:
            plot(outcomes, name, args.plot)
        except (OSError, ValueError) as error:
            return _fail(f"cannot write {args.plot}: {error}")
    return 0


def _fail(message: str) -> int:
    print(f"ahom-jax: {message}", file=sys.stderr)
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ahom-jax",
        description="Compare AHOM with ARC. With no command: on the breast-cancer data, and on "
        "a degenerate saddle.",
    )
    parser.set_defaults(precision="float64")
    logistic = parser.add_subparsers(dest="command").add_parser(
        "logistic",
        help="nonconvex logistic regression on a LIBSVM file",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = logistic.add_argument
    add("file", help="a LIBSVM file with two label values; may be gzip or bzip2")
    add("--alpha", type=_ranged(float, math.inf), default=1e-5, help="weight of the L2 penalty")
    add("--start", choices=["zero", "normal", "saturated"], default="zero",
        help="0, a draw from N(0, I), or 10 times that draw")  # fmt: skip
    add("--seed", type=_ranged(int, 2**31), default=0, help="for the start and the solver")
    add("--precision", choices=["float32", "float64"], default="float64", help="arithmetic")
    add("--methods", type=_methods, default=",".join(_DEFAULT_METHODS),
        help=f"a comma-separated list from {', '.join(METHODS)}")  # fmt: skip
    add("--max-steps", type=_ranged(int, 10**7), default=10_000, help="step budget")
    add("--plot", metavar="FILE", help="draw loss against accepted moves")
    add("--json", action="store_true", help="print JSON in place of the table")
    return parser


def _methods(text: str) -> list[str]:
    names = [name.strip() for name in text.lower().split(",")]
    for name in names:
        if name not in METHODS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(METHODS)}")
    return names


def _ranged(kind: type, limit: float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 <= kind(text) < limit:
            raise argparse.ArgumentTypeError(f"{text} is not in [0, {limit})")
        return kind(text)

    return number
