"""Programs given by C function pointers, which run without the GIL."""

import ctypes
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from .._native.records import address
from .._problem import checks
from .._problem.region import Region, listed
from .._problem.types import Array
from .program import Program
from .python_program import dense_newton_is_cheap, feasibility_program
from .records import Inner

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_Objective = ctypes.CFUNCTYPE(None, _INT, _POINTER, _POINTER, _POINTER, _POINTER)
_Constraints = ctypes.CFUNCTYPE(None, _INT, _INT, _POINTER, _POINTER, _POINTER, _POINTER)


class CompiledProblem:
    """A convex program whose functions are compiled, for `minimize` and `minimize_many`.

    The functions have these C signatures, and must be safe to call from several threads::

        void objective(int n, const double *x, double *f, double *gradient, void *data);
        void rows(int n, int m, const double *x, double *g, double *jacobian, void *data);

    `jacobian` is m by n, row after row; entries that are never written stay zero.

    Parameters
    ----------
    objective
        A `numba.cfunc`, a ctypes function or an address.
    n
        The number of variables.
    bounds
        As for `minimize`.
    constraints
        Any number of `LinearConstraint`, and at most one `NonlinearConstraint` whose
        `fun` is the compiled `rows`. The length of its limits gives m.
    data
        Passed to both functions: a contiguous array, a ctypes object or an address.

    Notes
    -----
    The attributes `bounds` and `constraints`, and the method `objective`, describe the
    same problem in SciPy's terms.
    """

    def __init__(
        self, objective: Any, n: int, *, bounds: Any = None, constraints: Any = (), data: Any = None
    ) -> None:
        checks.require_count("n", n)
        self.n = int(n)
        self._owners = [objective, data]  # the addresses are valid while these live
        self._objective = _function_address("objective", objective, 5)
        self._rows: int | None = None
        self._data = _data_address(data)
        self.constraints = tuple(
            self._adopt(f"constraints[{index}]", constraint)
            for index, constraint in enumerate(listed(constraints))
        )
        self._region = Region(bounds, self.constraints, np.zeros(self.n))
        self.bounds = Bounds(self._region.lower.copy(), self._region.upper.copy())

    def objective(self, x: Any) -> tuple[float, Array]:
        """The value and the gradient at x."""
        point = checks.as_vector("x", x, self.n)
        f, gradient = np.full(1, np.nan), np.zeros(self.n)
        _Objective(self._objective)(self.n, *map(address, (point, f, gradient)), self._data)
        return float(f[0]), gradient

    def _adopt(self, name: str, constraint: Any) -> Any:
        """Keeps a compiled constraint's address, and returns it in a form that Python can call."""
        if isinstance(constraint, dict):
            raise TypeError(f"{name} must be a LinearConstraint or a compiled NonlinearConstraint")
        if not isinstance(constraint, NonlinearConstraint):
            return constraint
        if self._rows is not None:
            raise ValueError(
                f"{name} is a second NonlinearConstraint; put all rows in one function"
            )
        self._rows = _function_address(f"the fun of {name}", constraint.fun, 6)
        self._owners.append(constraint.fun)
        n, m = self.n, max(np.size(constraint.lb), np.size(constraint.ub))
        function, data, owners = _Constraints(self._rows), self._data, self._owners

        def evaluate(x: Any, keep_alive: object = owners) -> tuple[Array, Array]:
            point = np.array(checks.returned_vector("x", x, n))
            g, jacobian = np.full(m, np.nan), np.zeros((m, n))
            function(n, m, *map(address, (point, g, jacobian)), data)
            return g, jacobian

        return NonlinearConstraint(
            lambda x: evaluate(x)[0], constraint.lb, constraint.ub, jac=lambda x: evaluate(x)[1]
        )


class CompiledProgram(Program):
    """`region` may restate the problem's own, if it keeps the compiled rows first."""

    def __init__(self, problem: CompiledProblem, inner: str, region: Region | None = None) -> None:
        region = region or problem._region
        newton = inner == "newton" or (inner == "auto" and dense_newton_is_cheap(region))
        super().__init__(region, Inner.BFGS if newton else Inner.LBFGSB)
        self.problem = problem
        self.record.objective = problem._objective
        self.record.constraints = problem._rows
        self.record.user_data = problem._data

    def value(self, x: Array) -> float:
        return self.problem.objective(x)[0]

    def restarted(self, x: Array, inner: str) -> Program:
        return CompiledProgram(self.problem, inner) if inner else self

    def without_objective(self, x: Array) -> Program:
        return feasibility_program(self.region, x)


def _function_address(name: str, function: Any, arguments: int) -> int:
    function = getattr(function, "ctypes", function)  # a numba.cfunc
    if isinstance(function, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        declared = function.argtypes
        if declared is not None and len(declared) != arguments:
            raise TypeError(
                f"{name} takes {len(declared)} arguments, but must take {arguments}; "
                "see the signatures in help(CompiledProblem)"
            )
        function = ctypes.cast(function, ctypes.c_void_p)
    if isinstance(function, ctypes.c_void_p):
        function = function.value or 0
    if isinstance(function, bool) or not isinstance(function, int | np.integer):
        raise TypeError(
            f"{name} must be a numba.cfunc, a ctypes function or an address, not "
            f"{type(function).__name__}; Python functions go straight to `minimize`"
        )
    if function <= 0:
        raise ValueError(f"{name} is a null pointer")
    return int(function)


def _data_address(data: Any) -> int | None:
    if data is None or isinstance(data, int):
        return data
    if isinstance(data, np.ndarray):
        if not data.flags.c_contiguous:
            raise ValueError("data must be C-contiguous; use numpy.ascontiguousarray")
        return address(data)
    if isinstance(data, ctypes.c_void_p | ctypes._Pointer):
        return ctypes.cast(data, ctypes.c_void_p).value
    try:
        return ctypes.addressof(data)
    except TypeError:
        raise TypeError(
            f"data must be an array, a ctypes object or an address, not {type(data).__name__}"
        ) from None
