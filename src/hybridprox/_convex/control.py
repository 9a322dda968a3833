"""What happens between subproblems when the optimum is unknown: c adapts, and failure is told."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._methods import certificates
from .._methods.monitor import Monitor
from .._native.outcomes import Outcome
from .._native.progress import LAST_PATIENCE, StallCounters
from .._problem.types import Mask, Records
from .batch import Batch
from .methods import Rows
from .options import ConvexOptions
from .records import Inner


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
    Inner.LBFGSB: Schedule(3, 100, 5, 0.5, 1e8),
    Inner.BFGS: Schedule(1e5, 1e7, 30, 0.01, 1e9),
    Inner.HESSIAN: Schedule(1e5, 1e7, 30, 0.01, 1e9),
}

#: Idle iterations before a certificate of no solution is first sought.
SUSPICION = 2
#: Iterates that have grown by this factor, and still grow, may be following a ray.
FAR = 1e4
#: c is raised only if its part of the residual is at least this share of the whole.
SHARE = 0.03


class Control:
    """A `Review` for the outer loop."""

    def __init__(self, batch: Batch, options: ConvexOptions, monitor: Monitor, final: bool) -> None:
        """Unless `final`, a start that stalls will be begun again, so it gives up sooner."""
        self.final = final
        self.schedule = schedule = SCHEDULES[batch.program.inner]
        self.adaptive = options.adaptive
        self.monitor = monitor
        self.tol = batch.settings.tol
        batch.progress["c"] = options.c or schedule.c
        batch.progress["gamma"] = options.c or schedule.gamma
        #: The progress records of the previous iteration.
        self.before = batch.progress[:0]
        self.stall_counters = StallCounters(len(batch), final)
        #: The least residual of the termination test that counted as progress.
        self.least = np.full(len(batch), np.inf)

    def __call__(self, batch: Batch, rows: Rows, k: int) -> None:
        if self.monitor.listening:
            self._report(batch, k)
        if k == 0:
            self.stall_counters.least[:] = batch.progress["least_miss"]
            if batch.outcome.min() <= Outcome.UNACCEPTED:
                suspect = batch.progress["travel"] > FAR
                if batch.program.inner != Inner.LBFGSB:
                    # With c so large, rows that are still far from holding are likely to conflict.
                    is_accepted = batch.outcome == Outcome.ACCEPTED
                    suspect |= is_accepted & (batch.progress["primal"] > 1 / FAR)
                for start in np.flatnonzero(suspect & (batch.outcome <= Outcome.UNACCEPTED)):
                    seek_certificate(batch, int(start))
        elif batch.outcome[rows].min() <= Outcome.UNACCEPTED:
            now, before = batch.progress[rows], self.before[rows]
            slow = now["miss"] >= self.schedule.slow * before["miss"]
            slow |= now["outcome"] == Outcome.UNACCEPTED
            if slow.any():
                self._watch(batch, rows, now, before)
                if self.adaptive:
                    self._adapt(batch, rows, now, before, slow)
            else:
                self.stall_counters.without_progress[rows] = self.stall_counters.failures[rows] = 0
        else:
            return
        self.before = batch.progress.copy()

    def _adapt(self, batch: Batch, rows: Rows, now: Records, before: Records, slow: Mask) -> None:
        """gamma answers for the dual residual, and c for feasibility and complementarity."""
        schedule, slackness = self.schedule, now["slackness"]
        matters = (slackness > SHARE * now["miss"]) & (
            np.maximum(now["primal"], now["gap"]) > self.tol
        )
        lags = matters & (slackness > schedule.slow * before["slackness"])
        too_stiff = ~matters & (now["outcome"] == Outcome.UNACCEPTED)
        c = now["c"] * schedule.growth ** (slow * (1.0 * lags - too_stiff))
        gamma = now["gamma"] * schedule.growth**slow
        least = np.minimum(schedule.c / schedule.growth**4, now["c"])
        batch.progress["c"][rows] = np.clip(c, least, np.maximum(schedule.largest_c, now["c"]))
        batch.progress["gamma"][rows] = np.minimum(gamma, schedule.largest_gamma)

    def _watch(self, batch: Batch, rows: Rows, now: Records, before: Records) -> None:
        """Ends each start that has no solution, or no prospect of coming nearer to one."""
        # A miss in new units is taken at its last ratio to the record, so it is no progress.
        stall_counters, miss = self.stall_counters, now["least_miss"]
        record = stall_counters.least[rows]
        with np.errstate(all="ignore"):
            rebased = np.fmin(record * miss / before["least_miss"], miss)
        record = np.where(now["revisions"] > before["revisions"], rebased, record)
        # Halving the residuals of the termination test is progress in any units.
        residual = np.maximum(np.maximum(now["primal"], now["dual"]), now["gap"])
        stall_counters.least[rows] = np.where(residual > self.least[rows] / 2, record, np.inf)
        stuck = (now["outcome"] == Outcome.UNACCEPTED) | (
            now["gamma"] >= self.schedule.largest_gamma
        )
        stuck |= (now["c"] >= self.schedule.largest_c) & (now["slackness"] >= now["miss"])
        stall_counters.count(miss, stuck, rows)
        count = stall_counters.without_progress[rows]
        self.least[rows] = np.minimum(self.least[rows], np.where(count, np.inf, residual))
        far = now["travel"] > np.maximum(FAR, 1.5 * before["travel"])
        suspect = (far | (count >= SUSPICION)) & (now["outcome"] <= Outcome.UNACCEPTED)
        if not suspect.any():
            return
        for start in np.arange(len(batch))[rows][suspect].tolist():
            if (
                stall_counters.without_progress[start] < 4 * LAST_PATIENCE
                or stall_counters.without_progress[start] % LAST_PATIENCE == 0
            ):
                seek_certificate(batch, start)
            stalls = stall_counters.failures[start] >= stall_counters.patience
            if stalls and batch.outcome[start] <= Outcome.UNACCEPTED:
                batch.outcome[start] = Outcome.STALLED

    def _report(self, batch: Batch, k: int) -> None:
        """Shows the start that is furthest from done."""
        start = int(np.argmax(batch.progress["miss"] * (batch.outcome <= Outcome.SOLVED)))
        progress, outcome = batch.progress[start], batch.outcome[start]
        if progress["minimizations"] <= k or outcome > Outcome.SOLVED:
            return
        residuals = {name: float(progress[name]) for name in ("primal", "dual", "gap")}
        fields = {"fun": float(progress["f"]), "c": float(progress["c"])}
        if self.monitor.report(k + 1, batch.x_trial[start], residuals, **fields):
            batch.outcome[batch.outcome <= Outcome.UNACCEPTED] = Outcome.STOPPED


def seek_certificate(batch: Batch, start: int) -> None:
    """Tries the last step as a certificate of infeasibility, and as a ray of descent."""
    program, region = batch.program, batch.program.region
    x, y = batch.x_trial[start].copy(), batch.y_trial[start]
    scale = batch.scale[start]
    if batch.progress["primal"][start] > batch.settings.tol:
        extent = np.maximum(batch.reach[start], scale)
        weights = certificates.infeasibility(region, x, extent, [y - batch.y[start], y])
        if weights is not None:
            batch.outcome[start] = Outcome.INFEASIBLE
            batch.certificates[start] = weights
            return
    x0 = batch.reference[start]
    with np.errstate(all="ignore"):
        steps = [x - x0, x - batch.x[start]]
        gradient = np.fmin(batch.reference_gradient[start], abs(batch.gradient[start]))
        falls = partial(program.keeps_falling, x0, gradient)
        ray = certificates.recession(region, x0, scale, steps, falls)
    if ray is not None:
        batch.outcome[start] = Outcome.UNBOUNDED
        batch.certificates[start] = ray
