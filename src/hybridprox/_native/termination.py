"""The results of the termination test; see termination.f90 and incumbent.f90."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .. import _core
from .declarations import mirrors_enumeration, mirrors_reals


@mirrors_enumeration("feasibility_unknown", "feasibility_")
class Feasibility(IntEnum):
    """What is known of it, which decides how much of a row's rounding the test excuses."""

    UNKNOWN = 0
    KNOWN = 1
    SOUGHT = 2


@mirrors_reals("residuals_t")
class Residuals(NamedTuple):
    """Each is the least tol at which something would pass."""

    primal: float
    dual: float
    gap: float
    usual: float
    backward: float
    attainable: float
    dual_with_rounding: float

    @property
    def largest(self) -> float:
        return max(self.primal, self.dual, self.gap)

    def for_user(self) -> dict[str, float]:
        return {"primal": self.primal, "dual": self.dual, "gap": self.gap}


#: `most_dual_error`: the part of F at the reference point that rounding may excuse.
MOST_DUAL_ERROR = 1e-3
NOT_MEASURED = Residuals(*[np.nan] * len(Residuals._fields))


class Incumbent:
    """Decides which point is the best. The caller keeps it."""

    def __init__(self, tol: float) -> None:
        self.tol, self._state = tol, _core.empty_incumbent()
        #: Whether Newton steps should stop.
        self.is_final = False

    def offer(self, residuals: Residuals, merit: float) -> bool:
        """Whether the point improves on all before it."""
        improves, ends = _core.offer_to_incumbent(self._state, residuals, merit, self.tol)
        self.is_final = bool(ends)
        return bool(improves)
