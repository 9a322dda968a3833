"""The Hessian of y'g for a block of nonlinear rows: the user's, or an estimate."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from .._problem import matrices
from .._problem.differences import Differences
from .._problem.functions import VectorFunction
from .._problem.hessian_estimate import Estimate
from .._problem.hessian_sources import Gradients, away_from_bounds
from .._problem.region import Region
from .._problem.types import Array, Matrix

#: Second differences are renewed once they err by this part of a change of y'J.
HESSIAN_RENEWAL = 0.05
#: With more variables than this, the search for a sparse Hessian's pattern repays its cost.
FEW_VARIABLES = 100


class RowHessian:
    """`scale` holds the units of the variables."""

    def __init__(self, rows: VectorFunction, scale: Array) -> None:
        self._rows, self._scale = rows, scale
        self._from_values: SecondDifferences | None = None
        self._coloured: Estimate | None = None

    def at(self, x: Array, y: Array, block: Matrix) -> Matrix:
        """`block` is the rows' Jacobian at x."""
        rows = self._rows
        if rows.hess is not None:
            hessian = rows.hessian(x, y)
            return matrices.densify(hessian) if isinstance(hessian, LinearOperator) else hessian
        if rows.jac is None:
            self._from_values = self._from_values or SecondDifferences(rows, self._scale, x, block)
            return self._from_values.at(x, y, block)
        if x.size <= FEW_VARIABLES:
            return _dense_differences(rows, x, y, block)
        return self._sparse_differences(x, y, block)

    def _sparse_differences(self, x: Array, y: Array, block: Matrix) -> Matrix:
        """Coloured differences of y'J; and dense ones for rows that have no sparse pattern."""
        rows, sizes = self._rows, np.minimum(self._scale, np.maximum(abs(x), 1))
        if self._coloured is None:
            source = Gradients(
                rows.jac_name, rows.raw_jacobian, slice(0, rows.size), lambda: rows.precision
            )
            self._coloured = Estimate(source, _box(rows, x), None)
            self._coloured.sample(x, sizes)
            self._coloured.find_pattern()
        hessian = self._coloured(x, y, sizes, block, 0)
        hessian = sparse.csr_array((x.size, x.size)) if hessian is None else hessian.copy()
        rest = y * ~self._coloured.has_pattern
        if rest.any():
            return matrices.add(hessian, _dense_differences(rows, x, rest, block))
        return hessian


class SecondDifferences:
    """The Hessian of every row from n (n + 3) / 2 values; see (8.21) of Nocedal and Wright.

    They serve for any y, and are kept for as long as they satisfy the secant equation. So those of
    quadratic rows are found once.
    """

    def __init__(self, rows: VectorFunction, scale: Array, x: Array, block: Array) -> None:
        self._rows, self._scale, self._box = rows, scale, _box(rows, x)
        self._estimate(x)
        self._x, self._block = x, block

    def at(self, x: Array, y: Array, block: Array) -> Matrix:
        hessian, step = self._weighted(y), x - self._x
        if (abs(step) <= abs(self._steps)).all():  # a secant would be noisier than the estimate
            return hessian
        with np.errstate(all="ignore"):
            change, noise = y @ (block - self._block), 2 * abs(y) @ self._rows.differences.errors
            error = ((abs(change - hessian @ step) - noise) * self._scale).max()
        self._x, self._block = x, block
        if error <= HESSIAN_RENEWAL * abs(change * self._scale).max():
            return hessian
        self._estimate(x)
        return self._weighted(y)

    def _weighted(self, y: Array) -> Matrix:
        row, i, j, entries = self._entries
        half = sparse.csr_array((y[row] * entries, (i, j)), (self._box.n, self._box.n))
        return half + half.T

    def _estimate(self, x: Array) -> None:
        """Keeps the nonzero entries of each lower triangle, with half of its diagonal."""
        rows, box = self._rows, self._box
        base = rows.copied_values(x)
        rows.differences.calibrate(x, base)
        assert rows.differences.steps is not None
        # Second differences need longer steps than those that suit first differences here.
        room = np.maximum(box.upper - x, x - box.lower) / 2
        self._steps = h = away_from_bounds(box, x, np.minimum(10 * rows.differences.steps, room))
        free = np.flatnonzero(h)

        def moved(*variables: np.intp) -> Array:
            point = x.copy()
            for j in variables:
                point[j] += h[j]
            return rows.copied_values(box.clip(point))

        single = np.array([moved(j) for j in free])
        parts = [(free[:0], free[:0], free[:0], h[:0])]
        for k, i in enumerate(free):
            double = np.array([moved(i, j) for j in free[: k + 1]])
            with np.errstate(all="ignore"):
                second = (double - single[k]) - (single[: k + 1] - base)
                second[k] /= 2
                column, row = np.nonzero(abs(second) > rows.precision * abs(double))
                j = free[column]
                parts.append((row, np.full(j.size, i), j, second[column, row] / (h[i] * h[j])))
        self._entries = [np.concatenate(part) for part in zip(*parts, strict=True)]


def _box(rows: VectorFunction, x: Array) -> Region:
    return Region(Bounds(rows.lower, rows.upper), (), x)


def _dense_differences(rows: VectorFunction, x: Array, y: Array, block: Matrix) -> Array:
    """Central differences of y'J, for rows with a `jac`."""

    def jty_at(point: Array) -> Array:
        return np.array(rows.jacobian(point, y).T @ y)

    # The steps that suit the rows' values suit their gradients too.
    if rows.differences.steps is None:
        rows.differences.calibrate(x, rows.copied_values(x))
    estimator = Differences(jty_at, rows.lower, rows.upper)
    hessian = estimator.with_steps_of(rows.differences, x, y @ block)
    return (hessian + hessian.T) / 2
