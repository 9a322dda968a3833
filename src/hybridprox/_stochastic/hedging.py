"""Algorithm 1 of Buscaglia, Lotito and Parente: inexact progressive hedging.

The paper is An inexact algorithm for stochastic variational inequalities. P_N averages over the
nodes of the tree, and P_M = I - P_N. Since x_k lies in N and w_k / r in M, z = x_k - w_k / r holds
both. With the pair (7),

    d = x_k - x_hat,     e = x_k - w_hat,     u = P_N d - P_M e,

and the paper's update of x_k and w_k is the projection

    z <- z - tau alpha u,     alpha = <d, e> / |u|^2.

Adapting r and Anderson acceleration go beyond the paper.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._methods.monitor import Monitor
from .._methods.steps import projection_length
from .._native.termination import Residuals
from .._problem.types import Array
from .._result import Status
from .anderson import Anderson
from .kkt import TreeTest
from .metric import Metric
from .options import HedgingOptions
from .subproblems import Failure, Pairs, Subproblems

#: r changes after SPACING iterations, then ever more rarely, and MAX_CHANGES times at most, so
#: that the paper's theory holds in the end.
SPACING, SPACING_GROWTH, MAX_CHANGES = 5, 0.1, 200
MAX_FAILURES = 8
#: The termination test costs as much as some iterations. It is applied when |u| predicts residuals
#: within this factor of tol, and after this many iterations in any case.
TEST_WITHIN, TEST_INTERVAL = 3.0, 20


@dataclass
class Trial:
    """An iterate with its pairs. x_k and P_N d cover the shared variables alone."""

    z: Array
    x_k: Array
    r: Array
    pairs: Pairs
    mean_d: Array
    u: Array
    #: <d, e>, and the norms of u, of its shared part, and of the paper's other vector v.
    separation: float
    u_norm: float
    shared_norm: float
    v_norm: float

    def operator_element(self) -> Array:
        """On the shared variables, r (z - x_hat), which lies in F(w_hat) + N(w_hat)."""
        shared = self.x_k.shape[1]
        return np.asarray(
            self.r[:, :shared] * (self.z[:, :shared] - self.x_k + self.pairs.d[:, :shared])
        )

    def multipliers(self) -> Array:
        """The w of mean zero for which F(w_hat) + w + N(w_hat) contains r P_N d."""
        w, shared = np.zeros(self.z.shape), self.x_k.shape[1]
        w[:, :shared] = self.r[:, :shared] * self.mean_d - self.operator_element()
        return w


class Hedging:
    def __init__(
        self,
        solver: Subproblems,
        metric: Metric,
        tol: float,
        options: HedgingOptions,
        monitor: Monitor,
        diagnose: "Diagnostic",
    ) -> None:
        self.solver, self.metric, self.communicator = solver, metric, metric.tree.communicator
        self.tol, self.options, self.monitor, self.diagnose = tol, options, monitor, diagnose
        self.nit = 0
        #: The last iterate that passed the safeguard of Anderson acceleration.
        self.trial: Trial | None = None
        self.failure: Failure | None = None
        #: The first iterate.
        self.first: Trial | None = None
        self.test = TreeTest(solver, metric)
        self._measured: Residuals | None = None
        self._next_test = math.inf

    def run(self, z: Array) -> Iterator[Status]:
        """Yields each status at which it could end. It can be resumed only after one that
        `diagnose` gave."""
        options, metric = self.options, self.metric
        anderson = Anderson(metric, int(options.anderson))
        plain, at_last_change, changes, next_change, failures = None, None, 0, 1.0 + SPACING, 0
        while self.nit < options.maxiter:
            self.nit += 1
            trial = self._evaluate(z)
            if plain is not None and self._is_worse(trial):
                z, plain = plain, None
                anderson.forget()
                continue
            if isinstance(trial, Failure):
                failures += 1
                if (
                    trial.status != Status.STALLED
                    or not options.adaptive
                    or failures > MAX_FAILURES
                ):
                    self.failure = trial
                    yield trial.status
                    return
                z = metric.change(z, metric.increased())
                anderson.forget()
                continue
            self.trial, self.first, at_last_change = (
                trial,
                self.first or trial,
                at_last_change or trial,
            )
            if (status := self._test_and_report(trial)) is not None:
                yield status

            alpha = float(projection_length(trial.separation, trial.u_norm**2))
            z, plain = metric.subtract(z, trial.u[None], [options.tau * alpha]), None
            if options.adaptive and changes < MAX_CHANGES and self.nit >= next_change:
                dx = (trial.pairs.w_hat - at_last_change.pairs.w_hat)[:, : metric.tree.shared]
                lags = trial.shared_norm < trial.u_norm / 2
                is_nonanticipative = (
                    self._measured is not None and self._measured.primal <= self.tol
                )
                dw = trial.operator_element() - at_last_change.operator_element()
                z = metric.change(z, metric.adapted(dx, dw, lags, is_nonanticipative))
                at_last_change, changes = trial, changes + 1
                next_change = self.nit + SPACING + int(SPACING_GROWTH * changes)
                anderson.forget()
            elif (accelerated := anderson.extrapolate(z, trial.u, trial.u_norm)) is not None:
                z, plain = accelerated, z
        yield Status.ITERATION_LIMIT

    def test_start(self, z: Array) -> Status:
        """Solves the subproblems once, for the multipliers of the rows, and takes no step."""
        trial = self._evaluate(z)
        if isinstance(trial, Failure):
            self.failure = trial
            return trial.status
        self.first = trial
        return Status.ITERATION_LIMIT

    def _is_worse(self, trial: Trial | Failure) -> bool:
        """The safeguard of Anderson acceleration: |u| must not grow."""
        if isinstance(trial, Failure):
            return trial.status != Status.TIME_LIMIT
        return self.trial is not None and not trial.u_norm <= self.trial.u_norm

    def _evaluate(self, z: Array) -> Trial | Failure:
        metric = self.metric
        (x_k,) = metric.average(z)
        pairs = self.solver.solve(z, x_k, metric.r, self.options.sigma, self.monitor.seconds_left())
        with np.errstate(all="ignore"):
            mean_d, u, products = metric.split(pairs.d, pairs.e)
            local = (np.ones(len(z)) @ products).tolist()
        failed = pairs.failure is not None or not math.isfinite(sum(local))
        failures, separation, uu, uu_shared, both = self.communicator.sum([failed, *local]).tolist()
        if failures:
            return self._first_failure(pairs.failure or Failure(Status.NOT_FINITE, 0), failed)
        u_norm, shared_norm, v_norm = np.sqrt([uu, uu_shared, max(both - uu, 0)]).tolist()
        return Trial(z, x_k, metric.r, pairs, mean_d, u, separation, u_norm, shared_norm, v_norm)

    def _first_failure(self, own: Failure, failed: bool) -> Failure:
        """The failure with the least status on any rank; its scenario is counted over all."""
        own = replace(own, scenario=self.metric.tree.first + own.scenario)
        failures: list[Failure] = [
            f for f in self.communicator.gather(own if failed else None) if f
        ]
        return min(failures, key=lambda failure: failure.status)

    def _test_and_report(self, trial: Trial) -> Status | None:
        """The termination test and the callback. All ranks reach the same decision."""
        if self.options.stop == "paper":
            is_solved = trial.v_norm <= self.tol * math.sqrt(self.options.r or self.metric.first[0])
        else:
            is_due = trial.u_norm <= self._next_test or self.nit % TEST_INTERVAL == 0
            is_solved = is_due and self._passes(trial)
        if self.monitor.listening:
            stop = self.monitor.report(
                self.nit, trial.pairs.w_hat, self.residuals(trial).for_user()
            )
            if self.communicator.sum(stop) and not is_solved:
                return Status.STOPPED
        return Status.SOLVED if is_solved else self.diagnose(self, trial)

    def scenario_multipliers(self, trial: Trial) -> tuple[Array, Array]:
        """The multipliers of each scenario's rows and bounds."""
        pairs, shared = trial.pairs, trial.x_k.shape[1]
        element = np.hstack([trial.operator_element(), (trial.r * pairs.d)[:, shared:]])
        return self.solver.multipliers(pairs, element - self.solver.operator_values(pairs.w_hat))

    def residuals(self, trial: Trial) -> Residuals:
        y, _ = self.scenario_multipliers(trial)
        return self.test.measure(trial.pairs.w_hat, trial.multipliers(), y)

    def _passes(self, trial: Trial) -> bool:
        self._measured = residuals = self.residuals(trial)
        share = TEST_WITHIN * self.tol / max(residuals.largest, self.tol)
        self._next_test = trial.u_norm * min(share, 0.9)
        return residuals.largest <= self.tol


#: Examines each iterate, and returns a status if there is reason to end the run.
Diagnostic = Callable[[Hedging, Trial], Status | None]
