"""The arrays of many starts of one program, with a row for each start."""

from typing import TYPE_CHECKING

import numpy as np

from .._problem.types import Array
from .records import BY_ROW, BY_VARIABLE, PROGRESS, Inner, JacobianForm, ProblemRecord, Settings

#: L-BFGS-B keeps its pairs from one subproblem to the next if n is at most this times their number.
#: Beyond that they were measured to do more harm than good.
VARIABLES_PER_PAIR = 3


class State:
    """The arrays of `start_t` in starts.f90, which describes each."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array: ...

    def __init__(self, record: ProblemRecord, settings: Settings, x0: Array, y0: Array) -> None:
        size, n, m = len(x0), record.n, record.m
        self.settings, self.x0 = settings, x0
        self.progress = np.zeros(size, PROGRESS)
        self.progress["f"] = self.progress["best_primal"] = np.nan
        self.outcome = self.progress["outcome"]
        self.by_variable = np.zeros((len(BY_VARIABLE), size, n))
        self.by_row = np.zeros((len(BY_ROW), size, m))
        vars(self).update(zip(BY_VARIABLE, self.by_variable, strict=True))
        vars(self).update(zip(BY_ROW, self.by_row, strict=True))
        self.x[:] = self.x_trial[:] = self.x_best[:] = self.reference[:] = x0
        self.y[:] = self.y_best[:] = y0
        self.scale[:] = 1
        dense_jacobian = record.jacobian_form == JacobianForm.DENSE
        hessian_size = 0 if settings.sparse or record.has_hessian else n * n
        if settings.inner == Inner.LBFGSB:
            hessian_size = 2 * settings.memory * n
            hessian_size *= n <= VARIABLES_PER_PAIR * settings.memory and not settings.known_optimum
        self.jacobian = np.zeros((size, record.m_nonlinear * n if dense_jacobian else 0))
        self.hessian = np.zeros((size, hessian_size))

    def __len__(self) -> int:
        return len(self.x)
