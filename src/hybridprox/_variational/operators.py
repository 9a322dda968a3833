"""The operator F of a variational inequality."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeWarning

from .._native import memory
from .._problem import checks, matrices
from .._problem.assembly import Assembly, in_arrays, stored
from .._problem.differences import EPS
from .._problem.functions import VectorFunction
from .._problem.region import Region
from .._problem.sparse_differences import SparseDifferences, read_pattern
from .._problem.types import Array, Matrix
from .saddle_system import DENSE_ORDER

#: Dense differences hold up to this many n by n arrays while they choose their steps.
DIFFERENCE_ARRAYS = 24
#: Beyond this many variables they are slow enough for a warning.
MANY_VARIABLES = 5000


class Affine:
    """The operator F(x) = M x + q, with M dense or sparse.

    It is monotone if M + M' is positive semidefinite.
    """

    def __init__(self, M: Any, q: Any) -> None:
        self.q = checks.as_vector("q", q)
        self.M = checks.as_matrix("M", M, self.q.size, self.q.size)

    def __call__(self, x: Any) -> Array:
        value: Array = self.M @ np.asarray(x) + self.q
        return value


class Operator:
    """What the solvers need of F. Values belong to the caller; a Jacobian is only to be read."""

    #: Whether the Jacobian is the same everywhere.
    constant = False
    precision = EPS
    nfev = njev = 0
    #: The last value lies in the eps-enlargement of F for this eps.
    eps = 0.0
    #: The largest eps that the solver can use, or None if F takes no such request.
    requested_eps: float | None = None
    #: What a user's function returned at its first call.
    first_value: Array | None = None

    @property
    def is_estimated(self) -> bool:
        """Whether the Jacobian comes from differences."""
        return False

    def value(self, x: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, x: Array, value: Array) -> Matrix:
        raise NotImplementedError

    def jacobian_precision(self) -> float:
        """A bound on the Jacobian's relative error, which allows for some cancellation."""
        return float(self.precision**0.75)

    def check_jacobian(self, x: Array) -> None:
        """Raises ValueError if differences contradict a user's Jacobian."""

    def use_sparsity(self, pattern: Any) -> None:
        """Restricts finite differences, if they are used, to these entries of the Jacobian."""

    def check_size(self) -> None:
        """Raises MemoryError if dense differences would not fit, and warns if they are slow."""

    def choose_difference_steps(self, x: Array, value: Array) -> None:
        """Chooses the steps of finite differences afresh at x, if they are used."""

    def noise(self) -> Array | float:
        """The error of each value, if differences have measured it."""
        return 0.0


class AffineOperator(Operator):
    constant = True

    def __init__(self, matrix: Matrix, q: Array) -> None:
        self.matrix, self.q = matrix, q

    def value(self, x: Array) -> Array:
        self.nfev += 1
        value: Array = self.matrix @ x + self.q
        return value

    def jacobian(self, x: Array, value: Array) -> Matrix:
        return self.matrix


class PythonOperator(Operator):
    """A user's function, which may return its value with an eps."""

    def __init__(
        self, name: str, fun: Any, jac: Any, args: tuple[Any, ...], region: Region, requests: bool
    ) -> None:
        checks.require_callable(name, fun)
        self._fun, self._args, self._n = fun, args, region.n
        self._function = VectorFunction(name, self._call, jac, None, (), region.lower, region.upper)
        if self._function.jac is not None:
            self._function.jac = lambda x: jac(x, *self._extras())
        self.requested_eps = 1.0 if requests else None
        self._last_eps = 0.0
        self._assembly = Assembly((region.n, region.n))
        self._checked_pattern: tuple[Any, ...] = ()
        self._grouped: SparseDifferences | None = None

    @property
    def is_estimated(self) -> bool:
        return self._function.jac is None

    def use_sparsity(self, pattern: Any) -> None:
        function = self._function
        if function.jac is not None:
            return
        pattern = read_pattern("jac_sparsity", pattern, self._n)
        self._grouped = SparseDifferences(
            function.copied_values, pattern, function.lower, function.upper
        )

    def check_size(self) -> None:
        if self._function.jac is not None or self._grouped is not None:
            return
        n, remedy = self._n, "give `jac`, or mark the entries of a sparse one in `jac_sparsity`"
        what, needed = (
            f"a dense Jacobian of {n} variables by differences",
            8 * DIFFERENCE_ARRAYS * n**2,
        )
        if not memory.fits(needed):
            raise MemoryError(
                f"{what} would take {needed / 1e9:.3g} GB, which is not free; {remedy}"
            )
        if n > MANY_VARIABLES:
            message = f"{what} takes {2 * n} calls of F in each step; {remedy}"
            warnings.warn(message, OptimizeWarning, stacklevel=3)

    def _extras(self) -> tuple[Any, ...]:
        return self._args if self.requested_eps is None else (self.requested_eps, *self._args)

    def _call(self, x: Array) -> Any:
        self.nfev += 1
        value, self._last_eps = self._fun(x, *self._extras()), self.requested_eps or 0.0
        is_pair = isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 0
        if is_pair and (self._n != 2 or np.ndim(value[0]) > 0):
            name = f"the eps of {self._function.name}"
            value, self._last_eps = value[0], float(checks.as_real(name, value[1]))
            if self._last_eps < -math.sqrt(EPS):
                raise ValueError(f"{name} must not be negative, but is {self._last_eps:g}")
        return value

    def value(self, x: Array) -> Array:
        function = self._function
        if function.size:
            value = function.copied_values(x)
        else:
            value = checks.returned_vector(function.name, function.start(x), self._n)
            self.precision, self.first_value = function.precision, value.copy()
        self.eps = abs(self._last_eps)
        return value

    def jacobian(self, x: Array, value: Array) -> Matrix:
        self.njev += 1
        if self._grouped is not None:
            return self._grouped(x, value, self.precision)
        name, shape = self._function.jac_name, (self._n, self._n)
        raw = self._function.raw_jacobian(x, value)
        if not sparse.issparse(raw):
            return np.array(matrices.densify(checks.returned_matrix(name, raw, shape)))
        raw = in_arrays(name, raw)
        if self._n > DENSE_ORDER:
            return self._assembly([(0, name, raw)]).copy()
        if (pattern := stored(raw)[0]) != self._checked_pattern:
            checks.returned_matrix(name, raw, shape)
            self._checked_pattern = pattern
        return np.ascontiguousarray(raw.toarray(), float)

    def jacobian_precision(self) -> float:
        return super().jacobian_precision() if self._function.jac else math.sqrt(self.precision)

    def check_jacobian(self, x: Array) -> None:
        self.value(x)
        self._function.check_jacobian(x)

    def choose_difference_steps(self, x: Array, value: Array) -> None:
        if self._function.jac is None and self._grouped is None:
            self._function.differences.calibrate(x, value)

    def noise(self) -> Array | float:
        return getattr(self._function.differences, "noise", 0.0)


def read_operator(
    name: str, fun: Any, jac: Any, args: tuple[Any, ...], region: Region, requests: bool = False
) -> Operator:
    if not isinstance(fun, Affine):
        return PythonOperator(name, fun, jac, args, region, requests)
    require_fit(name, fun, jac, args, region.n)
    return AffineOperator(fun.M, fun.q)


def require_fit(name: str, F: Affine, jac: Any, args: Any, n: int) -> None:
    if jac is not None or args:
        raise ValueError(f"{name} is an Affine, which takes neither jac nor args")
    if F.q.size != n:
        raise ValueError(f"{name} has {F.q.size} variables, but there are {n}")
