"""Many starts of one program, whose subproblems one call of the core solves."""

import ctypes

from .. import _core
from .._native.host import Host
from .._native.memory import out_of_memory
from .._native.outcomes import Outcome
from .._native.records import address
from .._problem.types import Array, Indices
from .program import Program
from .records import Settings
from .state import State


class Batch(State):
    def __init__(self, program: Program, settings: Settings, x0: Array, y0: Array) -> None:
        record = program.record
        super().__init__(record, settings, x0, y0)
        self.program = program
        #: For each start that has one, its certificate that there is no solution.
        self.certificates: dict[int, Array] = {}
        self._records = (
            ctypes.addressof(record),
            ctypes.addressof(settings),
            address(self.progress),
        )
        arrays = (self.by_variable, self.by_row, self.jacobian, self.hessian)
        sizes = (record.n, record.m, self.jacobian.shape[1], self.hessian.shape[1], len(x0))
        self._arrays = (*[array.ravel() for array in arrays], *sizes)
        #: Of the core's requests.
        self.handlers = dict(program.connect(self))
        self._host = Host(record.host, self.handlers)

    def solve_subproblems(self, running: Indices, tolerance: float, seconds: float) -> None:
        """Finds a trial pair for each running start, in one call that releases the GIL."""
        _core.solve_subproblems(*self._records, running, tolerance, seconds, *self._arrays)
        self._host.raise_pending()

    def require_memory(self) -> None:
        if (self.outcome == Outcome.OUT_OF_MEMORY).any():
            remedy = "options={'inner': 'lbfgsb'} with a small 'memory' needs least"
            raise out_of_memory(self.program.record.host, remedy)
