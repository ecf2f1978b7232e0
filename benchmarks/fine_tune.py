"""Fine-tune all of a pretrained text encoder, with `minibatch` and with Adam at three rates.

The task is to tell which module of Python's library a docstring comes from.
"""

import ast
import sysconfig
import time
from functools import partial
from pathlib import Path
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from jax import Array
from safetensors.numpy import load_file
from tokenizers import Tokenizer
from training import stepper
from training_tasks import Batch, Task

import ahom_jax

MODEL, LAYERS, HEADS = "sentence-transformers/all-MiniLM-L6-v2", 6, 12
MODULES = (
    "asyncio", "email", "http", "importlib", "logging", "multiprocessing", "tkinter", "unittest",
    "urllib", "xml", "turtle.py", "_pydecimal.py", "mailbox.py", "tarfile.py", "_pyio.py",
    "inspect.py",
)  # fmt: skip
TOKENS, BATCH, RATES = 16, 16, (3e-5, 1e-4, 3e-4)


def docstrings() -> dict[str, int]:
    found, library = {}, Path(sysconfig.get_path("stdlib"))
    for label, name in enumerate(MODULES):
        for path in sorted((library / name).rglob("*.py")) or [library / name]:
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                    found[ast.get_docstring(node)] = label
    return found


def loss(p: dict[str, Array], batch: Batch) -> Array:
    """BERT, the mean over the tokens, and a new linear layer."""

    def dense(name: str, x: Array) -> Array:
        return x @ p[f"{name}.weight"].T + p[f"{name}.bias"]

    def norm(name: str, x: Array) -> Array:
        scale, shift = p[f"{name}.LayerNorm.weight"], p[f"{name}.LayerNorm.bias"]
        return jax.nn.standardize(x, epsilon=1e-12) * scale + shift

    tokens, labels = batch
    rows = {"word": tokens, "position": np.arange(TOKENS), "token_type": 0}
    x = norm("embeddings", sum(p[f"embeddings.{n}_embeddings.weight"][i] for n, i in rows.items()))
    for layer in (f"encoder.layer.{k}" for k in range(LAYERS)):
        parts = (dense(f"{layer}.attention.self.{name}", x) for name in ("query", "key", "value"))
        heads = (part.reshape(*tokens.shape, HEADS, -1) for part in parts)
        mixed = jax.nn.dot_product_attention(*heads, mask=tokens[:, None, None] > 0).reshape(
            x.shape
        )
        x = norm(f"{layer}.attention.output", x + dense(f"{layer}.attention.output.dense", mixed))
        inner = jax.nn.gelu(dense(f"{layer}.intermediate.dense", x), approximate=False)
        x = norm(f"{layer}.output", x + dense(f"{layer}.output.dense", inner))
    logits = dense("head", jnp.mean(x, axis=1, where=tokens[..., None] > 0))
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def load() -> Task:
    tokenizer, texts = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")), docstrings()
    tokens = [[*tokenizer.encode(text).ids, *[0] * TOKENS][:TOKENS] for text in texts]
    data = np.array(tokens), np.array([*texts.values()])
    held, train = np.split(np.random.default_rng(0).permutation(len(texts)), [512])
    weights = load_file(hf_hub_download(MODEL, "model.safetensors"))
    weights = {n: w for n, w in weights.items() if w.dtype.kind == "f" and "pooler" not in n}

    def init(rng: np.random.Generator) -> Any:
        head = 0.02 * rng.normal(size=(len(MODULES), len(weights["embeddings.LayerNorm.bias"])))
        return weights | {"head.weight": head, "head.bias": np.zeros(len(MODULES))}

    return Task(init, loss, *(tuple(a[rows] for a in data) for rows in (train, held)))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    settings, task, rows = parser.parse_args(), load(), []
    held_out = jax.jit(loss)
    draws = np.random.default_rng(settings.seed).integers(
        len(task.train[0]), size=(settings.steps, BATCH)
    )
    methods = {"minibatch": ahom_jax.minibatch()} | {f"Adam, {r:g}": optax.adam(r) for r in RATES}
    for name, optimiser in methods.items():
        params, batches = task.start(settings.seed), [[a[r] for a in task.train] for r in draws]
        carry, row, seconds = (params, optimiser.init(params)), {"method": name}, 0.0
        began = time.perf_counter()
        step = (
            jax.jit(stepper(task, optimiser), donate_argnums=0).lower(carry, batches[0]).compile()
        )
        compiling = time.perf_counter() - began
        for count, batch in enumerate(batches, 1):
            carry, taken = common.timed(partial(step, carry, batch))
            seconds += taken
            if count in (10, settings.steps // 2, settings.steps):
                row[f"after {count}"] = float(held_out(carry[0], task.held_out))
        rows.append(row | {"seconds": seconds, "compilation": compiling})
        print(rows[-1], flush=True)
    common.print_table("Held-out loss", rows)
    common.save(settings.out, "fine_tune", rows)


if __name__ == "__main__":
    main()
