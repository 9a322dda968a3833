"""A convex program as the core sees it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .._base.certificates import ray_steps
from .._base.differences import EPS
from .._base.host import Handlers
from .._base.native import LAPACK, address, view_of
from .._base.region import Region
from .._base.types import Array, Matrix
from .objective import BudgetSpentError
from .records import Inner, ProblemRecord

if TYPE_CHECKING:
    from .batch import Batch


class Program:
    """Minimise f over a region. Subclasses say how f and the nonlinear rows are evaluated.

    It owns all the memory to which `record` points, and serves one solve at a time.
    """

    #: What else to try after a stall.
    stall_hint = " Check that the derivatives are right, and that the problem is smooth and convex."

    def __init__(
        self, region: Region, inner: Inner, linear: Matrix = None, scale: Array | None = None
    ) -> None:
        self.region = region
        self.inner = inner
        #: Whether Newton systems are assembled in sparse form.
        self.sparse = False
        self._linear = view_of(region.linear if linear is None else linear)
        scale = np.ones(region.n) if scale is None else scale
        self._vectors = np.concatenate(
            (region.lower, region.upper, scale, region.row_lower, region.row_upper)
        )
        n, m, first, stride = region.n, region.m, address(self._vectors), self._vectors.itemsize
        self.record = ProblemRecord(
            n=n,
            m=m,
            m_nonlinear=region.m_nonlinear,
            bounded=int(np.count_nonzero(np.isfinite(self._vectors[: 2 * n])) > 0),
            lower=first,
            upper=first + n * stride,
            scale=first + 2 * n * stride,
            row_lower=first + 3 * n * stride,
            row_upper=first + (3 * n + m) * stride,
            length=1.0,
            precision=EPS,
            linear=self._linear,
            lapack=LAPACK,
        )

    def connect(self, batch: Batch) -> Handlers:
        """The answers to the core's requests. They must not hold on to the batch itself."""
        return {}

    def value(self, x: Array) -> float:
        """f(x)."""
        raise NotImplementedError

    def value_or_nan(self, x: Array) -> float:
        """f(x), unless the budget of evaluations is spent."""
        try:
            return self.value(x)
        except BudgetSpentError:
            return math.nan

    def owns(self, error: BudgetSpentError) -> bool:
        """Whether the budget is this program's, rather than that of a solve around it."""
        return False

    def is_spent(self) -> bool:
        """Whether that budget allows no more evaluations."""
        return False

    def with_newton(self, x: Array) -> Program:
        """The same program, to be solved by Newton steps from x."""
        raise NotImplementedError

    def without_objective(self) -> Program:
        """The program of finding any point of the region."""
        raise NotImplementedError

    def numbers_per_start(self) -> int:
        n, m = self.region.n, self.region.m
        return 7 * (n + m) + n * (self.region.m_nonlinear + n * (self.inner != Inner.LBFGSB))

    def keeps_falling(self, x: Array, d: Array) -> bool:
        """Whether f falls along the ray, and at a steady rate by the end of the part followed."""
        last_t, last_value, slopes = 0.0, self.value(x), []
        for t in ray_steps(x):
            value = self.value(x + t * d)
            if value == -math.inf:
                return True
            slopes.append((value - last_value) / (t - last_t))
            if not slopes[-1] <= 0:
                return False
            last_t, last_value = t, value
        return slopes[-1] < slopes[-2] / 2

    def blame(self, batch: Batch, start: int) -> str:
        """The function that is not finite at the trial point."""
        finite = np.isfinite(batch.progress["f"][start]) & np.isfinite(batch.gradient[start]).all()
        return "The constraint function" if finite else "The objective"
