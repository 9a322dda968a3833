"""The outer loop of every method for convex programs."""

from collections.abc import Callable

import numpy as np

from .._methods.monitor import Monitor
from .._native.outcomes import Outcome
from .batch import Batch
from .methods import Method, Rows

#: Sees the trial pairs of iteration k before the step. May change c, or end a start.
Review = Callable[[Batch, Rows, int], None]


def iterate(
    batch: Batch, method: Method, sigma: float, maxiter: int, monitor: Monitor, review: Review
) -> None:
    """Runs every start of the batch to an outcome, or to `maxiter` subproblems. The first call of
    the core also tests the start."""
    running = np.arange(len(batch), dtype=np.intc)
    rows: Rows = slice(None)  # the same starts; while that is all of them, nothing is gathered
    batch.settings.only_test = maxiter == 0
    for k in range(max(maxiter, 1)):
        batch.solve_subproblems(running, method.tolerance(k, sigma), monitor.seconds_left())
        review(batch, rows, k)
        goes_on = batch.outcome[rows] <= Outcome.UNACCEPTED
        left = np.count_nonzero(goes_on)
        if left == 0:
            break
        if left < len(running):
            rows = running = running[goes_on]
        method.step(batch, rows)
    batch.require_memory()
