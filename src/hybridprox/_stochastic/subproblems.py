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
    """The pairs (7): w_hat in the user's units, d = x_k - x_hat and e = x_k - w_hat scaled."""

    w_hat: Array
    d: Array
    e: Array
    #: The largest relative residual of the scenarios' own rows.
    error: float = 0.0
    failure: Failure | None = None


class Subproblems(Protocol):
    #: Whether Newton's method copes with a last stage whose proximal term is very weak.
    is_robust: bool

    def stiffness(self) -> Array:
        """For each scenario, or one row for all: a penalty r that suits each variable."""

    def prepare(self, scale: Array) -> float:
        """Fixes the scaled variables x / scale. Returns a Lipschitz constant of F in them."""

    def solve(self, z: Array, x_k: Array, r: float, sigma: float, seconds: float) -> Pairs:
        """z = x_k - w_k / r; `x_k` has the shared variables alone. Both are scaled."""

    def forces(self, x: Array) -> Array:
        """F(x) for each scenario."""
