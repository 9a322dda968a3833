"""Small whole-number QPs of awkward kinds with planted answers, and every solver's go at them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp
from hybridprox._problem.types import Array

#: A success is right if its violation and the error of its objective are below this, relatively.
RIGHT = 1e-4


class AwkwardQP:
    """Minimise |root x|^2 / 2 + q'x over a box and rows. Each kind is a method that changes the
    matrices, or one that changes the limits once those are planted around x."""

    def __init__(self, kind: str, seed: int) -> None:
        self.random = random = np.random.default_rng([KINDS.index(kind), seed])
        n, m = int(random.integers(2, 13)), int(random.integers(1, 13))
        self.status, self.x0, self.ray = hp.Status.SOLVED, np.zeros(n), np.zeros(n)
        self.x, self.root = self._whole(5, n), self._whole(3, random.choice([0, n // 2, n + 1]), n)
        self.A = self._whole(5, m, n) * (random.random((m, n)) < 0.7)
        #: The chance that an active limit has a multiplier, and that a variable has bounds.
        self.strict, self.bounded, self.slope = 1.0, 0.7, 0.0
        change_matrices, change_limits = _CHANGES[kind]
        change_matrices(self)
        self.row_lower, self.row_upper, y = self._plant(self.A @ self.x, self.A @ self.ray, 0.9)
        self.lower, self.upper, z = self._plant(self.x, self.ray, self.bounded)
        self.P = self.root.T @ self.root
        self.q = -(self.P @ self.x + y @ self.A + z) - self.slope * np.eye(n)[0]
        change_limits(self)

    def _whole(self, largest: int, *shape: int) -> Array:
        return self.random.integers(-largest, largest + 1, shape).astype(float)

    def _plant(self, values: Array, along_ray: Array, limited: float) -> tuple[Array, Array, Array]:
        """Limits around the values that leave the ray open, and multipliers that suit them."""
        random, size = self.random, values.size
        slack = random.choice([0, 1, 4, np.inf], (2, size), p=[0.4, 0.15, 0.15, 0.3])
        slack[:, random.random(size) > limited] = np.inf
        slack[0, along_ray < 0] = slack[1, along_ray > 0] = np.inf
        side = random.integers(2, size=size)
        holds = (slack[side, np.arange(size)] == 0) & (along_ray == 0)
        holds &= random.random(size) < self.strict
        multiplier = (2 * side - 1) * random.integers(1, 6, size) * holds
        return values - slack[0], values + slack[1], multiplier

    def add_rows(self, rows: Array) -> None:
        self.A = np.vstack([self.A, rows])

    def some_rows(self) -> Array:
        return self.A[self.random.integers(len(self.A), size=len(self.A))]

    def drop_columns_and_rows(self) -> None:
        columns = self.random.random(self.x.size) < 0.4
        self.A[:, columns] = self.root[:, columns] = 0
        self.A[self.random.random(len(self.A)) < 0.4] = 0

    def enlarge_entries(self) -> None:
        self.A[self.random.random(self.A.shape) < 0.12] *= 10.0 ** self.random.integers(4, 9)

    def link_by_big_m(self) -> None:
        """An LP in which the last half of the variables switch on the first: u <= M v."""
        k, big = self.x.size // 2, 2.0 ** self.random.integers(14, 31)
        self.root, self.A[:, -k:], self.x[-k:] = self.root[:0], 0, self.x[:k] / big
        self.add_rows(np.eye(k, self.x.size) - big * np.eye(k, self.x.size, self.x.size - k))

    def condition(self, orders: int) -> None:
        n = self.x.size
        basis = np.linalg.qr(self.random.standard_normal((n, n)))[0]
        self.root = np.logspace(0, orders / 2, n)[:, None] * basis
        self.root /= 10 ** (orders / 2 * self.random.integers(2))

    def open_ray(self, slope: float) -> None:
        self.ray, self.slope = np.append(1, self._whole(2, self.x.size - 1)), slope
        self.root[:, 0] -= self.root @ self.ray
        parallel = self.random.random(len(self.A)) < 0.5
        self.A[parallel, 0] -= self.A[parallel] @ self.ray
        self.status = hp.Status.UNBOUNDED

    def close_ray(self) -> None:
        self.x = self.x + 2.0**20 * self.ray
        self.upper[0], self.status = self.x[0], hp.Status.SOLVED

    def enclose(self, width: float, count: int = 3) -> None:
        """Rows that sum to zero leave a sliver of this width around x, or conflict if it is
        negative."""
        rows = np.triu(self._whole(3, count, self.x.size), 1) + np.eye(count, self.x.size)
        self.add_rows(rows := np.vstack([rows, -rows.sum(axis=0)]))
        self.row_lower = np.append(self.row_lower, np.full(count + 1, -np.inf))
        self.row_upper = np.append(self.row_upper, rows @ self.x + width * np.eye(count + 1)[0])
        self.status = hp.Status.INFEASIBLE if width < 0 else self.status

    def stand_in(self, infinity: float, *names: str) -> None:
        for name in names:
            setattr(self, name, np.clip(getattr(self, name), -infinity, infinity))

    def errors(self, x: Array) -> tuple[float, float]:
        """The violation, and the excess of the objective, relative to their terms at the answer."""
        g, step = self.A @ x, x - self.x
        rows = np.maximum(self.row_lower - g, g - self.row_upper) / (1 + abs(self.A) @ abs(self.x))
        excess = (self.P @ self.x + self.q) @ step + ((self.root @ step) ** 2).sum() / 2
        size = 1 + abs(self.q) @ abs(self.x) + ((self.root @ self.x) ** 2).sum() / 2
        return max(rows.max(), (self.lower - x).max(), (x - self.upper).max()), abs(excess) / size


Change = Callable[[AwkwardQP], object]


def _setting(**values: Any) -> Change:
    return lambda p: vars(p).update(values)


def _zero_solution(p: AwkwardQP) -> None:
    p.x[:], p.strict = 0, 0.5


def _linear(**values: Any) -> Change:
    return lambda p: vars(p).update(values, root=p.root[:0])


_NONE, _BOX = _setting(), ("lower", "upper")
_CHANGES: dict[str, tuple[Change, Change]] = {
    "plain": (_NONE, _NONE),
    "zero multipliers": (_setting(strict=0.5), _NONE),
    "duplicate rows": (lambda p: p.add_rows(-2 * p.some_rows()), _NONE),
    "dependent rows": (lambda p: p.add_rows(p.some_rows() - 2 * p.some_rows()), _NONE),
    "nearly parallel rows": (
        lambda p: p.add_rows(p.some_rows() + p._whole(1, *p.A.shape) / 2**17),
        _NONE,
    ),
    "empty rows and columns": (AwkwardQP.drop_columns_and_rows, _NONE),
    "one feasible point": (_NONE, lambda p: p.enclose(0, p.x.size)),
    "solution 0": (_zero_solution, _NONE),
    "start at the solution": (_setting(strict=0.5), lambda p: setattr(p, "x0", p.x)),
    "zero objective": (_linear(strict=0), _NONE),
    "many solutions": (_linear(strict=0.5), _NONE),
    "free LP": (_linear(bounded=0), _NONE),
    "large entries": (AwkwardQP.enlarge_entries, _NONE),
    "big M": (AwkwardQP.link_by_big_m, _NONE),
    "bounds of 1e10": (_NONE, lambda p: p.stand_in(1e10, *_BOX)),
    "bounds of 1e30": (_NONE, lambda p: p.stand_in(1e30, *_BOX)),
    "row limits of 1e20": (_NONE, lambda p: p.stand_in(1e20, "row_lower", "row_upper")),
    "condition 1e8": (lambda p: p.condition(8), _NONE),
    "condition 1e12": (lambda p: p.condition(12), _NONE),
    "sliver of 1e-6": (_NONE, lambda p: p.enclose(1e-6)),
    "sliver of 1e-9": (_NONE, lambda p: p.enclose(1e-9)),
    "infeasible": (_NONE, lambda p: p.enclose(-1)),
    "infeasible by 1e-3": (_NONE, lambda p: p.enclose(-1e-3)),
    "infeasible in a box of 1e15": (_NONE, lambda p: (p.enclose(-1), p.stand_in(1e15, *_BOX))),
    "unbounded": (lambda p: p.open_ray(1), _NONE),
    "distant solution": (lambda p: p.open_ray(1), AwkwardQP.close_ray),
    "infeasible by 1e-6": (_NONE, lambda p: p.enclose(-1e-6)),
    "unbounded by 1e-4": (lambda p: p.open_ray(2.0**-13), _NONE),
}
KINDS = list(_CHANGES)
#: These are within the tolerance of having a solution, so a success is not false.
BORDERLINE = KINDS[-2:]


@dataclass
class Posed:
    """A problem as a solver sees it, in the variables x / unit."""

    F: hp.Affine
    x0: Array
    region: dict[str, Any]
    unit: Array

    @classmethod
    def of(cls, p: AwkwardQP, orders: float, seconds: float) -> "Posed":
        """Units span that many orders. They are powers of 2, so the answer stays exact."""
        unit, rows, weight = (
            2 ** np.round(orders * np.log2(10) * p.random.uniform(-0.5, 0.5, size))
            for size in (p.x.size, len(p.A), 1)
        )

        def scaled(limit: Array, factor: Array) -> Array:
            return np.where(abs(limit) < 1e20, np.clip(limit * factor, -1e19, 1e19), limit)

        limits = scaled(p.row_lower, rows), scaled(p.row_upper, rows)
        region = {
            "bounds": Bounds(scaled(p.lower, 1 / unit), scaled(p.upper, 1 / unit)),
            "constraints": LinearConstraint(rows[:, None] * p.A * unit, *limits),
            "options": {"time_limit": seconds},
        }
        F = hp.Affine(weight * unit[:, None] * p.P * unit, weight * p.q * unit)
        return cls(F, p.x0 / unit, region, unit)

    def minimize(self, jac: bool = True, inner: str = "auto", **more: Any) -> hp.Result:
        F, options = self.F, self.region["options"] | {"inner": inner}
        arguments = self.region | {"options": options, "jac": F if jac else None} | more
        return hp.minimize(lambda x: x @ (F.M @ x / 2 + F.q), self.x0, **arguments)

    def solve_svi(self, method: str) -> hp.Result:
        region, n = dict(self.region), self.x0.size
        options, stages = region.pop("options"), [n // 2, n - n // 2]
        scenarios = [hp.Scenario(self.F, p, **region) for p in (0.25, 0.75)]
        result = hp.solve_svi(scenarios, stages, x0=self.x0, method=method, options=options)
        return hp.Result(result, x=result.x[0])


SOLVERS: dict[str, Callable[[Posed], hp.Result]] = {
    "solve_qp": lambda p: hp.solve_qp(p.F.M, p.F.q, x0=p.x0 if p.x0.any() else None, **p.region),
    "minimize": Posed.minimize,
    "minimize, Hessian": lambda p: p.minimize(hess=lambda x: p.F.M),
    "minimize, lbfgsb": lambda p: p.minimize(inner="lbfgsb"),
    "minimize, differences": lambda p: p.minimize(jac=False),
    "solve_vi": lambda p: hp.solve_vi(p.F.__call__, p.x0, jac=lambda x: p.F.M, **p.region),
    "solve_svi, extensive": lambda p: p.solve_svi("extensive"),
    "solve_svi, hedging": lambda p: p.solve_svi("newton"),
}


def grade(solver: str, kind: str, seed: int, orders: float = 0, seconds: float = 20) -> str:
    """ "right", "false" or "unfinished"."""
    problem = AwkwardQP(kind, seed)
    posed = Posed.of(problem, orders, seconds)
    result = SOLVERS[solver](posed)
    if result.status > hp.Status.UNBOUNDED:
        return "unfinished"
    violation, excess = problem.errors(result.x * posed.unit)
    if result.success and kind in BORDERLINE:
        return "right" if violation < RIGHT else "false"
    is_right = result.status == problem.status
    if result.success:
        is_right = is_right and max(violation, excess) < RIGHT
    elif result.status == hp.Status.UNBOUNDED:
        is_right = is_right and violation < RIGHT
    return "right" if is_right else "false"
