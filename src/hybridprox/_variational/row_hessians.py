"""The Hessian of y'g for a block of nonlinear rows."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._problem import matrices
from .._problem.differences import Differences
from .._problem.functions import VectorFunction
from .._problem.types import Array, Matrix

#: An estimate of the rows' Hessian is renewed after a relative change of this size.
HESSIAN_RENEWAL = 0.05


class RowHessian:
    """The user's Hessian, or an estimate. `scale` holds the units of the variables."""

    def __init__(self, rows: VectorFunction, scale: Array) -> None:
        self._rows, self._scale = rows, scale
        self._kept: tuple[tuple[Array, Array], Matrix] | None = None

    def at(self, x: Array, y: Array, block: Matrix) -> Matrix:
        """Second differences cost 4 n^2 calls, so they are reused until y or y'J changes."""
        rows = self._rows
        if rows.jac is not None or rows.hess is not None:
            return _row_hessian(rows, x, y, block)
        now, kept = (y, (y @ block) * self._scale), self._kept
        if kept is None or any(
            abs(a - b).max() > HESSIAN_RENEWAL * abs(a).max()
            for a, b in zip(now, kept[0], strict=True)
        ):
            kept = self._kept = now, _row_hessian(rows, x, y, block)
        return kept[1]


def _row_hessian(rows: VectorFunction, x: Array, y: Array, block: Matrix) -> Matrix:
    """The Hessian of y'g for a block of rows; by differences if the user gave none."""
    if rows.hess is not None:
        hessian = rows.hessian(x, y)
        return matrices.densify(hessian) if isinstance(hessian, LinearOperator) else hessian

    def jty_at(point: Array) -> Array:
        values = rows.copied_values(point) if rows.jac is None else y
        return np.array(rows.jacobian(point, values).T @ y)

    # The steps that suit the rows' values suit their gradients too.
    if rows.differences.steps is None:
        rows.differences.calibrate(x, rows.copied_values(x))
    estimator = Differences(jty_at, rows.lower, rows.upper)
    hessian = estimator.with_steps_of(rows.differences, x, y @ block)
    return (hessian + hessian.T) / 2
