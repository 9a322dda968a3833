"""Seeded random convex programs whose answer is known by construction."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from hybridprox._problem.types import Array


class PlantedRegion:
    """A box, linear rows and convex quadratic rows around a point, with multipliers there.

    Some rows are dependent, and some hold with a zero multiplier. The solver sees the variables
    x = origin + unit u and rescaled rows; answers are judged in u, where everything is of order 1.
    """

    def __init__(
        self, random: np.random.Generator, n: int, curved: int, spread: float, row_spread: float
    ) -> None:
        m = int(random.integers(1, 2 * n))
        self.n, self.u = n, random.standard_normal(n)
        self.unit = 10 ** random.uniform(-spread, spread, n)
        self.row_unit = 10 ** random.uniform(-row_spread, row_spread, m + curved)
        self.a = random.standard_normal((m + curved, n))
        if m > 2:
            self.a[m - 1] = self.a[0] + self.a[1]
        self.roots = random.standard_normal((curved, max(1, n // 2), n)) / np.sqrt(n)
        self.m = m

        def sides(size: int, equalities: float) -> tuple[Array, Array, Array]:
            """Limits around 0, and multipliers that agree with them."""
            kind = random.choice(4, size, p=[0.6 - equalities, 0.3, 0.1, equalities])
            sign, room = random.choice([-1, 1], size), random.uniform(0.1, 2, size)
            near = np.where(kind == 0, room, 0)
            far = np.where(kind == 3, 0, np.where(random.random(size) < 0.5, np.inf, room))
            force = sign * random.uniform(0.1, 2, size) * (kind % 2)
            return np.where(sign > 0, -far, -near), np.where(sign > 0, near, far), force

        self.lower, self.upper, self.z = sides(n, 0.02)
        free = random.random(n) < 0.4
        self.lower[free], self.upper[free], self.z[free] = -np.inf, np.inf, 0
        self.row_lower, self.row_upper, self.y = sides(m + curved, 0.1)
        self.row_lower[m:], self.y[m:] = -np.inf, abs(self.y[m:])
        self.row_upper[m:] = np.where(self.y[m:] > 0, 0, random.choice([0, 1], curved))
        #: What the gradient must be at u.
        self.gradient = -(self.y @ self.a + self.z)
        self.x0 = self.unit * (self.u + 3 * random.standard_normal(n))

        self.origin = np.zeros(n)

    def repose(self, random: np.random.Generator, orders: float, offset: float) -> None:
        """New units over that many orders for the variables and the rows, and for some variables
        an origin up to `offset` of their sizes away. The start stays where it was."""
        start = self.offset(self.x0) + self.u
        self.unit = 10 ** random.uniform(-orders / 2, orders / 2, self.n)
        self.row_unit = 10 ** random.uniform(-orders / 2, orders / 2, self.row_unit.size)
        signs = random.choice([-1, 0, 1], self.n) * (offset > 0)
        self.origin = self.unit * signs * max(offset, 1) ** random.random(self.n)
        self.x0 = self.origin + self.unit * start

    def offset(self, x: Array) -> Array:
        return (x - self.origin) / self.unit - self.u

    def rows(self, d: Array) -> Array:
        return self.a @ d + np.append(np.zeros(self.m), ((self.roots @ d) ** 2).sum(axis=1) / 2)

    def row_jacobian(self, d: Array) -> Array:
        bend = np.einsum("kij,ki->kj", self.roots, self.roots @ d)
        return self.a + np.vstack([np.zeros((self.m, self.n)), bend])

    def violation(self, x: Array) -> float:
        d = self.offset(x)
        g = self.rows(d)
        parts = (self.lower - d, d - self.upper, self.row_lower - g, g - self.row_upper)
        return max(0.0, *(part.max() for part in parts))

    def arguments(self) -> dict[str, Any]:
        m, scale = self.m, self.row_unit
        shift = self.a[:m] @ (self.u + self.origin / self.unit)
        constraints = [
            LinearConstraint(
                scale[:m, None] * self.a[:m] / self.unit,
                scale[:m] * (self.row_lower[:m] + shift),
                scale[:m] * (self.row_upper[:m] + shift),
            )
        ]
        if len(self.roots):
            curved = NonlinearConstraint(
                lambda x: (scale * self.rows(self.offset(x)))[m:],
                -np.inf,
                (scale * self.row_upper)[m:],
                jac=lambda x: (scale[:, None] * self.row_jacobian(self.offset(x)))[m:] / self.unit,
            )
            constraints.append(curved)
        bounds = Bounds(*(self.origin + self.unit * (self.u + d) for d in (self.lower, self.upper)))
        return {"bounds": bounds, "constraints": constraints}

    def make_infeasible(self, random: np.random.Generator) -> None:
        """Turns a linear row into the sum of all limited rows, with a limit that they rule out."""
        sign = np.where(np.isfinite(self.row_upper), 1, -1) * random.uniform(0.5, 1, len(self.a))
        sign[0] = 0
        limit = sign @ np.where(sign > 0, self.row_upper, np.where(sign < 0, self.row_lower, 0))
        self.a[0] = sign @ self.a
        self.row_lower[0], self.row_upper[0] = limit + 10 ** random.uniform(-2, 0), np.inf

    def open_along(self, ray: Array) -> None:
        """Makes a direction of length 1 one of recession."""
        self.a -= np.outer(self.a @ ray, ray)
        self.roots -= (self.roots @ ray)[..., None] * ray
        self.lower[ray < 0], self.upper[ray > 0] = -np.inf, np.inf


class PlantedProgram:
    """A rank-deficient quadratic plus softplus terms. `kind` is the right status, in lower case.

    The objective and the rows are scaled by up to 10 ** (orders / 2) either way, and the variables
    by the root of that, so that the Hessian spans as many orders.
    """

    def __init__(
        self, seed: int, kind: str = "solved", orders: float = 8, n: int = 0, curved: bool = True
    ) -> None:
        random = np.random.default_rng(seed)
        n = n or int(random.integers(2, 31))
        self.region = PlantedRegion(
            random, n, curved * int(random.integers(4)), orders / 4, orders / 2
        )
        self.root = random.standard_normal((int(random.integers(n + 1)), n)) / np.sqrt(n)
        self.soft = random.standard_normal((curved * int(random.integers(4)), n))
        self.unit = 10 ** random.uniform(-orders / 2, orders / 2)
        self.q = self.region.gradient
        if kind == "infeasible":
            self.region.make_infeasible(random)
        elif kind == "unbounded":
            ray = random.standard_normal(n)
            ray /= np.linalg.norm(ray)
            self.region.open_along(ray)
            self.root -= np.outer(self.root @ ray, ray)
            self.soft -= np.outer(self.soft @ ray, ray)
            self.q = self.q - (self.q @ ray + 1) * ray

    def fun(self, x: Array) -> tuple[float, Array]:
        """Its least value is 0."""
        d = self.region.offset(x)
        r, s = self.root @ d, self.soft @ d
        value = self.q @ d + r @ r / 2 + (np.logaddexp(s / 2, -s / 2) - np.log(2)).sum()
        gradient = self.q + r @ self.root + np.tanh(s / 2) / 2 @ self.soft
        return self.unit * value, self.unit * gradient / self.region.unit

    def arguments(self) -> dict[str, Any]:
        return {"fun": self.fun, "x0": self.region.x0, "jac": True, **self.region.arguments()}

    def quadratic_arguments(self) -> dict[str, Any]:
        """For `solve_qp`, if nothing is curved."""
        root = self.root / self.region.unit
        q = self.fun(np.zeros(self.region.n))[1]
        return {"P": self.unit * root.T @ root, "q": q, **self.region.arguments()}

    def error(self, x: Array) -> float:
        return max(abs(self.fun(x)[0]) / self.unit / self.region.n, self.region.violation(x))
