"""Appendix I of Kaplan and Tichatschke: a parabolic obstacle problem, all times at once.

The regularizer is that of Lions' elliptic regularization. As a proximal term it leaves no
bias. Marching in time is cheaper; this shows a weak norm at work. With a file name, it draws
the solution.
"""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

import hybridprox as hp


def discretise(cells: int) -> tuple[dict[str, Any], Any, np.ndarray]:
    """Implicit Euler with dt = h: the problem, the regularizer, and the exact solution."""
    h = 1 / cells
    t, y = h * np.arange(1, cells + 1)[:, None], h * np.arange(1, cells)
    s = np.maximum(0, 0.16 * t - (y - 0.5) ** 2)
    load = np.where(s > 0, 4.32 * s - 8 * (y - 0.5) ** 2, -1)
    stiffness = (2 * np.eye(y.size) - np.eye(y.size, k=1) - np.eye(y.size, k=-1)) / h
    backward = sparse.eye_array(cells) - sparse.eye_array(cells, k=-1)
    matrix = h * sparse.kron(backward, np.eye(y.size)) + h * sparse.kron(
        sparse.eye_array(cells), stiffness
    )
    regularizer = sparse.kron(backward.T @ backward, h * np.linalg.inv(stiffness))
    F = hp.Affine(matrix, -h * h * load.ravel())
    return {"F": F, "x0": np.zeros(s.size), "bounds": Bounds(0)}, regularizer, s**2


if __name__ == "__main__":
    arguments, regularizer, exact = discretise(32)
    options = {"chi": 0.01, "regularizer": regularizer}
    result = hp.solve_vi(**arguments, method="generalized", tol=1e-8, options=options)
    u = result.x.reshape(exact.shape)
    print(result.status.name, "in", result.nit, "steps; error", abs(u - exact).max())
    if sys.argv[1:]:
        from matplotlib.figure import Figure

        axes = Figure().add_subplot(xlabel="space", ylabel="time")
        axes.figure.colorbar(axes.contourf(u, 20, extent=(0, 1, 0, 1)))
        axes.figure.savefig(sys.argv[1])
