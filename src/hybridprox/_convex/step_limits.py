"""Keeps the points of finite differences feasible for the linear rows that are satisfied."""

import numpy as np
from scipy import sparse

from .._problem.differences import EPS
from .._problem.region import Region
from .._problem.types import Array

#: A step below this fraction of the size of a variable is too short for a difference.
SHORTEST_STEP = 1e-7


class StepLimits:
    """How far each variable may move down and up. One that the rows block in both directions, as
    in an equality or at some vertices, is limited by its bounds alone."""

    def __init__(self, region: Region) -> None:
        self._bounds, k = (region.lower, region.upper), region.m_nonlinear
        self._rows, self._sizes = region.linear, abs(region.linear)
        self._lower, self._upper = region.row_lower[k:], region.row_upper[k:]
        entries = sparse.coo_array(region.linear)
        kept = (entries.data != 0) & (self._lower < self._upper)[entries.row]
        self._row, self._column, self._value = (
            array[kept] for array in (entries.row, entries.col, entries.data)
        )

    def __call__(self, x: Array) -> tuple[Array, Array]:
        box = np.array([x - self._bounds[0], self._bounds[1] - x])
        if not self._row.size:
            return box[0], box[1]
        values, terms = self._rows @ x, self._sizes @ abs(x)
        slack = np.array([values - self._lower, self._upper - values])
        slack = np.where(slack < -1e3 * EPS * terms, np.inf, slack)[:, self._row] / abs(self._value)
        limits = box.copy()
        for side in (0, 1):
            np.minimum.at(
                limits[side], self._column, np.where(self._value > 0, slack[side], slack[1 - side])
            )
        least = np.zeros(x.size)
        np.maximum.at(least, self._column, SHORTEST_STEP * terms[self._row] / abs(self._value))
        below, above = np.where(limits.max(axis=0) > least, np.maximum(limits, 0), box)
        return below, above
