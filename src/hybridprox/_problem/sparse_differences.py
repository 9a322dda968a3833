"""A sparse Jacobian by differences, after Curtis, Powell and Reid: columns that share no row are
stepped together."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from . import checks
from .types import Array, Matrix

#: A step is right if it changes some value by ABOVE_ROUNDING times its rounding, and if the
#: second difference is at most MAX_CURVATURE of the first.
ABOVE_ROUNDING, MAX_CURVATURE = 1e6, 1e-3
#: A step that is not is changed by this factor, at most MAX_ROUNDS times for one Jacobian.
FACTOR, MAX_ROUNDS = 30.0, 8


def read_pattern(name: str, value: Any, n: int) -> Matrix:
    """Every stored entry of a sparse matrix counts, even a zero; so does the diagonal."""
    if sparse.issparse(value):
        value = checks.as_csr(name, value)
        value = sparse.csr_array((np.ones(value.nnz), value.indices, value.indptr), value.shape)
    matrix = sparse.csr_array(checks.as_matrix(name, value, n, n))
    return sparse.csr_array(abs(matrix) + sparse.eye_array(n))


class SparseDifferences:
    """`function` must return a new array each time. It is called inside the bounds only."""

    def __init__(
        self, function: Callable[[Array], Array], pattern: Matrix, lower: Array, upper: Array
    ) -> None:
        self.function, self.pattern, self.lower, self.upper = function, pattern, lower, upper
        by_column = sparse.csc_array(pattern)
        self.groups = _core.group_columns(
            pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
        )
        self._rows = np.repeat(np.arange(lower.size), np.diff(pattern.indptr))
        self._steps: Array | None = None

    def __call__(self, x: Array, value: Array, precision: float) -> Matrix:
        if self._steps is None:
            width = self.upper - self.lower
            self._steps = precision ** (1 / 3) * np.minimum(np.where(x == 0, 1, abs(x)), width)
        steps, columns, exponent = self._steps, self.pattern.indices, np.zeros(x.size)
        longest = np.maximum(self.upper - x, x - self.lower) / 2
        for _ in range(MAX_ROUNDS):
            shortest = 100 * precision * abs(x)
            np.minimum(np.maximum(steps, shortest), longest, out=steps)
            slopes, quadratic = self._estimate(x, value)
            with np.errstate(all="ignore"):
                terms = abs(value) + np.bincount(self._rows, abs(slopes * x[columns]), x.size)
                rounding = precision * terms[self._rows] + 1e-300
                h = steps[columns]
                first, second = (
                    self._largest(abs(change) / rounding)
                    for change in (slopes * h, quadratic * h * h)
                )
                long = ~np.isfinite(first + second) | (
                    second > np.maximum(MAX_CURVATURE * first, ABOVE_ROUNDING)
                )
            long &= (steps > shortest) & (exponent <= 0)
            short = (
                (np.maximum(first, second) < ABOVE_ROUNDING)
                & (steps < longest)
                & (exponent >= 0)
                & ~long
            )
            if not (long.any() or short.any()):
                break
            exponent += 1.0 * short - long
            steps *= FACTOR ** (1.0 * short - long)
        # A column that never changed a value is flat here, which says nothing about its step.
        steps /= np.where(first == 0, FACTOR**exponent, 1)
        return sparse.csr_array((slopes, columns, self.pattern.indptr), self.pattern.shape)

    def _largest(self, entries: Array) -> Array:
        """Of each column."""
        largest = np.zeros(self.lower.size)
        np.maximum.at(largest, self.pattern.indices, entries)
        return largest

    def _estimate(self, x: Array, value: Array) -> tuple[Array, Array]:
        """Each entry's slope and half its second derivative, from the parabola through three
        points. They lie on both sides of x where the bounds allow."""
        assert self._steps is not None
        h = np.where(self.upper - x >= x - self.lower, self._steps, -self._steps)
        is_central = (self.lower <= x - h) & (x - h <= self.upper)
        ends = np.clip([x + h, np.where(is_central, x - h, x + 2 * h)], self.lower, self.upper)
        columns = self.pattern.indices
        changes, group_of_entry = np.zeros((2, columns.size)), self.groups[columns]
        for group in range(int(self.groups.max()) + 1):
            own = group_of_entry == group
            for change, end in zip(changes, ends, strict=True):
                moved = self.function(np.where(self.groups == group, end, x))
                change[own] = (moved - value)[self._rows[own]]
        a, b = (ends - x)[:, columns]
        with np.errstate(all="ignore"):
            quadratic = (changes[0] / a - changes[1] / b) / (a - b)
            slopes = changes[0] / a - a * quadratic
        is_fixed = (a == 0) | (a == b)
        return np.where(is_fixed, 0, slopes), np.where(is_fixed, 0, quadratic)
