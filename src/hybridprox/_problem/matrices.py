"""Conversions among dense matrices, CSR matrices and operators."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .types import Array, Matrix


def densify(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    if isinstance(matrix, LinearOperator):
        # Operators are often written for one-dimensional vectors alone.
        rows, columns = matrix.shape
        if rows < columns:
            return np.array([np.array(matrix.rmatvec(unit), float) for unit in np.eye(rows)])
        return np.array([np.array(matrix.matvec(unit), float) for unit in np.eye(columns)]).T
    return matrix.toarray()  # type: ignore[no-any-return]


def sparsify(matrix: Matrix) -> Matrix:
    return matrix if sparse.issparse(matrix) else sparse.csr_array(densify(matrix))


def stack(blocks: Sequence[Matrix]) -> Matrix:
    """The rows of all blocks, dense if they all are. A single block is not copied."""
    if all(isinstance(block, np.ndarray) for block in blocks):
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)
    blocks = [sparsify(block) for block in blocks]
    return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")


def add(a: Matrix, b: Matrix) -> Matrix:
    """a + b, sparse if both are."""
    return a + b if sparse.issparse(a) and sparse.issparse(b) else densify(a) + densify(b)


def scaled(matrix: Matrix, left: Array, right: Array) -> Matrix:
    """diag(left) matrix diag(right), with the same pattern."""
    if isinstance(matrix, np.ndarray):
        return left[:, None] * matrix * right
    values = matrix.data * np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def count_entries(matrix: Matrix) -> int:
    return int(matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix))


def is_finite(matrix: Matrix) -> bool:
    if isinstance(matrix, LinearOperator):
        return bool(np.isfinite(matrix.rmatvec(np.ones(matrix.shape[0]))).all())
    return bool(np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all())


def row_norms(matrix: Matrix, scale: Array) -> Array:
    """The 2-norms of the rows of matrix diag(scale); for a tall operator, an estimate."""
    probes = 8
    if sparse.issparse(matrix):
        squares = matrix.multiply(matrix) @ scale**2
    elif isinstance(matrix, LinearOperator) and matrix.shape[0] > probes:
        random = np.random.default_rng(0)
        squares = sum(
            matrix.matvec(scale * random.standard_normal(matrix.shape[1])) ** 2 / probes
            for _ in range(probes)
        )
    else:
        squares = densify(matrix) ** 2 @ scale**2
    norms: Array = np.sqrt(np.asarray(squares, float))
    return norms
