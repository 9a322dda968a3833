"""When an outer loop has stalled, by the rule of progress.f90."""

from typing import Any

import numpy as np

from .. import _core
from .._problem.types import Indices

#: The failures without progress that end an attempt; and that end one with no restart to follow.
PATIENCE, LAST_PATIENCE = 4, 10


class StallCounters:
    """For each of some starts: the residual at the last progress, and the iterations since."""

    def __init__(self, count: int, final: bool) -> None:
        self._table = np.zeros((count, 3))
        self.least, self.without_progress, self.failures = self._table.T
        self.least[:] = np.inf
        self.patience = LAST_PATIENCE if final else PATIENCE

    def count(self, residual: Any, failed: Any, rows: Indices | slice = slice(None)) -> None:
        """`failed` says that the subproblem failed, or that its parameters can grow no further."""
        self._table[rows] = _core.count_progress(residual, failed, self._table[rows])
