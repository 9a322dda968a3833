"""Variational inequalities for tests and benchmarks."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from planted import PlantedRegion
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp
from hybridprox._problem.types import Array


def monotone_matrix(random: np.random.Generator, n: int, rank: int, skew: float) -> Array:
    root, square = random.standard_normal((n, rank)), random.standard_normal((n, n))
    return root @ root.T / n + skew * (square - square.T) / np.sqrt(n)


def planted_affine(
    n: int, rank: int, skew: float, equalities: int = 0, inequalities: int = 0
) -> tuple[dict[str, Any], Array]:
    """x >= 0 and optional rows, with a solution that has half its entries zero."""
    random = np.random.default_rng(0)
    matrix = monotone_matrix(random, n, rank, skew)
    x = random.uniform(0.5, 1.5, n) * (np.arange(n) % 2)
    q = random.uniform(0.5, 1.5, n) * (x == 0) - matrix @ x
    arguments: dict[str, Any] = {"x0": np.zeros(n), "bounds": Bounds(0)}
    if m := equalities + inequalities:
        rows, index = random.standard_normal((m, n)), np.arange(m)
        active = (index < equalities) | (index % 2 == 0)
        q -= (random.uniform(0.5, 1.5, m) * active) @ rows
        upper = rows @ x + ~active
        arguments["constraints"] = LinearConstraint(
            rows, np.where(index < equalities, upper, -np.inf), upper
        )
    return {"F": hp.Affine(matrix, q), **arguments}, x


class PlantedVI:
    """Skew, singular or both; degenerate; variables, rows and F scaled from 1e-2 to 1e2.
    Every other one is nonlinear, and may have curved rows."""

    def __init__(self, seed: int, curved: bool = True) -> None:
        random = np.random.default_rng(seed)
        n, self.nonlinear = int(random.integers(2, 41)), seed % 2 == 1
        self.region = PlantedRegion(
            random, n, int(random.integers(3)) * self.nonlinear * curved, 2, 2
        )
        self.matrix = monotone_matrix(
            random, n, int(random.integers(n + 1)), random.choice([0, 1, 10])
        )
        self.soft = random.standard_normal((3 * self.nonlinear, n))
        self.unit = 10 ** random.uniform(-2, 2)

    def plain(self, d: Array) -> Array:
        return self.region.gradient + self.matrix @ d + np.arctan(self.soft @ d) @ self.soft

    def fun(self, x: Array) -> Array:
        return self.unit * self.plain(self.region.offset(x)) / self.region.unit

    def jac(self, x: Array) -> Array:
        slopes = 1 / (1 + (self.soft @ self.region.offset(x)) ** 2)
        plain = self.matrix + self.soft.T * slopes @ self.soft
        return self.unit * plain / np.outer(self.region.unit, self.region.unit)

    def arguments(self) -> dict[str, Any]:
        zero = np.zeros(self.region.n)
        operator = (
            {"F": self.fun, "jac": self.jac}
            if self.nonlinear
            else {"F": hp.Affine(self.jac(zero), self.fun(zero))}
        )
        return {**operator, "x0": self.region.x0, **self.region.arguments()}

    def error(self, result: hp.Result) -> float:
        """The natural residual, before scaling."""
        region, d = self.region, self.region.offset(result.x)
        y, g = result.y * region.row_unit / self.unit, region.rows(d)
        force = self.plain(d) + y @ region.row_jacobian(d)
        variables = d - np.clip(d - force, region.lower, region.upper)
        return max(
            abs(variables).max(), abs(g - np.clip(g + y, region.row_lower, region.row_upper)).max()
        )


def sioux_falls(folder: Path) -> tuple[Array, Array, Array]:
    """The links and trips, as examples/traffic.py takes them, and the published flows."""
    net = (folder / "SiouxFalls_net.tntp").read_text()
    table = np.array([line.split()[:5] for line in re.findall(r"(?m)^\s*\d.*;", net)], float)
    trips = np.zeros((24, 24))
    for block in (folder / "SiouxFalls_trips.tntp").read_text().split("Origin")[1:]:
        for destination, demand in re.findall(r"(\d+)\s*:\s*([\d.]+)", block):
            trips[int(block.split()[0]) - 1, int(destination) - 1] = float(demand)
    flows = np.loadtxt(folder / "SiouxFalls_flow.tntp", skiprows=1)[:, 2]
    return table[:, [0, 1, 2, 4]] - [1, 1, 0, 0], trips, flows
