"""The semicoercive Signorini problem, regularized on its kernel alone.

Laplace's equation on (-1, 1) x (0, 1), with u >= 0 on the bottom and the Neumann data of
Re (x + iy)^(3/2) on the other sides. Constants cost no energy, so from a start above the
obstacle the plain Newton matrix is singular. With a file name, it draws the solution.
"""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

import hybridprox as hp


def line(cells: int, h: float) -> tuple[Any, np.ndarray]:
    """The stiffness matrix and the lumped mass of linear elements."""
    difference = sparse.eye_array(cells, cells + 1, k=1) - sparse.eye_array(cells, cells + 1)
    return difference.T @ difference / h, h * np.r_[0.5, np.ones(cells - 1), 0.5]


def discretise(cells: int, total_load: float = -1) -> tuple[dict[str, Any], Any, np.ndarray]:
    """The arguments of `solve_vi`, the mass matrix, and the exact solution for a load of -1."""
    (kx, mx), (ky, my) = line(2 * cells, 1 / cells), line(cells, 1 / cells)
    stiffness = sparse.kron(ky, sparse.diags_array(mx)) + sparse.kron(sparse.diags_array(my), kx)
    mass = np.outer(my, mx)
    z = np.linspace(-1, 1, 2 * cells + 1) + 1j * np.linspace(0, 1, cells + 1)[:, None]
    slope, load = 1.5 * np.sqrt(z), np.zeros(z.shape)
    load[:, 0] -= my * slope[:, 0].real
    load[:, -1] += my * slope[:, -1].real
    load[-1] -= mx * slope[-1].imag
    if total_load != -1:
        load += (total_load - load.sum()) * mass / 2
    arguments = {
        "F": hp.Affine(stiffness, -load.ravel()),
        "x0": np.full(z.size, 3.0),
        "bounds": Bounds(np.where(z.imag == 0, 0, -np.inf).ravel()),
    }
    return arguments, sparse.diags_array(mass.ravel()), (z**1.5).real


if __name__ == "__main__":
    arguments, mass, exact = discretise(32)
    options = {"chi": 0.01, "regularizer": mass, "subspace": np.ones(exact.size)}
    result = hp.solve_vi(**arguments, method="generalized", tol=1e-10, options=options)
    u = result.x.reshape(exact.shape)
    print(result.status.name, "in", result.nit, "steps; error", abs(u - exact).max())
    if sys.argv[1:]:
        from matplotlib.figure import Figure

        axes = Figure().add_subplot(title="Signorini: contact on the left half of the bottom")
        axes.figure.colorbar(axes.contourf(u, 20, extent=(-1, 1, 0, 1)))
        axes.figure.savefig(sys.argv[1])
