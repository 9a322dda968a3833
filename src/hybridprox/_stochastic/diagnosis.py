"""Notices when hedging drifts, and finds out whether the tree has no solution."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._methods.monitor import Monitor, quiet_monitor
from .._problem.types import Array
from .._result import Result, Status, make_result
from . import certificates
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
#: The feasibility phase gets this many iterations, if it must hedge.
MAX_SEARCH = 2000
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
    """A `Review`. It gives UNBOUNDED with a `ray`, and STALLED, once, if the scenarios come no
    nearer to agreement while w grows."""

    def __init__(self, start: Array) -> None:
        self.ray: Array | None = None
        self._start, self._next, self._has_stalled = start, FIRST_LOOK // 2, False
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
            ray = certificates.ray(hedging.solver, hedging.metric, x, step, now.way)
            if ray is None and now.way > FAR * now.apart and hedging.nit > 2 * FIRST_LOOK:
                ray = _ray_by_engine(hedging, x, step, now.way)
        if ray is not None:
            self.ray = ray
            return Status.UNBOUNDED
        if not self._has_stalled and now.apart > before.apart / 2 and now.w > 1.3 * before.w:
            self._has_stalled = True
            return Status.STALLED
        return None

    def _look(self, hedging: Hedging, trial: Trial) -> _Look:
        tree, scale, x = hedging.metric.tree, hedging.metric.scale, trial.pairs.w_hat
        mean = tree.expected(x)
        arrays = (x - mean) / scale, trial.multipliers() * scale, (mean - self._start) / scale
        return _Look(mean, *tree.team.max([abs(a).max(initial=0) for a in arrays]).tolist())


def find_feasible_point(hedging: Hedging, start: Array) -> Result:
    """The feasibility phase. One process asks the engine, if the rows are linear and it has the
    memory; otherwise the scenarios hedge. A certificate has one row after another."""
    solver, tree = hedging.solver, hedging.metric.tree
    monitor = quiet_monitor(hedging.monitor.seconds_left())
    if isinstance(solver, FunctionSolver) and solver.is_curved:
        return _hedge_for_point(hedging, solver.without_operator(start), start, monitor)
    data = AffineTree.flat(solver.sets(start))
    if _may_join(tree, data):
        return Extensive(data, tree.p, tree.number(data.peers)).solve(start, hedging.tol, monitor)
    flat = EngineSolver(data, start, True, hedging.tol, hedging.metric.threads)
    return _hedge_for_point(hedging, flat, start, monitor)


def _hedge_for_point(
    hedging: Hedging, solver: Subproblems, start: Array, monitor: Monitor
) -> Result:
    found: dict[str, Array] = {}

    def review(search: Hedging, trial: Trial) -> Status | None:
        if search.nit % 10 == 0:
            x, (y, z) = trial.pairs.w_hat, search.own_multipliers(trial)
            weights = certificates.conflict(solver.sets(x), search.metric, x, y, z)
            if weights is not None:
                found["certificate"] = weights
        return Status.INFEASIBLE if found else None

    old, options, tol = hedging.metric, HedgingOptions(maxiter=MAX_SEARCH), hedging.tol
    metric = first_metric(solver, old.natural[None], old.tree, options, True, tol, old.threads)
    search = Hedging(solver, metric, tol, options, monitor, review)
    status = next(search.run(metric.join(start, 0 * start)))
    x = start if search.trial is None else search.trial.pairs.w_hat
    return make_result(status, None, x=x, **found)


def _may_join(tree: Tree, data: AffineTree) -> bool:
    return tree.team.size == 1 and fits_in_memory(data.q.size, data.entries)


def _ray_by_engine(hedging: Hedging, x: Array, step: Array, way: float) -> Array | None:
    """The steps may take thousands of iterations to come near a ray. So the engine, if it can be
    asked, solves a QP on the recession cone: the problem's own, or the projection of the step."""
    solver, metric, tree = hedging.solver, hedging.metric, hedging.metric.tree
    sets, limits = solver.sets(x), ("lower", "upper", "row_lower", "row_upper")
    zeroed = {name: np.where(np.isinf(limit := getattr(sets, name)), limit, 0.0) for name in limits}
    cone = replace(sets, **zeroed)
    if isinstance(solver, EngineSolver) and solver.data.symmetric:
        data, is_own = replace(solver.data, sets=cone), True
    else:
        weights = np.tile(metric.natural, (len(x), 1))
        top = sparse.diags_array(weights.ravel(), format="csr")
        data, is_own = AffineTree(cone, top, -weights * step, True, np.arange(tree.n)), False
    if not _may_join(tree, data):
        return None
    monitor = quiet_monitor(hedging.monitor.seconds_left())
    result = Extensive(data, tree.p, tree.number(data.peers)).solve(0 * x, 1e-9, monitor)
    if is_own:
        return result.certificate if result.status == Status.UNBOUNDED else None
    return certificates.ray(solver, metric, x, result.x, way)
