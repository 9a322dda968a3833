"""A nonlinear program in casadi's expressions, and its functions for a solver that takes NumPy."""

import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from hybridprox._problem.types import Array, Matrix

#: A point solves a problem if its violation and its KKT error are at most these.
MAX_VIOLATION, MAX_KKT_ERROR = 1e-6, 1e-5


@dataclass
class Model:
    """Minimise f subject to lower <= x <= upper and row_lower <= g <= row_upper."""

    #: Maps x to (f, g).
    function: casadi.Function
    x0: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    @classmethod
    def of(cls, x: Any, f: Any, g: Any, x0: Any, bounds: Any, limits: Any = (0, 0)) -> "Model":
        """From expressions in x. A number stands for a constant vector."""
        function = casadi.Function("model", [x], [casadi.densify(f), casadi.densify(g)])
        by_variable = (np.full(x.numel(), value, float) for value in (x0, *bounds))
        return cls(function, *by_variable, *(np.full(g.numel(), value, float) for value in limits))

    def expressions(self) -> tuple[Any, Any, Any]:
        """x, f and g."""
        kind = casadi.SX if self.function.is_a("SXFunction") else casadi.MX
        x = kind.sym("x", self.x0.size)
        return x, *self.function.call([x], True, False)

    def in_units(self, of_x: Array, of_g: Array, of_f: float) -> "Model":
        """The same problem, with x, g and f multiplied by these."""
        x = self.expressions()[0]
        f, g = self.function.call([x / of_x], True, False)
        bounds = self.lower * of_x, self.upper * of_x
        limits = self.row_lower * of_g, self.row_upper * of_g
        return Model.of(x, f * of_f, g * casadi.DM(of_g), self.x0 * of_x, bounds, limits)

    def tilted(self, slope: Array) -> "Model":
        """With slope'x added to the objective."""
        x, f, g = self.expressions()
        return replace(self, function=casadi.Function("model", [x], [f + casadi.dot(slope, x), g]))


class Functions:
    """A model's functions, with exact derivatives; counts their calls and their processor time."""

    def __init__(self, model: Model, dense: bool) -> None:
        self.model, self.dense = model, dense
        self.calls: Counter[str] = Counter()
        self.seconds = 0.0
        x, f, g = model.expressions()
        is_nonlinear = np.array(casadi.which_depends(g, x, 2, True) if g.numel() else [], bool)
        self.nonlinear, self.linear = np.flatnonzero(is_nonlinear), np.flatnonzero(~is_nonlinear)
        rows, y = g[self.nonlinear.tolist(), 0], type(x).sym("y", self.nonlinear.size)
        jacobian = casadi.jacobian(g, x)
        outputs = {
            "fun": f,
            "jac": casadi.densify(casadi.gradient(f, x)),
            "hess": casadi.hessian(f, x)[0],
            "rows": rows,
            "rows_jac": casadi.jacobian(rows, x),
            "g": g,
            "g_jac": jacobian,
        }
        self._functions = {name: _Buffered([x], output) for name, output in outputs.items()}
        self._functions["rows_hess"] = _Buffered([x, y], casadi.hessian(casadi.dot(y, rows), x)[0])

    def arguments(self, hessians: bool = False) -> dict[str, Any]:
        """Those of `minimize`. The linear rows come first."""
        model, constraints = self.model, []
        if self.linear.size:
            x = np.clip(model.x0, model.lower, model.upper)
            A = self._functions["g_jac"].matrix(x).tocsr()[self.linear]
            origin = self._functions["g"].entries(np.zeros_like(x))[self.linear]
            limits = (limit[self.linear] - origin for limit in (model.row_lower, model.row_upper))
            constraints.append(LinearConstraint(A.toarray() if self.dense else A, *limits))
        if self.nonlinear.size:
            limits = (limit[self.nonlinear] for limit in (model.row_lower, model.row_upper))
            derivatives = {"jac": self._counted("rows_jac", True)}
            if hessians:
                derivatives["hess"] = self._counted("rows_hess", True)
            constraints.append(NonlinearConstraint(self._counted("rows"), *limits, **derivatives))
        value = self._counted("fun")
        return {
            "fun": lambda x: float(value(x)[0]),
            "x0": model.x0,
            "jac": self._counted("jac"),
            "hess": self._counted("hess", True) if hessians else None,
            "bounds": Bounds(model.lower, model.upper),
            "constraints": constraints,
        }

    def in_model_order(self, y: Array) -> Array:
        """The multipliers of the constraints of `arguments`, in the order of the model's rows."""
        return y[np.argsort(np.r_[self.linear, self.nonlinear])]

    def hessian_pattern(self) -> Matrix:
        """Of the Lagrangian."""
        return self._functions["hess"].pattern + self._functions["rows_hess"].pattern

    def is_solution(self, x: Array, y: Array) -> bool:
        """The violation is relative to each limit, if that exceeds 1. The KKT error is the largest
        product of a multiplier and the distance, up to 1, from the limit that its sign names; with
        z = -grad f - J'y, and relative to the gradient."""
        model, gradient = self.model, self._functions["jac"].entries(x)
        values = np.r_[x, self._functions["g"].entries(x)]
        lower, upper = np.r_[model.lower, model.row_lower], np.r_[model.upper, model.row_upper]
        feasible = np.clip(values, lower, upper)
        violation = abs(values - feasible) / np.maximum(abs(feasible), 1)
        multipliers = np.r_[-gradient - y @ self._functions["g_jac"].matrix(x), y]
        slack = np.clip(np.where(multipliers > 0, upper - values, values - lower), 0, 1)
        error = abs(multipliers) * slack * (lower < upper) / max(abs(gradient).max(), 1)
        return bool(violation.max() <= MAX_VIOLATION and error.max() <= MAX_KKT_ERROR)

    def _counted(self, name: str, is_matrix: bool = False) -> Any:
        function = self._functions[name]

        def call(*inputs: Array) -> Any:
            began = time.process_time()
            result = function.matrix(*inputs) if is_matrix else function.entries(*inputs)
            if is_matrix:
                result = result.toarray() if self.dense else result.tocsr()
            self.calls[name] += 1
            self.seconds += time.process_time() - began
            return result

        return call


class _Buffered:
    """Evaluates an expression straight into NumPy's memory."""

    def __init__(self, symbols: list[Any], output: Any) -> None:
        self._function = casadi.Function("part", symbols, [output])
        self._buffer, self._evaluate = self._function.buffer()
        starts, rows = output.sparsity().get_ccs()
        self.pattern = sparse.csc_array((np.ones(len(rows)), rows, starts), output.shape)

    def entries(self, *inputs: Array) -> Array:
        arrays, result = [np.array(each, float) for each in inputs], np.empty(self.pattern.nnz)
        for index, array in enumerate(arrays):
            self._buffer.set_arg(index, memoryview(array))
        self._buffer.set_res(0, memoryview(result))
        self._evaluate()
        return result

    def matrix(self, *inputs: Array) -> Matrix:
        pattern = self.pattern
        return sparse.csc_array(
            (self.entries(*inputs), pattern.indices, pattern.indptr), pattern.shape
        )
