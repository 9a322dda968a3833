"""What progressive hedging asks of a solver of the scenarios' subproblems."""

from dataclasses import dataclass
from typing import Protocol

from .._base.result import Status
from .._base.types import Array


@dataclass
class Failure:
    """Of one scenario, by its index on this rank."""

    status: Status
    scenario: int
    certificate: Array | None = None


@dataclass
class Pairs:
    """The pairs (7): w_hat, d = x_k - x_hat and e = x_k - w_hat."""

    w_hat: Array
    d: Array
    e: Array
    #: The largest relative residual of the scenarios' own rows.
    error: float = 0.0
    failure: Failure | None = None


class Subproblems(Protocol):
    def stiffness(self) -> Array:
        """For each scenario, or one row for all: a penalty r that suits each variable."""

    def prepare(self, r: Array) -> float:
        """Takes the first penalties. Returns a Lipschitz constant of F / r in their metric."""

    def solve(self, z: Array, x_k: Array, r: Array, sigma: float, seconds: float) -> Pairs:
        """z = x_k - w_k / r; `x_k` has the shared variables alone."""

    def forces(self, x: Array) -> Array:
        """F(x) for each scenario."""
