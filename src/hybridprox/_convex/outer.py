"""The `ProximalMethod` for a batch of starts of a convex program."""

from collections.abc import Callable

import numpy as np

from .._methods.monitor import Monitor
from .._methods.outer import iterate
from .._native.outcomes import Outcome
from .batch import Batch
from .methods import Method, Rows

#: Sees the trial pairs of iteration k before the step. May change c, or end a start.
Observer = Callable[[Batch, Rows, int], None]


def run_batch(
    batch: Batch, method: Method, sigma: float, maxiter: int, monitor: Monitor, observer: Observer
) -> None:
    """Runs every start of the batch to an outcome, or to `maxiter` subproblems. The first call of
    the core also tests the start, and with `maxiter` = 0 does only that."""
    batch.settings.only_test = maxiter == 0
    iterate(_Iteration(batch, method, sigma, monitor, observer), max(maxiter, 1))
    batch.require_memory()


class _Iteration:
    """The starts advance together, and each drops out when it ends. The batch has their centres,
    their c and their best points."""

    def __init__(
        self, batch: Batch, method: Method, sigma: float, monitor: Monitor, observer: Observer
    ) -> None:
        self.batch, self.method, self.sigma = batch, method, sigma
        self.monitor, self.observer = monitor, observer
        self.running = np.arange(len(batch), dtype=np.intc)
        #: The same starts; a slice while that is all of them, so that indexing copies nothing.
        self.rows: Rows = slice(None)

    def solve_subproblem(self, k: int) -> None:
        tolerance = self.method.tolerance(k, self.sigma)
        self.batch.solve_subproblems(self.running, tolerance, self.monitor.seconds_left())

    def has_ended(self, k: int) -> bool:
        self.observer(self.batch, self.rows, k)
        goes_on = self.batch.outcome[self.rows] <= Outcome.UNACCEPTED
        left = np.count_nonzero(goes_on)
        if 0 < left < len(self.running):
            self.rows = self.running = self.running[goes_on]
        return not left

    def move_centre(self) -> None:
        self.method.step(self.batch, self.rows)
