"""A zero-sum game, min over x and max over y of x'G y, with x and y on simplices."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp


def game(payoff: np.ndarray) -> dict[str, Any]:
    m, n = payoff.shape
    skew = np.block([[np.zeros((m, m)), payoff], [-payoff.T, np.zeros((n, n))]])
    return {
        "F": hp.Affine(skew, np.zeros(m + n)),
        "x0": np.append(np.eye(m)[0], np.eye(n)[0]),
        "bounds": Bounds(0),
        "constraints": LinearConstraint(block_diag(np.ones(m), np.ones(n)), 1, 1),
    }


if __name__ == "__main__":
    result = hp.solve_vi(**game(np.array([[0, 1, -2], [-1, 0, 3], [2, -3, 0]])))
    print(result.status.name, "strategies", result.x[:3], result.x[3:], "value", result.y[1])
