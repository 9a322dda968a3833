"""Example 2 of Kaplan and Tichatschke: an operator with jumps, by smooth approximations Q^k."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

import hybridprox as hp

#: The solutions are [0, 1] x {0} on the first set, and (1, 0) on the second.
K1, K2 = Bounds([-2, 0], [2, np.inf]), Bounds([1, 0], np.inf)


def operator(x: np.ndarray) -> np.ndarray:
    """One value of Q: at a jump, the one nearest to 0."""
    return np.array([np.sign(x[0]) * (abs(x[0]) > 1) - x[1], x[0]])


def approximation(k: int) -> dict[str, Any]:
    width = float(k) ** -3

    def smooth(x: np.ndarray) -> np.ndarray:
        offsets = x[0] + np.array([1, -1])
        return np.array([(offsets / np.hypot(offsets, width)).mean() - x[1], x[0]])

    def jacobian(x: np.ndarray) -> np.ndarray:
        slope = (width**2 / np.hypot(x[0] + np.array([1, -1]), width) ** 3).mean()
        return np.array([[slope, -1], [1, 0]])

    return {"F": smooth, "jac": jacobian}


def solve(x0: Any, bounds: Bounds) -> hp.Result:
    options = {"approximations": approximation, "chi": 1, "delta": 0}
    return hp.solve_vi(operator, x0, bounds=bounds, method="generalized", tol=1e-8, options=options)


if __name__ == "__main__":
    for name, bounds in (("K1", K1), ("K2", K2)):
        result = solve([-2, 0], bounds)
        print(name, result.status.name, "at", result.x, "in", result.nit, "steps")
