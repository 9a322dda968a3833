"""Three families of realistic convex programs, of any size.

Each has `arguments()` for `minimize`, and `symbolic(casadi, x)`: its objective and curved rows.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit

from hybridprox._problem.types import Array, Matrix


def scattered(random: np.random.Generator, rows: int, columns: int, each: int) -> Matrix:
    """A sparse matrix with `each` normal entries in a row."""
    indices = random.integers(columns, size=rows * each, dtype=np.intc)
    starts = np.arange(rows + 1, dtype=np.intc) * each
    matrix = sparse.csr_array(
        (random.standard_normal(rows * each), indices, starts), (rows, columns)
    )
    matrix.sum_duplicates()
    return matrix


def groups(n: int, size: int) -> Matrix:
    """A row for the sum of each run of `size` variables."""
    return sparse.csr_array(sparse.kron(sparse.eye_array(n // size), np.ones((1, size))))


class Family:
    x0: Array
    bounds: Bounds
    linear: LinearConstraint
    curved: tuple[NonlinearConstraint, ...] = ()

    def fun(self, x: Array) -> tuple[float, Array]:
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        constraints = [self.linear, *self.curved]
        return {
            "fun": self.fun,
            "x0": self.x0,
            "jac": True,
            "bounds": self.bounds,
            "constraints": constraints,
        }

    def violation(self, x: Array) -> float:
        """Relative to each limit, where that is above 1."""
        sides = [(self.linear.A @ x, self.linear), (x, self.bounds)]
        sides += [(row.fun(x), row) for row in self.curved]
        nearest = [(value, np.clip(value, limits.lb, limits.ub)) for value, limits in sides]
        return max(np.max(abs(a - b) / np.maximum(abs(b), 1)) for a, b in nearest)


class Logistic(Family):
    """Sparse logistic regression with boxed weights, limits on group sums and a norm budget."""

    def __init__(self, n: int) -> None:
        random = np.random.default_rng(0)
        features = scattered(random, n, n, 5)
        labels = np.sign(features @ random.standard_normal(n) + random.standard_normal(n))
        self.data = sparse.csr_array(sparse.diags_array(-labels) @ features)
        self.x0, self.bounds = np.zeros(n), Bounds(-1, 1)
        self.linear = LinearConstraint(groups(n, 10), -1, 1)
        self.curved = (NonlinearConstraint(lambda x: x @ x, -np.inf, n / 5, jac=lambda x: 2 * x),)

    def fun(self, x: Array) -> tuple[float, Array]:
        margins = self.data @ x
        return np.logaddexp(0, margins).sum(), expit(margins) @ self.data

    def symbolic(self, ca: Any, x: Any) -> tuple[Any, list[Any]]:
        margins = ca.DM(sparse.csc_matrix(self.data)) @ x
        return ca.sum1(ca.log1p(ca.exp(margins))), [ca.sumsqr(x)]


class Entropy(Family):
    """The table of greatest entropy with given group totals and ten given moments."""

    def __init__(self, n: int) -> None:
        random = np.random.default_rng(0)
        rows = sparse.vstack([groups(n, 20), scattered(random, n, 10, 2).T], format="csr")
        totals = rows @ random.gamma(2, 0.5, n)
        self.x0, self.bounds = np.ones(n), Bounds(1e-9, np.inf)
        self.linear = LinearConstraint(rows, totals, totals)

    def fun(self, x: Array) -> tuple[float, Array]:
        log = np.log(x)
        return x @ log, log + 1

    def symbolic(self, ca: Any, x: Any) -> tuple[Any, list[Any]]:
        return ca.dot(x, ca.log(x)), []


class Portfolio(Family):
    """Long-only positions of mean 1, with sector limits and a limit on factor-model variance."""

    def __init__(self, n: int) -> None:
        random = np.random.default_rng(0)
        self.returns, self.own = random.normal(0.05, 0.03, n), random.uniform(0.01, 0.1, n)
        self.loadings = sparse.csr_array(0.2 * scattered(random, n, n // 50, 3).T)
        self.x0, self.bounds = np.ones(n), Bounds(0, 10)
        rows = sparse.vstack([groups(n, 50), np.ones((1, n))], format="csr")
        sectors = np.ones(n // 50)
        self.linear = LinearConstraint(rows, np.append(30 * sectors, n), np.append(55 * sectors, n))
        risk = NonlinearConstraint(
            lambda x: x @ self.risk_gradient(x) / 2, -np.inf, n / 8, jac=self.risk_gradient
        )
        self.curved = (risk,)

    def risk_gradient(self, x: Array) -> Array:
        return 2 * (self.own * x + (self.loadings @ x) @ self.loadings)

    def fun(self, x: Array) -> tuple[float, Array]:
        return -self.returns @ x, -self.returns

    def symbolic(self, ca: Any, x: Any) -> tuple[Any, list[Any]]:
        factors = ca.DM(sparse.csc_matrix(self.loadings)) @ x
        return -ca.dot(self.returns, x), [ca.dot(self.own, x * x) + ca.sumsqr(factors)]


class Dense(Family):
    """Log-sum-exp plus a dense quadratic, with a box, dense rows and a ball."""

    def __init__(self, n: int, seed: int) -> None:
        random = np.random.default_rng(seed)
        root = random.standard_normal((n, n)) / np.sqrt(n)
        self.hessian, self.q = root.T @ root, random.standard_normal(n)
        self.terms = random.standard_normal((n, n)) / np.sqrt(n)
        self.x0, self.bounds = np.zeros(n), Bounds(-1, 1)
        self.linear = LinearConstraint(random.standard_normal((n // 4, n)), -np.inf, 1)
        self.curved = (NonlinearConstraint(lambda x: x @ x, -np.inf, n / 3, jac=lambda x: 2 * x),)

    def fun(self, x: Array) -> tuple[float, Array]:
        weights, product = np.exp(self.terms @ x), self.hessian @ x
        value = np.log(weights.sum()) + x @ (self.q + product / 2)
        return value, weights / weights.sum() @ self.terms + self.q + product


FAMILIES = {"logistic": Logistic, "entropy": Entropy, "portfolio": Portfolio}
