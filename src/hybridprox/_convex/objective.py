"""The user's objective with its derivatives, counted against a budget."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._problem import checks
from .._problem.differences import (
    EPS,
    Differences,
    SinglePrecisionCheck,
    check_derivative,
    precision_of,
)
from .._problem.functions import read_derivative, weakly
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .records import UNLIMITED


class BudgetSpentError(Exception):
    """One more call of the objective would exceed options['maxfev']."""


class Objective:
    """Hands the user's functions a copy of x, and checks what they return."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        budget: int = UNLIMITED,
    ) -> None:
        checks.require_callable("fun", fun)
        self.fun, self.args, self.budget = fun, args, budget
        self.returns_gradient = jac is True or jac is np.True_
        self.jac = None if self.returns_gradient else read_derivative("jac", jac)
        self.hess = None if hess is None else read_derivative("hess", hess)
        self.hessp = None if hessp is None else read_derivative("hessp", hessp)
        self.by_differences = self.jac is None and not self.returns_gradient
        self.has_hessian = self.hess is not None or self.hessp is not None
        self.nfev = self.njev = self.nhev = 0
        self._type_precision, self._single = EPS, SinglePrecisionCheck()
        self._gradient: Any = None
        self._differences: Differences | None = None

    @property
    def precision(self) -> float:
        """The relative rounding error of the results so far."""
        return max(self._type_precision, self._single.precision)

    def differences(self, region: Region) -> Differences:
        if self._differences is None:
            self._differences = Differences(weakly(self.as_vector), region.lower, region.upper)
        self._differences.precision = self.precision
        return self._differences

    def value(self, x: Array) -> float:
        if self.nfev >= self.budget:
            raise BudgetSpentError(self)
        self.nfev += 1
        value = self.fun(x.copy(), *self.args)
        if self.returns_gradient:
            try:
                value, self._gradient = value
            except (TypeError, ValueError):
                raise TypeError("with jac=True, fun must return (value, gradient)") from None
        if isinstance(value, float):
            return value
        if isinstance(value, tuple) and len(value) == 2:
            raise TypeError("fun returned a pair; pass jac=True if that is (value, gradient)")
        self._type_precision = max(self._type_precision, precision_of(value))
        return float(checks.returned_vector("fun", value, 1)[0])

    def gradient(self, x: Array, value: float, region: Region, out: Array) -> None:
        """Writes the gradient at x, the last argument of `value`."""
        self.njev += 1
        if self.by_differences:
            out[:] = self.differences(region)(x, np.array([value]))[0]
            return
        gradient = self._gradient if self.jac is None else self.jac(x.copy(), *self.args)
        if self.njev == 1:
            self._type_precision = max(self._type_precision, precision_of(gradient))
        out[:] = checks.returned_vector("jac", gradient, x.size)
        if self._single.is_possible:
            self._single.observe(x, value, out)

    def gradient_only(self, x: Array) -> Array:
        """The user's gradient at any x; the caller must copy it. Calls `fun` only if jac=True."""
        if self.jac is None:
            pending = copy.copy(self._gradient)
            self.value(x)
            gradient, self._gradient = self._gradient, pending
        else:
            gradient = self.jac(x.copy(), *self.args)
        self.njev += 1
        self._type_precision = max(self._type_precision, precision_of(gradient))
        return checks.returned_vector("jac", gradient, x.size)

    def hessian(self, x: Array) -> Matrix:
        """Dense, CSR or an operator. Requires `has_hessian`."""
        return checks.returned_matrix("hess", self.raw_hessian(x), (x.size, x.size))

    def raw_hessian(self, x: Array) -> Any:
        """As `hessian`, but unchecked. `nhev` counts the calls of `hess` or of `hessp`."""
        n = x.size
        if self.hess is not None:
            self.nhev += 1
            return self.hess(x.copy(), *self.args)
        hessp, point = self.hessp, x.copy()
        assert hessp is not None

        def product(p: Array) -> Array:
            self.nhev += 1
            return checks.returned_vector("hessp", hessp(point.copy(), p.copy(), *self.args), n)

        return LinearOperator((n, n), matvec=product, dtype=float)

    def as_vector(self, x: Array) -> Array:
        return np.array([self.value(x)])

    def check_gradient(self, region: Region) -> None:
        if self.by_differences:
            return
        x, given = region.start, np.empty((1, region.n))
        self.gradient(x, self.value(x), region, given[0])
        check_derivative("jac", given, self.differences(region), x)
