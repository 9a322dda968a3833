"""When an outer loop has stalled, by the rule of progress.f90."""

from typing import Any

import numpy as np

from .. import _core
from .._problem.types import Indices

#: The hopeless iterations that end an attempt; and the last one, which no restart will follow.
PATIENCE, LAST_PATIENCE = 4, 10


class Tallies:
    """For each of some starts: the least miss that counted, and the iterations since."""

    def __init__(self, count: int, final: bool) -> None:
        self._table = np.zeros((count, 3))
        self.record, self.idle, self.hopeless = self._table.T
        self.record[:] = np.inf
        self.patience = LAST_PATIENCE if final else PATIENCE

    def note(self, miss: Any, stuck: Any, rows: Indices | slice = slice(None)) -> None:
        """`stuck` says that the subproblem failed, or that its parameters can grow no further."""
        self._table[rows] = _core.note_progress(miss, stuck, self._table[rows])
