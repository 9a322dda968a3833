"""What progressive hedging asks of a solver of the scenarios' subproblems."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._problem.types import Array, Indices, Matrix
from .._result import Status
from .sets import Sets


@dataclass
class Failure:
    """The failure of one scenario, by its index on this rank."""

    status: Status
    scenario: int
    certificate: Array | None = None


@dataclass
class Pairs:
    """The pairs (7): w_hat, d = x_k - x_hat and e = x_k - w_hat."""

    w_hat: Array
    d: Array
    e: Array
    #: The multipliers of all rows, if the solver computes them.
    y: Array = field(default_factory=lambda: np.empty(0))
    failure: Failure | None = None


class Subproblems(Protocol):
    #: The number of rows before each scenario, and in all.
    starts: Indices

    @property
    def precision(self) -> float:
        """The relative rounding error of F."""

    def curvature(self) -> Array:
        """For each scenario, or one row for all: the size of F' in each variable, from which
        the first penalties are chosen."""

    def prepare(self, r: Array) -> float:
        """Takes the first penalties. Returns a Lipschitz constant of F / r in their metric."""

    def solve(self, z: Array, x_k: Array, r: Array, sigma: float, seconds: float) -> Pairs:
        """z = x_k - w_k / r; `x_k` has the shared variables alone."""

    def operator_values(self, x: Array) -> Array:
        """F(x) for each scenario."""

    def sets(self, x: Array) -> Sets:
        """The feasible sets, with nonlinear rows linearised at x."""

    def multipliers(self, pairs: Pairs, normal: Array) -> tuple[Array, Array]:
        """The y of all rows and the z of the bounds with J'y + z = `normal` at w_hat."""


def lipschitz_bound(jacobian: Matrix, r: Array) -> float:
    """A bound on the norm of a block-diagonal F' / r, in the metric of r."""
    scale, size = np.tile(r**-0.5, jacobian.shape[0] // r.size), abs(jacobian)
    sums = scale * (size @ scale), scale * (scale @ size)
    return math.sqrt(sums[0].max(initial=0) * sums[1].max(initial=0))


def contraction_length(lipschitz: float) -> float:
    """The length of a projected step: that of (22) where it contracts, else a shorter one."""
    return 1.0 if lipschitz < 1 else 1 / (1 + lipschitz**2)
