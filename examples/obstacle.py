"""A membrane over a spherical obstacle (Bueler's radial example), on nested meshes.

With a file name as its argument, it draws the solution.
"""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

import hybridprox as hp


def radii(cells: int) -> np.ndarray:
    axis = np.linspace(-2, 2, cells + 1)
    return np.hypot(axis[:, None], axis)


def obstacle(r: np.ndarray) -> np.ndarray:
    """A hemisphere, continued by its tangent from r = 0.9."""
    near = np.minimum(r, 0.9)
    return (1 - near * r) / np.sqrt(1 - near**2)


def exact(r: np.ndarray) -> np.ndarray:
    edge = 0.697965148223374
    free = 0.471519893402112 - 0.680259411891719 * np.log(np.maximum(r, edge))
    return np.where(r <= edge, obstacle(r), free)


def with_boundary(cells: int, inside: np.ndarray) -> np.ndarray:
    u = exact(radii(cells))
    u[1:-1, 1:-1] = inside.reshape(cells - 1, -1)
    return u


def mesh(cells: int) -> dict[str, Any]:
    """The five-point stencil on the inner nodes of (-2, 2)^2."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells - 1, cells - 1))
    rim = with_boundary(cells, np.zeros((cells - 1) ** 2))
    load = rim[:-2, 1:-1] + rim[2:, 1:-1] + rim[1:-1, :-2] + rim[1:-1, 2:]
    psi = obstacle(radii(cells))[1:-1, 1:-1].ravel()
    F = hp.Affine(sparse.kronsum(line, line, format="csr"), -load.ravel())
    return {"F": F, "x0": np.maximum(psi, 0), "bounds": Bounds(psi)}


def refined(cells: int, inside: np.ndarray) -> np.ndarray:
    """Bilinear interpolation to the mesh of twice as many cells."""
    u = with_boundary(cells, inside)
    for _ in range(2):
        twice = u.repeat(2, axis=0)
        u = ((twice[1:] + twice[:-1]) / 2).T
    return u[1:-1, 1:-1].ravel()


def nested(cells: int) -> dict[str, Any]:
    """The problem, with each coarser mesh down to about 8 cells as an approximation of it."""
    levels, size = [], cells
    while size % 2 == 0 and size > 8:
        size //= 2
        levels.insert(0, mesh(size) | {"prolong": lambda u, size=size: refined(size, u)})
    return mesh(cells) | {"method": "generalized", "options": {"approximations": levels}}


if __name__ == "__main__":
    cells = 128
    result = hp.solve_vi(**nested(cells), tol=1e-10)
    u = with_boundary(cells, result.x)
    print(result.status.name, "error", abs(u - exact(radii(cells))).max())
    if sys.argv[1:]:
        from matplotlib.figure import Figure

        axes = Figure().add_subplot(title="The membrane, and its contact set", aspect="equal")
        axes.figure.colorbar(axes.contourf(u, 20))
        axes.contour(u > obstacle(radii(cells)), [0.5], colors="white")
        axes.figure.savefig(sys.argv[1])
