"""The pattern of a problem's second derivatives."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import scipy.sparse


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The outcome of `sparsity`, for `Options(sparsity=...)`. Equal patterns have equal hashes.

    Attributes:
        hessian: Where that of f, or of any constraint, may not be zero. The variables are in the
            order of `ravel_pytree(x)`.
        jacobian: The same for the first derivatives of the constraints, with a row for each.
    """

    hessian: scipy.sparse.csr_array = field(repr=False)
    jacobian: scipy.sparse.csr_array = field(repr=False)

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.blake2b()
        for matrix in self.hessian, self.jacobian:
            digest.update(matrix.indptr)
            digest.update(matrix.indices)
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparsity) and self._digest == other._digest

    def __repr__(self) -> str:
        (rows, size), entries = self.jacobian.shape, self.hessian.nnz + self.jacobian.nnz
        return f"Sparsity({size} variables, {rows} constraints, {entries} entries)"
