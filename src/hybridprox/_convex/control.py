"""Between subproblems: the updates of c and gamma, the stall test, and the certificates."""

from functools import partial

import numpy as np

from .._methods import certificates
from .._methods.monitor import Monitor
from .._methods.step_size import StepRule
from .._native.outcomes import Outcome
from .._native.progress import LAST_PATIENCE, StallCounters
from .._problem.types import Mask, Records
from .batch import Batch
from .methods import Rows
from .options import ConvexOptions
from .records import Inner
from .reports import report_subproblem

#: The rules for the penalty c and for the primal step gamma, in the scaled problem of metric.f90.
#: A large c makes phi ill-conditioned, which slows L-BFGS-B but not Newton steps.
LBFGSB_RULES = (
    StepRule(first=3, growth=5, slow=0.5, least=3 / 5**4, largest=1e8),
    StepRule(first=100, growth=5, slow=0.5, least=0, largest=1e18),
)
NEWTON_RULES = (
    StepRule(first=1e5, growth=30, slow=0.01, least=1e5 / 30**4, largest=1e9),
    StepRule(first=1e7, growth=30, slow=0.01, least=0, largest=1e18),
)

#: Iterations without progress before a certificate of infeasibility or unboundedness is sought.
CERTIFICATE_DELAY = 2
#: The iterates may be diverging if their distance from x0 has grown by this factor.
DIVERGENCE = 1e4
#: c is raised only if violation and complementarity are at least this fraction of the KKT error.
CONSTRAINT_SHARE = 0.03


class Control:
    """The outer loop's `Observer` when the optimum is unknown."""

    def __init__(self, batch: Batch, options: ConvexOptions, monitor: Monitor, final: bool) -> None:
        """Unless `final`, a start that stalls will be restarted, so it gives up sooner."""
        self.final = final
        is_lbfgsb = batch.program.inner == Inner.LBFGSB
        self.c_rule, self.gamma_rule = LBFGSB_RULES if is_lbfgsb else NEWTON_RULES
        self.adaptive = options.adaptive
        self.monitor = monitor
        self.tol = batch.settings.tol
        batch.progress["c"] = options.c or self.c_rule.first
        batch.progress["gamma"] = options.c or self.gamma_rule.first
        #: The progress records of the previous iteration.
        self.before = batch.progress[:0]
        self.stall_counters = StallCounters(len(batch), final)
        #: The least residual of the termination test that counted as progress.
        self.least = np.full(len(batch), np.inf)

    def __call__(self, batch: Batch, rows: Rows, k: int) -> None:
        if self.monitor.listening and not batch.settings.reports_steps:
            report_subproblem(self.monitor, batch, k)
        if k == 0:
            self.stall_counters.least[:] = batch.progress["least_kkt_error"]
            if batch.outcome.min() <= Outcome.UNACCEPTED:
                may_fail = batch.progress["distance_growth"] > DIVERGENCE
                if batch.program.inner != Inner.LBFGSB:
                    # After Newton steps, a violation that is still large suggests infeasibility.
                    may_fail |= batch.progress["primal"] > 1 / DIVERGENCE
                for start in np.flatnonzero(may_fail & (batch.outcome <= Outcome.UNACCEPTED)):
                    seek_certificate(batch, int(start))
        elif batch.outcome[rows].min() <= Outcome.UNACCEPTED:
            now, before = batch.progress[rows], self.before[rows]
            slow = self.gamma_rule.is_slow(now["kkt_error"], before["kkt_error"])
            slow |= now["outcome"] == Outcome.UNACCEPTED
            if slow.any():
                self._detect_failure(batch, rows, now, before)
                if self.adaptive:
                    self._update_parameters(batch, rows, now, before, slow)
            else:
                self.stall_counters.without_progress[rows] = self.stall_counters.failures[rows] = 0
        else:
            return
        self.before = batch.progress.copy()

    def _update_parameters(
        self, batch: Batch, rows: Rows, now: Records, before: Records, slow: Mask
    ) -> None:
        """Raises gamma where convergence is slow, and c if the constraint error is the cause.
        Lowers c after a failed subproblem whose constraint error is negligible."""
        constraint_error = now["constraint_error"]
        is_significant = (constraint_error > CONSTRAINT_SHARE * now["kkt_error"]) & (
            np.maximum(now["primal"], now["gap"]) > self.tol
        )
        falls_slowly = is_significant & self.c_rule.is_slow(
            constraint_error, before["constraint_error"]
        )
        ill_conditioned = ~is_significant & (now["outcome"] == Outcome.UNACCEPTED)
        batch.progress["c"][rows] = self.c_rule.next(now["c"], slow & falls_slowly, ill_conditioned)
        batch.progress["gamma"][rows] = self.gamma_rule.next(now["gamma"], slow, False)

    def _detect_failure(self, batch: Batch, rows: Rows, now: Records, before: Records) -> None:
        """Updates the stall counters, and ends each start that has a certificate or has stalled."""
        # Rescaling must not count as progress. So the least KKT error in the stall counter is
        # multiplied by the factor by which the error has just changed.
        stall_counters, kkt_error = self.stall_counters, now["least_kkt_error"]
        least = stall_counters.least[rows]
        with np.errstate(all="ignore"):
            rebased = np.fmin(least * kkt_error / before["least_kkt_error"], kkt_error)
        least = np.where(now["revisions"] > before["revisions"], rebased, least)
        # Halving the residuals of the termination test is progress under any scaling.
        residual = np.maximum(np.maximum(now["primal"], now["dual"]), now["gap"])
        stall_counters.least[rows] = np.where(residual > self.least[rows] / 2, least, np.inf)
        failed = (now["outcome"] == Outcome.UNACCEPTED) | (now["gamma"] >= self.gamma_rule.largest)
        failed |= (now["c"] >= self.c_rule.largest) & (now["constraint_error"] >= now["kkt_error"])
        stall_counters.count(kkt_error, failed, rows)
        # If only the rounding of a row fails the test, no further iteration can help.
        only_rounding = (np.maximum(now["dual"], now["gap"]) <= self.tol) & (
            now["attainable"] >= np.maximum(now["primal"], self.tol)
        )
        is_running = now["outcome"] <= Outcome.UNACCEPTED
        batch.outcome[rows] = np.where(only_rounding & is_running, Outcome.STALLED, now["outcome"])
        count = stall_counters.without_progress[rows]
        self.least[rows] = np.minimum(self.least[rows], np.where(count, np.inf, residual))
        diverges = now["distance_growth"] > np.maximum(DIVERGENCE, 1.5 * before["distance_growth"])
        may_fail = (diverges | (count >= CERTIFICATE_DELAY)) & is_running
        if not may_fail.any():
            return
        for start in np.arange(len(batch))[rows][may_fail].tolist():
            if (
                stall_counters.without_progress[start] < 4 * LAST_PATIENCE
                or stall_counters.without_progress[start] % LAST_PATIENCE == 0
            ):
                seek_certificate(batch, start)
            stalls = stall_counters.failures[start] >= stall_counters.patience
            if stalls and batch.outcome[start] <= Outcome.UNACCEPTED:
                batch.outcome[start] = Outcome.STALLED


def seek_certificate(batch: Batch, start: int) -> None:
    """Tries the last step as a certificate of infeasibility, and as a ray of descent."""
    program, region = batch.program, batch.program.region
    x, y = batch.x_trial[start].copy(), batch.y_trial[start]
    scale = batch.scale[start]
    if batch.progress["primal"][start] > batch.settings.tol:
        extent = np.maximum(batch.max_distance[start], scale)
        weights = certificates.infeasibility(region, x, extent, [y - batch.y[start], y])
        if weights is not None:
            batch.outcome[start] = Outcome.INFEASIBLE
            batch.certificates[start] = weights
            return
    x0 = batch.reference[start]
    with np.errstate(all="ignore"):
        steps = [x - x0, x - batch.x[start]]
        gradient = np.fmin(batch.reference_gradient[start], abs(batch.gradient[start]))
        is_unbounded = partial(program.is_unbounded_along, x0, gradient)
        ray = certificates.recession(region, x0, scale, steps, is_unbounded)
    if ray is not None:
        batch.outcome[start] = Outcome.UNBOUNDED
        batch.certificates[start] = ray
