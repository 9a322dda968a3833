"""The feasible sets of this rank's scenarios, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._problem.types import Array, Indices, Matrix


@dataclass(frozen=True)
class Sets:
    """Bounds, with a row for each scenario; and linear rows, one scenario's after another's."""

    lower: Array
    upper: Array
    #: Block diagonal, in CSR form.
    matrix: Matrix
    #: The number of rows before each scenario, and in all.
    starts: Indices
    row_lower: Array
    row_upper: Array

    @property
    def owners(self) -> Indices:
        """The scenario of each row."""
        return np.arange(len(self.lower)).repeat(self.starts[1:] - self.starts[:-1])

    def limits(self) -> tuple[Array, Array]:
        return np.append(self.lower, self.row_lower), np.append(self.upper, self.row_upper)

    def clip(self, x: Array | float) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def jty(self, y: Array) -> Array:
        """A'y, by scenario."""
        matrix = self.matrix
        terms = matrix.data * y.repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return np.asarray(np.bincount(matrix.indices, terms, self.lower.size), float).reshape(
            self.lower.shape
        )

    def at_bounds(self, x: Array, v: Array) -> Array:
        """The projection of v on the normal cone of the bounds at x."""
        return np.where(np.where(v > 0, x >= self.upper, x <= self.lower), v, 0.0)

    def part(self, first: int, last: int) -> "Sets":
        """Of the scenarios from `first` up to `last`."""
        n, rows = self.lower.shape[1], slice(self.starts[first], self.starts[last])
        return Sets(
            self.lower[first:last],
            self.upper[first:last],
            self.matrix[rows, first * n : last * n],
            self.starts[first : last + 1] - self.starts[first],
            self.row_lower[rows],
            self.row_upper[rows],
        )


def by_scenario(values: Array, starts: Indices) -> Array | list[Array]:
    """A value for each row, as an array if every scenario has as many rows; else as a list."""
    counts = np.diff(starts)
    if (counts == counts[:1]).all():
        return values.reshape(counts.size, counts[0] if counts.size else 0)
    return np.split(values, starts[1:-1])


def block_diagonal(blocks: Sequence[Sequence[Matrix]], n: int) -> tuple[Matrix, Indices]:
    """From the dense or CSR matrices of each scenario, which stand one above another. Also gives
    the number of rows before each scenario. A matrix that many share is converted once."""
    known: dict[int, tuple[Array, Indices, Indices]] = {}
    for group in blocks:
        for matrix in group:
            if id(matrix) not in known:
                known[id(matrix)] = _entries(matrix)
    parts = [known[id(matrix)] for group in blocks for matrix in group]
    empty = np.empty(0), np.empty(0, np.intc), np.empty(0, np.intc)
    values, columns, lengths = (
        np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)
    )
    starts = np.cumsum([0, *(sum(matrix.shape[0] for matrix in group) for group in blocks)])
    ends = np.concatenate(([0], np.cumsum(lengths)))
    columns = columns + (n * np.arange(len(blocks))).repeat(ends[starts[1:]] - ends[starts[:-1]])
    return sparse.csr_array((values, columns, ends), (lengths.size, n * len(blocks))), starts


def _entries(matrix: Matrix) -> tuple[Array, Indices, Indices]:
    """The values and columns, and how many each row has."""
    if not isinstance(matrix, np.ndarray):
        ends = matrix.indptr
        return matrix.data[: ends[-1]], matrix.indices[: ends[-1]], ends[1:] - ends[:-1]
    filled = matrix != 0
    return matrix[filled], filled.nonzero()[1], filled.sum(axis=1)
