"""What happens between subproblems when the optimum is unknown: c adapts, and failure is told."""

from dataclasses import dataclass

import numpy as np

from .._base import certificates
from .._base.monitor import Monitor
from .._base.types import Array
from .batch import Batch
from .methods import Rows
from .options import ConvexOptions
from .records import Inner, Outcome


@dataclass(frozen=True)
class Schedule:
    """The penalty c and the primal step gamma, in the units of metric.f90."""

    c: float
    gamma: float
    #: Both grow by this factor when the residual keeps more than `slow` of its last value.
    growth: float
    slow: float
    largest_c: float
    largest_gamma: float = 1e18


#: L-BFGS-B pays for a large c in conditioning. A Newton step does not, short of rounding.
SCHEDULES = {
    Inner.LBFGSB: Schedule(10, 10, 5, 0.25, 1e8),
    Inner.BFGS: Schedule(1e5, 1e7, 30, 0.01, 1e9),
    Inner.HESSIAN: Schedule(1e5, 1e7, 30, 0.01, 1e9),
    Inner.CONSTANT: Schedule(1e8, 1e8, 10, 0.1, 1e11),
}

#: An iteration is idle unless it leaves at most this part of the best residual.
PROGRESS = 0.95
#: Idle iterations before a proof of no solution is first sought.
SUSPICION = 2
#: Idle iterations, which larger parameters could not mend, before giving up.
PATIENCE = 8


class Control:
    """A `Review` for the outer loop."""

    def __init__(self, batch: Batch, options: ConvexOptions, monitor: Monitor) -> None:
        self.schedule = schedule = SCHEDULES[batch.program.inner]
        self.adaptive = options.adaptive
        self.monitor = monitor
        progress = batch.progress
        self.c, self.gamma = progress["c"], progress["gamma"]
        self.c[:] = options.c or schedule.c
        self.gamma[:] = options.c or schedule.gamma
        self.residual, self.best = progress["residual"], progress["best_residual"]
        self.last, self.last_best = np.full((2, len(batch)), np.inf)
        self.idle, self.hopeless = np.zeros((2, len(batch)), int)

    def __call__(self, batch: Batch, rows: Rows, k: int) -> None:
        if self.monitor.listening:
            self._report(batch, k)
        outcome = batch.outcome[rows]
        if outcome.min() > Outcome.UNACCEPTED:
            return
        residual, best = self.residual[rows], self.best[rows]
        failed = outcome == Outcome.UNACCEPTED
        idle = best > PROGRESS * self.last_best[rows]
        if idle.any() or self.idle.any():
            self._watch(batch, rows, idle, failed)
        if self.adaptive:
            self._adapt(rows, residual > self.schedule.slow * self.last[rows], failed)
        self.last[rows] = residual
        self.last_best[rows] = np.where(idle, self.last_best[rows], best)

    def _adapt(self, rows: Rows, slow: Array, failed: Array) -> None:
        schedule = self.schedule
        factor = np.where(slow, schedule.growth, 1.0)
        self.c[rows] = np.minimum(self.c[rows] * factor, schedule.largest_c)
        self.gamma[rows] = np.minimum(self.gamma[rows] * factor, schedule.largest_gamma)

    def _watch(self, batch: Batch, rows: Rows, idle: Array, failed: Array) -> None:
        """Ends each start that has no solution, or no prospect of coming nearer to one."""
        at_limit = self.gamma[rows] >= self.schedule.largest_gamma
        self.idle[rows] = (self.idle[rows] + 1) * idle
        self.hopeless[rows] = (self.hopeless[rows] + (failed | at_limit)) * idle
        for start in np.arange(len(batch))[rows][self.idle[rows] >= SUSPICION].tolist():
            if batch.outcome[start] > Outcome.UNACCEPTED:
                continue
            count = self.idle[start]
            if count < 4 * PATIENCE or count % PATIENCE == 0:
                seek_certificate(batch, start)
            if batch.outcome[start] <= Outcome.UNACCEPTED and self.hopeless[start] >= PATIENCE:
                batch.outcome[start] = Outcome.STALLED

    def _report(self, batch: Batch, k: int) -> None:
        """Shows the start that is furthest from done."""
        start = int(np.argmax(self.residual))
        progress, outcome = batch.progress[start], batch.outcome[start]
        if progress["minimizations"] <= k or outcome > Outcome.SOLVED:
            return
        residuals = {name: float(progress[name]) for name in ("primal", "dual", "gap")}
        fields = {"fun": float(progress["f"]), "c": float(progress["c"])}
        stop = self.monitor.report(k + 1, batch.x_trial[start], residuals, **fields)
        if stop and outcome != Outcome.SOLVED:
            batch.outcome[start] = Outcome.STOPPED


def seek_certificate(batch: Batch, start: int) -> None:
    """Tries the last step as a proof of infeasibility, and as a ray of descent."""
    program, region = batch.program, batch.program.region
    x, y = batch.x_trial[start].copy(), batch.y_trial[start]
    if batch.progress["primal"][start] > batch.settings.tol:
        weights = certificates.infeasibility(region, x, [y - batch.y[start], y])
        if weights is not None:
            batch.outcome[start] = Outcome.INFEASIBLE
            batch.certificates[start] = weights
            return
    gradient = batch.gradient[start]
    ray = certificates.recession(
        region, x, x - batch.x[start], lambda d: program.keeps_falling(x, gradient, d)
    )
    if ray is not None:
        batch.outcome[start] = Outcome.UNBOUNDED
        batch.certificates[start] = ray
