"""The corrections that follow an inexact proximal step (Solodov and Svaiter).

A trial point z~ comes with an element v of the operator there. If the pair passed a
relative error test, either step moves the centre z nearer to every solution.
"""

import numpy as np

from .._problem.types import Array


def extragradient_step(z: Array, v: Array, step: Array | float) -> Array:
    """z - step v: equation (8) of Humes, Silva and Svaiter."""
    return z - step * v


def projection_length(separation: Array | float, normal: Array | float) -> Array:
    """The step along -v that projects z on the hyperplane through z~ normal to v.

    `separation` is <v, z - z~> and `normal` is |v|^2: equation (7) of the same paper.
    """
    positive = np.greater(normal, 0)
    return np.where(positive, separation / np.where(positive, normal, 1), 0)
