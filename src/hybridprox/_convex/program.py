"""A program as the core sees it."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from .._methods.certificates import is_blocked
from .._native.host import Handlers
from .._native.lapack import LAPACK
from .._native.records import address, view_of
from .._problem.differences import EPS
from .._problem.matrices import sparsify
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .inner import Derivatives
from .objective import BudgetSpentError
from .records import Inner, ProblemRecord
from .state import State

#: If noise hides the decrease of f along a ray, more than this many steps must have shown it.
STEADY_STEPS = 2


class Program:
    """Minimise f over a region. Subclasses say how f and the nonlinear rows are evaluated.

    It owns all the memory to which `record` points, and serves one solve at a time.
    """

    derivatives = Derivatives()
    #: What else to try after a stall.
    stall_hint = (
        " Check that the derivatives are right and free of noise, and that the problem is "
        "smooth. For a kink such as abs(t), split the variable: t = u - v, with u, v >= 0."
    )

    def __init__(self, region: Region, inner: Inner, is_sparse: bool = False) -> None:
        self.region = region
        self.inner = inner
        #: Whether Newton systems are assembled in sparse form.
        self.sparse = is_sparse
        self._linear = view_of(sparsify(region.linear) if is_sparse else region.linear)
        #: 1 for f, and for each row, whose Hessian is left to a quasi-Newton estimate.
        self.is_omitted = np.zeros(1 + region.m)
        self.is_omitted[: 1 + region.m_nonlinear] = 1
        self._limits = np.concatenate(
            (region.lower, region.row_lower, region.upper, region.row_upper)
        ).reshape(2, -1)
        self.record = ProblemRecord(
            n=region.n,
            m=region.m,
            m_nonlinear=region.m_nonlinear,
            bounded=int(np.count_nonzero(np.isfinite(self._limits[:, : region.n])) > 0),
            keep_feasible=bool(region.to_keep),
            lower=(first := address(self._limits)),
            upper=first + self._limits.strides[0],
            precision=EPS,
            linear=self._linear,
            is_omitted=address(self.is_omitted),
            lapack=LAPACK,
        )
        if is_sparse:
            self.record.hessian = self._no_hessian = view_of(sparse.csr_array((region.n, region.n)))

    def connect(self, batch: State) -> Handlers:
        """The handlers of the core's requests. They must not hold on to the batch itself."""
        return {}

    def value(self, x: Array) -> float:
        """f(x)."""
        raise NotImplementedError

    def count_calls(self, evaluations: int) -> dict[str, int]:
        """The calls so far of f and its derivatives, given the core's count of evaluations."""
        return {"nfev": evaluations, "njev": evaluations, "nhev": 0}

    def nonlinear_jacobians(self, batch: State, start: int) -> list[Matrix]:
        """The Jacobian of each block of nonlinear rows, as last evaluated."""
        return self.region.split(batch.jacobian[start].reshape(-1, self.region.n))[:-1]

    def value_or_nan(self, x: Array) -> float:
        """f(x), unless the budget of evaluations is spent."""
        try:
            return self.value(x)
        except BudgetSpentError as error:
            if not self.owns(error):
                raise
            return math.nan

    def owns(self, error: BudgetSpentError) -> bool:
        """Whether the budget is this program's, rather than that of a solve around it."""
        return False

    def is_spent(self) -> bool:
        """Whether that budget allows no more evaluations."""
        return False

    def restarted(self, x: Array, inner: str) -> Program:
        """The same program, to be solved from x: by that inner solver, or if "" by the same."""
        raise NotImplementedError

    def without_objective(self, x: Array) -> Program:
        """The program of finding any point of the region, from x."""
        raise NotImplementedError

    def numbers_per_start(self) -> int:
        n, m = self.region.n, self.region.m
        return (
            20 * n
            + 8 * m
            + n
            * (self.region.m_nonlinear + (20 if self.inner == Inner.LBFGSB or self.sparse else n))
        )

    def is_unbounded_along(self, x: Array, gradient: Array, d: Array, steps: list[float]) -> bool:
        """Whether f falls along the ray by more than an error in d would explain, as in a QP.
        `gradient` has the magnitudes of a typical gradient."""
        slope, terms = np.array([[self._steady_slope(x, d, steps)], [gradient @ abs(d)]])
        return slope[0] == -math.inf or is_blocked(slope, terms, np.zeros(1), np.full(1, np.inf))

    def _steady_slope(self, x: Array, d: Array, steps: list[float]) -> float:
        """The last secant slope of f along the ray, or 0 unless f decreases linearly. Stops early
        where the rounding error of f, which may grow faster, hides the decrease."""
        first, last_slope, steady = self.value(x), 0.0, 0
        for t in steps:
            value = self.value(x + t * d)
            if value == -math.inf:
                return value
            slope = (value - first) / t
            if slope < last_slope / 2:
                steady += 1
            elif steady > STEADY_STEPS and self._measure_noise(x, t * d) > -last_slope * t / 10:
                return last_slope
            elif value <= first + 32 * EPS * abs(first):
                steady = 0
            else:
                return 0.0
            last_slope = slope
        return last_slope if steady > 1 else 0.0

    def _measure_noise(self, x: Array, step: Array) -> float:
        """Of f at x + step, from third differences along the step."""
        values = [self.value(x + (1 + k * 1e-7) * step) for k in range(7)]
        return float(abs(np.diff(values, 3)).max())

    def warn_of_keep_feasible(self) -> None:
        """Says which `keep_feasible` cannot be honoured, and why."""
        region = self.region
        for name, constraint in region.to_keep.items():
            why = None
            if not isinstance(constraint, LinearConstraint):
                why = "only bounds and a LinearConstraint can be kept"
            elif self.inner != Inner.SQP:
                why = "only SQP keeps more than the bounds; set options['inner'] to 'sqp'"
            elif not _holds(constraint, region.start):
                why = "it does not hold at x0. It is kept from the first point at which it does"
            elif self.record.estimated and np.any(constraint.lb == constraint.ub):
                why = "finite differences must step off an equality; give every `jac`"
            if why:
                region.refuse_to_keep([name], why)

    def name_non_finite(self, batch: State, start: int) -> str:
        """Names the function that is not finite at the trial point."""
        finite = np.isfinite(batch.progress["f"][start]) & np.isfinite(batch.gradient[start]).all()
        return "The constraint function" if finite else "The objective"


def _holds(constraint: LinearConstraint, x: Array) -> bool:
    values, rounding = constraint.A @ x, 32 * EPS * (abs(constraint.A) @ abs(x))
    return bool(np.all((constraint.lb - rounding <= values) & (values <= constraint.ub + rounding)))
