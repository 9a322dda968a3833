"""The rule for the proximal parameter c.

Near a solution, an exact proximal step reduces the error by a factor of about 1 / (a c), for some a
that belongs to the problem (Rockafellar, 1976). But a larger c makes the subproblem harder. So c
grows only while the residual falls slowly, and shrinks after a subproblem that failed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class StepRule:
    """Its numbers suit an inner solver. Arguments are scalars, or have an entry for each start."""

    first: float
    #: c changes by this factor.
    growth: float
    #: The residual falls slowly if it keeps this fraction of its last value.
    slow: float
    least: float
    largest: float

    def is_slow(self, residual: Any, before: Any) -> Any:
        return residual >= self.slow * before

    def next(self, c: Any, is_slow: Any, failed: Any) -> Any:
        """A c that the user has set outside the range is not forced into it."""
        changed = c * self.growth ** np.where(failed, -1.0, is_slow)
        return np.clip(changed, np.minimum(self.least, c), np.maximum(self.largest, c))
