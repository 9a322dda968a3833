"""Algorithm 1 of Buscaglia, Lotito and Parente: inexact progressive hedging.

M. Buscaglia, P. A. Lotito and L. A. Parente, An inexact algorithm for stochastic variational
inequalities. Norms are weighted by the probabilities. P_N averages over the nodes of the tree, and
P_M = I - P_N. Since x_k lies in N and w_k in M, z = x_k - w_k / r holds both. With the pair (7),

    d = x_k - x_hat,     e = x_k - w_hat,     u = P_N d - P_M e,

and the paper's update of x_k and w_k is the projection z <- z - tau alpha u, alpha = <d, e> / |u|^2.
Adapting r and Anderson acceleration go beyond the paper.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.monitor import Monitor
from .._base.result import Status
from .._base.steps import extragradient_step, projection_length
from .._base.types import Array
from .anderson import Anderson
from .options import HedgingOptions
from .subproblems import Failure, Pairs, Subproblems
from .tree import Tree

#: r changes when the residuals are out of balance by more than this factor: at most
#: MAX_CHANGES times, so that the paper's theory holds in the end, and SPACING iterations apart.
IMBALANCE, MAX_CHANGES, SPACING = 10.0, 20, 10
#: No unit of a residual is below this part of the variable, or of its force.
LEAST_SHARE = 1e-2
#: Where a size vanishes at the solution, this part of the largest seen stands in for it.
VANISHING_SHARE = 1e-3


@dataclass
class Trial:
    """An iterate with its pairs, scaled. The means are P_N on the shared variables."""

    z: Array
    x_k: Array
    r: float
    pairs: Pairs
    mean_d: Array
    mean_e: Array
    u: Array
    #: <d, e>, and the norms of u, of the paper's other vector v, of P_M w_hat and of r P_N d.
    separation: float
    u_norm: float
    v_norm: float
    primal: float
    dual: float
    #: The norms of w_hat and of w_k.
    x_norm: float
    w_norm: float

    def multipliers(self) -> Array:
        """The w in M for which F(w_hat) + w + N(w_hat) contains r P_N d."""
        w, shared = np.zeros(self.z.shape), self.x_k.shape[1]
        w[:, :shared] = self.r * (self.x_k - (self.z + self.pairs.d)[:, :shared] + self.mean_d)
        return w


class Hedging:
    def __init__(
        self, solver: Subproblems, tree: Tree, scale: Array, least_r: float, tol: float, options: HedgingOptions, monitor: Monitor
    ) -> None:
        self.solver, self.tree, self.scale, self.least_r = solver, tree, scale, least_r
        self.tol, self.options, self.monitor = tol, options, monitor
        self.nit = 0
        #: The last iterate that was kept.
        self.trial: Trial | None = None
        self.failure: Failure | None = None
        self._largest = np.zeros(2)
        self._units: Array | None = None

    def run(self, z: Array, r: float) -> Status:
        options, anderson = self.options, Anderson(self.tree, int(self.options.anderson))
        plain, changes, last_change = None, 0, 0
        while self.nit < options.maxiter:
            self.nit += 1
            trial = self._evaluate(z, r)
            if isinstance(trial, Failure):
                if trial.status != Status.STALLED or not options.adaptive or changes >= MAX_CHANGES:
                    self.failure = trial
                    return trial.status
                # A larger r makes every subproblem easier.
                z, r = self._with_r(z if plain is None else plain, r, IMBALANCE * r)
                self.least_r, plain, changes = r, None, changes + 1
                anderson.forget()
                continue
            if plain is not None and self.trial and not trial.u_norm <= self.trial.u_norm:
                z, plain = plain, None
                anderson.forget()
                continue
            self.trial = trial
            if (status := self._review(trial)) is not None:
                return status

            alpha = float(projection_length(trial.separation, trial.u_norm**2))
            step = extragradient_step(0.0, trial.u, options.tau * alpha)
            z, plain = z + step, None
            may_change = options.adaptive and changes < MAX_CHANGES and self.nit - last_change >= SPACING
            if may_change and (balanced := max(_balanced_r(trial), self.least_r)) != r:
                z, r = self._with_r(z, r, balanced)
                changes, last_change = changes + 1, self.nit
                anderson.forget()
            elif (accelerated := anderson.extrapolate(z, step)) is not None:
                z, plain = accelerated, z
        return Status.ITERATION_LIMIT

    def _with_r(self, z: Array, old: float, new: float) -> tuple[Array, float]:
        """The same x_k and w_k under another r."""
        (x_k,), shared, z = self.tree.average(z), self.tree.shared, z.copy()
        z[:, :shared] = x_k + (z[:, :shared] - x_k) * (old / new)
        return z, new

    def _evaluate(self, z: Array, r: float) -> Trial | Failure:
        tree, shared = self.tree, self.tree.shared
        (x_k,) = tree.average(z)
        pairs = self.solver.solve(z, x_k, r, self.options.sigma, self.monitor.seconds_left())
        d, e = pairs.d, pairs.e
        with np.errstate(all="ignore"):
            mean_d, mean_e = tree.average(d, e)
            spread, w, x = e[:, :shared] - mean_e, x_k - z[:, :shared], x_k - e[:, :shared]
            u = d.copy()
            np.subtract(mean_d, spread, out=u[:, :shared])
            factors = [(d, e), (u, u), (spread, spread), (x, x), (w, w)]
            if self.options.stop == "paper":
                factors += [(d, d), (e, e)]
            local = [tree.inner(a, b) for a, b in factors]
        failed = pairs.failure is not None or not math.isfinite(sum(local))
        failures, separation, uu, primal, xx, ww, *both = tree.team.sum([failed, *local]).tolist()
        if failures:
            failure = pairs.failure or Failure(Status.NOT_FINITE, 0)
            failure = Failure(failure.status, tree.first + failure.scenario, failure.certificate)
            return min((f for f in tree.team.gather(failure if failed else None) if f), key=lambda f: f.status)
        u_norm, v_norm, primal, dual, x_norm, w_norm = (
            math.sqrt(max(square, 0)) for square in (uu, sum(both) - uu, primal, uu - primal, xx, ww)
        )
        return Trial(z, x_k, r, pairs, mean_d, mean_e, u, separation, u_norm, v_norm, primal, r * dual, x_norm, r * w_norm)

    def _review(self, trial: Trial) -> Status | None:
        """The stopping test and the callback. All ranks reach the same decision."""
        if self.options.stop == "paper":
            is_solved = trial.v_norm <= self.tol
        else:
            # The largest entry is at least the weighted mean, which is known already.
            means = np.array([trial.primal, trial.dual])
            stale = self._units is None or self.nit % SPACING == 0
            worth_measuring = stale or (means <= self.tol * np.linalg.norm(self._units, axis=1)).all()
            is_solved = worth_measuring and max(self.residuals(trial).values()) <= self.tol
        if self.monitor.listening:
            stop = self.monitor.report(self.nit, trial.pairs.w_hat, self.residuals(trial), r=trial.r)
            if self.tree.team.sum(stop) and not is_solved:
                return Status.STOPPED
        return Status.SOLVED if is_solved else None

    def residuals(self, trial: Trial) -> dict[str, float]:
        """The largest entries of P_M w_hat and of r P_N d, each relative to its unit: the user's
        1, unless the problem's own scale is smaller or the variable's much larger."""
        tree, scale, pairs, shared = self.tree, self.scale, trial.pairs, self.tree.shared
        columns = np.zeros((5, tree.n))
        columns[0] = _largest(pairs.w_hat) / scale
        columns[1] = _largest(self.solver.forces(pairs.w_hat)) * scale
        columns[2, :shared] = _largest(pairs.e[:, :shared] - trial.mean_e)
        columns[3] = trial.r * np.append(_largest(trial.mean_d), _largest(pairs.d[:, shared:]))
        columns[4] = pairs.error
        columns = tree.team.max(columns)
        own = columns[:2].max(axis=1)
        self._largest = np.maximum(self._largest, own)
        own = np.maximum(own, VANISHING_SHARE * self._largest)
        own = np.where(own > 0, own, np.inf)
        units = np.maximum(np.minimum([1 / scale, scale], own[:, None]), LEAST_SHARE * columns[:2])
        self._units = units
        primal, dual = (columns[2:4] / units).max(axis=1).tolist()
        return {"primal": max(primal, float(columns[4, 0])), "dual": dual}


def _largest(array: Array) -> Array:
    return np.asarray(np.maximum(array.max(axis=0, initial=0), -array.min(axis=0, initial=0)))


def _balanced_r(trial: Trial) -> float:
    """r, changed if the relative primal and dual residuals are far apart."""
    if not trial.primal + trial.dual > 0:
        return trial.r
    tiny = 1e-300
    primal = trial.primal / max(trial.x_norm, trial.primal, tiny)
    dual = trial.dual / max(trial.w_norm, trial.dual, tiny)
    ratio = primal / max(dual, tiny)
    if 1 / IMBALANCE <= ratio <= IMBALANCE:
        return trial.r
    return trial.r * min(max(math.sqrt(ratio), 1 / IMBALANCE), IMBALANCE)
