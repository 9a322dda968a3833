"""The market of Murphy, Sherali and Soyster: five firms choose how much to produce."""

import numpy as np
from scipy.optimize import Bounds

import hybridprox as hp

COST = np.array([10, 8, 6, 4, 2])
EXPONENT = np.array([1.2, 1.1, 1, 0.9, 0.8])


def marginal_loss(x: np.ndarray) -> np.ndarray:
    """Each firm's marginal cost less its marginal revenue."""
    total = x.sum()
    price = (5000 / total) ** (1 / 1.1)
    return COST + (x / 5) ** (1 / EXPONENT) - price + x * price / (1.1 * total)


if __name__ == "__main__":
    result = hp.solve_vi(marginal_loss, np.full(5, 10.0), bounds=Bounds(0))
    print(result.status.name, "outputs", result.x)
