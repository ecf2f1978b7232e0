"""pandas tables in `args`, for a function that does JAX arithmetic on them directly."""

from typing import Any

import numpy as np


def is_table(item: Any) -> bool:
    return type(item).__module__.startswith("pandas") and hasattr(item, "to_numpy")


class Table(np.ndarray):
    """The values of a Series or DataFrame as an array, which still has its columns by name."""

    source: Any = None

    @classmethod
    def of(cls, source: Any) -> "Table":
        table = source.to_numpy().view(cls)
        table.source = source
        return table

    def __getitem__(self, key: Any) -> Any:
        names = key if isinstance(key, list) else [key]
        if self.source is not None and all(isinstance(name, str) for name in names):
            return _wrapped(self.source[key])
        return np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self.source is None:
            raise AttributeError(name)
        return _wrapped(getattr(self.source, name))


def _wrapped(item: Any) -> Any:
    return Table.of(item) if is_table(item) else item
