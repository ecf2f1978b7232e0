"""Fine-tuning all of a pretrained text encoder, to tell which module a docstring comes from."""

import ast
import sysconfig
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems.task import Batch, Task, cross_entropy, draw_rows

MODEL, LAYERS, HEADS = "sentence-transformers/all-MiniLM-L6-v2", 6, 12
MODULES = (
    "asyncio email http importlib logging multiprocessing tkinter unittest urllib xml "
    "turtle.py _pydecimal.py mailbox.py tarfile.py _pyio.py inspect.py"
)
TOKENS, HELD_OUT = 16, 512


def docstrings() -> dict[str, int]:
    found, library = {}, Path(sysconfig.get_path("stdlib"))
    for label, name in enumerate(MODULES.split()):
        for path in sorted((library / name).rglob("*.py")) or [library / name]:
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                    found[ast.get_docstring(node)] = label
    return found


def loss(p: dict[str, Array], batch: Batch, dtype: str) -> Array:
    """BERT, the mean over the tokens, and a new linear layer. Dense layers compute in `dtype`."""

    def dense(name: str, x: Array) -> Array:
        weight, bias = (p[f"{name}.{part}"].astype(dtype) for part in ("weight", "bias"))
        return (x.astype(dtype) @ weight.T + bias).astype("float32")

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
    return cross_entropy(logits, labels)


def _fine_tuning(dtype: str) -> Task:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    tokenizer, texts = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")), docstrings()
    tokens = [[*tokenizer.encode(text).ids, *[0] * TOKENS][:TOKENS] for text in texts]
    data = np.array(tokens, "int32"), np.array([*texts.values()], "int32")
    parts = np.split(np.random.default_rng(0).permutation(len(texts)), [HELD_OUT])
    held_out, train = ([jnp.asarray(a[rows]) for a in data] for rows in parts)
    weights = load_file(hf_hub_download(MODEL, "model.safetensors"))
    weights = {n: w for n, w in weights.items() if w.dtype.kind == "f" and "pooler" not in n}
    classes, width = len(MODULES.split()), len(weights["embeddings.LayerNorm.bias"])

    def init(rng: np.random.Generator) -> Any:
        head = 0.02 * rng.normal(size=(classes, width))
        return weights | {"head.weight": head, "head.bias": np.zeros(classes)}

    fun = partial(loss, dtype=dtype)
    draw, score = partial(draw_rows, train), partial(fun, batch=held_out)
    return Task(init, fun, draw, score, batches=(16,), steps=(100,), rate=3e-4)


def fine_tuning(_: Path) -> Task:
    """22 million parameters, in float32."""
    return _fine_tuning("float32")


def fine_tuning_in_bfloat16(_: Path) -> Task:
    """The same, with dense layers that compute in bfloat16."""
    return _fine_tuning("bfloat16")
