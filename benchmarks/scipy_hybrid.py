"""The paper's hybrid method written with NumPy and SciPy's L-BFGS-B: a rival and an oracle."""

import numpy as np
from scipy.optimize import minimize
from table1_functions import NumpyProblem

from hybridprox._papers import table1
from hybridprox._problem.types import Array


class SciPyHybrid:
    def __init__(self, name: str, c: float = 1.0, sigma: float = 0.9) -> None:
        self.problem, self.c, self.sigma = NumpyProblem(name), c, sigma
        region = table1.PaperForm(name).region
        self.matrix = region.linear.toarray()
        self.limit = region.row_upper[region.m_nonlinear :]

    def solve(self, x: Array, y: Array) -> int:
        """The number of minimizations until the paper's stopping test holds."""
        f_star = self.problem.f_star
        gap = max(table1.ABSOLUTE_GAP, table1.RELATIVE_GAP * abs(f_star))
        for k in range(table1.MAX_MINIMIZATIONS):
            x, y, f, g = self._step(x, y)
            if abs(f - f_star) <= gap and g.max() <= table1.VIOLATION:
                return k + 1
        raise RuntimeError("no convergence")

    def _step(self, centre: Array, y: Array) -> tuple[Array, Array, float, Array]:
        c, problem, last = self.c, self.problem, {}

        def phi(x: Array) -> tuple[float, Array]:
            g, jacobian = self.matrix @ x - self.limit, self.matrix
            if problem.m:
                g = np.concatenate((problem.g(x), g))
                jacobian = np.vstack((problem.jacobian(x), jacobian))
            f, y_trial, step = problem.f(x), np.maximum(y + c * g, 0), x - centre
            r = problem.gradient(x) + y_trial @ jacobian + step / c
            last.update(x=x.copy(), f=f, g=g, y=y_trial, r=r)
            penalty = np.where(y_trial > 0, g * (y + c * g / 2), -(y**2) / (2 * c)).sum()
            return f + penalty + step @ step / (2 * c), r

        def accepted() -> bool:
            return c * np.linalg.norm(last["r"]) <= self.sigma * np.linalg.norm(last["x"] - centre)

        def stop_if_accepted(x: Array) -> None:
            if accepted():
                raise StopIteration

        options = {"maxcor": table1.MEMORY, "ftol": 0, "gtol": 0}
        minimize(
            phi, centre, jac=True, method="L-BFGS-B", callback=stop_if_accepted, options=options
        )
        x = last["x"] - c * last["r"] if accepted() else last["x"]
        return x, last["y"], last["f"], last["g"]
