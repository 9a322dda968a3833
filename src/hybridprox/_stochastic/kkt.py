"""The termination test of hedging; see scenario_kkt.f90."""

import ctypes

import numpy as np
from scipy import sparse

from .. import _core
from .._native.records import view_of
from .._native.termination import Residuals
from .._problem.types import Array
from .metric import FIRST_SHARE, Metric
from .subproblems import Subproblems


class TreeTest:
    """The termination test. Its reference point is the first point that it measures."""

    def __init__(self, solver: Subproblems, metric: Metric) -> None:
        self.solver, self.metric = solver, metric
        self._reference: Array | None = None

    def measure(self, x: Array, w: Array, y: Array) -> Residuals:
        """The largest residuals of any scenario, on any rank."""
        tree, scale = self.metric.tree, self.metric.scale
        operator, worst = self.solver.operator_values(x), np.zeros(len(Residuals._fields))
        if self._reference is None:
            self._reference = tree.communicator.max(
                [abs(a).max(axis=0, initial=0) for a in (x, operator)]
            )
        length = float((self._reference * [1 / scale, scale]).mean()) or 1.0
        # Two scenarios may differ by twice as much as either does from their mean.
        mean = (2 * tree.expected(x) - x)[:, : tree.shared]
        if x.size:
            sets = self.solver.sets(x)
            parts = sets.matrix.data, sets.matrix.indices % tree.n, sets.matrix.indptr
            rows = view_of(sparse.csr_array(parts, (y.size, tree.n)))
            worst, status = _core.measure_scenarios(
                ctypes.addressof(rows),
                sets.starts,
                [x, operator, w, sets.lower, sets.upper],
                np.concatenate((y, sets.row_lower, sets.row_upper)),
                mean.ravel(),
                *(length * scale, self.metric.estimate / FIRST_SHARE),
                *(self._reference, self.solver.precision),
            )
            if status:
                raise MemoryError("there is no memory left for the termination test")
        return Residuals(*tree.communicator.max(worst).tolist())
