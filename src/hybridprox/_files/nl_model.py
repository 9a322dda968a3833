"""A model that was read from an NL file, and the choice of its solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._convex.minimize import minimize
from .._convex.quadratic import solve_qp
from .._methods.monitor import Callback
from .._native.tape import Expressions, Tape
from .._problem import checks
from .._problem.options import DEFAULT_TOL
from .._problem.types import Array, Indices, Matrix
from .._result import Result, Status
from .._variational.equations import MAX_NAMED
from .._variational.forms import is_indefinite
from .nl_complementarity import Complementarity


@dataclass(frozen=True, repr=False, eq=False)
class NLModel:
    """Minimise or maximise an objective, subject to `bounds` and to limits on the rows; or, if some
    row has a partner, solve a mixed complementarity problem."""

    name: str
    variable_names: list[str]
    row_names: list[str]
    maximize: bool
    has_objective: bool
    x0: Array
    #: In AMPL's signs, if the file gives any.
    duals0: Array | None
    bounds: Bounds
    row_lower: Array
    row_upper: Array
    #: For each row, the variable to which it is complementary, or -1.
    partners: Indices
    #: Those of the file's first line.
    options: tuple[int, ...]
    #: The rows, and then the objective.
    expressions: Expressions

    def __repr__(self) -> str:
        return f"<{self.name!r}: {self.x0.size} variables, {self.partners.size} rows>"

    @cached_property
    def _degrees(self) -> Indices:
        return self.expressions.degrees()

    @cached_property
    def _objective(self) -> Tape:
        return Tape(self.expressions[-1:])

    @cached_property
    def _rows(self) -> Tape:
        return Tape(self.expressions[:-1])

    @property
    def kind(self) -> str:
        """ "lp", "qp", "nlp" or "mcp"."""
        if (self.partners >= 0).any():
            return "mcp"
        if (self._degrees[:-1] > 1).any() or self._degrees[-1] > 2:
            return "nlp"
        return "qp" if self._degrees[-1] == 2 else "lp"

    def _point(self, x: Any) -> Array:
        if type(x) is np.ndarray and x.dtype == float and x.shape == self.x0.shape:
            return x
        return checks.as_vector("x", x, self.x0.size)

    def objective(self, x: Any) -> float:
        """In the file's own sense, as are its derivatives."""
        return float(self._objective.values(self._point(x))[0])

    def gradient(self, x: Any) -> Array:
        return self._objective.gradient(self._point(x), np.ones(1))

    def rows(self, x: Any) -> Array:
        return self._rows.values(self._point(x))

    def jacobian(self, x: Any) -> Matrix:
        return _independent(self._rows.jacobian(self._point(x)))

    def hessian(self, x: Any, y: Any) -> Matrix:
        """Of the objective plus y' times the rows, with both triangles."""
        m = self.partners.size
        weights = np.append(checks.as_vector("y", y, m) if m or np.size(y) else [], 1)
        return _independent(self._lagrangian.hessian(self._point(x), weights))

    @cached_property
    def _lagrangian(self) -> Tape:
        return Tape(self.expressions)

    def solve(
        self,
        *,
        tol: float | None = DEFAULT_TOL,
        options: Mapping[str, Any] | None = None,
        callback: Callback | None = None,
        method: str | None = None,
    ) -> Result:
        """By `solve_qp`, `minimize` or `solve_vi`, whose arguments these are.

        `y` and `z` belong to the minimised problem, with the rows in the file's order. `fun` is in
        the file's own sense, and `duals` and `reduced_costs` are its slopes in the limits.
        """
        given = {"tol": tol, "options": options, "callback": callback, "method": method}
        if self.kind == "mcp":
            limits = self.row_lower, self.row_upper
            names = self.variable_names, self.row_names
            problem = Complementarity(self.expressions[:-1], self.partners, self.bounds, *limits)
            result = problem.solve(self.x0, *names, given)
        else:
            result = self._optimise(given)
        sign = 1 if self.maximize else -1
        result.update(
            fun=self.objective(result.x),
            duals=sign * result.y + 0.0,
            reduced_costs=sign * result.z + 0.0,
        )
        return result

    def _optimise(self, given: dict[str, Any]) -> Result:
        """The linear rows go first."""
        sign, is_linear = np.array([-1.0 if self.maximize else 1.0]), self._degrees[:-1] <= 1
        linear, nonlinear = np.flatnonzero(is_linear), np.flatnonzero(~is_linear)
        order, origin = np.append(linear, nonlinear), np.zeros(self.x0.size)
        constraints: list[Any] = []
        if linear.size:
            tape = Tape(self.expressions[linear])
            at_0 = tape.values(origin)
            limits = self.row_lower[linear] - at_0, self.row_upper[linear] - at_0
            constraints.append(LinearConstraint(tape.jacobian(origin), *limits))
        given = given | {"bounds": self.bounds, "constraints": constraints}
        if self.duals0 is not None:
            given["y0"] = -sign * self.duals0[order]
        f = self._objective
        P = f.hessian(origin, sign) if self.kind == "qp" and f.has_hessian() else None
        if self.kind == "lp" or (P is not None and not (P.nnz and is_indefinite(P))):
            x0 = self.x0 if "y0" in given else None
            result = solve_qp(P, f.gradient(origin, sign), x0=x0, **given)
        else:
            if nonlinear.size:
                g = Tape(self.expressions[nonlinear])
                limits = self.row_lower[nonlinear], self.row_upper[nonlinear]
                hess = g.hessian if g.has_hessian() else None
                constraints.append(NonlinearConstraint(g.values, *limits, g.jacobian, hess))
            result = minimize(
                lambda x: float(sign @ f.values(x)),
                self.x0,
                jac=lambda x: f.gradient(x, sign),
                hess=(lambda x: f.hessian(x, sign)) if f.has_hessian() else None,
                **given,
            )
        inverse = np.argsort(order)
        result.y = result.y[inverse]
        if result.status == Status.INFEASIBLE:
            result.certificate = result.certificate[inverse]
        if not result.success:
            result.message += self._worst_rows(result)
        return result

    def _worst_rows(self, result: Result) -> str:
        with np.errstate(all="ignore"):
            g = self.rows(result.x)
            values = g - np.clip(g, self.row_lower, self.row_upper)
        what = "The most violated rows"
        if result.status == Status.INFEASIBLE:
            values, what = result.certificate, "The largest entries of the certificate"
        sizes = np.nan_to_num(abs(values), nan=np.inf)
        worst = [i for i in np.argsort(-sizes, kind="stable")[:MAX_NAMED] if sizes[i] > 0]
        listing = ", ".join(f"{self.row_names[i]} ({values[i]:.3g})" for i in worst)
        return listing and f" {what}: {listing}."


def _independent(matrix: Matrix) -> Matrix:
    """With index arrays of its own, which the user may change."""
    matrix.indices, matrix.indptr = matrix.indices.copy(), matrix.indptr.copy()
    return matrix
