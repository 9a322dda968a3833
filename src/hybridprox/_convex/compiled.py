"""Programs given by C function pointers, which run without the GIL."""

import ctypes
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from .._native.records import address
from .._problem import checks
from .._problem.region import Region, listed
from .._problem.types import Array
from .inner import Preference
from .pointers import OBJECTIVE, ROWS, function_address, shared_data_address
from .program import Program
from .python_program import feasibility_program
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
        A `numba.cfunc`, a ctypes function, a `scipy.LowLevelCallable` or an address.
    n
        The number of variables.
    bounds
        As for `minimize`.
    constraints
        Any number of `LinearConstraint`, and at most one `NonlinearConstraint` whose
        `fun` is the compiled `rows`. The length of its limits gives m.
    data
        Passed to both functions: a contiguous array, a ctypes object or an address. The
        `user_data` of a `LowLevelCallable` takes its place.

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
        self._objective = function_address("objective", objective, OBJECTIVE)
        self._rows: int | None = None
        constraints = listed(constraints)
        functions = [objective, *(getattr(constraint, "fun", None) for constraint in constraints)]
        self._data = shared_data_address(data, functions)
        self.constraints = tuple(
            self._adopt(f"constraints[{index}]", constraint)
            for index, constraint in enumerate(constraints)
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
        self._rows = function_address(f"the fun of {name}", constraint.fun, ROWS)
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

    def __init__(
        self, problem: CompiledProblem, preference: Preference, region: Region | None = None
    ) -> None:
        region = region or problem._region
        inner, is_dense = preference.choose(region, self.derivatives)
        super().__init__(region, inner, is_sparse=inner != Inner.LBFGSB and not is_dense)
        self.problem, self._preference = problem, preference
        self.record.objective = problem._objective
        self.record.constraints = problem._rows
        self.record.user_data = problem._data

    def value(self, x: Array) -> float:
        return self.problem.objective(x)[0]

    def restarted(self, x: Array, inner: str) -> Program:
        return (
            CompiledProgram(self.problem, replace(self._preference, inner=inner)) if inner else self
        )

    def without_objective(self, x: Array) -> Program:
        return feasibility_program(self.region, x)
