"""An affine operator with linear rows goes directly to the affine solver."""

import numpy as np

from .._methods.affine import solve_affine_problem
from .._methods.monitor import Monitor
from .._native.affine_solver import AffineSolver, stored_forms
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array
from .._result import Result, Status
from .diagnosis import NO_SOLUTION
from .forms import is_indefinite
from .operators import Affine


def solve_affine(
    F: Affine,
    region: Region,
    y: Array,
    warm: bool,
    options: ProximalOptions,
    tol: float,
    monitor: Monitor,
) -> Result | None:
    """Returns None after a stall, or if M is not monotone and a ray was found. The caller then
    uses hybrid.py, whose pivoting and line searches may solve such a problem."""
    matrix, rows = stored_forms(F.M, region.linear)
    solver = AffineSolver(matrix, rows, None)
    solver.choose(options, tol)
    start, vectors = np.append(region.start, y), np.concatenate((F.q, *region.limits()))
    result = solve_affine_problem(
        solver, vectors, start, warm, lambda k: options.sigma, int(options.maxiter), monitor
    )
    if result.status == Status.STALLED:
        return None
    if result.status == Status.UNBOUNDED:
        if is_indefinite(F.M):  # the certificate assumes monotonicity
            return None
        result.message = NO_SOLUTION
    result.update(fun=F(result.x), nfev=solver.factorisations + 1, njev=0)
    return result
