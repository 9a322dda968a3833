"""The state of many starts of one program, with a row for each start."""

import ctypes

import numpy as np

from .. import _core
from .._base.host import Host
from .._base.native import address
from .._base.types import Array, Indices
from .program import Program
from .records import PROGRESS, Inner, JacobianForm, Outcome, Settings


class Batch:
    """The arrays of `start_t` in starts.f90, where each is described."""

    def __init__(self, program: Program, settings: Settings, x0: Array, y0: Array) -> None:
        record = program.record
        size, n, m = len(x0), record.n, record.m
        dense_jacobian = record.jacobian_form == JacobianForm.DENSE
        dense_hessian = settings.inner in (Inner.BFGS, Inner.HESSIAN) and not settings.sparse

        self.program = program
        self.settings = settings
        self.x0 = x0
        self.progress = np.zeros(size, PROGRESS)
        self.progress["f"] = np.nan
        self.outcome = self.progress["outcome"]
        by_variable = np.zeros((7, size, n))
        by_row = np.zeros((6, size, m))
        by_variable[:3] = x0
        by_row[:2] = y0
        self.x, self.x_trial, self.x_best, self.z_best, self.gamma, self.gradient, self.r = (
            by_variable
        )
        self.y, self.y_best, self.y_trial, self.c, self.row_scale, self.g = by_row
        self.jacobian = np.zeros((size, record.m_nonlinear * n if dense_jacobian else 0))
        self.hessian = np.zeros((size, n * n if dense_hessian else 0))
        #: For each start that has one, its proof that there is no solution.
        self.certificates: dict[int, Array] = {}

        self._records = (
            ctypes.addressof(record),
            ctypes.addressof(settings),
            address(self.progress),
        )
        arrays = (
            *(self.x, self.y, self.gamma, self.c, self.row_scale),
            *(self.x_trial, self.gradient, self.g, self.jacobian, self.y_trial, self.r),
            *(self.hessian, self.x_best, self.y_best, self.z_best),
        )
        sizes = (n, m, self.jacobian.shape[1], self.hessian.shape[1], size)
        self._arrays = (*[array.ravel() for array in arrays], *sizes)
        self._host = Host(record.host, program.connect(self))

    def __len__(self) -> int:
        return len(self.x)

    def solve_subproblems(self, running: Indices, tolerance: float, seconds: float) -> None:
        """Finds a trial pair for each running start, in one call that releases the GIL."""
        _core.solve_subproblems(*self._records, running, tolerance, seconds, *self._arrays)
        self._host.raise_pending()

    def require_memory(self) -> None:
        if (self.outcome == Outcome.OUT_OF_MEMORY).any():
            raise MemoryError(
                "the inner solver's workspace does not fit in memory; "
                "options={'inner': 'lbfgsb'} with a small 'memory' needs least"
            )
