"""The arrays of many starts of one program, with a row for each start."""

import numpy as np

from .._problem.types import Array
from .records import PROGRESS, Inner, JacobianForm, ProblemRecord, Settings

#: L-BFGS-B keeps its pairs from one subproblem to the next up to this many variables for each.
#: Beyond that they were measured to do more harm than good.
SPANNED = 3


class State:
    """The arrays of `start_t` in starts.f90, which describes each. batch.f90 knows their order."""

    def __init__(self, record: ProblemRecord, settings: Settings, x0: Array, y0: Array) -> None:
        size, n, m = len(x0), record.n, record.m
        self.settings, self.x0 = settings, x0
        self.progress = np.zeros(size, PROGRESS)
        self.progress["f"] = self.progress["best_primal"] = np.nan
        self.outcome = self.progress["outcome"]
        self.by_variable, self.by_row = np.zeros((20, size, n)), np.zeros((8, size, m))
        self.by_variable[:3], self.by_row[:2] = x0, y0
        self.x, self.x_trial, self.x_best, self.z_best, self.gradient_best = self.by_variable[:5]
        self.gamma, self.gradient, self.r, self.scale = self.by_variable[5:9]
        self.reach, self.noise, self.response, self.bend = (
            self.by_variable[k] for k in (11, 14, 15, 16)
        )
        self.reference, self.reference_gradient = self.by_variable[10], self.by_variable[12]
        self.reference[:] = x0
        self.y, self.y_best, self.y_trial, self.c, _, self.g, self.g_best, self.held = self.by_row
        self.scale[:] = 1
        dense_jacobian = record.jacobian_form == JacobianForm.DENSE
        curvature = 0 if settings.sparse else n * n
        if settings.inner == Inner.LBFGSB:
            curvature = 2 * settings.memory * n
            curvature *= n <= SPANNED * settings.memory and not settings.known_optimum
        self.jacobian = np.zeros((size, record.m_nonlinear * n if dense_jacobian else 0))
        self.hessian = np.zeros((size, curvature))

    def __len__(self) -> int:
        return len(self.x)
