"""What the log and the callback are told of an iteration of `minimize`."""

import weakref
from collections.abc import Callable

import numpy as np

from .._methods.monitor import Monitor
from .._native.outcomes import Outcome
from .._native.records import array_at
from .._problem.types import Array
from .batch import Batch


def report_subproblem(monitor: Monitor, batch: Batch, k: int) -> None:
    """Reports the start with the largest KKT error."""
    start = int(np.argmax(batch.progress["kkt_error"] * (batch.outcome <= Outcome.SOLVED)))
    if batch.progress["minimizations"][start] <= k or batch.outcome[start] > Outcome.SOLVED:
        return
    if _report(monitor, batch, start, k + 1, batch.y_trial[start]):
        batch.outcome[batch.outcome <= Outcome.UNACCEPTED] = Outcome.STOPPED


def step_reporter(monitor: Monitor, owner: Batch) -> Callable[[], None]:
    """The handler of the core's report of a step, for a batch of one start."""
    batch = weakref.proxy(owner)

    def report() -> None:
        record = batch.program.record
        y = array_at(record.host.input, record.m)
        if _report(monitor, batch, 0, int(batch.progress["steps"][0]), y):
            batch.outcome[0] = Outcome.STOPPED

    return report


def _report(monitor: Monitor, batch: Batch, start: int, nit: int, y: Array) -> bool:
    progress = batch.progress[start]
    residuals = {name: float(progress[name]) for name in ("primal", "dual", "gap")}
    fields = {"fun": float(progress["f"]), "c": float(progress["c"])}
    return monitor.report(nit, batch.x_trial[start], residuals, **fields)
