"""The command, and LIBSVM files as people save them."""

import bz2
import gzip
import json
import lzma
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
import scipy.optimize
import scipy.sparse

import ahom_jax
from ahom_jax.cli.data import Batches, laid_out, synthetic
from ahom_jax.cli.libsvm import read_libsvm
from ahom_jax.cli.main import main
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.problems import logistic_loss

CLEAN = "-1 1:0.5 3:-2\n+1 2:1.5\n-1\n+1 1:1 2:-0.3 3:0.25\n-1 1:1 2:1\n+1 3:-1\n"
FEATURES = [[0.5, 0, -2], [0, 1.5, 0], [0, 0, 0], [1, -0.3, 0.25], [1, 1, 0], [0, 0, -1]]
LABELS = [0, 1, 0, 1, 0, 1]


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write


SAVED = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "blank lines": "\n" + CLEAN.replace("\n", " \n\n"),
    "comments": ("# café, 2 classes\n" + CLEAN.replace("\n", " # row\n")).encode("cp1252"),
    "tabs": CLEAN.replace(" ", "\t").rstrip(),
    "labels 1 and 2": "\n".join(
        ("2" if row[0] == "+" else "1") + row[2:] for row in CLEAN.splitlines()
    ),
    "gzip": gzip.compress(CLEAN.encode("utf-8-sig"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_read_like_the_clean_file(write, name):
    features, labels = read_libsvm(write(SAVED[name]))
    assert features.toarray().tolist() == FEATURES and labels.tolist() == LABELS


BAD = {
    "No such file": None,
    "no data": "\n# nothing\n",
    "line 1: this looks like CSV": "label,a,b\n1,0.5,2\n",
    "line 2: expected index:value": "1 1:1\n0 1:1 oops\n",
    "line 2: the value 'nan' is NaN": "1 1:1\n0 1:nan\n",
    "line 1: the label 'yes' is not a number": "yes 1:1\nno 1:2\n",
    "must rise": "1 2:1 1:1\n0 1:1\n",
    "index 999999999 is too large": "1 1:1\n0 999999999:1\n",
    "index 99999999999999999999 is too large": "1 1:1\n0 99999999999999999999:1\n",
    "found 3": "1 1:1\n2 1:2\n3 1:3\n",
    "found 1": "1 1:1\n1 1:2\n",
    "no row has a feature": "1\n0\n",
    "cannot decompress": gzip.compress(CLEAN.encode(), mtime=0)[:20],
    "cannot decompress it: Corrupt": lzma.compress(CLEAN.encode())[:12] + bytes(40),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_gets_one_line_that_names_the_cause(write, tmp_path, capsys, cause):
    path = str(tmp_path / "missing") if BAD[cause] is None else write(BAD[cause])
    assert main(["logistic", path]) == 1
    out, err = capsys.readouterr()
    assert out == "" and len(err.splitlines()) == 1 and cause in err


@pytest.mark.slow
def test_json_and_plot(write, tmp_path, capsys):
    picture = tmp_path / "loss.png"
    assert main(["logistic", write(CLEAN), "--json", "--plot", str(picture)]) == 0
    report = json.loads(capsys.readouterr().out)
    expected = scipy.optimize.minimize(oracles.logistic, np.zeros(3), (FEATURES, LABELS), jac=True)
    assert [row["method"] for row in report["results"]] == ["arc", "ahom"]
    for row in report["results"]:
        assert row["status"] == "CONVERGED" and row["f"] == pytest.approx(expected.fun, abs=1e-6)
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_wide_file_stays_sparse_and_flags_apply(write, capsys):
    flags = ["--methods=ahom", "--precision=float32", "--start=saturated", "--alpha=1", "--seed=3"]
    assert main(["logistic", write("1 1:1 5000:1\n0 2:1\n"), "--json", *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    (row,) = report["results"]
    assert report["sparse"] and row["status"] == "CONVERGED"
    assert row["f"] == np.float32(row["f"]) and 0.2 < row["f"] < 0.25


@pytest.mark.slow
def test_every_kind_of_method_reaches_scipys_minimum_on_synthetic_data(tmp_path, capsys):
    flags = (
        "--methods=ahom,lbfgs,bfgs,adam,minibatch",
        "--max-steps=2000",
        "--plot",
        str(tmp_path / "a.png"),
    )
    assert main(["logistic", "--synthetic", "1_024x6", "--json", *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    args = synthetic(1024, 6, 0, "float64")
    lowest = scipy.optimize.minimize(oracles.logistic, np.zeros(6), args, jac=True).fun
    assert (report["rows"], report["features"]) == (1024, 6)
    ahom, lbfgs, bfgs, adam, minibatch = report["results"]
    assert ahom["status"] == "CONVERGED" and ahom["order"] == 3
    assert [ahom["f"], lbfgs["f"], bfgs["f"]] == pytest.approx([lowest] * 3, rel=1e-9)
    assert all(0 < row["seconds_to_target"] <= row["run_seconds"] for row in (ahom, lbfgs, bfgs))
    assert lbfgs["steps"] < 100 and adam["steps"] == minibatch["steps"] == 2000
    assert [adam["f"], minibatch["f"]] == pytest.approx([lowest] * 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "adam", "minibatch"])
def test_each_method_takes_the_steps_of_a_plain_loop_and_claims_no_more(method, capsys):
    """After five steps the methods are far apart, and none is near the minimum."""
    flags = f"--methods={method}", "--max-steps=5", "--batch-size=64", "--rate=0.2"
    assert main(["logistic", "--synthetic=64x6", "--json", *flags]) == 0
    (row,) = json.loads(capsys.readouterr().out)["results"]

    args, x = synthetic(64, 6, 0, "float64"), jnp.zeros(6)
    optimizer = {
        "lbfgs": optax.lbfgs(),
        "adam": optax.with_extra_args_support(optax.adam(optax.cosine_decay_schedule(0.2, 5))),
        "minibatch": ahom_jax.minibatch(scale=optax.cosine_decay_schedule(1.0, 5)),
    }[method]
    update = jax.jit(partial(optimizer.update, value_fn=lambda x: logistic_loss(x, *args)))
    state = optimizer.init(x)
    for _ in range(5):
        value, grad = oracles.logistic(x, *args)
        updates, state = update(grad, state, x, value=value, grad=grad)
        x += updates
    value, grad = oracles.logistic(x, *args)
    assert [row["f"], row["grad_norm"]] == pytest.approx([value, np.linalg.norm(grad)], rel=1e-7)
    assert (row["method"], row["status"], row["order"]) == (method, "MAX_STEPS", 0)


def test_a_tpu_is_warned_of_float64(monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for precision in "float64", "float32":
        assert main(["logistic", "missing", "--precision", precision]) == 1
        assert ("emulates" in capsys.readouterr().err) == (precision == "float64")


@pytest.mark.slow
def test_a_solve_compiles_nothing_once_its_clock_has_started(compilations):
    job = prepare(oracles.rosenbrock, np.zeros(3), (), max_steps=100).compile()
    before = len(compilations)
    assert job.run().result.success and len(compilations) == before > 0


@pytest.mark.parametrize("density", [0, 0.002, 0.1])
def test_strips_multiply_as_scipy_does(density):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((30, 600), density=density, format="lil", rng=rng)
    matrix[3], matrix[-1] = rng.normal(size=600) * (density > 0), 0
    strips, w = laid_out(matrix.tocsr()), rng.normal(size=600)
    np.testing.assert_allclose(strips @ w, matrix @ w, atol=1e-12)
    grad = jax.grad(lambda w: jnp.sum((strips @ w) ** 2) / 2)(w)
    np.testing.assert_allclose(grad, matrix.T @ (matrix @ w), atol=1e-10)
    assert strips.values.size <= 2 * matrix.nnz


def test_sparse_batches_hold_the_same_rows_as_dense_ones():
    matrix = scipy.sparse.random_array((10, 600), density=0.01, format="csr", rng=0)
    dense, sparse = (
        Batches.of(laid_out(m), np.arange(10), 4, np.random.default_rng(0))
        for m in (matrix.toarray(), matrix)
    )
    for step in range(4):
        features, rows = sparse.take(step)
        np.testing.assert_array_equal(features.todense(), matrix.toarray()[np.asarray(rows)])
        np.testing.assert_array_equal(features.todense(), dense.take(step)[0])
    assert set(np.ravel(sparse.labels)) == set(range(10))


@pytest.mark.parametrize(
    "flags", [[], ["--synthetic=5"], ["--synthetic=0x3"], ["a", "--synthetic=5x3"]]
)
def test_the_data_come_from_one_source(flags, capsys):
    with pytest.raises(SystemExit):
        main(["logistic", *flags])
    assert "--synthetic" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
def test_the_default_run_shows_arc_stop_and_ahom_go_on(capsys):
    assert main([]) == 0
    out, err = capsys.readouterr()
    assert "Compiling" not in err
    lines = [line.split() for line in out.splitlines()]
    rows = [(line[0], float(line[2]), line[6]) for line in lines if "CONVERGED" in line]
    (_, cancer_arc, _), (_, cancer_ahom, _), arc, ahom = rows
    assert cancer_arc < 2 and cancer_ahom < 2  # the loss is 71 at the start
    assert arc[1] > 0.1 and arc[2] == "2" and ahom[1] < 1e-10 and ahom[2] == "3"
