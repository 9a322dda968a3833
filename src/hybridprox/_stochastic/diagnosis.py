"""Notices when hedging drifts, and finds out whether the tree has no solution."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._base.monitor import quiet_monitor
from .._base.result import Status
from .._base.types import Array
from . import proofs
from .affine_tree import AffineTree
from .engine_solver import EngineSolver
from .extensive import Extensive
from .function_solver import FunctionSolver
from .hedging import Hedging, Trial
from .metric import first_metric
from .options import HedgingOptions
from .problem import fits_in_memory
from .subproblems import Subproblems
from .tree import Tree

#: The iterates are examined after this many iterations, then after twice as many, and so on.
FIRST_LOOK, LONGEST_WAIT = 16, 512
#: The search for a common point gets this many iterations, and four for each of the solve's.
LEAST_SEARCH = 300
#: Iterates that have come this many times as far as they are apart may be following a ray.
FAR = 1e3


@dataclass(frozen=True)
class _Look:
    """The mean of the scenarios' decisions; and the scaled sizes of how far they are from it, of w,
    and of the way from the start."""

    mean: Array
    apart: float
    w: float
    way: float


class Diagnosis:
    """A `Review`. If it ends the run, `certificate` holds the proof, and `x` may hold the point
    from which a ray starts."""

    def __init__(self, start: Array) -> None:
        self.certificate: Array | None = None
        self.x: Array | None = None
        self._start, self._next = start, FIRST_LOOK // 2
        self._last: _Look | None = None

    def __call__(self, hedging: Hedging, trial: Trial) -> Status | None:
        if hedging.nit < self._next:
            return None
        self._next = hedging.nit + min(hedging.nit, LONGEST_WAIT)
        before, now = self._last, self._look(hedging, trial)
        self._last, ray = now, None
        if before is None:
            return None
        if now.way > 1.1 * before.way:
            step, x = now.mean - before.mean, trial.pairs.w_hat
            ray = proofs.ray(hedging.solver, hedging.metric, x, step, now.way)
            if ray is None and now.way > FAR * now.apart and hedging.nit > 2 * FIRST_LOOK:
                ray = proofs.ray(
                    hedging.solver, hedging.metric, x, _unblocked(hedging, x, step), now.way
                )
        is_torn = now.apart > before.apart / 2 and now.w > 1.3 * before.w
        if self.x is None and (is_torn or ray is not None):
            self._seek_common_point(hedging)
        if self.certificate is not None:
            return Status.INFEASIBLE
        if ray is None or self.x is None:
            return None
        self.certificate = ray
        return Status.UNBOUNDED

    def _look(self, hedging: Hedging, trial: Trial) -> _Look:
        tree, scale, x = hedging.metric.tree, hedging.metric.scale, trial.pairs.w_hat
        mean = tree.expected(x)
        arrays = (x - mean) / scale, trial.multipliers() * scale, (mean - self._start) / scale
        return _Look(mean, *tree.team.max([abs(a).max(initial=0) for a in arrays]).tolist())

    def _seek_common_point(self, hedging: Hedging) -> None:
        """Without F, nothing blurs a conflict. One process asks the engine, if the rows are linear
        and it has the memory; otherwise the scenarios hedge."""
        solver, tree, seconds = hedging.solver, hedging.metric.tree, hedging.monitor.seconds_left()
        if isinstance(solver, FunctionSolver) and solver.is_curved:
            self._hedge(hedging, solver.without_operator(self._start))
            return
        data = AffineTree.flat(solver.sets(self._start))
        if not _may_join(tree, data):
            threads = hedging.metric.threads
            self._hedge(hedging, EngineSolver(data, self._start, True, hedging.tol, threads))
            return
        form = Extensive(data, tree.p, tree.number(data.peers))
        result = form.solve(self._start, hedging.tol, quiet_monitor(seconds))
        self.certificate, self.x = result.get("certificate"), result.x if result.success else None

    def _hedge(self, hedging: Hedging, solver: Subproblems) -> None:
        def review(search: Hedging, trial: Trial) -> Status | None:
            if search.nit % 10 == 0:
                x, (y, z) = trial.pairs.w_hat, search.own_multipliers(trial)
                self.certificate = proofs.conflict(solver.sets(x), search.metric, x, y, z)
            return None if self.certificate is None else Status.INFEASIBLE

        old, options = hedging.metric, HedgingOptions(maxiter=LEAST_SEARCH + 4 * hedging.nit)
        stiffness = old.natural[None]
        metric = first_metric(solver, stiffness, old.tree, options, True, hedging.tol, old.threads)
        monitor = quiet_monitor(hedging.monitor.seconds_left())
        search = Hedging(solver, metric, hedging.tol, options, monitor, review)
        if search.run(metric.join(self._start, 0 * self._start)) == Status.SOLVED:
            assert search.trial is not None
            self.x = search.trial.pairs.w_hat


def _may_join(tree: Tree, data: AffineTree) -> bool:
    return tree.team.size == 1 and fits_in_memory(data.q.size, data.entries)


def _unblocked(hedging: Hedging, x: Array, step: Array) -> Array:
    """The nearest direction that no limit blocks, if the engine can be asked for it. The steps
    themselves may take thousands of iterations to come that near."""
    sets, tree = hedging.solver.sets(x), hedging.metric.tree
    limits = "lower", "upper", "row_lower", "row_upper"
    cone = {name: np.where(np.isinf(limit := getattr(sets, name)), limit, 0.0) for name in limits}
    weights = np.tile(hedging.metric.natural, (len(x), 1))
    top = sparse.diags_array(weights.ravel(), format="csr")
    data = AffineTree(replace(sets, **cone), top, -weights * step, True, np.arange(tree.n))
    if not _may_join(tree, data):
        return 0 * step
    monitor = quiet_monitor(hedging.monitor.seconds_left())
    return np.asarray(
        Extensive(data, tree.p, tree.number(data.peers)).solve(0 * x, 1e-9, monitor).x
    )
