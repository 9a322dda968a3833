"""What happens between subproblems when the optimum is unknown: c adapts, and failure is told."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base import certificates
from .._base.monitor import Monitor
from .._base.types import Mask, Records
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
    #: Whether gamma also grows when c does. Sparse LDL' fails once their product is too large.
    together: bool = True


#: L-BFGS-B pays for a large c in conditioning. A Newton step does not, short of rounding.
SCHEDULES = {
    Inner.LBFGSB: Schedule(10, 10, 5, 0.25, 1e8),
    Inner.BFGS: Schedule(1e5, 1e7, 30, 0.01, 1e9),
    Inner.HESSIAN: Schedule(1e5, 1e7, 30, 0.01, 1e9),
    Inner.CONSTANT: Schedule(1e8, 1e8, 30, 0.1, 1e19, 1e14, together=False),
}

#: An iteration is idle unless it leaves at most this part of the best residual.
PROGRESS = 0.95
#: Idle iterations before a proof of no solution is first sought.
SUSPICION = 2
#: Idle iterations, which larger parameters could not mend, before giving up.
PATIENCE = 8
#: Iterates that have grown by this factor, and still grow, may be following a ray.
FAR = 1e4
#: c is raised only if its part of the residual is at least this share of the whole.
SHARE = 0.03


class Control:
    """A `Review` for the outer loop."""

    def __init__(self, batch: Batch, options: ConvexOptions, monitor: Monitor) -> None:
        self.schedule = schedule = SCHEDULES[batch.program.inner]
        self.adaptive = options.adaptive
        self.monitor = monitor
        self.tol = batch.settings.tol
        batch.progress["c"] = options.c or schedule.c
        batch.progress["gamma"] = options.c or schedule.gamma
        #: The progress records of the previous iteration.
        self.before = batch.progress[:0]
        self.idle, self.hopeless = np.zeros((2, len(batch)), int)
        self.record = np.zeros(len(batch))

    def __call__(self, batch: Batch, rows: Rows, k: int) -> None:
        if self.monitor.listening:
            self._report(batch, k)
        if k == 0:
            self.record[:] = batch.progress["best_residual"]
        elif batch.outcome[rows].min() <= Outcome.UNACCEPTED:
            now, before = batch.progress[rows], self.before[rows]
            slow = now["residual"] > self.schedule.slow * before["residual"]
            if slow.any():
                self._watch(batch, rows, now, before)
                if self.adaptive:
                    self._adapt(batch, rows, now, before, slow)
            else:
                self.idle[rows] = 0
        else:
            return
        self.before = batch.progress.copy()

    def _adapt(self, batch: Batch, rows: Rows, now: Records, before: Records, slow: Mask) -> None:
        """gamma answers for the dual residual, and c for feasibility and complementarity."""
        schedule, slackness = self.schedule, now["slackness"]
        matters = slackness > np.maximum(self.tol, SHARE * now["residual"])
        lags = matters & (slackness > schedule.slow * before["slackness"])
        too_stiff = ~matters & (now["outcome"] == Outcome.UNACCEPTED)
        c = now["c"] * schedule.growth ** (slow * (1.0 * lags - too_stiff))
        gamma = now["gamma"] * schedule.growth ** (slow & (schedule.together | ~lags))
        batch.progress["c"][rows] = np.minimum(c, np.maximum(schedule.largest_c, now["c"]))
        batch.progress["gamma"][rows] = np.minimum(gamma, schedule.largest_gamma)

    def _watch(self, batch: Batch, rows: Rows, now: Records, before: Records) -> None:
        """Ends each start that has no solution, or no prospect of coming nearer to one."""
        idle = now["best_residual"] > PROGRESS * self.record[rows]
        self.record[rows] = np.where(idle, self.record[rows], now["best_residual"])
        stuck = (now["outcome"] == Outcome.UNACCEPTED) | (
            now["gamma"] >= self.schedule.largest_gamma
        )
        if not self.schedule.together:
            stuck |= now["c"] >= self.schedule.largest_c
        self.hopeless[rows] = (self.hopeless[rows] * (self.idle[rows] > 0) + stuck) * idle
        self.idle[rows] = count = (self.idle[rows] + 1) * idle
        far = now["largest_x"] > np.maximum(FAR * now["first_x"], 1.5 * before["largest_x"])
        suspect = (far | (count >= SUSPICION)) & (now["outcome"] <= Outcome.UNACCEPTED)
        if not suspect.any():
            return
        for start in np.arange(len(batch))[rows][suspect].tolist():
            if self.idle[start] < 4 * PATIENCE or self.idle[start] % PATIENCE == 0:
                seek_certificate(batch, start)
            if batch.outcome[start] <= Outcome.UNACCEPTED and self.hopeless[start] >= PATIENCE:
                batch.outcome[start] = Outcome.STALLED

    def _report(self, batch: Batch, k: int) -> None:
        """Shows the start that is furthest from done."""
        start = int(np.argmax(batch.progress["residual"] * (batch.outcome <= Outcome.SOLVED)))
        progress, outcome = batch.progress[start], batch.outcome[start]
        if progress["minimizations"] <= k or outcome > Outcome.SOLVED:
            return
        residuals = {name: float(progress[name]) for name in ("primal", "dual", "gap")}
        fields = {"fun": float(progress["f"]), "c": float(progress["c"])}
        if self.monitor.report(k + 1, batch.x_trial[start], residuals, **fields):
            batch.outcome[batch.outcome <= Outcome.UNACCEPTED] = Outcome.STOPPED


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
    home = batch.x0[start]
    with np.errstate(all="ignore"):
        steps = [x - home, x - batch.x[start]]
        ray = certificates.recession(region, home, steps, partial(program.keeps_falling, home))
    if ray is not None:
        batch.outcome[start] = Outcome.UNBOUNDED
        batch.certificates[start] = ray
