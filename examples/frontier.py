"""Markowitz's efficient frontier for 40 made-up assets, in one call of `solve_many`."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp


def frontier(mean: np.ndarray, covariance: np.ndarray, points: int = 200) -> list[hp.Result]:
    """Long-only portfolios, with at most a fifth in one asset, for a range of risk tolerances."""
    budget = LinearConstraint(np.ones(mean.size), 1, 1)
    solver = hp.QPSolver(covariance, -mean, bounds=Bounds(0, 0.2), constraints=budget)
    return solver.solve_many(q=-np.geomspace(1e-3, 10, points)[:, None] * mean)


if __name__ == "__main__":
    random = np.random.default_rng(0)
    factors = random.normal([0.15, 0, 0], 0.06, (40, 3))
    covariance = factors @ factors.T + np.diag(random.uniform(0.1, 0.25, 40) ** 2)
    mean = 0.4 * factors[:, 0] + random.normal(0, 0.02, 40)
    results = frontier(mean, covariance)
    print(len(results), "portfolios", *{result.status.name for result in results})
    weights = np.array([result.x for result in results])
    risk = np.sqrt((weights @ covariance * weights).sum(axis=1))
    axes = Figure(layout="constrained").add_subplot(xlabel="volatility", ylabel="expected return")
    axes.plot(risk, weights @ mean, label="frontier")
    axes.plot(np.sqrt(covariance.diagonal()), mean, ".", label="assets")
    axes.legend()
    axes.figure.savefig(sys.argv[1] if sys.argv[1:] else "frontier.png")
