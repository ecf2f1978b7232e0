"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def _saturation(b: Any, x: Any) -> Any:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Any, x: Any) -> Any:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


def _gauss(b: Any, x: Any) -> Any:
    peaks = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _cubics(b: Any, x: Any) -> Any:
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


def _lanczos(b: Any, x: Any) -> Any:
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


MODELS: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubics,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubics,
}


class Regression(NamedTuple):
    """A model, its data, NIST's two starts, and the certified values and deviations."""

    model: Callable[[Any, Any], Any]
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def digits(self, b: Any) -> float:
        """Correct digits of the worst parameter, from 0 to the 11 that NIST certifies."""
        error = np.max(np.abs(np.asarray(b, float) / self.certified - 1))
        return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0

    def is_right(self, b: Any, float32: bool) -> bool:
        """Four digits or, in float32, each parameter within a tenth of its deviation."""
        close = np.all(np.abs(np.asarray(b, float) - self.certified) <= self.deviations / 10)
        return self.digits(b) >= 4 or bool(float32 and close)

    def has_certified_sum(self, b: Any) -> bool:
        """To six digits in float64. A model's symmetries can give it at other parameters."""
        with jax.enable_x64(True):
            ours, certified = (
                float(jnp.sum((self.model(jnp.asarray(at, float), self.x) - self.y) ** 2))
                for at in (b, self.certified)
            )
        return ours <= certified * (1 + 1e-6)


def read(folder: Path, name: str) -> Regression:
    text = (folder / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+ =((?: +\S+){4})\s*$", text, re.MULTILINE))
    y, *x = np.loadtxt(text.rpartition("\nData:")[2].splitlines()[1:]).T
    y = np.log(y) if name == "Nelson" else y
    return Regression(MODELS[name], np.squeeze(x), y, table[:, :2].T, table[:, 2], table[:, 3])


def squared_error(model: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """The loss of parameters in other `units`, times a `weight`."""

    def loss(b: Any, x: Any, y: Any, units: Any, weight: Any) -> Any:
        return weight * jnp.sum((model(b * units, x) - y) ** 2)

    return loss
