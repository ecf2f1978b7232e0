"""Read a two-class LIBSVM file, as people really save them."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_ANY_WIDTH = 2_000_000
"""Above this many features, a file must also hold a value for every hundredth of them."""
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ\x00": lzma.decompress,
}


class DataError(ValueError):
    """A file that cannot be used. The message is one line that names the cause."""


def read_libsvm(path: str | Path) -> tuple[Any, np.ndarray]:
    """The features as a SciPy CSR matrix, and labels that are 1 for the larger value, else 0."""
    from sklearn.datasets import load_svmlight_file

    lines = _lines(Path(path))
    if not any(lines):
        raise DataError("the file holds no data")
    try:
        features, labels = load_svmlight_file(io.BytesIO("\n".join(lines).encode()))
    except (ValueError, OverflowError) as error:
        raise DataError(_first_fault(lines) or f"not a LIBSVM file: {error}") from error
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise DataError(_first_fault(lines) or "a value is NaN or infinite")
    if features.nnz == 0:
        raise DataError("no row has a feature; expected 'label index:value ...'")
    if features.shape[1] > max(_ANY_WIDTH, 100 * features.nnz):
        raise DataError(
            f"feature index {features.shape[1]} is too large for a file of {features.nnz} values"
        )
    classes = np.unique(labels)
    if len(classes) != 2:
        shown = ", ".join(f"{c:g}" for c in classes[:5]) + (", ..." if len(classes) > 5 else "")
        raise DataError(f"need exactly two classes, but found {len(classes)} (labels {shown})")
    return features, (labels == classes[1]).astype(float)


def _lines(path: Path) -> list[str]:
    """The file's lines: decompressed, decoded, without comments, and singly spaced."""
    try:
        data = path.read_bytes()
        for signature, decompress in _COMPRESSIONS.items():
            if data.startswith(signature):
                data = decompress(data)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"cannot decompress it: {error}"
        raise DataError(reason) from error
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if utf16 else "utf-8", errors="replace")
    if "\0" in text:
        raise DataError("not a text file, or UTF-16 without a byte-order mark; save it as UTF-8")
    text = text.replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a")
    return [" ".join(line.partition("#")[0].split()) for line in re.split(r"\r\n|\r|\n", text)]


def _first_fault(lines: list[str]) -> str | None:
    for number, line in enumerate(lines, 1):
        if line and (fault := _fault(line)):
            return f"line {number}: {fault}"
    return None


def _fault(line: str) -> str | None:
    if ":" not in line and re.search("[,;]", line):
        return "this looks like CSV, but LIBSVM rows are 'label index:value ...'"
    label, *pairs = line.split()
    if fault := _number_fault(label):
        return f"the label {fault}"
    previous = -1
    for pair in pairs:
        index, colon, value = pair.partition(":")
        if index == "qid":
            continue
        if not colon or not index.isdecimal():
            return f"expected index:value, but found {pair[:30]!r}"
        if len(index) > 10 or int(index) >= 2**31:
            return f"feature index {index[:30]} is too large"
        if int(index) <= previous:
            return f"feature indices must rise, but {index} follows {previous}"
        if fault := _number_fault(value):
            return f"the value {fault}"
        previous = int(index)
    return None


def _number_fault(text: str) -> str | None:
    try:
        return None if np.isfinite(float(text)) else f"{text[:30]!r} is NaN or infinite"
    except ValueError:
        return f"{text[:30]!r} is not a number"
