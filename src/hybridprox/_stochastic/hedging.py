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
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.monitor import Monitor
from .._base.result import Status
from .._base.steps import projection_length
from .._base.types import Array
from .anderson import Anderson
from .metric import FIRST_SHARE, Metric
from .options import HedgingOptions
from .subproblems import Failure, Pairs, Subproblems

#: r changes after SPACING iterations, then ever more rarely, and MAX_CHANGES times at most, so
#: that the paper's theory holds in the end.
SPACING, SPACING_GROWTH, MAX_CHANGES = 5, 0.1, 200
MAX_FAILURES = 8
#: No unit of a residual is below this part of its size, however large that is.
LEAST_SHARE = 1e-2
#: Where a variable's own size vanishes, this part of the others' stands in for it.
VANISHING_SHARE = 0.1
#: The relative error in x that rounding explains.
ROUNDING = 1e-13


@dataclass
class Trial:
    """An iterate with its pairs. x_k, P_N d and P_M e cover the shared variables alone."""

    z: Array
    x_k: Array
    r: Array
    pairs: Pairs
    mean_d: Array
    disagreement: Array
    u: Array
    #: <d, e>, and the norms of u, of its shared part, and of the paper's other vector v.
    separation: float
    u_norm: float
    shared_norm: float
    v_norm: float
    #: On no rank is the disagreement, or any residual, clearly above the tolerance.
    agreed: bool
    is_near: bool

    def forces(self) -> Array:
        """On the shared variables, r (z - x_hat), which lies in F(w_hat) + N(w_hat)."""
        shared = self.x_k.shape[1]
        return np.asarray(
            self.r[:, :shared] * (self.z[:, :shared] - self.x_k + self.pairs.d[:, :shared])
        )

    def multipliers(self) -> Array:
        """The w of mean zero for which F(w_hat) + w + N(w_hat) contains r P_N d."""
        w, shared = np.zeros(self.z.shape), self.x_k.shape[1]
        w[:, :shared] = self.r[:, :shared] * self.mean_d - self.forces()
        return w


class Hedging:
    def __init__(
        self,
        solver: Subproblems,
        metric: Metric,
        tol: float,
        options: HedgingOptions,
        monitor: Monitor,
        review: "Review",
    ) -> None:
        self.solver, self.metric, self.team = solver, metric, metric.tree.team
        self.tol, self.options, self.monitor, self.review = tol, options, monitor, review
        self.nit = 0
        #: The last iterate that was kept.
        self.trial: Trial | None = None
        self.failure: Failure | None = None
        self._start, self._units = np.zeros(metric.tree.n), np.full((2, metric.tree.n), np.inf)
        self._measured: tuple[Trial, dict[str, float]] | None = None

    def run(self, z: Array) -> Status:
        options, metric = self.options, self.metric
        self._start = self.team.sum(metric.tree.p @ z)
        anderson = Anderson(metric, int(options.anderson))
        plain, landmark, changes, next_change, failures = None, None, 0, 1.0 + SPACING, 0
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
                    return trial.status
                z = metric.change(z, metric.stiffened())
                anderson.forget()
                continue
            self.trial, landmark = trial, landmark or trial
            if (status := self._review(trial)) is not None:
                return status

            alpha = float(projection_length(trial.separation, trial.u_norm**2))
            z, plain = metric.less(z, trial.u[None], [options.tau * alpha]), None
            if options.adaptive and changes < MAX_CHANGES and self.nit >= next_change:
                dx = (trial.pairs.w_hat - landmark.pairs.w_hat)[:, : metric.tree.shared]
                lags = trial.shared_norm < trial.u_norm / 2
                z = metric.change(
                    z, metric.learnt(dx, trial.forces() - landmark.forces(), lags, trial.agreed)
                )
                landmark, changes = trial, changes + 1
                next_change = self.nit + SPACING + int(SPACING_GROWTH * changes)
                anderson.forget()
            elif (accelerated := anderson.extrapolate(z, trial.u, trial.u_norm)) is not None:
                z, plain = accelerated, z
        return Status.ITERATION_LIMIT

    def _is_worse(self, trial: Trial | Failure) -> bool:
        """The safeguard of an extrapolated point."""
        if isinstance(trial, Failure):
            return trial.status != Status.TIME_LIMIT
        return self.trial is not None and not trial.u_norm <= self.trial.u_norm

    def _evaluate(self, z: Array) -> Trial | Failure:
        metric, shared = self.metric, self.metric.tree.shared
        (x_k,) = metric.average(z)
        pairs = self.solver.solve(z, x_k, metric.r, self.options.sigma, self.monitor.seconds_left())
        with np.errstate(all="ignore"):
            mean_d, disagreement, u, figures = metric.split(pairs.d, pairs.e)
            local = (np.ones(len(z)) @ figures[:, :4]).tolist()
            # A glance at one scenario saves most iterations the full measurement.
            glance = abs(metric.r[:1] * np.hstack([mean_d[:1], u[:1, shared:]])) / self._units[1]
            apart = figures[:, 4].max(initial=0) > self.tol * self._units[0, :shared].max(initial=0)
            flags = [apart, apart or glance.max(initial=0) > self.tol]
        failed = pairs.failure is not None or not math.isfinite(sum(local))
        failures, split, far, separation, uu, uu_shared, both = self.team.sum(
            [failed, *flags, *local]
        ).tolist()
        if failures:
            return self._first_failure(pairs.failure or Failure(Status.NOT_FINITE, 0), failed)
        u_norm, shared_norm, v_norm = np.sqrt([uu, uu_shared, max(both - uu, 0)]).tolist()
        vectors = (z, x_k, metric.r, pairs, mean_d, disagreement, u)
        return Trial(*vectors, separation, u_norm, shared_norm, v_norm, not split, not far)

    def _first_failure(self, own: Failure, failed: bool) -> Failure:
        """The gravest failure on any rank, with its scenario counted over all ranks."""
        own = replace(own, scenario=self.metric.tree.first + own.scenario)
        failures: list[Failure] = [f for f in self.team.gather(own if failed else None) if f]
        return min(failures, key=lambda failure: failure.status)

    def _review(self, trial: Trial) -> Status | None:
        """The stopping test and the callback. All ranks reach the same decision."""
        if self.options.stop == "paper":
            is_solved = trial.v_norm <= self.tol * math.sqrt(self.options.r or self.metric.first[0])
        else:
            worth_measuring = trial.is_near or self.nit % (4 * SPACING) == 0
            is_solved = worth_measuring and max(self.residuals(trial).values()) <= self.tol
        if self.monitor.listening:
            stop = self.monitor.report(self.nit, trial.pairs.w_hat, self.residuals(trial))
            if self.team.sum(stop) and not is_solved:
                return Status.STOPPED
        return Status.SOLVED if is_solved else self.review(self, trial)

    def own_multipliers(self, trial: Trial) -> tuple[Array, Array]:
        """Of each scenario's rows and bounds."""
        pairs, shared = trial.pairs, trial.x_k.shape[1]
        forces = np.hstack([trial.forces(), (trial.r * pairs.d)[:, shared:]])
        return self.solver.multipliers(pairs, forces - self.solver.forces(pairs.w_hat))

    def residuals(self, trial: Trial) -> dict[str, float]:
        """The largest entries of P_M w_hat and of r P_N d, each relative to its own unit."""
        if self._measured is not None and self._measured[0] is trial:
            return self._measured[1]
        pairs, shared = trial.pairs, self.metric.tree.shared
        columns = np.zeros((7, trial.z.shape[1]))
        columns[0] = pairs.w_hat.max(axis=0, initial=-np.inf)
        columns[1] = -pairs.w_hat.min(axis=0, initial=np.inf)
        columns[2, :shared] = _largest(trial.disagreement)
        columns[3] = _largest(trial.r * np.hstack([trial.mean_d, pairs.d[:, shared:]]))
        columns[4] = pairs.error
        columns[5] = _largest(self.solver.forces(pairs.w_hat))
        columns[6] = _largest(trial.multipliers())
        columns = self.team.max(columns)
        self._units = self._find_units(columns[0], -columns[1], columns[5], columns[6])
        primal, dual = (columns[2:4] / self._units).max(axis=1).tolist()
        self._measured = trial, {"primal": max(primal, float(columns[4, 0])), "dual": dual}
        return self._measured[1]

    def _find_units(self, highest: Array, lowest: Array, force: Array, w: Array) -> Array:
        """Of each variable, and of its force. They depend on the origin through rounding alone.

        A variable's size is how far the scenarios set it apart, or would without w. A force's is
        F, or what that size changes it by. The distance from the start counts as in stopping.f90.
        """
        curvature, scale = self.metric.natural / FIRST_SHARE, self.metric.scale
        # Where the scenarios cannot agree, w grows without limit; F does not.
        pull = np.minimum(w / curvature, scale * (force / curvature / scale).max())
        size = np.maximum(highest - lowest, pull)
        reach = abs(highest - self._start)
        size = np.maximum(
            size, scale * (np.maximum(VANISHING_SHARE * size, self.tol * reach) / scale).max()
        )
        sizes = np.array([size, np.maximum(force, curvature * size)])
        rounding = ROUNDING / self.tol * np.maximum(abs(highest), abs(lowest)) + 1e-300
        # Within two orders, the user's own 1 is the stricter unit and the less surprising.
        units = np.clip(1, LEAST_SHARE * sizes, sizes)
        return np.asarray(np.maximum(units, [rounding, curvature * rounding]))


#: Sees each iterate that is kept, and may end the run.
Review = Callable[[Hedging, Trial], Status | None]


def _largest(array: Array) -> Array:
    return np.asarray(abs(array).max(axis=0, initial=0))
