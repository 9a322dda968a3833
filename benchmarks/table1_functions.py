"""The problems of Table 1 as lean NumPy functions, which every solver is given alike.

Each has a quadratic objective and rows g0 + A x + D x^2, so the coefficients can be read
off the compiled functions.
"""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from hybridprox._problem.types import Array
from hybridprox.hs_problems import PROBLEMS


class NumpyProblem:
    def __init__(self, name: str) -> None:
        compiled = PROBLEMS[name]
        self.name, self.n, self.f_star = name, compiled.n, compiled.f_star
        self.bounds = compiled.bounds
        self.equalities = [c for c in compiled.constraints if isinstance(c, LinearConstraint)]
        origin = np.zeros(self.n)
        self.f0, self.q = compiled.objective(origin)
        self.hessian = np.array([compiled.objective(e)[1] - self.q for e in np.eye(self.n)])
        self.m = self.evaluations = 0
        for rows in compiled.constraints:
            if isinstance(rows, NonlinearConstraint):
                self.g0, self.a = rows.fun(origin), rows.jac(origin)
                self.d = (rows.jac(origin + 1) - self.a) / 2
                self.m = self.g0.size

    def f(self, x: Array) -> float:
        self.evaluations += 1
        return self.f0 + x @ (self.q + self.hessian @ x / 2)

    def gradient(self, x: Array) -> Array:
        return self.q + self.hessian @ x

    def g(self, x: Array) -> Array:
        return self.g0 + (self.a + self.d * x) @ x

    def jacobian(self, x: Array) -> Array:
        return self.a + self.d * (2 * x)

    def constraints(self) -> list[Any]:
        """As dicts, which SLSQP takes without conversion."""
        rows = {"type": "ineq", "fun": lambda x: -self.g(x), "jac": lambda x: -self.jacobian(x)}
        equalities = [
            {"type": "eq", "fun": lambda x, c=c: c.A @ x - c.lb, "jac": lambda x, c=c: c.A}
            for c in self.equalities
        ]
        return [rows] * (self.m > 0) + equalities

    def error(self, x: Array) -> float:
        """The larger of the violation and the objective's error, relative to max(1, |f*|)."""
        parts = [self.bounds.lb - x, x - self.bounds.ub]
        parts += [abs(c.A @ x - c.lb) for c in self.equalities] + ([self.g(x)] if self.m else [])
        gap = abs(PROBLEMS[self.name].objective(x)[0] - self.f_star) / max(1, abs(self.f_star))
        return float(np.concatenate([[gap], *parts]).max())
